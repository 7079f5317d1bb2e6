"""The Kalman filter of one channel, which learns its noise and follows lasting changes."""

import math
from typing import NamedTuple

import numpy as np

from kalmon.filters import algebra
from kalmon.filters.fading import fading_factor
from kalmon.filters.jit import kernel, primitive
from kalmon.filters.views import matrix
from kalmon.monitors.batch import Floats, Ints
from kalmon.monitors.water import calibration
from kalmon.monitors.water.dynamics import (
    CYCLE,
    DEPARTURE,
    LEVEL,
    TREND,
    Dynamics,
    discretise,
    lag_share,
    observe,
    rates,
)
from kalmon.monitors.water.probes import clear

# The rows of the input. All but the first two are for oxygen alone.
VALUE, SHIFT, BOD, TEMP, SATURATION, SATURATION_AHEAD = range(6)
INPUTS = 6
# The rows of the output. EXPECTED is the part of the change that the model foresaw.
MEAN, VARIANCE, FORECAST, FORECAST_VARIANCE, BOD_MEAN, BOD_VARIANCE = range(6)
EXPECTED, NIS, WITHHELD, WARMING, RESTARTED, NOISE, PROCESS, USUAL_BOD = range(6, 14)
USUAL_BOD_VARIANCE = 14
OUTPUTS = 15

# The head of a state row. The forecast's calibration, the mean and the covariance follow.
_COUNT, _START, _TIME, _NOISE, _PROCESS, _LAST_ERROR, _MEAN_ERROR, _SURPRISES = range(8)
_SATURATION, _LAST_VALUE, _RESOLUTION, _BOD_COUNT, _BOD_VARIANCE, _COURSE = range(8, 14)
_HEAD = 14
_MEAN = _HEAD + calibration.SIZE

_GATE = 6.0**2
_CLIP = 3.5**2
# A jump waits for a second reading only if one is likely to come this soon.
CONFIRM_WITHIN_S = 2 * 3600.0
_WARM_COUNT, _WARM_S = 24, 86400.0


class Tracker(NamedTuple):
    negligible: float
    negligible_share: float
    first_noise: float
    """The starting variance of a reading; 0 takes it, and the next, from `negligible`."""
    first_process: float
    horizon_s: float
    """0 for no forecast."""


def state_count(model: Dynamics) -> int:
    return CYCLE + 2 * model.harmonics + 2 * model.has_bod


def row_size(model: Dynamics) -> int:
    n = state_count(model)
    return _MEAN + n + n * n


