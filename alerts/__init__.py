"""Alert rules, their per-entity state machine, and delivery to Alertmanager."""

from kalmon.alerts.record import Alert
from kalmon.monitors import Rule

__all__ = ["Alert", "Rule"]
