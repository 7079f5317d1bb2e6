"""The linear filter on many entities at once, one in each lane of the processor's vectors.

This is `algebra`'s arithmetic in the same order with the entity as the innermost loop, so the
results are the same to the bit. It takes only the healthy case: an entity that may need a repair or
a reset is run again by the ordinary loop.
"""

import math

import numpy as np

from kalmon.filters.algebra import MISSING, UPDATED, Array
from kalmon.filters.engine.covariance import run_linear
from kalmon.filters.engine.loop import LOG_LIKELIHOOD, NIS, RESET, STATUS, Job, Plan
from kalmon.filters.jit import inner, primitive

_LANES = 64
# Compiling takes a few seconds, which a small run would never win back.
_LEAST_ENTITIES, _LEAST_READINGS = 32, 5000
_LOG_TWO_PI = math.log(2 * math.pi)


@inner
def _combine(weights: Array, source: Array, first: int, stride: int, target: Array) -> None:
    """target ← the weighted sum of the source's rows first, first + stride, ..."""
    for lane in range(len(target)):
        target[lane] = 0.0
    for k in range(len(weights)):
        weight, row = weights[k], source[first + k * stride]
        if weight != 0.0:
            for lane in range(len(target)):
                target[lane] += weight * row[lane]


@inner
def _copy(source: Array, addend: float, target: Array) -> None:
    for lane in range(len(target)):
        target[lane] = source[lane] + addend


@inner
def _take_product(first: Array, second: Array, target: Array) -> None:
    for lane in range(len(target)):
        target[lane] -= first[lane] * second[lane]


@inner
def _screen(state: Array, n: int, spare: Array, doubt: Array) -> None:
    """Mark the lanes whose covariance is anywhere near singular, by elimination."""
    share = spare[n * n]
    for i in range(n):
        for j in range(i + 1):
            _copy(state[n + i * n + j], 0.0, spare[i * n + j])
    for k in range(n):
        pivot, variance, mean = spare[k * n + k], state[n + k * n + k], state[k]
        for lane in range(len(doubt)):
            margin = pivot[lane] - 1e-9 * abs(variance[lane]) + 0.0 * mean[lane]
            doubt[lane] += 0.0 if margin > 0.0 else 1.0
        for i in range(k + 1, n):
            column = spare[i * n + k]
            for lane in range(len(doubt)):
                share[lane] = column[lane] / pivot[lane]
            for j in range(k + 1, i + 1):
                _take_product(share, spare[j * n + k], spare[i * n + j])


@inner
def _predict(state: Array, transition: Array, noise: Array, spare: Array) -> None:
    n = len(noise)
    for i in range(n):
        _combine(transition[i], state, 0, 1, spare[n * n + i])
        for j in range(n):
            _combine(transition[i], state, n + j, n, spare[i * n + j])
    for i in range(n):
        _copy(spare[n * n + i], 0.0, state[i])
        for j in range(i + 1):
            _combine(transition[i], spare, j * n, 1, spare[n * n])
            _copy(spare[n * n], noise[i, j], state[n + i * n + j])
            _copy(spare[n * n], noise[i, j], state[n + j * n + i])


@inner
def _update(state: Array, sensitivity: Array, left: Array, noise: float, spare: Array) -> None:
    """One channel, whose innovation after the earlier channels is `left`."""
    n = len(sensitivity)
    variance = spare[3 * n]
    for lane in range(len(left)):
        variance[lane] = noise
    for i in range(n):
        cross, weight = spare[i], sensitivity[i]
        _combine(sensitivity, state, n + i, n, cross)
        for lane in range(len(left)):
            variance[lane] += weight * cross[lane]
    for lane in range(len(left)):
        if math.isnan(left[lane]):
            left[lane], variance[lane] = 0.0, math.inf
        else:
            nis = left[lane] * left[lane] / variance[lane]
            state[NIS, lane] += nis
            state[LOG_LIKELIHOOD, lane] += -0.5 * (nis + math.log(variance[lane]) + _LOG_TWO_PI)
            state[STATUS, lane] = UPDATED
    for i in range(n):
        cross, gain, remainder, mean = spare[i], spare[n + i], spare[2 * n + i], state[i]
        for lane in range(len(left)):
            gain[lane] = cross[lane] / variance[lane]
            mean[lane] += gain[lane] * left[lane]
            remainder[lane] = -gain[lane] * noise
        for j in range(n):
            weight, before, other = sensitivity[j], state[n + j * n + i], spare[j]
            if weight != 0.0:
                for lane in range(len(left)):
                    remainder[lane] += (before[lane] - gain[lane] * other[lane]) * weight
    for i in range(n):
        gain, remainder = spare[n + i], spare[2 * n + i]
        for j in range(i + 1):
            entry, cross, other = state[n + i * n + j], spare[j], spare[n + j]
            for lane in range(len(left)):
                entry[lane] = (entry[lane] - gain[lane] * cross[lane]) - remainder[lane] * other[
                    lane
                ]
            if j < i:
                _copy(entry, 0.0, state[n + j * n + i])


