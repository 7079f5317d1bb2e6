"""The `kalmon` command."""

import logging
import sys

import typer

from kalmon.cli import fit, run, score, send

app = typer.Typer(
    help="Estimates with honest uncertainty, and alerts on them, from streams of telemetry.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (run.run, fit.fit, score.score, send.send):
    app.command()(command)


def main() -> None:
    # Kalmon says in one line what aiokafka would say in many.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    try:
        app()
    except Exception as error:
        from kalmon.monitors import KalmonError

        if not isinstance(error, KalmonError):
            raise
        print(f"kalmon: {error}", file=sys.stderr)
        sys.exit(1)
