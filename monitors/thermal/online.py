"""Guo et al.'s online filter (equations 19 and 20): a regression for each time since the start.

It predicts from the starting temperature and the latest inputs, so errors do not pile up. To let
a later measurement count, its standardised error is a filtered state that fades.
"""

import math
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from kalmon.filters.algebra import DIVERGED, check, predict, update_scalar, workspace
from kalmon.filters.jit import kernel, primitive
from kalmon.monitors.batch import Floats, Ints, Readings
from kalmon.monitors.thermal import inputs as column
from kalmon.monitors.thermal import model
from kalmon.monitors.thermal.effort import REFERENCE_BPM
from kalmon.monitors.thermal.regime import REGIME_STATE, regimes

KNOT_MIN = 5.0
_ERROR_MEMORY_MIN = 120.0
_START, _ERROR, _VARIANCE = range(
    column.INPUT_STATE + REGIME_STATE, column.INPUT_STATE + REGIME_STATE + 3
)


class Knot(model.Parameters):
    """The regression at one time. Each gain multiplies its input's distance from a reference."""

    core_c: float = Field(ge=30, le=45)
    start_gain: float = Field(ge=-5, le=5)
    c_per_bpm: float = Field(ge=-1, le=1)
    skin_gain: float = Field(ge=-5, le=5)
    sd_c: float = Field(ge=0.01, le=5)


class OnlineModel(model.ThermalModel):
    """Knots stand five minutes apart, and the last holds from then on."""

    state_size: ClassVar[int] = REGIME_STATE + 3

    start_c: float = Field(ge=30, le=45)
    start_sd_c: float = Field(ge=0, le=5)
    skin_reference_c: float = Field(ge=10, le=45)
    work: tuple[Knot, ...] = Field(min_length=1, max_length=1000)
    rest: tuple[Knot, ...]

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len(self.work) != len(self.rest):
            raise ValueError("work and rest must have as many knots")
        return self

    @cached_property
    def _table(self) -> Floats:
        regressions = self.work, self.rest
        return np.array([[list(vars(knot).values()) for knot in knots] for knots in regressions])

    def run(
        self, state: Floats, readings: Readings, inputs: Floats, limit_c: float, track: Floats
    ) -> None:
        regime = regimes(state, readings, inputs)
        references = self.start_c, self.start_sd_c, self.skin_reference_c
        _filter(state, readings.slot, inputs, regime, self._table, references, limit_c, track)


@primitive
def _regress(knots: Floats, minutes: float, terms: Floats, start_sd: float) -> tuple[float, float]:
    """The mean and standard deviation of the core, between the two nearest knots."""
    position = min(minutes / KNOT_MIN, len(knots) - 1.0)
    before, after = knots[int(position)], knots[min(int(position) + 1, len(knots) - 1)]
    share, core = position - int(position), 0.0
    for j in range(4):
        core += terms[j] * (before[j] + share * (after[j] - before[j]))
    from_start = start_sd * (before[1] + share * (after[1] - before[1]))
    return core, math.hypot(before[4] + share * (after[4] - before[4]), from_start)


@primitive
def _fade(minutes: float, error: Floats, matrices: Floats, work: Floats) -> None:
    kept = math.exp(-minutes / _ERROR_MEMORY_MIN)
    matrices[1, 0, 0], matrices[2, 0, 0] = kept, 1 - kept * kept
    predict(error, matrices[0], matrices[1], matrices[2], work)


@kernel
def _filter(
    state: Floats,
    slot: Ints,
    inputs: Floats,
    regime: Ints,
    regressions: Floats,
    references: tuple[float, float, float],
    limit: float,
    track: Floats,
) -> None:
    work, matrices, vectors = workspace(1, 1), np.zeros((3, 1, 1)), np.zeros((2, 1))
    covariance, error, scale, terms = matrices[0], vectors[0], vectors[1], np.ones(4)
    usual_start, usual_start_sd, usual_skin = references
    for i in range(len(slot)):
        row, given, knots = state[slot[i]], inputs[i], regressions[regime[i]]
        gap, elapsed = given[column.GAP_MIN], given[column.ELAPSED_MIN]
        if math.isnan(gap):
            row[_START], row[_ERROR], row[_VARIANCE], gap = math.nan, 0.0, 1.0, 0.0
        error[0], covariance[0, 0] = row[_ERROR], row[_VARIANCE]
        _fade(gap, error, matrices, work)
        measured = given[column.MEASURED]
        if math.isnan(row[_START]) and elapsed <= KNOT_MIN:
            row[_START] = measured
        known = not math.isnan(row[_START])
        terms[1], start_sd = (row[_START] - usual_start, 0.0) if known else (0.0, usual_start_sd)
        terms[2] = given[column.BPM] - REFERENCE_BPM
        terms[3] = 0.0 if math.isnan(given[column.SKIN]) else given[column.SKIN] - usual_skin

        core, scale[0] = _regress(knots, elapsed, terms, start_sd)
        innovation, variance = (
            measured - core - scale[0] * error[0],
            given[column.MEASURED_VARIANCE],
        )
        track[model.NIS, i] = update_scalar(
            error, covariance, scale, innovation, variance, math.inf, work
        )[1]
        track[model.HEALTH, i] = check(error, covariance, work)
        if track[model.HEALTH, i] == DIVERGED:
            error[0], covariance[0, 0] = 0.0, 1.0
        row[_ERROR], row[_VARIANCE] = error[0], covariance[0, 0]
        core += scale[0] * error[0]
        track[model.CORE, i], track[model.CORE_SD, i] = core, scale[0] * math.sqrt(covariance[0, 0])

        reached = 0.0 if core >= limit else math.nan
        for step in range(1, int(model.HORIZON_MIN / KNOT_MIN) + 1):
            ahead, before = step * KNOT_MIN, core
            _fade(KNOT_MIN, error, matrices, work)
            core, sd = _regress(knots, elapsed + ahead, terms, start_sd)
            core += sd * error[0]
            if ahead == model.FORECAST_MIN:
                track[model.FORECAST, i] = core
                track[model.FORECAST_SD, i] = sd * math.sqrt(covariance[0, 0])
            if math.isnan(reached) and core >= limit:
                reached = ahead - KNOT_MIN * (core - limit) / (core - before)
        track[model.TIME_TO_LIMIT, i] = reached