@kernel
def track(
    state: Floats,
    at: int,
    n: int,
    model: Dynamics,
    setup: Tracker,
    slot: Ints,
    gap_s: Floats,
    time: Floats,
    given: Floats,
    out: Floats,
) -> int:
    """Filter one channel of n states into `out`, which comes full of NaN. Counts the repairs."""
    work = algebra.workspace(n, 1)
    transition, noise, vectors = np.zeros((n, n)), np.zeros((n, n)), np.zeros((3, n))
    sensitivity, ahead, bod_sensitivity = vectors[0], vectors[1], vectors[2]
    bod_sensitivity[n - 2] = bod_sensitivity[n - 1] = 1.0
    repairs = 0
    for i in range(len(slot)):
        row = state[slot[i], at : at + _MEAN + n + n * n]
        value, temp_c = given[VALUE, i], given[TEMP, i]
        if math.isnan(gap_s[i]):
            clear(row)
        idle = row[_COUNT] == 0 and row[_BOD_VARIANCE] == 0
        if idle and math.isnan(value) and math.isnan(given[BOD, i]):
            continue
        mean, covariance = row[_MEAN : _MEAN + n], matrix(row, _MEAN + n, n, n)
        observe(model, time[i], sensitivity)
        if idle:
            _start_bod(row, mean, covariance, model)
        else:
            hours = gap_s[i] / 3600
            if hours > 0:
                discretise(
                    model, mean, hours, temp_c, row[_PROCESS], row[_BOD_VARIANCE], transition, noise
                )
                algebra.predict(mean, covariance, transition, noise, work)
            _saturate(row, mean, given[SATURATION, i], lag_share(rates(model, temp_c)[0], hours))
            mean[LEVEL] += given[SHIFT, i]
            course = row[_SATURATION] + _dot(sensitivity, mean) - mean[LEVEL]
            out[EXPECTED, i] = course - row[_COURSE] + given[SHIFT, i]

        if not math.isnan(given[BOD, i]):
            _update_bod(row, mean, covariance, bod_sensitivity, given[BOD, i], work)
        if not math.isnan(value):
            if row[_COUNT] == 0:
                _start(row, mean, covariance, model, setup, time[i], value)
                _saturate(row, mean, given[SATURATION, i], 0.0)
            out[NIS, i], out[WITHHELD, i] = _update(
                row, mean, covariance, sensitivity, model, setup, time[i], value, work
            )

        estimate = row[_SATURATION] + _dot(sensitivity, mean)
        row[_COURSE] = estimate - mean[LEVEL]
        variance = algebra.variance_along(covariance, sensitivity)
        if row[_COUNT] % 32 == 31 or not (variance >= 0 and math.isfinite(estimate + variance)):
            health = algebra.check(mean, covariance, work)
            repairs += health == algebra.REPAIRED
            if health == algebra.DIVERGED:
                clear(row)
                out[RESTARTED, i] = 1.0
                continue
        if model.has_bod:
            out[BOD_MEAN, i] = _dot(bod_sensitivity, mean)
            out[BOD_VARIANCE, i] = algebra.variance_along(covariance, bod_sensitivity)
            out[USUAL_BOD, i], out[USUAL_BOD_VARIANCE, i] = mean[n - 1], covariance[n - 1, n - 1]
        if row[_COUNT] == 0:
            continue
        out[MEAN, i], out[VARIANCE, i] = estimate, abs(variance)
        out[NOISE, i], out[PROCESS, i] = row[_NOISE], row[_PROCESS]
        out[WARMING, i] = row[_COUNT] < _WARM_COUNT and time[i] - row[_START] < _WARM_S

        if setup.horizon_s > 0:
            hours = setup.horizon_s / 3600
            discretise(
                model, mean, hours, temp_c, row[_PROCESS], row[_BOD_VARIANCE], transition, noise
            )
            observe(model, time[i] + setup.horizon_s, sensitivity)
            for j in range(n):
                ahead[j] = transition[j, j] * sensitivity[j]
            ahead[TREND] = transition[LEVEL, TREND]
            if model.has_bod:
                ahead[n - 2] = transition[DEPARTURE, n - 2]
            forecast = row[_SATURATION] + _dot(ahead, mean)
            rise = given[SATURATION_AHEAD, i] - given[SATURATION, i]
            if not math.isnan(rise):
                forecast += rise * (1 - lag_share(rates(model, temp_c)[0], hours))
            variance = algebra.variance_along(covariance, ahead) + row[_NOISE]
            variance += algebra.variance_along(noise, sensitivity)
            measured = value if out[WITHHELD, i] == 0 else math.nan
            out[FORECAST, i] = forecast
            out[FORECAST_VARIANCE, i] = calibration.calibrate(
                row[_HEAD:_MEAN], setup.horizon_s, time[i], measured, forecast, abs(variance)
            )
    return repairs


@primitive
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@primitive
def _saturate(row: Floats, mean: Floats, saturation: float, lag: float) -> None:
    """Move to a new saturation. The first one that is known changes no estimate."""
    if math.isnan(saturation):
        return
    if row[_SATURATION] == 0:
        mean[LEVEL] -= saturation
    else:
        mean[DEPARTURE] -= lag * (saturation - row[_SATURATION])
    row[_SATURATION] = saturation


@primitive
def _start_bod(row: Floats, mean: Floats, covariance: Floats, model: Dynamics) -> None:
    if model.has_bod:
        n = len(mean)
        mean[n - 1], covariance[n - 1, n - 1] = model.usual_bod, model.usual_bod_sd**2
        row[_BOD_VARIANCE] = covariance[n - 2, n - 2] = model.excess_bod_sd**2


