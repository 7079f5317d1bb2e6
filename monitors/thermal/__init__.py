"""Core body temperature and heat strain, from heart rate and skin temperature."""

from kalmon.monitors.thermal.monitor import ThermalMonitor
from kalmon.monitors.thermal.schema import ThermalEstimate, ThermalOptions, ThermalReading

__all__ = ["ThermalEstimate", "ThermalMonitor", "ThermalOptions", "ThermalReading"]
