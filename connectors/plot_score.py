"""The chart of `kalmon score`: predictions against the truth."""

from pathlib import Path
from typing import Any

import numpy as np

from kalmon.connectors.plot_canvas import LIMIT_COLOUR, SERIES_COLOURS, canvas
from kalmon.monitors import KalmonError, Report
from kalmon.monitors.batch import Floats

_MOST_POINTS = 20_000
_COLOUR = SERIES_COLOURS[0]
_PROBABILITY_EDGES = np.array([0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8])


def plot_score(report: Report, path: Path) -> None:
    known = np.isfinite(report.predicted) & np.isfinite(report.actual)
    predicted, actual = report.predicted[known], report.actual[known]
    if not len(actual):
        raise KalmonError("No estimate has a true value to plot against. Leave out --plot.")
    with canvas(path, 10, 4.6) as figure:
        figure.suptitle(f"{report.quantity}: {len(actual):,} predictions")
        left, right = figure.subplots(1, 2)
        if np.isin(actual, (0, 1)).all():
            _calibration(left, predicted, actual)
            _ranking(right, predicted, actual)
        else:
            _agreement(left, right, predicted, actual)


def _agreement(left: Any, right: Any, predicted: Floats, actual: Floats) -> None:
    step = len(actual) // _MOST_POINTS + 1
    dots = {"s": 8, "color": _COLOUR, "linewidths": 0, "rasterized": True}
    dots["alpha"] = float(np.clip(500 / len(actual), 0.12, 0.8))
    left.scatter(actual[::step], predicted[::step], **dots)
    left.axline((actual[0], actual[0]), slope=1, color=LIMIT_COLOUR, linewidth=1)
    left.set(xlabel="True", ylabel="Estimated", title="Estimates against the truth")
    error = predicted - actual
    right.scatter(((predicted + actual) / 2)[::step], error[::step], **dots)
    for deviations, style in ((0, "-"), (-1.96, "--"), (1.96, "--")):
        level = error.mean() + deviations * error.std()
        right.axhline(level, color=LIMIT_COLOUR, linewidth=1, linestyle=style)
    right.set(xlabel="Mean of the two", ylabel="Error", title="Bias and 95% limits of agreement")


def _calibration(axes: Any, predicted: Floats, actual: Floats) -> None:
    group = np.digitize(predicted, _PROBABILITY_EDGES)
    count = np.bincount(group)
    used = count > 0
    said, seen = (np.bincount(group, v)[used] / count[used] for v in (predicted, actual))
    # Wilson's 95% interval, which is honest about a group with few events or none.
    weight = 1.96**2 / count[used]
    centre = (seen + weight / 2) / (1 + weight)
    half = np.sqrt(weight * seen * (1 - seen) + weight**2 / 4) / (1 + weight)
    axes.plot([0, 1], [0, 1], color=LIMIT_COLOUR, linewidth=1)
    axes.vlines(said, centre - half, centre + half, color=_COLOUR, linewidth=1)
    axes.plot(said, seen, "o", color=_COLOUR, clip_on=False)
    ticks = [0, 0.001, 0.01, 0.1, 1]
    for scale, mark in ((axes.set_xscale, axes.set_xticks), (axes.set_yscale, axes.set_yticks)):
        scale("symlog", linthresh=0.001, linscale=0.5)
        mark(ticks, [f"{tick:g}" for tick in ticks])
    axes.set(xlim=(0, 1), ylim=(0, 1), title="Calibration, with 95% intervals")
    axes.set(xlabel="Predicted probability", ylabel="Share that came true")


def _ranking(axes: Any, predicted: Floats, actual: Floats) -> None:
    _, level = np.unique(-predicted, return_inverse=True)
    false, true = (np.cumsum([0, *np.bincount(level, v)]) for v in (1 - actual, actual))
    axes.plot([0, 1], [0, 1], color=LIMIT_COLOUR, linewidth=1)
    axes.plot(false / max(false[-1], 1), true / max(true[-1], 1), color=_COLOUR)
    axes.set(xlabel="Share of non-events flagged", ylabel="Share of events flagged", title="ROC")
