"""Water quality: oxygen and BOD, pollution events, sensor faults and sensor bias."""

from kalmon.monitors.water.monitor import WaterMonitor

__all__ = ["WaterMonitor"]
