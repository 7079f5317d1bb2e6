"""The alternative oxygen model: a small network, learnt online, in place of the balance.

The state is oxygen and BOD with the network's weights, predicted by the fifth-degree rule. The
network takes one step a quarter of an hour, whatever the spacing of the readings.
"""

import math

import numpy as np

from kalmon.filters import algebra
from kalmon.filters.jit import kernel, primitive
from kalmon.filters.neural import network, predict_neural
from kalmon.filters.points import PointRule
from kalmon.filters.views import matrix
from kalmon.monitors.batch import Floats, Ints
from kalmon.monitors.water import calibration, tracking
from kalmon.monitors.water.probes import clear
from kalmon.monitors.water.updating import laboratory_variance

# Oxygen, BOD, and three hidden nodes: with only two, the network cannot even hold both steady.
STATES = 2 + 2 * 2 * 3
_STARTED, _STEP_TIME, _CENTRE, _BOD_CENTRE, _PROCESS = range(5)
_HEAD = 5
_MEAN = _HEAD + calibration.SIZE
ROW_SIZE = _MEAN + STATES + STATES * STATES

_STEP_S, _MOST_STEPS = 900.0, 24
_OXYGEN_SCALE, _BOD_SCALE = 8.0, 40.0
# 4 sigmoid(x) - 4 sigmoid(0) is close to x, so the network starts out predicting no change.
_FIRST_WEIGHTS = (1.0, 0.0, 0.0, 1.0, 0.0, 0.0, 4.0, 0.0, 0.0, 3.994, -4.0, -3.994)
# The weights that move BOD are held tightly, since few readings ever test them.
_WEIGHT_SDS = (0.03, 0.03, 1e-4, 1e-4, 1e-4, 1e-4, 3e-3, 1e-5, 3e-3, 1e-5, 3e-3, 1e-5)
_WEIGHT_NOISE = 1e-4


