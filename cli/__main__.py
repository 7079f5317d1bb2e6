from kalmon.cli.main import main

main()
