"""Compare the estimates with known values, beside a plain DFT of each block."""

import numpy as np

from kalmon.monitors.batch import Estimates, Floats, Readings
from kalmon.monitors.errors import KalmonError
from kalmon.monitors.grid.samples import Wave
from kalmon.monitors.history import History
from kalmon.monitors.monitor import Figure, Report
from kalmon.monitors.schema import Quality

_LABELLED = (
    ("thd_percent", "THD", "points"),
    ("fundamental_a", "Fundamental", "A"),
    ("frequency_hz", "Frequency", "Hz"),
)


def score(history: History, readings: Readings, estimates: Estimates) -> Report:
    """Labels describe the first phase at a block's last sample."""
    first = estimates.take((estimates["phase"] == "L1") & (estimates.quality != Quality.WARMING_UP))
    waves, rates_hz = readings.objects["current_a"], readings["sample_rate_hz"]
    naive = np.array(
        [
            _plain_dft(waves[row][0], rates_hz[row], nominal_hz)
            for row, nominal_hz in zip(first.rows, first["nominal_hz"], strict=True)
        ]
    ).reshape(-1, len(_LABELLED))
    figures, pairs = [], []
    for (field, title, unit), baseline in zip(_LABELLED, naive.T, strict=True):
        if f"true_{field}" not in history.columns:
            continue
        truth = history.label(f"true_{field}")[first.rows]
        both = np.isfinite(truth + first[field])
        if both.any():
            error = (first[field] - truth)[both]
            covered = np.abs(error) <= 1.96 * first[f"{field}_sd"][both]
            figures += [
                Figure(f"{title} RMSE", _rms(error) or 0.0, _rms((baseline - truth)[both]), unit),
                Figure(f"{title} 95% interval covers", 100 * float(covered.mean()), unit="%"),
            ]
            pairs.append((first[field][both], truth[both], f"{title} ({unit})"))
    if not pairs:
        raise KalmonError(
            "The data has no true_thd_percent, true_fundamental_a or true_frequency_hz beside a "
            "live current. Add one, or name yours with --map true_thd_percent=COLUMN."
        )
    return Report(figures, "a DFT of each block at the nominal frequency", *pairs[0])


def _plain_dft(samples: Wave, rate_hz: float, nominal_hz: float) -> tuple[float, float, float]:
    cycles = int((len(samples) + 0.5) * nominal_hz / rate_hz)
    length = min(round(cycles * rate_hz / nominal_hz), len(samples))
    if not cycles:
        return np.nan, np.nan, nominal_hz
    with np.errstate(all="ignore"):
        bins = np.abs(np.fft.rfft(samples[-length:].astype(np.float64)))
        orders = bins[cycles::cycles][:50] * np.sqrt(2) / length
        return float(100 * np.linalg.norm(orders[1:]) / orders[0]), orders[0], nominal_hz


def _rms(errors: Floats) -> float | None:
    known = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else None
