"""The demo, from a wheel, outside the checkout."""

import re
import shutil
import signal
import subprocess
import sys
import zipfile

import pytest

from tests.support.cluster import KALMON, get
from tests.support.needs import ROOT
from tests.support.servers import Process, free_port, listening, wait_for

FOLDERS = ["filters", "monitors", "alerts", "stream", "connectors", "cli"]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for folder in FOLDERS:
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    files = {f"kalmon/{path.relative_to(source)}" for path in source.glob("*/**/*.*")}
    build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--no-build-isolation"]
    subprocess.run([*build, "--wheel-dir", source, source], check=True)
    return zipfile.ZipFile(next(source.glob("*.whl"))), files


def test_the_wheel_holds_every_source_and_data_file(wheel):
    archive, files = wheel
    assert {name for name in archive.namelist() if name.startswith("kalmon/")} == files


def test_the_demo_shows_estimates_and_ctrl_c_leaves_nothing_behind(wheel, tmp_path):
    wheel[0].extractall(tmp_path / "site")
    port = free_port()
    env = {"PYTHONPATH": str(tmp_path / "site"), "KALMON_HTTP_PORT": str(port)}
    with Process([*KALMON, "demo", "--monitor=thermal"], tmp_path / "log", port, env) as demo:
        wait_for(lambda: re.search(r"crew-\d+ +Core temperature +3\d\.", demo.output()))
        assert "kalmon_thermal_core_temperature_celsius{" in get(port, "/metrics")[1]
        ports = {int(number) for number in re.findall(r"127\.0\.0\.1:(\d+)", demo.output())}
        assert len(ports) >= 3
        assert all(map(listening, ports))
        assert demo.stop(signal.SIGINT) == 0
        assert not any(map(listening, ports))
        assert "Traceback" not in demo.output()
    assert list((tmp_path / "site").rglob("*.nbi")), "the wheel's own code must be what ran"
