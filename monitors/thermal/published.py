"""The published extended Kalman filters, in which heart rate is a measurement of the core.

Both are printed for steps of one minute. Here a step has any length, and equals theirs at one.
"""

import math
from typing import ClassVar

import numpy as np

from kalmon.filters.algebra import DIVERGED, check, predict, update_scalar, workspace
from kalmon.filters.jit import kernel, primitive
from kalmon.monitors.batch import Floats, Ints, Readings
from kalmon.monitors.thermal import inputs as column
from kalmon.monitors.thermal import model
from kalmon.monitors.thermal.regime import REGIME_STATE, regimes

_ASSUMED_SKIN_C = 35.0
_CORE, _VARIANCE = column.INPUT_STATE + REGIME_STATE, column.INPUT_STATE + REGIME_STATE + 1


class Regime(model.Parameters):
    """Each minute T ← time_update · (1, T, HR, skin), and HR = observation · (1, T, T², T³)."""

    time_update: tuple[float, float, float, float]
    process_variance: float
    observation: tuple[float, float, float, float]
    observation_variance: float


class PublishedModel(model.ThermalModel):
    state_size: ClassVar[int] = REGIME_STATE + 2

    work: Regime
    rest: Regime
    start_c: float = 37.1
    start_sd_c: float = 0.3

    def run(
        self, state: Floats, readings: Readings, inputs: Floats, limit_c: float, track: Floats
    ) -> None:
        table = np.array(
            [
                (
                    *part.time_update,
                    part.process_variance,
                    *part.observation,
                    part.observation_variance,
                )
                for part in (self.work, self.rest)
            ]
        )
        regime = regimes(state, readings, inputs)
        start = self.start_c, self.start_sd_c**2
        _filter(state, readings.slot, inputs, regime, table, start, limit_c, track)


GUO = PublishedModel(
    work=Regime(
        time_update=(0.36630, 0.98368, 0.00038, 0.00586),
        process_variance=0.00051,
        observation=(6793.30385, -673.08458, 21.01836, -0.20822),
        observation_variance=280.36443,
    ),
    rest=Regime(
        time_update=(0.32403, 0.98296, 0.00060, 0.00604),
        process_variance=0.00126,
        observation=(380042.09964, -29325.80131, 753.95823, -6.45618),
        observation_variance=292.55107,
    ),
)
"""Guo et al., equations 21 and 22. Their 23 and 24 are rounded too far to be used."""

_ANY_ACTIVITY = Regime(
    time_update=(0.0, 1.0, 0.0, 0.0),
    process_variance=0.022**2,
    observation=(-7887.1, 384.4286, -4.5714, 0.0),
    observation_variance=18.88**2,
)
BULLER = PublishedModel(work=_ANY_ACTIVITY, rest=_ANY_ACTIVITY, start_sd_c=0.0)
"""Buller et al. 2013, which takes its start as known."""


@primitive
def _heating(terms: Floats, bpm: float, skin: float) -> float:
    heating: float = terms[0] + terms[2] * bpm + terms[3] * skin
    return heating


@primitive
def _advance(
    terms: Floats, heating: float, minutes: float, mean: Floats, matrices: Floats, work: Floats
) -> None:
    """The time update over any span: the geometric sums of its one-minute steps."""
    kept, steps, noise_steps = math.pow(terms[1], minutes), minutes, minutes
    if terms[1] != 1.0:
        steps, noise_steps = (1 - kept) / (1 - terms[1]), (1 - kept * kept) / (1 - terms[1] ** 2)
    matrices[1, 0, 0], matrices[2, 0, 0] = kept, terms[4] * noise_steps
    predict(mean, matrices[0], matrices[1], matrices[2], work)
    mean[0] += steps * heating


@kernel
def _filter(
    state: Floats,
    slot: Ints,
    inputs: Floats,
    regime: Ints,
    table: Floats,
    start: tuple[float, float],
    limit: float,
    track: Floats,
) -> None:
    work, matrices, vectors = workspace(1, 1), np.zeros((3, 1, 1)), np.zeros((2, 1))
    covariance, mean, slope = matrices[0], vectors[0], vectors[1]
    for i in range(len(slot)):
        row, given, terms = state[slot[i]], inputs[i], table[regime[i]]
        skin = _ASSUMED_SKIN_C if math.isnan(given[column.SKIN]) else given[column.SKIN]
        nis, gap = math.nan, given[column.GAP_MIN]
        if math.isnan(gap):
            mean[0], covariance[0, 0] = start
        else:
            mean[0], covariance[0, 0] = row[_CORE], row[_VARIANCE]
            heating = _heating(terms, given[column.HELD_BPM], skin)
            _advance(terms, heating, gap, mean, matrices, work)

        core, share = mean[0], min(given[column.HELD_AGE_MIN], 1.0)
        slope[0] = terms[6] + core * (2 * terms[7] + 3 * core * terms[8])
        # Past the range that it was fitted in, a curve turns over and would correct the wrong way.
        if not math.isnan(gap) and given[column.BPM_AGE_MIN] == 0 and share > 0 and slope[0] > 0:
            expected = terms[5] + core * (terms[6] + core * (terms[7] + core * terms[8]))
            # A minute's heart rates count as one measurement between them.
            innovation, variance = given[column.BPM] - expected, terms[9] / share
            nis = update_scalar(mean, covariance, slope, innovation, variance, math.inf, work)[1]
            nis /= share
        if not math.isnan(given[column.MEASURED]):
            if not given[column.MEASURED_BEFORE]:
                # These filters are far too sure of themselves to heed a first measurement.
                covariance[0, 0] = 1.0
            slope[0] = 1.0
            innovation, variance = given[column.MEASURED] - mean[0], given[column.MEASURED_VARIANCE]
            update_scalar(mean, covariance, slope, innovation, variance, math.inf, work)
        track[model.HEALTH, i] = check(mean, covariance, work)
        if track[model.HEALTH, i] == DIVERGED:
            mean[0], covariance[0, 0] = start
        # The rest equations are for short breaks: kept up for hours, they lead to 34 °C.
        mean[0] = min(max(mean[0], 36.0), 42.0)
        row[_CORE], row[_VARIANCE] = mean[0], covariance[0, 0]
        track[model.CORE, i], track[model.CORE_SD, i] = mean[0], math.sqrt(covariance[0, 0])
        track[model.NIS, i] = nis

        heating, steady, lag = _heating(terms, given[column.BPM], skin), mean[0], 0.0
        if terms[1] != 1.0:
            steady, lag = heating / (1 - terms[1]), -1 / math.log(terms[1])
        track[model.TIME_TO_LIMIT, i] = model.minutes_to_limit(mean[0], steady, lag, limit)
        _advance(terms, heating, model.FORECAST_MIN, mean, matrices, work)
        track[model.FORECAST, i], track[model.FORECAST_SD, i] = mean[0], math.sqrt(covariance[0, 0])
