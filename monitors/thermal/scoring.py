"""Compare estimates with measured core temperatures."""

import numpy as np

from kalmon.monitors.batch import Estimates, Flags, Floats
from kalmon.monitors.errors import KalmonError
from kalmon.monitors.history import History
from kalmon.monitors.monitor import Figure, Report
from kalmon.monitors.thermal.model import FORECAST_MIN

_Z_95 = 1.96


def true_core(history: History) -> Floats:
    """The labels, without those that no body reaches: a pill reads so after a cold drink."""
    truth = history.label("true_core_temp_c")
    possible = (truth >= 34) & (truth <= 43)
    if not possible.any():
        raise KalmonError("No true_core_temp_c lies between 34 and 43. Give it in °C.")
    return np.where(possible, truth, np.nan)


def report(history: History, estimates: Estimates) -> Report:
    """Guo et al.'s measures and those of calibration, beside those of the labels' own mean."""
    truth = true_core(history)
    labelled = ~np.isnan(truth)
    actual, core = truth[labelled], estimates["core_temp_c"][labelled]
    ours = _agreement(core - actual, estimates["core_temp_c_sd"][labelled])
    naive = _agreement(actual.mean() - actual, np.full(len(actual), actual.std()))
    figures = [Figure(name, ours[name, unit], naive[name, unit], unit) for name, unit in ours]

    hot = actual >= 38.5
    if hot.any() and not hot.all():
        probability = estimates["above_38_5_probability"][labelled]
        brier = float(np.mean((probability - hot) ** 2))
        figures.append(Figure("AUC for 38.5 °C", _auc(probability, hot), 0.5))
        figures.append(Figure("Brier score for 38.5 °C", brier, float(hot.var())))

    later = _later(history, truth)
    if (known := ~np.isnan(later)).any():
        error = estimates["core_temp_forecast_c"][known] - later[known]
        ours = _agreement(error, estimates["core_temp_forecast_c_sd"][known])
        naive = _agreement(actual.mean() - later[known], np.full(len(error), actual.std()))
        for key in ("RMSE", "°C"), ("95% interval covers", "%"):
            figures.append(Figure(f"Forecast {key[0]}", ours[key], naive[key], key[1]))
    return Report(figures, "the mean of the labels", core, actual, "Core temperature (°C)")


def _agreement(error: Floats, sd: Floats) -> dict[tuple[str, str], float]:
    figures = {
        ("RMSE", "°C"): np.sqrt(np.mean(error**2)),
        ("Bias", "°C"): error.mean(),
        ("Lower limit of agreement", "°C"): error.mean() - _Z_95 * error.std(),
        ("Upper limit of agreement", "°C"): error.mean() + _Z_95 * error.std(),
        **{(f"Within {c} °C", "%"): 100 * np.mean(abs(error) <= c) for c in (0.1, 0.3, 0.5)},
        ("95% interval covers", "%"): 100 * np.mean(abs(error) <= _Z_95 * sd),
    }
    return {key: float(value) for key, value in figures.items()}


def _auc(probability: Floats, hot: Flags) -> float:
    from scipy.stats import mannwhitneyu

    wins = mannwhitneyu(probability[hot], probability[~hot], method="asymptotic").statistic
    return float(wins / hot.sum() / (~hot).sum())


def _later(history: History, truth: Floats) -> Floats:
    """The label within half a minute of each row's forecast time, or NaN."""
    # One ascending key, in which entities lie too far apart to be mistaken for each other.
    apart = np.ptp(history.time) + 120 * FORECAST_MIN
    key = history.time - history.time.min() + history.slot * apart
    rows, wanted = np.flatnonzero(~np.isnan(truth)), key + 60 * FORECAST_MIN
    found = rows[np.minimum(np.searchsorted(key[rows], wanted - 30), len(rows) - 1)]
    return np.where(abs(key[found] - wanted) <= 30, truth[found], np.nan)
