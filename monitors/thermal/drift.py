"""The default model: the core lags a level set by the heart rate and its course so far.

    dT = (steady + offset - T) dt / lag + noise,    d offset = -offset dt / memory + noise

Both are integrated exactly, and the heart rate is an input and not a measurement. So the rate of
the readings has no effect on the uncertainty.
"""

import math
from typing import ClassVar

import numpy as np
from pydantic import Field

from kalmon.filters.algebra import DIVERGED, check, predict, update_scalar, workspace
from kalmon.filters.jit import fused, kernel, primitive
from kalmon.monitors.batch import Floats, Ints, Readings
from kalmon.monitors.thermal import effort
from kalmon.monitors.thermal import inputs as column
from kalmon.monitors.thermal.effort import REFERENCE_BPM, START_BPM, Numbers, steady_core
from kalmon.monitors.thermal.model import (
    CORE,
    CORE_SD,
    FORECAST,
    FORECAST_MIN,
    FORECAST_SD,
    HEALTH,
    NIS,
    TIME_TO_LIMIT,
    ThermalModel,
    minutes_to_limit,
)

# A heart rate speaks for this long on either side of it. Beyond that the effort is unknown.
_VALID_MIN = 5.0
_UNKNOWN_EFFORT_VARIANCE = 0.4**2


class DriftModel(ThermalModel):
    """The defaults are round guesses, from which fitting starts."""

    state_size: ClassVar[int] = effort.EFFORT_STATE + 5

    steady_c: float = Field(default=37.8, ge=35, le=41, description="At a constant 120 bpm")
    level_c_per_bpm: float = Field(default=0.015, ge=0, le=0.1, description="Of the heart rate")
    drift_c_per_bpm: float = Field(default=0.0, ge=0, le=0.1, description="Of its rise")
    recovery_c_per_bpm: float = Field(default=0.0, ge=0, le=0.03, description="Of its deepest fall")
    skin_gain: float = Field(
        default=0.359, ge=-2, le=2, description="Guo et al.'s, at work: 0.00586 / (1 - 0.98368)"
    )
    skin_reference_c: float = Field(default=35.0, ge=10, le=45, description="Has no effect")
    skin_low_c: float = Field(default=34.0, ge=10, le=45, description="Colder counts as this")
    skin_high_c: float = Field(default=38.0, ge=10, le=45, description="Hotter counts as this")
    start_c: float = Field(default=37.2, ge=35, le=41, description="Starting at 120 bpm")
    start_c_per_bpm: float = Field(default=0.0, ge=0, le=0.05)
    lag_min: float = Field(default=15.0, ge=3, le=60)
    memory_min: float = Field(default=480.0, ge=120, le=2880, description="Of the offset")
    noise_sd_c: float = Field(default=0.2, ge=0.02, le=2, description="Steady, offset apart")
    offset_sd_c: float = Field(default=0.25, ge=0.02, le=2)
    start_sd_c: float = Field(default=0.3, ge=0.02, le=2)
    start_correlation: float = Field(default=0.5, ge=0, le=0.95, description="With the offset")

    def run(
        self, state: Floats, readings: Readings, inputs: Floats, limit_c: float, track: Floats
    ) -> None:
        level = (
            self.steady_c,
            self.level_c_per_bpm,
            self.drift_c_per_bpm,
            self.recovery_c_per_bpm,
            self.skin_gain,
            self.skin_reference_c,
            self.skin_low_c,
            self.skin_high_c,
        )
        dynamics = (self.lag_min, self.memory_min, self.noise_sd_c, self.offset_sd_c)
        start = (self.start_c, self.start_c_per_bpm, self.start_sd_c, self.start_correlation)
        _filter(state, readings.slot, inputs, level, dynamics, start, limit_c, track)


_CORE, _OFFSET, _CORE_VARIANCE, _COVARIANCE, _OFFSET_VARIANCE = range(
    column.INPUT_STATE + effort.EFFORT_STATE, column.INPUT_STATE + DriftModel.state_size
)


@primitive
def _discretise(dynamics: Numbers, minutes: float, transition: Floats, noise: Floats) -> None:
    """The process is stationary, so its noise is P - F P F' with P the steady covariance."""
    lag, memory, noise_sd, offset_sd = dynamics
    kept, remembered = math.exp(-minutes / lag), math.exp(-minutes / memory)
    passed = (remembered - kept) * memory / (memory - lag)
    transition[0, 0], transition[0, 1], transition[1, 1] = kept, passed, remembered
    offset = offset_sd * offset_sd
    cross = offset * memory / (memory + lag)
    core = cross + noise_sd * noise_sd
    noise[0, 0] = core * (1 - kept * kept) - passed * (2 * kept * cross + passed * offset)
    noise[0, 1] = noise[1, 0] = cross - remembered * (kept * cross + passed * offset)
    noise[1, 1] = offset * (1 - remembered * remembered)


