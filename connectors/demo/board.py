"""The demo's live table."""

import json
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from kalmon.monitors import Gauge, Monitor

_COLOURS = {"info": "cyan", "warning": "yellow", "critical": "bold red"}
_ROWS = 10


class Board:
    """The latest estimates and alerts, as a subscriber sees them."""

    def __init__(self, monitors: Sequence[Monitor], addresses: Mapping[str, str]) -> None:
        self._monitors, self._addresses = monitors, addresses
        self._latest: dict[str, dict[str, dict[str, Any]]] = {m.name: {} for m in monitors}
        self._firing: dict[str, dict[str, Any]] = {}
        self._events: deque[Text] = deque(maxlen=3)
        self.estimates = 0

    def add_estimate(self, monitor: str, value: bytes) -> None:
        estimate = json.loads(value)
        self._latest[monitor][estimate["entity"]] = estimate
        self.estimates += 1

    def add_alert(self, value: bytes) -> Text:
        alert = json.loads(value)
        firing = alert["status"] == "firing"
        if firing:
            self._firing[alert["id"]] = alert
        else:
            self._firing.pop(alert["id"], None)
        style = _COLOURS[alert["severity"]] if firing else "green"
        self._events.append(Text(f"{alert['status']:<9}{alert['summary']}", style))
        return self._events[-1]

    def __rich__(self) -> Group:
        table = Table("Entity", "Estimate", "Value ± sd", "Quality", "Firing", box=None)
        for monitor in self._monitors:
            latest, gauge = self._latest[monitor.name], monitor.gauges[0]
            ranked = sorted(latest.values(), key=lambda e: -(e.get(monitor.risk_field) or 0))
            for estimate in ranked[: max(1, _ROWS // len(self._monitors))]:
                firing = [
                    Text(alert["rule"], _COLOURS[alert["severity"]])
                    for alert in self._firing.values()
                    if (alert["monitor"], alert["entity"]) == (monitor.name, estimate["entity"])
                ]
                words = (
                    estimate["entity"],
                    gauge.title,
                    _value(gauge, estimate),
                    estimate["quality"],
                )
                table.add_row(*map(Text, words), Text(" ").join(firing))
        title = f"Kalmon demo: simulated fleets, {self.estimates:,} estimates. Ctrl-C stops it."
        addresses = (Text(f"{name:<10}{where}") for name, where in self._addresses.items())
        return Group(Text(title, "bold"), *addresses, "", table, "", *self._events)


def _value(gauge: Gauge, estimate: Mapping[str, Any]) -> str:
    value, sd = estimate.get(gauge.field), estimate.get(f"{gauge.field}_sd")
    if value is None:
        return "-"
    return f"{value:.4g}{'' if sd is None else f' ± {sd:.2g}'} {gauge.unit}"
