"""Contaminant transport: velocity, dispersion and decay from wells, and a receptor's forecast."""

from kalmon.monitors.plume.monitor import PlumeMonitor

__all__ = ["PlumeMonitor"]
