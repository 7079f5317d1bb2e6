"""How one channel's filter starts and takes in a value: gating, strong tracking, noise learning."""

import math
from typing import NamedTuple

from kalmon.filters import algebra
from kalmon.filters.fading import fading_factor
from kalmon.filters.jit import primitive
from kalmon.filters.views import matrix
from kalmon.monitors.batch import Floats
from kalmon.monitors.water.dynamics import CYCLE, DEPARTURE, LEVEL, TREND, Dynamics, lag_share
from kalmon.monitors.water.probes import clear

# The head of a tracker's state row. COURSE is the last estimate, less its level.
COUNT, START, _TIME, NOISE, PROCESS, _LAST_ERROR, _MEAN_ERROR, _SURPRISES = range(8)
SATURATION, _LAST_VALUE, _RESOLUTION, _BOD_COUNT, BOD_VARIANCE, COURSE = range(8, 14)
HEAD = 14

_GATE = 6.0**2
_CLIP = 3.5**2
# The time over which errors on one side make a run.
_RUN_H = 1.0
# A jump waits for a second reading only if one is likely to come this soon.
CONFIRM_WITHIN_S = 2 * 3600.0


class Tracker(NamedTuple):
    negligible: float
    negligible_share: float
    first_noise: float
    """The starting variance of a reading; 0 takes it, and the next, from `negligible`."""
    first_process: float
    horizon_s: float
    """0 for no forecast."""


@primitive
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@primitive
def learnt(row: Floats) -> tuple[float, float]:
    """The noises that `discretise` takes."""
    return row[PROCESS], row[BOD_VARIANCE]


@primitive
def saturate(row: Floats, mean: Floats, saturation: float, rate: float, hours: float) -> None:
    """Move to a new saturation, which the water takes time to follow."""
    if math.isnan(saturation):
        return
    change = saturation - row[SATURATION]
    # The first saturation, or a leap in it, is news of the thermometer and not of the oxygen.
    if row[SATURATION] == 0 or abs(change) > 0.2 + hours:
        mean[LEVEL] -= change
        row[COURSE] += change
    else:
        mean[DEPARTURE] -= lag_share(rate, hours) * change
    row[SATURATION] = saturation


@primitive
def start_bod(row: Floats, mean: Floats, covariance: Floats, model: Dynamics) -> None:
    if model.has_bod:
        n = len(mean)
        mean[n - 1], covariance[n - 1, n - 1] = model.usual_bod, model.usual_bod_sd**2
        row[BOD_VARIANCE] = covariance[n - 2, n - 2] = model.excess_bod_sd**2


