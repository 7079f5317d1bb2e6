import json

import jsonschema

from kalmon.monitors import load_monitor
from tests.support.servers import free_port


def test_simulate_tail_schema_and_check_work_together(cluster):
    cluster.worker()
    for _ in range(2):
        cluster.run("simulate", "thermal", "--entities=2", "--speed=1e9")
    count = 2 * len(list(load_monitor("thermal").simulate(0, 2, 0)))
    estimates = cluster.read("thermal.estimates", count)
    assert cluster.read("dead-letters") == []

    tailed = cluster.run("tail", "thermal.estimates", "--exit").stdout.splitlines()
    assert sorted(map(str, map(json.loads, tailed))) == sorted(map(str, estimates))
    schemas = json.loads(cluster.run("schema", "thermal").stdout)
    jsonschema.validate(estimates[-1], schemas["estimate"])
    jsonschema.validate(next(load_monitor("thermal").simulate(0, 1, 0)), schemas["reading"])

    report = cluster.run("check", "--monitor=thermal").stdout
    assert {line.split()[0] for line in report.splitlines()} == {"ok"}
    cluster.configure('[rules.thermal.mine]\nfield = "pulse"\nabove = 1\n')
    done = cluster.run(
        "check", "--monitor=thermal", f"--brokers=127.0.0.1:{free_port()}", check=False
    )
    assert done.returncode == 1
    assert [line.split()[:2] for line in done.stdout.splitlines()] == [
        ["error", "Rule"],
        ["error", "Kafka"],
        ["ok", "Redis"],
    ]
