"""The plug-in, installed by pip into a folder that only these tests' commands can see."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter

from tests.support.cluster import KALMON
from tests.support.needs import ROOT
from tests.support.offline import by_entity

SOURCE = ROOT / "examples" / "tank"
LEVELS = SOURCE / "levels.csv"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plug-in")
    # pip builds in the source's folder.
    source = shutil.copytree(SOURCE, folder / "source", ignore=shutil.ignore_patterns("build"))
    offline = ["--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    pip = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", folder / "site"]
    subprocess.run([*pip, source], check=True)
    return {"PYTHONPATH": str(folder / "site")}


@pytest.fixture(scope="module")
def offline(installed, tmp_path_factory):
    """The estimates and alerts of `kalmon run`."""
    folder = tmp_path_factory.mktemp("run")
    command = [*KALMON, "run", "tank", LEVELS, "--out", "e.jsonl", "--alerts", "a.jsonl"]
    subprocess.run(command, check=True, cwd=folder, env=os.environ | installed)
    texts = ((folder / name).read_text() for name in ("e.jsonl", "a.jsonl"))
    return [list(map(json.loads, text.splitlines())) for text in texts]


def test_run_gives_the_numbers_of_filterpy(offline):
    with LEVELS.open() as file:
        tanks = by_entity(csv.DictReader(file))
    for entity, estimates in by_entity(offline[0]).items():
        peer = KalmanFilter(2, 1)
        peer.x, peer.P = np.array([2.0, 0]), np.diag([4, 1e-6])
        peer.H, peer.R = np.array([[1.0, 0]]), 0.05**2
        peer.F, peer.Q = np.array([[1.0, 60], [0, 1]]), Q_continuous_white_noise(2, 60, 1e-10)
        for row, estimate in zip(tanks.pop(entity), estimates, strict=True):
            peer.update(float(row["Level [cm]"]) / 100)
            wanted = peer.x[0], peer.P[0, 0] ** 0.5, peer.x[0] + 600 * peer.x[1]
            got = [estimate[name] for name in ("level_m", "level_m_sd", "level_forecast_m")]
            assert got == pytest.approx(wanted, rel=1e-6)
            peer.predict()
    assert not tanks


def test_the_filling_tank_raises_one_alert(offline):
    assert [(alert["entity"], alert["rule"], alert["status"]) for alert in offline[1]] == [
        ("north", "Overflow", "firing"),
        ("north", "Overflow", "resolved"),
    ]


def test_a_worker_serves_it_with_a_users_rule_and_metrics(cluster, installed, offline):
    estimates, alerts = offline
    cluster.configure('[rules.tank.Low]\nfield = "level_m"\nbelow = 1.85\nfor_s = 600\n')
    worker = cluster.worker("tank", **installed)
    cluster.run("send", "tank", LEVELS, **installed)
    assert by_entity(cluster.read("tank.estimates", len(estimates))) == by_entity(estimates)
    fired = by_entity(cluster.read("alerts", 3))
    assert fired["north"] == alerts
    assert [(alert["rule"], alert["status"]) for alert in fired["south"]] == [("Low", "firing")]
    page = worker.get("/metrics")[1]
    gauges = re.findall(r'kalmon_tank_level_meters\{entity="(\w+)"\} (.*)', page)
    latest = {estimate["entity"]: estimate["level_m"] for estimate in estimates}
    assert {entity: float(value) for entity, value in gauges} == latest