@primitive
def _start(
    row: Floats,
    mean: Floats,
    covariance: Floats,
    model: Dynamics,
    setup: Tracker,
    time: float,
    value: float,
) -> None:
    least = (setup.negligible + setup.negligible_share * abs(value)) ** 2
    row[_NOISE] = setup.first_noise if setup.first_noise > 0 else least
    row[_PROCESS] = process = setup.first_process if setup.first_process > 0 else 8 * least
    row[_START], row[_TIME], row[_LAST_VALUE], row[_SATURATION] = time, time, value, 0.0
    for j in range(CYCLE + 2 * model.harmonics):
        mean[j] = 0.0
        for k in range(len(mean)):
            covariance[j, k] = covariance[k, j] = 0.0
        if j >= CYCLE:
            covariance[j, j] = process * model.cycle_prior / ((j - CYCLE) // 2 + 1) ** 3
    mean[LEVEL] = value
    covariance[LEVEL, LEVEL] = 1e4 * (process + row[_NOISE])
    covariance[DEPARTURE, DEPARTURE] = process / (2 * model.return_rate)
    covariance[TREND, TREND] = process * model.trend_noise * model.trend_memory_h / 2


@primitive
def _update(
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
    predicted = row[_SATURATION] + _dot(sensitivity, mean)
    error, elapsed_s = value - predicted, time - row[_TIME]
    noise = row[_NOISE] + row[_RESOLUTION] ** 2 / 12
    variance = algebra.variance_along(covariance, sensitivity) + noise
    least = (setup.negligible + setup.negligible_share * abs(predicted)) ** 2
    nis = error * error / variance
    surprise = error * error > _GATE * (variance + least)
    row[_SURPRISES] = row[_SURPRISES] + 1 if surprise else 0.0
    if row[_SURPRISES] == 1 and row[_COUNT] >= 4 and elapsed_s <= CONFIRM_WITHIN_S:
        return math.nan, 1.0

    hours = max(elapsed_s, 60.0) / 3600
    scaled = math.copysign(math.sqrt(min(nis, _CLIP)), error)
    row[_MEAN_ERROR] += 0.25 * (scaled - row[_MEAN_ERROR])
    # Strong tracking fades only what has changed, the level after a jump and the trend after a
    # run of errors on one side, so the daily cycle survives both.
    if surprise:
        covariance[LEVEL, LEVEL] += _shortfall(covariance, sensitivity, error, noise, work)
    elif abs(row[_MEAN_ERROR]) > 2 and error * error > least:
        covariance[TREND, TREND] += 0.1 * (error / max(hours, 0.25)) ** 2
    algebra.update_scalar(mean, covariance, sensitivity, error, noise, math.inf, work)

    if row[_COUNT] > 0:
        _learn_noise(row, covariance, model, nis, scaled, hours, noise / variance, least)
        step = abs(value - row[_LAST_VALUE])
        if 0 < step < 4 * math.sqrt(least):
            known = row[_RESOLUTION]
            row[_RESOLUTION] = min(step, 1.02 * known) if known > 0 else step
    row[_COUNT] += 1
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
    count = row[_COUNT]
    gain = max(3 / (count + 8), 0.005)
    scale = 1 + gain * (min(nis, _CLIP + 1e4 / count**2) - 1)
    tilt = min(max(3 * gain * scaled * row[_LAST_ERROR], -0.5), 0.5)
    noise = row[_NOISE] * scale * math.exp(-tilt * (1 - share))
    process = row[_PROCESS] * scale * math.exp(tilt * share)
    # Neither may vanish beside the other, or it could not come back.
    row[_NOISE] = max(noise, 0.01 * process * min(hours, 24.0), 1e-4 * least)
    row[_PROCESS] = max(process, 1e-3 * noise / max(hours, 1.0), 1e-4 * least / max(hours, 1.0))
    if scale < 1 and row[_PROCESS] > process:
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
def _update_bod(
    row: Floats, mean: Floats, covariance: Floats, sensitivity: Floats, bod: float, work: Floats
) -> None:
    """Take in a laboratory BOD, and learn how much it varies."""
    excess = len(mean) - 2
    error, noise = bod - _dot(sensitivity, mean), laboratory_variance(bod)
    variance = algebra.variance_along(covariance, sensitivity)
    nis = error * error / (variance + noise)
    # A load far from the usual is news of today's water, and says little of the site.
    if error * error > 4 * variance:
        covariance[excess, excess] += error * error - 4 * variance
    algebra.update_scalar(mean, covariance, sensitivity, error, noise, math.inf, work)
    row[_BOD_COUNT] += 1
    gain = max(1 / (row[_BOD_COUNT] + 8), 0.03)
    row[_BOD_VARIANCE] = max(row[_BOD_VARIANCE] * (1 + gain * (min(nis, _CLIP) - 1)), 0.04)
