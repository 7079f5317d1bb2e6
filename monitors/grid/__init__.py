"""Harmonics, frequency and IEEE 519 limits of a feeder, from its sampled currents."""

from kalmon.monitors.grid.monitor import GridMonitor
from kalmon.monitors.grid.samples import encode_samples

__all__ = ["GridMonitor", "encode_samples"]
