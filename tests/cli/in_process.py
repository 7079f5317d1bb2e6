"""Run a command without starting a process."""

import csv
import io

from typer.testing import CliRunner

from kalmon.cli.main import app
from tests.support.needs import ROOT

SAMPLES = ROOT / "examples" / "data"


def kalmon(*arguments, stdin=None):
    """Its standard output and error. A KalmonError is raised, as `main` would print it."""
    result = CliRunner().invoke(app, list(map(str, arguments)), stdin, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def csv_rows(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))
