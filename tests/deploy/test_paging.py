"""Who is told what by a real Alertmanager with the shipped routes, thirty times as fast."""

import json
import re
import urllib.request
from datetime import UTC, datetime

import pytest
import yaml

from tests.deploy.files import DEPLOY
from tests.support.alertmanager import Alertmanager, Webhook
from tests.support.servers import wait_for


class Pager:
    def __init__(self, manager, hook):
        self.manager, self.hook = manager, hook

    def post(self, *alerts, **fields):
        body = json.dumps([{"labels": labels, **fields} for labels in alerts]).encode()
        url, headers = f"{self.manager.url}/api/v2/alerts", {"Content-Type": "application/json"}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(urllib.request.Request(url, body, headers)).close()

    def told(self, receiver):
        """Each notification's status and alerts, once all that is now due has gone out."""
        last = {"alertname": f"Last{len(self.hook.notifications)}"}
        self.post(last)
        self.hook.wait_for("firing", **last)
        return sorted(
            (body["status"], *sorted(_name(alert["labels"]) for alert in body["alerts"]))
            for body in self.hook.notifications
            if body["receiver"] == receiver and "Last" not in str(body["groupLabels"])
        )

    def expect(self, receiver, wanted):
        count = lambda: sum(body["receiver"] == receiver for body in self.hook.notifications)  # noqa: E731
        wait_for(lambda: count() >= len(wanted), 30, wanted)
        assert self.told(receiver) == sorted(wanted)


def _name(labels):
    return " ".join(filter(None, map(labels.get, ["alertname", "entity", "service"])))


@pytest.fixture
def pager(tmp_path):
    def faster(match):
        return f"{match[1]}: {int(match[2]) * {'s': 1000, 'm': 60_000}[match[3]] // 30}ms"

    text = (DEPLOY / "alertmanager/alertmanager.yml").read_text()
    config = yaml.safe_load(re.sub(r"(group_wait|group_interval): (\d+)([sm])", faster, text))
    with Webhook() as hook:
        for receiver in config["receivers"]:
            receiver["webhook_configs"] = [{"url": hook.url}]
        (tmp_path / "config.yml").write_text(yaml.safe_dump(config))
        with Alertmanager(tmp_path, config=tmp_path / "config.yml") as manager:
            yield Pager(manager, hook)


def entity(rule, name, severity, monitor="thermal"):
    labels = {"alertname": rule, "entity": name, "severity": severity, "monitor": monitor}
    return labels | {"source": "kalmon"}


def service(rule, severity, **labels):
    return {"alertname": rule, "severity": severity, "scope": "service"} | labels


def test_each_entity_in_danger_pages_once_and_its_silence_is_still_told(pager):
    ann, bob = (entity("HeatStrainCritical", name, "critical") for name in ("ann", "bob"))
    warnings = [entity("HeatStrainWarning", name, "warning") for name in ("ann", "cy")]
    pager.post(ann, bob, *warnings, entity("Silent", "ann", "warning"))
    pager.expect("ticket", [("firing", "Silent ann"), ("firing", "HeatStrainWarning cy")])
    pager.post(bob)
    pager.post(ann, endsAt=datetime.now(UTC).isoformat())
    pages = [("firing", _name(ann)), ("firing", _name(bob)), ("resolved", _name(ann))]
    pager.expect("page", pages)


def test_a_fleet_wide_warning_stands_in_for_its_entities_but_mutes_no_page(pager):
    fleet = {"alertname": "Silent", "severity": "warning", "scope": "fleet", "monitor": "grid"}
    silent = [entity("Silent", f"f{number}", "warning", "grid") for number in range(30)]
    off = [entity("FrequencyExcursionCritical", name, "critical", "grid") for name in "ab"]
    pager.post(fleet, *silent, entity("Silent", "ann", "warning"), *off)
    pager.expect("ticket", [("firing", "Silent"), ("firing", "Silent ann")])
    pager.expect("page", [("firing", *map(_name, off))])


def test_an_outage_of_kafka_pages_once_and_mutes_no_entity(pager):
    down = [service("KalmonServiceDown", "critical", service=s) for s in ("notifier", "worker")]
    effects = [
        service("KalmonInstanceDown", "warning", instance="api"),
        service("KalmonMonitorUnserved", "critical", monitor="thermal"),
        service("KalmonLagging", "critical", monitor="water"),
        service("KalmonNotifierFailing", "critical"),
    ]
    hot = entity("HeatStrainCritical", "ann", "critical")
    pager.post(*down, *effects, hot, service("KalmonWatchdog", "none"))
    pager.expect("page", [("firing", *map(_name, down)), ("firing", _name(hot))])
    receivers = {body["receiver"] for body in pager.hook.notifications}
    assert "watchdog" in receivers
    assert not pager.hook.alerts(alertname="KalmonInstanceDown")


def test_a_critical_alert_on_the_service_mutes_only_its_own_warning(pager):
    lags = [("critical", "grid"), ("warning", "grid"), ("warning", "water")]
    pager.post(*(service("KalmonLagging", severity, monitor=name) for severity, name in lags))
    pager.expect("ticket", [("firing", "KalmonLagging")])
    assert len(pager.hook.alerts(monitor="grid")) == len(pager.hook.alerts(monitor="water")) == 1