@fused
def _approach(
    mean: Floats,
    covariance: Floats,
    steady: float,
    doubt: float,
    transition: Floats,
    noise: Floats,
    work: Floats,
) -> None:
    mean[0] -= steady
    predict(mean, covariance, transition, noise, work)
    mean[0] += steady
    covariance[0, 0] += doubt * (1 - transition[0, 0] * transition[0, 0])


@primitive
def _start(
    dynamics: Numbers, start: Numbers, row: Floats, mean: Floats, covariance: Floats
) -> None:
    start_c, per_bpm, start_sd, correlation = start
    effort.restart(row, column.ASSUMED_BPM)
    mean[0], mean[1] = start_c + per_bpm * (row[START_BPM] - REFERENCE_BPM), 0.0
    covariance[0, 0], covariance[1, 1] = start_sd * start_sd, dynamics[3] * dynamics[3]
    covariance[0, 1] = covariance[1, 0] = correlation * start_sd * dynamics[3]


@kernel
def _filter(
    state: Floats,
    slot: Ints,
    inputs: Floats,
    level: Numbers,
    dynamics: Numbers,
    start: Numbers,
    limit: float,
    track: Floats,
) -> None:
    work, matrices, vectors = workspace(2, 1), np.zeros((5, 2, 2)), np.zeros((2, 2))
    covariance, transition, noise = matrices[0], matrices[1], matrices[2]
    ahead, ahead_noise = matrices[3], matrices[4]
    mean, thermometer = vectors[0], vectors[1]
    thermometer[0] = 1.0
    _discretise(dynamics, FORECAST_MIN, ahead, ahead_noise)
    lag, discretised = dynamics[0], math.nan
    for i in range(len(slot)):
        row, given = state[slot[i]], inputs[i]
        gap, skin = given[column.GAP_MIN], given[column.SKIN]
        if math.isnan(gap):
            gap = 0.0
            _start(dynamics, start, row, mean, covariance)
        else:
            mean[0], mean[1] = row[_CORE], row[_OFFSET]
            covariance[0, 0], covariance[1, 1] = row[_CORE_VARIANCE], row[_OFFSET_VARIANCE]
            covariance[0, 1] = covariance[1, 0] = row[_COVARIANCE]
        start_bpm = row[START_BPM]
        effort.follow(row, given)
        # The starting temperature depends on the starting heart rate, which takes time to settle.
        change = row[START_BPM] - start_bpm
        if change and not given[column.MEASURED_BEFORE]:
            mean[0] += start[1] * change * math.exp(-(given[column.ELAPSED_MIN] - gap) / lag)

        # The gap has two parts: under the heart rate held from before, and under the new one.
        recent = min(gap, _VALID_MIN) if given[column.BPM_AGE_MIN] == 0 else 0.0
        for part in range(2):
            minutes = recent if part else gap - recent
            if minutes > 0:
                if minutes != discretised:
                    _discretise(dynamics, minutes, transition, noise)
                    discretised = minutes
                bpm = given[column.BPM if part else column.HELD_BPM]
                steady, doubt = steady_core(level, row, bpm, skin)
                _approach(mean, covariance, steady, doubt, transition, noise, work)
                blind = min(given[column.HELD_AGE_MIN] - recent - _VALID_MIN, minutes)
                if not part and blind > 0:
                    covariance[0, 0] -= _UNKNOWN_EFFORT_VARIANCE * math.expm1(-2 * blind / lag)

        innovation, variance = given[column.MEASURED] - mean[0], given[column.MEASURED_VARIANCE]
        track[NIS, i] = update_scalar(
            mean, covariance, thermometer, innovation, variance, math.inf, work
        )[1]
        track[HEALTH, i] = check(mean, covariance, work)
        if track[HEALTH, i] == DIVERGED:
            _start(dynamics, start, row, mean, covariance)
        row[_CORE], row[_OFFSET], row[_COVARIANCE] = mean[0], mean[1], covariance[0, 1]
        row[_CORE_VARIANCE], row[_OFFSET_VARIANCE] = covariance[0, 0], covariance[1, 1]
        track[CORE, i], track[CORE_SD, i] = mean[0], math.sqrt(covariance[0, 0])

        if math.isnan(limit):
            continue
        steady, doubt = steady_core(level, row, given[column.BPM], skin)
        track[TIME_TO_LIMIT, i] = minutes_to_limit(mean[0], steady + mean[1], lag, limit)
        if given[column.BPM_AGE_MIN] > _VALID_MIN:
            doubt += _UNKNOWN_EFFORT_VARIANCE
        _approach(mean, covariance, steady, doubt, ahead, ahead_noise, work)
        track[FORECAST, i], track[FORECAST_SD, i] = mean[0], math.sqrt(covariance[0, 0])
