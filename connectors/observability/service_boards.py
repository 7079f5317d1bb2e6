"""The overview, and the service's health."""

from collections.abc import Sequence

from grafana_foundation_sdk.builders.dashboard import Dashboard

from kalmon.connectors.observability.monitor_board import firing_alerts, most_at_risk
from kalmon.connectors.observability.panels import Panel, board, lines, number
from kalmon.connectors.observability.rules import surprise_share
from kalmon.monitors import Monitor

_WINDOW = "$__rate_interval"


def overview_board(monitors: Sequence[Monitor]) -> Dashboard:
    def firing(severity: str) -> str:
        # Zero only while a worker is there to say so.
        chosen = f'kalmon_firing_alerts{{severity="{severity}"}}'
        return f"sum({chosen}) or 0 * sum(kalmon_firing_alerts)"

    def ready(service: str) -> Panel:
        expr = f'sum(kalmon_ready{{service="{service}"}})'
        return number(f"{service.title()}s ready", expr, "red", "green").no_value("0")

    now: list[Panel] = [
        number("Critical alerts", firing("critical"), "green", "red"),
        number("Warnings", firing("warning"), "green", "orange"),
        number("Entities", "sum(kalmon_entities)"),
        number("Readings a second", f"sum(rate(kalmon_readings_total[{_WINDOW}]))"),
        ready("worker"),
        ready("notifier"),
        firing_alerts("").span(24),
    ]
    fleets = [most_at_risk(monitor).span(8) for monitor in monitors]
    return board("overview", "Overview", {"Now": now, "Fleets": fleets})


def health_board() -> Dashboard:
    batches = f"sum by (monitor, le) (rate(kalmon_batch_duration_seconds_bucket[{_WINDOW}]))"
    ours = "and on (job, instance) kalmon_ready"
    rows = {
        "Flow": [
            _rate("Readings", "readings", "monitor"),
            _level("Lag", "sum", "consumer_lag_records", "monitor"),
            lines(
                "Batch time, 99th percentile",
                {"{{monitor}}": f"histogram_quantile(0.99, {batches})"},
                "s",
            ),
        ],
        "Bad input": [
            _rate("Dead letters", "dead_letters", "reason"),
            _rate("Impossible values", "impossible_values", "monitor"),
            lines(
                "Out of place, a second",
                {
                    kind: f"sum(rate(kalmon_{kind}_readings_total[{_WINDOW}]))"
                    for kind in ("late", "repeated", "forwarded")
                },
            ),
        ],
        "Filters": [
            lines(
                "Surprising readings",
                {"{{monitor}}": surprise_share(_WINDOW)},
                "percentunit",
                "Innovations past the 99th percentile. Well over 1% means bands are too narrow.",
            ),
            _rate("Resets", "filter_resets", "monitor"),
            _rate("Covariance repairs", "filter_repairs", "monitor"),
        ],
        "State": [
            _level("Oldest checkpoint", "max", "checkpoint_age_seconds", "monitor", "s"),
            _rate("Recoveries", "recoveries", "monitor"),
            _level("Lost since each worker began", "sum", "lost_states_total", "cause"),
        ],
        "Alerts": [
            _rate("Alerts published", "alerts", "status"),
            _rate("Deliveries", "notifier_deliveries", "alertmanager", "outcome"),
            _level("Alerts waiting", "sum", "notifier_pending_alerts", "alertmanager"),
        ],
        "Processes": [
            _level("Ready", "sum", "ready", "service"),
            lines(
                "Processor cores",
                {"{{job}} {{instance}}": f"rate(process_cpu_seconds_total[{_WINDOW}]) {ours}"},
            ),
            lines(
                "Memory", {"{{job}} {{instance}}": f"process_resident_memory_bytes {ours}"}, "bytes"
            ),
        ],
    }
    return board("service", "Service health", rows)


def _rate(title: str, counter: str, *labels: str) -> Panel:
    expr = f"sum by ({', '.join(labels)}) (rate(kalmon_{counter}_total[{_WINDOW}]))"
    legend = " ".join(f"{{{{{label}}}}}" for label in labels)
    return lines(f"{title} a second", {legend: expr}).min(0)


def _level(title: str, how: str, series: str, label: str, unit: str = "short") -> Panel:
    return lines(title, {f"{{{{{label}}}}}": f"{how} by ({label}) (kalmon_{series})"}, unit).min(0)
