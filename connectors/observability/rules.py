"""Prometheus rules on the service and on whole fleets. Rules on one entity run in the stream."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from kalmon.alerts.record import SILENCE
from kalmon.monitors import Monitor, Rule

BEHIND_S = {"warning": 60, "critical": 600}
CHECKPOINT_AGE_S = 600
DEAD_LETTER_SHARE = 0.01
RECOVERIES = 5
# An honest filter has a hundredth of its innovations past this bucket.
SURPRISE_BUCKET = "6.63"
SURPRISE_SHARE, SURPRISE_SAMPLE = 0.1, 200
FLEET_SHARE, FLEET_COUNT = 0.25, 10

_MONITOR = "{{ $labels.monitor }}"
_PERCENT = "{{ $value | humanizePercentage }}"


@dataclass(frozen=True)
class _Alert:
    """`runbook` is a heading of the runbooks; by default, the name."""

    name: str
    severity: str
    expr: str
    summary: str
    wait: str = ""
    keep: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    runbook: str = ""

    def as_rule(self, runbooks: str) -> dict[str, Any]:
        rule = {
            "alert": self.name,
            "expr": self.expr,
            "for": self.wait,
            "keep_firing_for": self.keep,
            "labels": {"severity": self.severity, "scope": "service"} | self.labels,
            "annotations": {
                "summary": self.summary,
                "runbook_url": f"{runbooks}#{(self.runbook or self.name).lower()}",
            },
        }
        return {key: value for key, value in rule.items() if value}


def surprise_share(window: str) -> str:
    """By monitor, the share of innovations past the 99th percentile."""
    series = "kalmon_filter_normalised_innovation"
    within = f'sum by (monitor) (rate({series}_bucket{{le="{SURPRISE_BUCKET}"}}[{window}]))'
    return f"1 - {within} / sum by (monitor) (rate({series}_count[{window}]))"


def service_rules(runbooks: str) -> dict[str, Any]:
    return _rule_file("service", [*_availability(), *_processing(), *_delivery()], runbooks)


def fleet_rules(monitor: Monitor, rules: Sequence[Rule], runbooks: str) -> dict[str, Any]:
    own = f'monitor="{monitor.name}"'
    alerts = [
        _Alert(
            "KalmonMonitorUnserved",
            "critical",
            # Only a partition that is being processed has a checkpoint's age.
            f"absent(kalmon_checkpoint_age_seconds{{{own}}})",
            f"No worker processes the readings of {monitor.name}",
            wait="5m",
        )
    ]
    for rule in (*rules, *([SILENCE] if monitor.options.silence_after_s else [])):
        if rule.severity == "warning":
            firing = f'sum by (monitor) (kalmon_firing_alerts{{{own}, rule="{rule.name}"}})'
            fleet = f"sum by (monitor) (kalmon_entities{{{own}}})"
            alerts.append(
                _Alert(
                    rule.name,
                    "warning",
                    f"({firing} >= {FLEET_COUNT}) / {fleet} >= {FLEET_SHARE}",
                    f"{rule.name} fires for {_PERCENT} of the {monitor.name} fleet",
                    # A worker's restart must not let loose the warnings that this stands in for.
                    keep="5m",
                    labels={"scope": "fleet"},
                    runbook="fleet-wide-warnings",
                )
            )
    return _rule_file(monitor.name, alerts, runbooks)


def _rule_file(name: str, alerts: Sequence[_Alert], runbooks: str) -> dict[str, Any]:
    rules = [alert.as_rule(runbooks) for alert in alerts]
    return {"groups": [{"name": f"kalmon-{name}", "rules": rules}]}


def _availability() -> Iterator[_Alert]:
    # These wait least, so that they are there to inhibit the alerts on their effects.
    for service in ("worker", "notifier"):
        yield _Alert(
            "KalmonServiceDown",
            "critical",
            f'absent(kalmon_ready{{service="{service}"}} == 1)',
            f"No {service} is ready, so alerts may not reach anyone",
            wait="2m",
            labels={"service": service},
        )
    yield _Alert(
        "KalmonInstanceDown",
        "warning",
        'min by (job, instance) (kalmon_ready or up{job=~".*kalmon.*"}) == 0',
        "{{ $labels.job }} at {{ $labels.instance }} is down or not ready",
        wait="5m",
    )
    yield _Alert("KalmonWatchdog", "none", "vector(1)", "Always fires, to show that alerting works")


def _processing() -> Iterator[_Alert]:
    for severity, seconds in BEHIND_S.items():
        yield _Alert(
            "KalmonLagging",
            severity,
            "sum by (monitor) (kalmon_consumer_lag_records)"
            f" > {seconds} * sum by (monitor) (rate(kalmon_readings_total[5m]))",
            f"{_MONITOR} is over {seconds} s behind, with {{{{ $value }}}} records waiting",
            wait="5m",
        )
    yield _Alert(
        "KalmonCheckpointStale",
        "warning",
        f"max by (monitor) (kalmon_checkpoint_age_seconds) > {CHECKPOINT_AGE_S}",
        f"{_MONITOR} has had no checkpoint for {{{{ $value | humanizeDuration }}}}",
    )
    yield _Alert(
        "KalmonRecovering",
        "warning",
        f"sum by (monitor) (increase(kalmon_recoveries_total[15m])) > {RECOVERIES}",
        f"{_MONITOR} keeps failing and rebuilding its partitions",
        wait="5m",
    )
    lost = "kalmon_lost_states_total"
    yield _Alert(
        "KalmonStateLost",
        "warning",
        # State is mostly lost as a worker starts, before a scrape has seen the counter at zero.
        f"sum by (monitor, cause) (({lost} unless {lost} offset 1h) or increase({lost}[1h])) > 0",
        f"Entities of {_MONITOR} have started afresh ({{{{ $labels.cause }}}})",
    )
    letters = "sum by (monitor, reason) (rate(kalmon_dead_letters_total{}[15m]))".format
    ours = '{reason=~"monitor_error|too_many_entities"}'
    yield _Alert(
        "KalmonDeadLetters",
        "warning",
        f"{letters('')} > on (monitor) group_left ()"
        f" {DEAD_LETTER_SHARE} * sum by (monitor) (rate(kalmon_readings_total[15m]))"
        f" or {letters(ours)} > 0",
        f"Records of {_MONITOR} are becoming dead letters ({{{{ $labels.reason }}}})",
        wait="5m",
    )
    yield _Alert(
        "KalmonFilterInconsistent",
        "warning",
        f"{surprise_share('1h')} > {SURPRISE_SHARE} and sum by (monitor)"
        f" (increase(kalmon_filter_normalised_innovation_count[1h])) >= {SURPRISE_SAMPLE}",
        f"{_PERCENT} of the readings of {_MONITOR} surprise its filter: its bands are too narrow",
        wait="30m",
    )


def _delivery() -> Iterator[_Alert]:
    def failing(by: str) -> str:
        rate = f'sum{by} (rate(kalmon_notifier_deliveries_total{{{{outcome="{{}}"}}}}[2m])) > 0'
        return f"{rate.format('failed')} unless {rate.format('ok')}"

    yield _Alert(
        "KalmonNotifierFailing",
        "warning",
        failing(" by (alertmanager)"),
        "The notifier cannot deliver to {{ $labels.alertmanager }}",
        wait="5m",
    )
    yield _Alert(
        "KalmonNotifierFailing",
        "critical",
        failing(""),
        "The notifier cannot deliver to any Alertmanager",
        wait="3m",
    )
