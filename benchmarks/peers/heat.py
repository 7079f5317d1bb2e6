"""The default thermal model on FilterPy, for a clean heart rate once a minute.

It gives the estimate and its sd and no more: no forecast, probabilities, checks or rules.
"""

import json
import math
from pathlib import Path

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.linalg import expm, solve_continuous_lyapunov

MODEL = Path(__file__).parents[2] / "monitors" / "thermal" / "default.json"
P = json.loads(MODEL.read_text())["parameters"]

_lag, _memory = P["lag_min"], P["memory_min"]
_drift = np.array([[-1 / _lag, 1 / _lag], [0, -1 / _memory]])
_density = np.diag([2 * P["noise_sd_c"] ** 2 / _lag, 2 * P["offset_sd_c"] ** 2 / _memory])
_steady = solve_continuous_lyapunov(_drift, -_density)
_cross = P["start_correlation"] * P["start_sd_c"] * P["offset_sd_c"]
_START = [[P["start_sd_c"] ** 2, _cross], [_cross, P["offset_sd_c"] ** 2]]

_filter = KalmanFilter(dim_x=2, dim_z=1, dim_u=1)
_filter.F = expm(_drift)
_filter.Q = _steady - _filter.F @ _steady @ _filter.F.T
_filter.B = np.array([[1 - _filter.F[0, 0]], [0.0]])
_filter.H, _filter.R = np.array([[1.0, 0.0]]), np.array([[0.05**2]])


def step(state, reading):
    """(The new state, the estimate), both ready for JSON. `state` is None at first."""
    bpm = reading["heart_rate_bpm"]
    start = min(max(bpm, 75), 150)
    if state is None:
        mean = [[P["start_c"] + P["start_c_per_bpm"] * (start - 120)], [0.0]]
        state = {"x": mean, "P": _START, "minutes": 0, "effort": [start, bpm, bpm, 0.0]}
    else:
        minutes = state["minutes"] + 1
        first, smooth, peak, recovery = state["effort"]
        _filter.x, _filter.P = np.array(state["x"]), np.array(state["P"])
        if minutes < 3 and bpm < first:
            _filter.x[0] += P["start_c_per_bpm"] * (start - first) * math.exp((1 - minutes) / _lag)
            first, smooth, peak, recovery = start, bpm, bpm, 0.0
        else:
            smooth = bpm + (smooth - bpm) * math.exp(-1 / 3)
            peak = max(peak, smooth)
            recovery = max(recovery, min(peak - smooth, 30))
        level = P["steady_c"] + P["level_c_per_bpm"] * (max(bpm, 100) - 120)
        level += P["drift_c_per_bpm"] * (bpm - first) - P["recovery_c_per_bpm"] * recovery
        _filter.predict(u=np.array([[min(max(level, 36.9), 36.9 + 0.03 * (bpm - 60))]]))
        _filter.update(reading.get("measured_core_temp_c"))
        effort = [first, smooth, peak, recovery]
        state = {"x": _filter.x.tolist(), "P": _filter.P.tolist(), "minutes": minutes}
        state["effort"] = effort
    return state, {
        "entity": reading["entity"],
        "time": reading["time"],
        "core_temp_c": state["x"][0][0],
        "core_temp_c_sd": math.sqrt(state["P"][0][0]),
    }