@kernel
def follow(
    state: Floats,
    at: int,
    rule: PointRule,
    horizon_s: float,
    slot: Ints,
    gap_s: Floats,
    time: Floats,
    given: Floats,
    out: Floats,
) -> int:
    """Replace the balance's oxygen, BOD and forecast in `out`. Counts the repairs.

    The balance still screens spikes, learns the probe's noise, and restarts the two states after
    a long gap. BOD is never reported as better known than the balance knows it.
    """
    work, noise, vectors = (
        algebra.workspace(STATES, 1),
        np.zeros((STATES, STATES)),
        np.zeros((4, STATES)),
    )
    points, images = np.empty((len(rule.points), STATES)), np.empty((len(rule.points), STATES))
    vectors[0, 0], vectors[1, 1] = _OXYGEN_SCALE, _BOD_SCALE
    for j in range(2, STATES):
        noise[j, j] = _WEIGHT_NOISE * _WEIGHT_SDS[j - 2] ** 2
    repairs = 0
    for i in range(len(slot)):
        row = state[slot[i], at : at + ROW_SIZE]
        if math.isnan(gap_s[i]) or math.isnan(out[tracking.MEAN, i]):
            clear(row)
        if math.isnan(out[tracking.MEAN, i]):
            continue
        mean, covariance = row[_MEAN : _MEAN + STATES], matrix(row, _MEAN + STATES, STATES, STATES)
        steps = (time[i] - row[_STEP_TIME]) // _STEP_S
        if row[_STARTED] == 0 or steps > _MOST_STEPS:
            _restart(row, mean, covariance, time[i], out, i)
            continue
        hours, health = gap_s[i] / 3600, algebra.SOUND
        for _ in range(int(steps)):
            row[_STEP_TIME] += _STEP_S
            step = predict_neural(mean, covariance, 2, rule, noise, points, images, work)
            health = max(health, step)
        covariance[0, 0] += row[_PROCESS] * hours / _OXYGEN_SCALE**2
        covariance[1, 1] += 0.05 * hours / _BOD_SCALE**2
        mean[0] += given[tracking.SHIFT, i] / _OXYGEN_SCALE

        value, bod = given[tracking.VALUE, i], given[tracking.BOD, i]
        if out[tracking.WITHHELD, i] == 1:
            value = math.nan
        error = value - row[_CENTRE] - _OXYGEN_SCALE * mean[0]
        nis = _update(mean, covariance, 0, vectors[0], error, out[tracking.NOISE, i], work)
        if hours > 0 and not math.isnan(nis):
            row[_PROCESS] = max(row[_PROCESS] * (1 + 0.02 * (min(nis, 12.0) - 1)), 1e-6)
        error = bod - row[_BOD_CENTRE] - _BOD_SCALE * mean[1]
        _update(mean, covariance, 1, vectors[1], error, laboratory_variance(bod), work)
        repairs += health == algebra.REPAIRED
        if health == algebra.DIVERGED or not abs(mean[0]) + abs(mean[1]) < 1e3:
            clear(row)
            out[tracking.RESTARTED, i] = 1.0
            continue
        # The centre follows the seasons, which keeps oxygen where the network is not saturated.
        moved = -math.expm1(-hours / 168) * mean[0]
        row[_CENTRE] += _OXYGEN_SCALE * moved
        mean[0] -= moved

        variance = _OXYGEN_SCALE**2 * abs(covariance[0, 0])
        out[tracking.MEAN, i] = row[_CENTRE] + _OXYGEN_SCALE * mean[0]
        out[tracking.VARIANCE, i], out[tracking.NIS, i] = variance, nis
        out[tracking.BOD_MEAN, i] = row[_BOD_CENTRE] + _BOD_SCALE * mean[1]
        out[tracking.BOD_VARIANCE, i] = max(
            out[tracking.BOD_VARIANCE, i], _BOD_SCALE**2 * covariance[1, 1]
        )
        for j in range(STATES):
            vectors[2, j] = mean[j]
        for _ in range(round(horizon_s / _STEP_S)):
            network(vectors[2], 2, vectors[3])
            vectors[2, 0], vectors[2, 1] = vectors[3, 0], vectors[3, 1]
        out[tracking.FORECAST, i] = forecast = row[_CENTRE] + _OXYGEN_SCALE * vectors[2, 0]
        variance += out[tracking.NOISE, i] + row[_PROCESS] * horizon_s / 3600
        out[tracking.FORECAST_VARIANCE, i] = calibration.calibrate(
            row[_HEAD:_MEAN], horizon_s, time[i], value, forecast, variance
        )
    return repairs


@primitive
def _update(
    mean: Floats,
    covariance: Floats,
    k: int,
    sensitivity: Floats,
    error: float,
    noise: float,
    work: Floats,
) -> float:
    """Update on state k, and give the nis. A jump is put down to the state, not the weights."""
    nis = error * error / (sensitivity[k] ** 2 * covariance[k, k] + noise)
    if nis > 16:
        covariance[k, k] += (error / sensitivity[k]) ** 2
    algebra.update_scalar(mean, covariance, sensitivity, error, noise, math.inf, work)
    return nis  # type: ignore[no-any-return]


@primitive
def _restart(
    row: Floats, mean: Floats, covariance: Floats, time: float, out: Floats, i: int
) -> None:
    """Take oxygen and BOD from the balance, and keep what the weights have learnt."""
    if row[_STARTED] == 0:
        row[_STARTED], row[_PROCESS] = 1.0, out[tracking.PROCESS, i]
        for j in range(2, STATES):
            mean[j], covariance[j, j] = _FIRST_WEIGHTS[j - 2], _WEIGHT_SDS[j - 2] ** 2
    for k in range(2):
        for j in range(STATES):
            covariance[k, j] = covariance[j, k] = 0.0
    row[_STEP_TIME] = time
    row[_CENTRE], row[_BOD_CENTRE] = out[tracking.MEAN, i], out[tracking.USUAL_BOD, i]
    mean[0], mean[1] = 0.0, (out[tracking.BOD_MEAN, i] - row[_BOD_CENTRE]) / _BOD_SCALE
    covariance[0, 0] = out[tracking.VARIANCE, i] / _OXYGEN_SCALE**2
    covariance[1, 1] = out[tracking.BOD_VARIANCE, i] / _BOD_SCALE**2
