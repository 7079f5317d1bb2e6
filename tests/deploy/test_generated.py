"""`kalmon dashboards`, and the files of it that are committed."""

import itertools
import os
import re
import subprocess

import pytest
import yaml

from kalmon.connectors.observability.generate import generate, write
from kalmon.monitors import KalmonError
from kalmon.stream.settings import Settings
from tests.deploy.files import DEPLOY, boards
from tests.support.cluster import KALMON
from tests.support.needs import ROOT, program

OURS = ["finance", "grid", "plume", "thermal", "water"]
RULES = sorted((DEPLOY / "prometheus/rules").glob("*.yml"))


def promtool(*arguments):
    done = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def alerts(path):
    return [rule for group in yaml.safe_load(path.read_text())["groups"] for rule in group["rules"]]


def panel(board, title):
    [found] = (p for p in board["panels"] if p["title"] == title and p["type"] == "timeseries")
    return found


def test_the_committed_files_are_fresh():
    fresh = generate(Settings(), OURS, "docs/runbooks.md")
    paths = [*RULES, *(DEPLOY / "grafana/dashboards").iterdir()]
    committed = {path.relative_to(DEPLOY): path.read_text() for path in paths}
    stale = sorted(str(p) for p in fresh.keys() | committed if fresh.get(p) != committed.get(p))
    assert not stale, f"Stale in deploy/: {stale}. Run `kalmon dashboards --out deploy`."


def test_the_rules_fire_as_their_cases_say():
    promtool("check", "config", "--lint-fatal", DEPLOY / "prometheus/prometheus.yml")
    promtool("test", "rules", DEPLOY / "prometheus/rule_tests.yml")


def test_every_rule_has_a_runbook_and_every_rule_on_the_service_a_case():
    headings = re.findall("^## (.*)", (ROOT / "docs/runbooks.md").read_text(), re.M)
    links = {f"docs/runbooks.md#{heading.lower().replace(' ', '-')}" for heading in headings}
    cases = (DEPLOY / "prometheus/rule_tests.yml").read_text()
    for rule in (rule for path in RULES for rule in alerts(path)):
        assert rule["annotations"]["runbook_url"] in links
        assert rule["alert"] in cases or rule["labels"]["scope"] == "fleet"


@pytest.mark.parametrize("name", boards())
def test_panels_do_not_overlap_and_links_lead_to_boards(name):
    panels = boards()[name]["panels"]
    cells = [
        cell
        for at in (panel["gridPos"] for panel in panels)
        for cell in itertools.product(
            range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"])
        )
    ]
    assert len(set(cells)) == len(cells)
    assert max(cells)[0] == 23
    assert len({panel["id"] for panel in panels}) == len(panels)
    linked = re.findall(r"/d/(.*?)\?", str(panels).replace("${__data.fields.monitor}", "grid"))
    assert set(linked) <= {board["uid"] for board in boards().values()}


def test_a_board_draws_the_limits_of_the_rules_in_force(tmp_path):
    rules = {"HeatStrainCritical": {"above": 39.3}, "Mine": {"field": "strain_index", "above": 7}}
    write(generate(Settings(rules={"thermal": rules}), ["thermal"], "https://wiki/k"), tmp_path)
    drawn = panel(boards(tmp_path)["thermal"], "Core temperature")["fieldConfig"]["defaults"]
    steps = {step["value"]: step["color"] for step in drawn["thresholds"]["steps"][1:]}
    assert steps == {38.5: "orange", 39.3: "red"}
    [mine] = (r for r in alerts(tmp_path / "prometheus/rules/thermal.yml") if r["alert"] == "Mine")
    assert mine["annotations"]["runbook_url"] == "https://wiki/k#fleet-wide-warnings"


def test_a_plug_in_gets_a_board_and_rules(tmp_path):
    (tmp_path / "plug.py").write_text(
        "from kalmon.monitors import Monitor\n"
        "from tests.support.tally import Tally\n"
        "class Plug(Tally): __init__ = Monitor.__init__\n"
    )
    (installed := tmp_path / "plug-1.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: plug\nVersion: 1\n")
    (installed / "entry_points.txt").write_text("[kalmon.monitors]\ntally = plug:Plug\n")
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    command = [*KALMON, "dashboards", "--monitor=tally", "--out=out"]
    subprocess.run(command, cwd=tmp_path, env=env, check=True)
    made = boards(tmp_path / "out")
    assert made.keys() == {"overview", "service", "tally"}
    assert "kalmon_tally_stddev_level{" in panel(made["tally"], "Level")["targets"][1]["expr"]
    assert "kalmon_tally_level" in str(made["overview"])
    rules = tmp_path / "out/prometheus/rules/tally.yml"
    assert [rule["alert"] for rule in alerts(rules)] == ["KalmonMonitorUnserved", "high", "Silent"]
    promtool("check", "rules", rules)


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(KalmonError, match=r"file/grafana.*--out"):
        write(generate(Settings(), [], ""), tmp_path / "file")
