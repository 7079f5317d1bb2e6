"""Skips for what a machine may lack, and the real data."""

import csv
import os
import shutil
from datetime import datetime
from pathlib import Path

import pytest

from kalmon.monitors import History

ROOT = Path(__file__).resolve().parents[2]


def missing(what):
    """Skip, saying why. CI installs every server, so there a missing one is a failure."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"{what}, and CI must run every test", pytrace=False)
    pytest.skip(what)


def program(name):
    """The path of an installed program."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
    return shutil.which(name, path=path) or missing(f"{name} is not installed")


def data_path(name):
    """A file or folder of the real data, which is not part of the project."""
    path = Path(os.environ.get("KALMON_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"the real data ({name}) is absent: set KALMON_DATA to its folder")
    return path


def data_rows(name):
    """A clean CSV file of the real data, read without Kalmon's own reader."""
    with data_path(name).open(newline="") as file:
        for row in csv.DictReader(file):
            entity, time = row.pop("entity"), datetime.fromisoformat(row.pop("time")).timestamp()
            yield {"entity": entity, "time": time} | {k: _cell(v) for k, v in row.items() if v}


def data_history(*names):
    return History.from_rows(row for name in names for row in data_rows(name))


def _cell(text):
    try:
        return float(text)
    except ValueError:
        return text