@primitive
def _run_lanes(job: Job, sensitivity: Array, state: Array, spare: Array, doubts: Array) -> None:
    """`state` is a record with a column for each lane. Rows in doubt are left as they were.

    The job's records are (steps, entities, width) here, so that each step writes one stretch.
    """
    rows, measurements, records = job.rows, job.measurements, job.records
    (m, n), lanes = sensitivity.shape, state.shape[1]
    kept, before = n + n * n, len(spare) - n - 1
    left = spare[len(spare) - 1]
    for block in range(len(doubts)):
        first, doubt = block * lanes, doubts[block]
        count = min(lanes, len(rows) - first)
        for lane in range(lanes):
            for i in range(kept):
                state[i, lane] = rows[first + min(lane, count - 1), i]
        for t in range(measurements.shape[1]):
            k = job.which[0, min(t, job.which.shape[1] - 1)]
            if job.elapsed[k] > 0.0:
                _predict(state, job.transitions[k], job.process_noises[k], spare)
                _screen(state, n, spare, doubt)
            for lane in range(lanes):
                state[NIS, lane] = state[LOG_LIKELIHOOD, lane] = state[RESET, lane] = 0.0
                state[STATUS, lane] = MISSING
            for i in range(n):
                _copy(state[i], 0.0, spare[before + i])
            for c in range(m):
                innovation = state[kept + c]
                _combine(sensitivity[c], spare, before, 1, innovation)
                for lane in range(count):
                    reading = measurements[first + lane, t, c]
                    innovation[lane] = reading - innovation[lane] + 0.0 * reading
                _copy(innovation, 0.0, left)
                for j in range(n):
                    weight, now, then = sensitivity[c, j], state[j], spare[before + j]
                    if weight != 0.0:
                        for lane in range(lanes):
                            left[lane] -= weight * (now[lane] - then[lane])
                _update(state, sensitivity[c], left, job.noises[0, 0, c, c], spare)
            _screen(state, n, spare, doubt)
            for lane in range(count):
                if not math.isfinite(state[LOG_LIKELIHOOD, lane]):
                    doubt[lane] = 1.0
                if state[STATUS, lane] == MISSING:
                    state[NIS, lane] = math.nan
                record = records[t, first + lane]
                for i in range(len(state)):
                    record[i] = state[i, lane]
        for lane in range(count):
            if not doubt[lane]:
                for i in range(kept):
                    rows[first + lane, i] = state[i, lane]


def _suits_lanes(plan: Plan, job: Job, n: int, m: int) -> bool:
    entities, steps, _ = job.measurements.shape
    return bool(
        entities >= _LEAST_ENTITIES
        and entities * steps >= _LEAST_READINGS
        and len(job.which) == 1
        and job.transitions.shape[2] == n
        and job.noises.size == m * m
        and np.count_nonzero(job.noises) == np.count_nonzero(np.diagonal(job.noises[0, 0]))
        and plan.gates[m] == np.inf
        and not (plan.motion[2].any() or plan.sensor[2].any())
    )


def run_fleet(plan: Plan, job: Job, n: int, m: int) -> Array | None:
    """The Kalman filter, in lanes if it can be. Then it gives records in place of the job's."""
    if not _suits_lanes(plan, job, n, m):
        run_linear(plan, job, n, m)
        return None
    doubts = np.zeros((-(-len(job.rows) // _LANES), _LANES))
    state, spare = np.zeros((job.records.shape[2], _LANES)), np.zeros((n * n + 4 * n + 4, _LANES))
    by_step = np.empty(job.records.swapaxes(0, 1).shape)
    _run_lanes(job._replace(records=by_step), plan.sensitivity, state, spare, doubts)
    for e in np.flatnonzero(doubts.ravel()[: len(job.rows)]):
        one = slice(e, e + 1)
        alone = job._replace(
            rows=job.rows[one], measurements=job.measurements[one], records=job.records[one]
        )
        run_linear(plan, alone, n, m)
        by_step[:, e] = job.records[e]
    return by_step.swapaxes(0, 1)