@primitive
def start(
    row: Floats,
    mean: Floats,
    covariance: Floats,
    model: Dynamics,
    setup: Tracker,
    time: float,
    value: float,
) -> None:
    least = (setup.negligible + setup.negligible_share * abs(value)) ** 2
    row[NOISE] = setup.first_noise if setup.first_noise > 0 else least
    row[PROCESS] = process = setup.first_process if setup.first_process > 0 else 8 * least
    row[START], row[_TIME], row[_LAST_VALUE], row[SATURATION] = time, time, value, 0.0
    for j in range(CYCLE + 2 * model.harmonics):
        mean[j] = 0.0
        for k in range(len(mean)):
            covariance[j, k] = covariance[k, j] = 0.0
        if j >= CYCLE:
            covariance[j, j] = process * model.cycle_prior / ((j - CYCLE) // 2 + 1) ** 3
    mean[LEVEL] = value
    covariance[LEVEL, LEVEL] = 1e4 * (process + row[NOISE])
    covariance[DEPARTURE, DEPARTURE] = process / (2 * model.return_rate)
    covariance[TREND, TREND] = process * model.trend_noise * model.trend_memory_h / 2


@primitive
def update(
    row: Floats,
    mean: Floats,
    covariance: Floats,
    sensitivity: Floats,
    model: Dynamics,
    setup: Tracker,
    time: float,
    value: float,
    work: Floats,
) -> tuple[float, float]:
    """Take in a value, or withhold it as a possible spike. Gives (nis, 1 if withheld)."""
    predicted = row[SATURATION] + dot(sensitivity, mean)
    error, elapsed_s = value - predicted, time - row[_TIME]
    noise = row[NOISE] + row[_RESOLUTION] ** 2 / 12
    variance = algebra.variance_along(covariance, sensitivity) + noise
    least = (setup.negligible + setup.negligible_share * abs(predicted)) ** 2
    nis = error * error / variance
    surprise = error * error > _GATE * (variance + least)
    row[_SURPRISES] = row[_SURPRISES] + 1 if surprise else 0.0
    if row[_SURPRISES] == 1 and row[COUNT] >= 4 and elapsed_s <= CONFIRM_WITHIN_S:
        return math.nan, 1.0

    hours = max(elapsed_s, 60.0) / 3600
    scaled = math.copysign(math.sqrt(min(nis, _CLIP)), error)
    gain = min(max(hours / _RUN_H, 0.02), 0.25)
    row[_MEAN_ERROR] += gain * (scaled - row[_MEAN_ERROR])
    # Strong tracking fades only what has changed, the level after a jump and the trend after a
    # run of errors on one side, so the daily cycle survives both.
    if surprise:
        covariance[LEVEL, LEVEL] += _shortfall(covariance, sensitivity, error, noise, work)
    elif row[_MEAN_ERROR] ** 2 > _GATE * gain / 2:
        slope = row[_MEAN_ERROR] ** 2 * variance / max(hours, 0.25) ** 2
        covariance[TREND, TREND] += 10 * gain * slope
    algebra.update_scalar(mean, covariance, sensitivity, error, noise, math.inf, work)

    if row[COUNT] > 0:
        _learn_noise(row, covariance, model, nis, scaled, hours, noise / variance, least)
        step = abs(value - row[_LAST_VALUE])
        if 0 < step < 4 * math.sqrt(least):
            known = row[_RESOLUTION]
            row[_RESOLUTION] = min(step, 1.02 * known) if known > 0 else step
    row[COUNT] += 1
    row[_TIME], row[_LAST_VALUE], row[_LAST_ERROR] = time, value, scaled
    return min(nis, _GATE), 0.0


@primitive
def _shortfall(
    covariance: Floats, sensitivity: Floats, error: float, noise: float, work: Floats
) -> float:
    """The variance that strong tracking's fading factor adds to the prediction of a value."""
    n = len(sensitivity)
    clear(matrix(work[5], 0, 1, n * n)[0])
    scratch = work[6, 0]
    scratch[0], scratch[1], scratch[2] = 0.0, error, noise
    factor = fading_factor(
        scratch[:1],
        scratch[1:2],
        covariance,
        matrix(sensitivity, 0, 1, n),
        matrix(work[5], 0, n, n),
        matrix(scratch, 2, 1, 1),
        0.0,
        1.0,
    )
    return (factor - 1) * algebra.variance_along(covariance, sensitivity)


@primitive
def _learn_noise(
    row: Floats,
    covariance: Floats,
    model: Dynamics,
    nis: float,
    scaled: float,
    hours: float,
    share: float,
    least: float,
) -> None:
    """Move the noises towards innovations of unit size with no correlation between neighbours.

    Their size sets the common scale. Errors that repeat call for more process noise, and errors
    that alternate for more measurement noise; `share` is the latter's part of their variance.
    """
    count = row[COUNT]
    gain = max(3 / (count + 8), 0.005)
    scale = 1 + gain * (min(nis, _CLIP + 1e4 / count**2) - 1)
    tilt = min(max(3 * gain * scaled * row[_LAST_ERROR], -0.5), 0.5)
    noise = row[NOISE] * scale * math.exp(-tilt * (1 - share))
    process = row[PROCESS] * scale * math.exp(tilt * share)
    # Neither may vanish beside the other, or it could not come back.
    row[NOISE] = max(noise, 0.01 * process * min(hours, 24.0), 1e-4 * least)
    row[PROCESS] = max(process, 1e-3 * noise / max(hours, 1.0), 1e-4 * least / max(hours, 1.0))
    if scale < 1 and row[PROCESS] > process:
        return
    root, end = math.sqrt(scale), CYCLE + 2 * model.harmonics
    for j in range(end):
        for k in range(end):
            covariance[j, k] *= scale
        for k in range(end, len(covariance)):
            covariance[j, k] = covariance[k, j] = covariance[j, k] * root


@primitive
def laboratory_variance(bod: float) -> float:
    return (0.2 + 0.1 * bod) ** 2


@primitive
def update_bod(
    row: Floats, mean: Floats, covariance: Floats, sensitivity: Floats, bod: float, work: Floats
) -> None:
    """Take in a laboratory BOD, and learn how much it varies."""
    excess = len(mean) - 2
    error = bod - dot(sensitivity, mean)
    # Noise that went by the sample alone would favour low values.
    noise = laboratory_variance(max(bod - error / 2, 0.0))
    variance = algebra.variance_along(covariance, sensitivity)
    nis = error * error / (variance + noise)
    # A load far from the usual is news of today's water, and says little of the site.
    if error * error > 9 * variance:
        covariance[excess, excess] += error * error - 9 * variance
    algebra.update_scalar(mean, covariance, sensitivity, error, noise, math.inf, work)
    row[_BOD_COUNT] += 1
    gain = max(1 / (row[_BOD_COUNT] + 8), 0.03)
    row[BOD_VARIANCE] = max(row[BOD_VARIANCE] * (1 + gain * (min(nis, _CLIP) - 1)), 0.04)
