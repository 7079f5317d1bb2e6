"""How good the forecasts, the estimates and the events are, by whatever truth the data holds."""

import numpy as np

from kalmon.monitors.batch import Estimates, Flags, Floats, Ints
from kalmon.monitors.errors import KalmonError
from kalmon.monitors.history import History
from kalmon.monitors.monitor import Figure, Report
from kalmon.monitors.water.channels import BUILT_IN, OXYGEN
from kalmon.monitors.water.dynamics import BOD_MEMORY_H

# Alarms this close are one alarm, and one this soon after an event still catches it.
_GRACE_S = 600.0
FLAGS = ("suspect", "true_fault")


def numbers(history: History, name: str) -> Floats:
    """A column as floats, with NaN for what is absent or is not a number."""
    column = history.columns.get(name, np.full(len(history), np.nan))
    if column.dtype == np.float64:
        return column
    return np.array(
        [value if isinstance(value, float | int) else np.nan for value in column], float
    )


def unflagged(history: History, values: Floats) -> Floats:
    return np.where(sum(numbers(history, flag) > 0 for flag in FLAGS), np.nan, values)


def measured_oxygen(history: History, estimated: Floats) -> Floats:
    """Sound readings of oxygen. Where they came as % saturation, the filtered value stands in."""
    oxygen = numbers(history, OXYGEN)
    converted = np.isnan(oxygen) & (numbers(history, "do_saturation_percent") > 0)
    possible = (oxygen > 0) & (oxygen <= BUILT_IN[OXYGEN].high)
    return unflagged(history, np.where(converted, estimated, np.where(possible, oxygen, np.nan)))


def later(history: History, values: Floats, ahead_s: float) -> Floats:
    """Each row's entity's value `ahead_s` later, give or take 2%, or else NaN."""
    out, slack_s = np.full(len(history), np.nan), 0.02 * ahead_s
    for rows in np.split(np.arange(len(history)), np.flatnonzero(np.diff(history.slot)) + 1):
        known = rows[~np.isnan(values[rows])]
        if len(known):
            times, due = history.time[known], history.time[rows] + ahead_s
            nearest = np.searchsorted((times[1:] + times[:-1]) / 2, due)
            out[rows] = np.where(
                abs(times[nearest] - due) <= slack_s, values[known[nearest]], np.nan
            )
    return out


def _spans(history: History, on: Flags, merge_s: float) -> tuple[Ints, Ints]:
    """The first and last row of each run, joining the runs of an entity that are close."""
    rows = np.flatnonzero(on)
    apart = (np.diff(rows) > 1) & (np.diff(history.time[rows]) > merge_s)
    apart |= np.diff(history.slot[rows]) != 0
    ends = np.ones(min(len(rows), 1), dtype=bool)
    return rows[np.concatenate([ends, apart])], rows[np.concatenate([apart, ends])]


def _f1(precision: float, recall: float) -> float:
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


def event_scores(history: History, truth: Floats, alarm: Flags) -> dict[str, float]:
    """Precision, recall and F1 over whole events, and F1 over single readings."""
    event, alarm = truth > 0, alarm & ~np.isnan(truth)
    window, caught = np.zeros(len(history), dtype=bool), []
    for first, last in zip(*_spans(history, event, -1.0), strict=True):
        end = np.searchsorted(history.slot, history.slot[last], side="right")
        end = last + np.searchsorted(history.time[last:end], history.time[last] + _GRACE_S, "right")
        window[first:end] = True
        caught.append(alarm[first:end].any())
    spans = zip(*_spans(history, alarm, _GRACE_S), strict=True)
    right = [(window[first : last + 1] & alarm[first : last + 1]).any() for first, last in spans]
    precision, recall = sum(right) / max(len(right), 1), sum(caught) / max(len(caught), 1)
    return {
        "Event F1": float(_f1(precision, recall)),
        "Event precision": float(precision),
        "Event recall": float(recall),
        "Point F1": float(2 * (alarm & event).sum() / max(alarm.sum() + event.sum(), 1)),
    }


def _errors(
    name: str, truth: Floats, mean: Floats, sd: Floats | None, naive: Floats, unit: str
) -> list[Figure]:
    rows = ~np.isnan(truth + mean)
    if not rows.any():
        return []
    error, naive_error = (mean - truth)[rows], (naive - truth)[rows]
    baseline = None if np.isnan(naive_error).all() else float(np.sqrt(np.nanmean(naive_error**2)))
    figures = [Figure(f"{name} RMSE", float(np.sqrt(np.mean(error**2))), baseline, unit)]
    if sd is not None:
        covered = float(100 * np.mean(np.abs(error) <= 1.96 * sd[rows]))
        figures.append(Figure(f"{name} 95% interval covers", covered, unit="%"))
    return figures


def _next_bod(history: History, estimates: Estimates) -> tuple[Floats, Floats, Floats]:
    """Each laboratory value, its prediction from the estimate before it, and the running mean."""
    bod, first = numbers(history, "bod_mg_l"), np.diff(history.slot, prepend=-1) != 0
    usual, last = np.roll(estimates["usual_bod_mg_l"], 1), np.roll(estimates["bod_mg_l"], 1)
    hours = np.where(first, np.nan, np.diff(history.time, prepend=np.nan) / 3600)
    predicted = usual + (last - usual) * np.exp(-hours / BOD_MEMORY_H)
    terms = np.array([np.nan_to_num(bod), ~np.isnan(bod)])
    before = terms.cumsum(axis=1) - terms
    total, count = before - before[:, first][:, history.slot]
    return np.where(count > 0, bod, np.nan), predicted, total / np.maximum(count, 1)


def score(history: History, estimates: Estimates, forecast_s: float) -> Report:
    figures: list[Figure] = []
    pairs: list[tuple[str, Floats, Floats]] = []

    oxygen, forecast = measured_oxygen(history, estimates[OXYGEN]), estimates["do_forecast_mg_l"]
    ahead = np.where(np.isnan(oxygen), np.nan, later(history, oxygen, forecast_s))
    sd = estimates["do_forecast_mg_l_sd"]
    figures += _errors("DO forecast", ahead, forecast, sd, oxygen, "mg/L")
    pairs.append(("DO forecast (mg/L)", forecast, ahead))

    truth, probability = numbers(history, "true_event"), estimates["event_probability"]
    if (truth > 0).any():
        scores = event_scores(history, truth, probability >= 0.5)
        figures += [Figure(name, value) for name, value in scores.items()]
        pairs.append(("Event probability", probability, np.sign(truth)))

    bod, predicted, running_mean = _next_bod(history, estimates)
    figures += _errors("Next BOD", bod, predicted, None, running_mean, "mg/L")
    pairs.append(("Next BOD (mg/L)", predicted, bod))

    for name, mean in estimates.columns.items():
        if f"true_{name}" in history.columns and f"{name}_sd" in estimates.columns:
            truth = unflagged(history, numbers(history, f"true_{name}"))
            raw = numbers(history, name) if name != "bod_mg_l" else running_mean * np.nan
            figures += _errors(name, truth, mean, estimates[f"{name}_sd"], raw, "")
            pairs.append((name, mean, truth))

    for quantity, mean, truth in pairs:
        if (rows := ~np.isnan(mean + truth)).any():
            naive = "the latest reading; for BOD, the running mean"
            return Report(figures, naive, mean[rows], truth[rows], quantity)
    raise KalmonError(
        "The data has nothing to score. It needs oxygen readings that are forecast_s apart, two "
        "BOD values at a site, a true_event column with an event, or a true_<channel> column."
    )
