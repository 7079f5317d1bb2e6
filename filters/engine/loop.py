"""The one loop over entities and readings, into which each form compiles its two steps.

A row is [mean, covariance, what the form keeps, repairs, resets, layout]. A record is the start of
the row, then the innovation and the `REPORT` columns.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmon.filters.algebra import (
    DIVERGED,
    FAILED,
    MISSING,
    REPAIRED,
    SOUND,
    Array,
    wrap_angle,
)
from kalmon.filters.engine.model import Model, Space
from kalmon.filters.jit import inline, primitive
from kalmon.filters.points import PointRule
from kalmon.filters.views import matrix

REPAIRS, RESETS, TRAILER = -3, -2, 3
NIS, LOG_LIKELIHOOD, STATUS, RESET, REPORT = -4, -3, -2, -1, 4


class Plan(NamedTuple):
    """What a filter fixes for all its runs."""

    motion: tuple[int, int, Array]  # address, Jacobian's address, angles
    sensor: tuple[int, int, Array]
    sensitivity: Array
    rule: PointRule
    gates: Array  # the largest nis allowed, by the number of channels present
    prior: Array  # the row that a reset restores
    settings: Array  # the form's own


class Job(NamedTuple):
    """One run. An axis of length one in `which`, `inputs` or `noises` is shared."""

    rows: Array  # (entities, width)
    measurements: Array  # (entities, steps, m)
    which: NDArray[np.intp]  # (entities, steps): each step's place in the next three
    elapsed: Array
    transitions: Array
    process_noises: Array
    inputs: Array  # (entities, steps, k)
    noises: Array  # (entities, steps, m, m)
    records: Array  # (entities, steps, record width)
    scratch: Array  # (7, enough for any array of a Space)
    work: Array


class Step(NamedTuple):
    """What both steps of a form work on."""

    mean: Array
    covariance: Array
    kept: Array
    rule: PointRule
    settings: Array
    spare: Array
    work: Array


Predict = Callable[[Step, Model, Space], int]
# From a measurement and a gate to the innovation, and (health, status, nis, log-likelihood).
Update = Callable[[Step, Model, Space, Array, float, Array], tuple[int, int, float, float]]


@inline
def _space(scratch: Array, count: int, n: int, size: int) -> Space:
    return Space(
        matrix(scratch[0], 0, n, n),
        matrix(scratch[1], 0, count, n),
        matrix(scratch[2], 0, count, size),
        matrix(scratch[3], 0, 1, size)[0],
        matrix(scratch[4], 0, size, n),
        matrix(scratch[5], 0, size, size),
    )


@primitive
def settle(row: Array, health: int, prior: Array, angles: Array) -> None:
    """Count a repair or carry out a reset, and wrap the angles."""
    if health == REPAIRED:
        row[REPAIRS] += 1
    elif health == DIVERGED:
        for i in range(len(row) - TRAILER):
            row[i] = prior[i]
        row[RESETS] += 1
    for i in range(len(angles)):
        if angles[i]:
            row[i] = wrap_angle(row[i])


@inline
def drive(predict: Predict, update: Update, plan: Plan, job: Job, n: int, m: int) -> None:
    """For each reading, predict if time has passed, update if a channel is present, and record."""
    rows, measurements, which, elapsed, transitions, _, inputs, noises, records, scratch, work = job
    states = _space(scratch, len(plan.rule.points), n, n)
    channels = _space(scratch, len(plan.rule.points), n, m)
    angles = matrix(plan.motion[2], 0, 1, n)[0]
    shown = records.shape[2] - m - REPORT
    for e in range(len(rows)):
        row = rows[e]
        mean, covariance = matrix(row, 0, 1, n)[0], matrix(row, n, n, n)
        step = Step(mean, covariance, row[n + n * n :], plan.rule, plan.settings, scratch[6], work)
        for t in range(measurements.shape[1]):
            record, measurement, resets = records[e, t], measurements[e, t], row[RESETS]
            given = inputs[min(e, inputs.shape[0] - 1), min(t, inputs.shape[1] - 1)]
            k = which[min(e, which.shape[0] - 1), min(t, which.shape[1] - 1)]
            if elapsed[k] > 0.0:
                noise = job.process_noises[k]
                motion = Model(*plan.motion, transitions[k], noise, elapsed[k], given)
                settle(row, predict(step, motion, states), plan.prior, angles)
            innovation, present = matrix(record, shown, 1, m)[0], 0
            for i in range(m):
                innovation[i] = math.nan
                present += math.isfinite(measurement[i])
            health, status, nis, log_likelihood = SOUND, MISSING, math.nan, 0.0
            if present:
                noise = noises[min(e, noises.shape[0] - 1), min(t, noises.shape[1] - 1)]
                sensor = Model(*plan.sensor, plan.sensitivity, noise, 0.0, given)
                health, status, nis, log_likelihood = update(
                    step, sensor, channels, measurement, plan.gates[present], innovation
                )
                settle(row, health, plan.prior, angles)
            for i in range(shown):
                record[i] = row[i]
            record[NIS], record[LOG_LIKELIHOOD] = nis, log_likelihood
            record[STATUS] = FAILED if health == DIVERGED else status
            record[RESET] = row[RESETS] - resets
