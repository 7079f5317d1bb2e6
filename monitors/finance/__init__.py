"""Corporate financial distress, from statement items or ratios."""

from kalmon.monitors.finance.monitor import FinanceMonitor

__all__ = ["FinanceMonitor"]
