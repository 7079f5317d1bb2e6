"""A Kalman filter of level and trend for each channel: a ratio's score, or a component.

In continuous time, with periods as the unit, level' = trend - reversion × level + noise, and the
trend fades. The process is stationary, so a first report starts from the spread of all companies,
and the noise over any gap is that spread less what the transition carries over.
"""

import math
from typing import NamedTuple

import numpy as np

from kalmon.filters import algebra
from kalmon.filters.jit import kernel, primitive
from kalmon.monitors.batch import Flags, Floats, Ints
from kalmon.monitors.finance.periods import CALENDAR_SIZE, Reports

# A channel's dynamics. The trend share is how much of the level's spread comes by way of trends.
REVERSION, SPREAD, NOISE, TREND_SHARE = range(4)
# What a channel gives for each report. The first four are the default model's features.
LATEST, LEVEL, TREND, VOLATILITY, VARIANCE, LOG_LIKELIHOOD = range(6)
FEATURES = 4

_TREND_FADE = 0.6
_VOLATILITY_MEMORY = 5.0
_USUAL_SURPRISE = 0.4
# Stored for each channel: the mean, the covariance, the volatility and its weight.
_CHANNEL = 8


class Tracks(NamedTuple):
    values: Floats
    """(n, channels, 6)."""
    nis: Floats
    diverged: Flags
    repairs: int


def state_size(channels: int) -> int:
    """The calendar, the filters, and the filters as they stood before the latest period."""
    return CALENDAR_SIZE + 2 * channels * _CHANNEL


def track(state: Floats, reports: Reports, measured: Floats, dynamics: Floats) -> Tracks:
    """Fold `measured` (n, channels) into `state`, under `dynamics` (channels, 4)."""
    values = np.empty((*measured.shape, 6))
    nis, diverged = np.empty(len(measured)), np.zeros(len(measured), dtype=np.bool_)
    repairs = _track(
        state,
        reports.slot,
        reports.elapsed,
        reports.restated,
        np.ascontiguousarray(measured),
        np.ascontiguousarray(dynamics),
        np.zeros((4, 2, 2)),
        algebra.workspace(2, 1),
        values,
        nis,
        diverged,
    )
    return Tracks(values, nis, diverged, repairs)


def track_afresh(reports: Reports, measured: Floats, dynamics: Floats) -> Floats:
    """The values of `track` for whole histories."""
    state = np.zeros((int(reports.slot.max()) + 1, state_size(len(dynamics))))
    return track(state, reports, measured, dynamics).values


@primitive
def _stationary(dynamics: Floats, covariance: Floats) -> None:
    cross = dynamics[TREND_SHARE] * dynamics[REVERSION] * dynamics[SPREAD]
    covariance[0, 0] = dynamics[SPREAD]
    covariance[0, 1] = covariance[1, 0] = cross
    covariance[1, 1] = cross * (2.0 * dynamics[REVERSION] + _TREND_FADE)


@primitive
def _discretise(
    dynamics: Floats, elapsed: float, transition: Floats, noise: Floats, work: Floats
) -> None:
    kept, faded = math.exp(-dynamics[REVERSION] * elapsed), math.exp(-_TREND_FADE * elapsed)
    transition[0, 0], transition[1, 1] = kept, kept * faded
    transition[0, 1] = kept * (1.0 - faded) / _TREND_FADE
    _stationary(dynamics, noise)
    level, cross, trend = noise[0, 0], noise[0, 1], noise[1, 1]
    algebra.transform_covariance(noise, transition, work)
    noise[0, 0], noise[1, 1] = level - noise[0, 0], trend - noise[1, 1]
    noise[0, 1] = noise[1, 0] = cross - noise[0, 1]


@kernel
def _track(
    state: Floats,
    slot: Ints,
    elapsed: Floats,
    restated: Flags,
    measured: Floats,
    dynamics: Floats,
    scratch: Floats,
    work: Floats,
    out: Floats,
    nis: Floats,
    diverged: Flags,
) -> int:
    transition, noise, covariance = scratch[0], scratch[1], scratch[2]
    mean, sensitivity = scratch[3, 0], scratch[3, 1]
    sensitivity[0] = 1.0
    size, repairs = len(dynamics) * _CHANNEL, 0
    for i in range(len(slot)):
        row = state[slot[i]]
        squares, count = 0.0, 0
        for c in range(len(dynamics)):
            own, now = dynamics[c], CALENDAR_SIZE + c * _CHANNEL
            before = now + size
            if not restated[i]:
                for k in range(_CHANNEL):
                    row[before + k] = row[now + k]
            health = algebra.DIVERGED
            volatility, weight = row[before + 6], row[before + 7]
            if not math.isnan(elapsed[i]):
                for k in range(2):
                    mean[k] = row[before + k]
                    for j in range(2):
                        covariance[k, j] = row[before + 2 + 2 * k + j]
                _discretise(own, elapsed[i], transition, noise, work)
                algebra.predict(mean, covariance, transition, noise, work)
                health = algebra.check(mean, covariance, work)
                if not math.isfinite(volatility + weight):
                    health = algebra.DIVERGED
                repairs += health == algebra.REPAIRED
                diverged[i] |= health == algebra.DIVERGED
            if health == algebra.DIVERGED:
                mean[0] = mean[1] = volatility = weight = 0.0
                _stationary(own, covariance)

            surprise = measured[i, c] - mean[0]
            status, square, likelihood = algebra.update_scalar(
                mean, covariance, sensitivity, surprise, own[NOISE], math.inf, work
            )
            latest = mean[0]
            if status == algebra.UPDATED:
                latest, squares, count = measured[i, c], squares + square, count + 1
                # A channel's first value differs from the average company's, which is no change.
                if weight > 0.0:
                    volatility += (abs(surprise) - _USUAL_SURPRISE - volatility) / (weight + 1.0)
                weight = min(weight + 1.0, _VOLATILITY_MEMORY)

            for k in range(2):
                row[now + k] = mean[k]
                for j in range(2):
                    row[now + 2 + 2 * k + j] = covariance[k, j]
            row[now + 6], row[now + 7] = volatility, weight
            out[i, c, LATEST], out[i, c, LEVEL], out[i, c, TREND] = latest, mean[0], mean[1]
            out[i, c, VOLATILITY], out[i, c, VARIANCE] = volatility, covariance[0, 0]
            out[i, c, LOG_LIKELIHOOD] = likelihood
        nis[i] = squares / count if count else math.nan
    return repairs
