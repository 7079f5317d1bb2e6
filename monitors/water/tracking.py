"""The Kalman filter of one channel, which learns its noise and follows lasting changes."""

import math

import numpy as np

from kalmon.filters import algebra
from kalmon.filters.jit import kernel
from kalmon.filters.views import matrix
from kalmon.monitors.batch import Floats, Ints
from kalmon.monitors.water import calibration, updating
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
from kalmon.monitors.water.updating import Tracker, dot

# The rows of the input. MISLED is 1 where recent values turn out to have been stuck. Those from
# BOD on are for oxygen alone.
VALUE, SHIFT, MISLED, BOD, TEMP, SATURATION, SATURATION_AHEAD = range(7)
INPUTS = 7
# The rows of the output. EXPECTED is the part of the change that the model foresaw.
MEAN, VARIANCE, FORECAST, FORECAST_VARIANCE, BOD_MEAN, BOD_VARIANCE = range(6)
EXPECTED, NIS, WITHHELD, WARMING, RESTARTED, NOISE, PROCESS, USUAL_BOD = range(6, 14)
USUAL_BOD_VARIANCE = 14
OUTPUTS = 15

# A state row is the head, the forecast's calibration, the mean and the covariance.
_MEAN = updating.HEAD + calibration.SIZE

_WARM_COUNT, _WARM_S = 24, 86400.0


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
        idle = row[updating.COUNT] == 0 and row[updating.BOD_VARIANCE] == 0
        if idle and math.isnan(value) and math.isnan(given[BOD, i]):
            continue
        mean, covariance = row[_MEAN : _MEAN + n], matrix(row, _MEAN + n, n, n)
        observe(model, time[i], sensitivity)
        if idle:
            updating.start_bod(row, mean, covariance, model)
        else:
            hours = gap_s[i] / 3600
            if hours > 0:
                discretise(model, mean, hours, temp_c, updating.learnt(row), transition, noise)
                algebra.predict(mean, covariance, transition, noise, work)
            updating.saturate(row, mean, given[SATURATION, i], rates(model, temp_c)[0], hours)
            mean[LEVEL] += given[SHIFT, i]
            if given[MISLED, i] == 1:
                cycle = mean[CYCLE : CYCLE + 2 * model.harmonics]
                covariance[LEVEL, LEVEL] += dot(cycle, cycle) + 4 * row[updating.PROCESS]
                mean[TREND] = 0.0
            course = row[updating.SATURATION] + dot(sensitivity, mean) - mean[LEVEL]
            out[EXPECTED, i] = course - row[updating.COURSE] + given[SHIFT, i]

        if not math.isnan(given[BOD, i]):
            updating.update_bod(row, mean, covariance, bod_sensitivity, given[BOD, i], work)
        if not math.isnan(value):
            if row[updating.COUNT] == 0:
                updating.start(row, mean, covariance, model, setup, time[i], value)
                updating.saturate(row, mean, given[SATURATION, i], 0.0, 0.0)
            out[NIS, i], out[WITHHELD, i] = updating.update(
                row, mean, covariance, sensitivity, model, setup, time[i], value, work
            )

        estimate = row[updating.SATURATION] + dot(sensitivity, mean)
        row[updating.COURSE] = estimate - mean[LEVEL]
        variance = algebra.variance_along(covariance, sensitivity)
        if row[updating.COUNT] % 32 == 31 or not (
            variance >= 0 and math.isfinite(estimate + variance)
        ):
            health = algebra.check(mean, covariance, work)
            repairs += health == algebra.REPAIRED
            if health == algebra.DIVERGED:
                clear(row)
                out[RESTARTED, i] = 1.0
                continue
        if model.has_bod:
            out[BOD_MEAN, i] = dot(bod_sensitivity, mean)
            out[BOD_VARIANCE, i] = algebra.variance_along(covariance, bod_sensitivity)
            out[USUAL_BOD, i], out[USUAL_BOD_VARIANCE, i] = mean[n - 1], covariance[n - 1, n - 1]
        if row[updating.COUNT] == 0:
            continue
        out[MEAN, i], out[VARIANCE, i] = estimate, abs(variance)
        out[NOISE, i], out[PROCESS, i] = row[updating.NOISE], row[updating.PROCESS]
        out[WARMING, i] = (
            row[updating.COUNT] < _WARM_COUNT and time[i] - row[updating.START] < _WARM_S
        )

        if setup.horizon_s > 0:
            hours = setup.horizon_s / 3600
            discretise(model, mean, hours, temp_c, updating.learnt(row), transition, noise)
            observe(model, time[i] + setup.horizon_s, sensitivity)
            for j in range(n):
                ahead[j] = transition[j, j] * sensitivity[j]
            ahead[TREND] = transition[LEVEL, TREND]
            if model.has_bod:
                ahead[n - 2] = transition[DEPARTURE, n - 2]
            forecast = row[updating.SATURATION] + dot(ahead, mean)
            rise = given[SATURATION_AHEAD, i] - given[SATURATION, i]
            if not math.isnan(rise):
                forecast += rise * (1 - lag_share(rates(model, temp_c)[0], hours))
            variance = algebra.variance_along(covariance, ahead) + row[updating.NOISE]
            # Nobody knows whether a trend will fade or go on.
            variance += algebra.variance_along(noise, sensitivity) + (mean[TREND] * hours / 2) ** 2
            measured = value if out[WITHHELD, i] == 0 else math.nan
            out[FORECAST, i] = forecast
            variance = calibration.calibrate(
                row[updating.HEAD : _MEAN],
                setup.horizon_s,
                time[i],
                measured,
                forecast,
                abs(variance),
            )
            out[FORECAST_VARIANCE, i] = max(variance, row[updating.NOISE] + out[VARIANCE, i])
    return repairs
