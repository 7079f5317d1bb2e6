"""Core body temperature and heat strain, from heart rate and skin temperature.

The shipped models are fitted on trials by M. Buono (2022, doi:10.17632/g5sb382smp.1) and by
Bach et al. (2024, doi:10.1002/ajim.23589).
"""

from kalmon.monitors.thermal.monitor import ThermalMonitor

__all__ = ["ThermalMonitor"]
