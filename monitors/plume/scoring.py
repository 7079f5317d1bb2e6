"""Score the plume monitor: on each next reading, and on whichever true values the data has."""

import numpy as np

from kalmon.monitors.batch import Estimates, Floats
from kalmon.monitors.errors import KalmonError
from kalmon.monitors.history import History
from kalmon.monitors.monitor import Figure, Report
from kalmon.monitors.schema import Quality

_LABELLED = {
    "velocity_m_s": "Velocity",
    "dispersion_m2_s": "Dispersion",
    "receptor_peak_mg_l": "Receptor peak",
    "receptor_arrival_s": "Receptor arrival",
}


def score(history: History, estimates: Estimates) -> Report:
    """Each reading is compared with what was expected of it before it was seen."""
    measured, expected = history.label("concentration_mg_l"), estimates["expected_mg_l"]
    previous = _previous_at_the_well(history, measured)
    rows = np.isfinite(measured + expected + previous)
    if not rows.any():
        raise KalmonError(
            "No release has enough readings for its fit to settle, so there is nothing to score. "
            "Give readings that show the plume passing a well."
        )
    error = (expected - measured)[rows]
    covered = np.abs(error) <= 1.96 * estimates["expected_mg_l_sd"][rows]
    figures = [
        Figure("Next reading RMSE", _rms(error), _rms((previous - measured)[rows]), "mg/L"),
        Figure("Next reading 95% interval covers", 100 * float(covered.mean()), unit="%"),
        Figure("Readings scored", 100 * float(rows.mean()), unit="%"),
    ]
    last = np.diff(history.slot, append=-1) != 0
    for field, title in _LABELLED.items():
        if f"true_{field}" not in history.columns:
            continue
        truth = history.label(f"true_{field}")
        miss = np.abs(estimates[field] - truth)
        if (final := last & (truth > 0)).any():
            share = float(np.median(miss[final] / truth[final]))
            figures.append(Figure(f"{title}, median final error", 100 * share, unit="%"))
        if (settled := (estimates.quality == Quality.OK) & np.isfinite(truth)).any():
            share = float((miss <= 1.96 * estimates[f"{field}_sd"])[settled].mean())
            figures.append(Figure(f"{title}, 95% interval covers", 100 * share, unit="%"))
    baseline = "the same well's previous reading"
    return Report(figures, baseline, expected[rows], measured[rows], "Concentration (mg/L)")


def _previous_at_the_well(history: History, measured: Floats) -> Floats:
    offset = history.columns.get("offset_m")
    if offset is None or offset.dtype != np.float64:
        offset = np.zeros(len(history))
    wells = np.array([history.slot, history.label("distance_m"), np.nan_to_num(offset)])
    order = np.lexsort(wells)
    same = (np.diff(wells[:, order]) == 0).all(axis=0)
    previous = np.full(len(history), np.nan)
    previous[order[1:][same]] = measured[order[:-1][same]]
    return previous


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
