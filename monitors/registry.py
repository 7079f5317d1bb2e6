"""Find monitors by their entry points."""

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from pydantic import ValidationError

from kalmon.monitors.errors import KalmonError, explain
from kalmon.monitors.monitor import Monitor

_GROUP = "kalmon.monitors"


def monitor_names() -> list[str]:
    """The installed monitors, without importing any."""
    return sorted(entry_points(group=_GROUP).names)


def load_monitor(name: str, options: Mapping[str, Any] | None = None) -> Monitor:
    """The monitor of that name, given its table of settings."""
    if name not in monitor_names():
        raise KalmonError(
            f"There is no monitor {name!r}. Choose from {', '.join(monitor_names())}."
        )
    kind: type[Monitor] = entry_points(group=_GROUP)[name].load()
    try:
        return kind(kind.options_schema.model_validate(options or {}))
    except ValidationError as error:
        raise KalmonError(f"Settings for monitors.{name}: {explain(error)}.") from None
