"""Ranking and calibration. Accuracy is left out: always saying "healthy" is 99% accurate."""

import numpy as np

from kalmon.monitors.batch import Estimates, Flags, Floats
from kalmon.monitors.errors import KalmonError
from kalmon.monitors.finance.outcomes import Outcomes
from kalmon.monitors.finance.schema import HORIZONS, LABEL
from kalmon.monitors.monitor import Figure, Report

_CALIBRATION_BINS = 10


def score_estimates(outcomes: Outcomes, estimates: Estimates) -> Report:
    """Reports that were replaced, or whose horizon passes the end of the data, are left out."""
    final = ~np.append(estimates["restated"][1:], False)
    ahead = estimates["distress_probability_ahead"]
    rows = outcomes.known(1) & final
    if not rows.any():
        raise KalmonError(f"No report with {LABEL} is a period older than the last. Add years.")
    figures = []
    for horizon in range(1, HORIZONS + 1):
        known = outcomes.known(horizon) & final
        if not known.any():
            break
        event, probability = outcomes.within(horizon)[known], ahead[known, horizon - 1]
        span, rate = f"within {horizon} period{'s' * (horizon > 1)}", float(event.mean())
        if 0 < rate < 1:
            figures.append(Figure(f"AUC {span}", _auc(probability, event), 0.5))
        if horizon in (1, HORIZONS):
            brier = float(np.mean((probability - event) ** 2))
            error = _calibration_error(probability, event)
            figures += [
                Figure(f"Brier score {span}", brier, rate * (1 - rate)),
                Figure(f"Mean probability {span}", 100 * probability.mean(), 100 * rate, "%"),
                Figure(f"Calibration error {span}", 100 * error, unit="%"),
            ]
    event, band = outcomes.within(1)[rows], estimates["band"][rows]
    for name, flagged in (("Severe", band == "severe"), ("Mild or severe", band != "healthy")):
        for group, among in (("last reports before distress", event), ("other reports", ~event)):
            if among.any():
                figures.append(Figure(f"{name}, of {group}", 100 * flagged[among].mean(), unit="%"))
    return Report(
        figures,
        "the data's own rate of distress for every company",
        ahead[rows, 0],
        event.astype(np.float64),
        "Distress within one period",
    )


def _auc(probability: Floats, event: Flags) -> float:
    sound = np.sort(probability[~event])
    below, up_to = (np.searchsorted(sound, probability[event], side) for side in ("left", "right"))
    return float((below + up_to).mean() / (2 * len(sound)))


def _calibration_error(probability: Floats, event: Flags) -> float:
    """The mean distance between predicted and observed rates, over tenths of the reports."""
    groups = np.array_split((probability - event)[np.argsort(probability)], _CALIBRATION_BINS)
    return float(sum(abs(group.sum()) for group in groups) / len(event))
