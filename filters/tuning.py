"""Noise levels, parameters and priors from data. Each tuner gives back a new filter."""

import dataclasses
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters.algebra import Array
from kalmon.filters.base import Filter
from kalmon.filters.engine.lines import linearised
from kalmon.filters.models import Motion
from kalmon.filters.results import Estimate
from kalmon.filters.smoothing import Smoothed, smooth_with_gains, steps_of
from kalmon.filters.swarm import particle_swarm

AnyFilter = TypeVar("AnyFilter", bound=Filter)


def _wrapped(difference: Array, angles: Array) -> Array:
    return np.where(angles > 0, (difference + np.pi) % (2 * np.pi) - np.pi, difference)


def _sensor_noise(filter: Filter, smoothed: Estimate, readings: Array, given: Array) -> Array:
    """Each channel's expected squared error, given all the data."""
    sensor = filter.sensor
    values, slopes, noises = linearised(sensor, smoothed, filter._rule, given)
    spread = slopes @ smoothed.covariance @ slopes.mT + noises - sensor.noise
    squares = _wrapped(readings - values, sensor.angles) ** 2 + np.diagonal(spread, 0, 1, 2)
    seen = np.isfinite(squares)
    mean = np.where(seen, squares, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    return np.where(mean > 0, mean, np.diagonal(sensor.noise))


def _process_squares(filter: Filter, smoothed: Smoothed, spans: Array, given: Array) -> Array:
    """Each step's expected outer product of process noise (steps, n, n), given all the data."""
    (estimate, gains), motion = smoothed, filter.motion
    before = Estimate(estimate.rows[:-1], estimate.states)
    values, slopes, _ = linearised(motion, before, filter._rule, given, spans)
    jump = _wrapped(estimate.mean[1:] - values, motion.angles)
    lagged = estimate.covariance[1:] @ gains[:-1].mT @ slopes.mT
    spread = estimate.covariance[1:] + slopes @ before.covariance @ slopes.mT - lagged - lagged.mT
    return spread + jump[:, :, None] * jump[:, None, :]


def _process_noise(motion: Motion, squares: Array, spans: Array) -> Array:
    """The diagonal noise that explains those squares.

    Each variance is scaled by the ratio of observed to expected squares along the part of Q that
    it causes. With Q diagonal that is the recipe's mean square; it also suits continuous models.
    """
    variances, n = np.diagonal(motion.noise).copy(), motion.size
    usable = np.isfinite(squares).all(axis=(1, 2))
    distinct, which, counts = np.unique(spans[usable], return_inverse=True, return_counts=True)
    totals = np.zeros((len(distinct), n, n))
    np.add.at(totals, which, squares[usable])
    unitless, scale = checks.correlations(motion.matrices(distinct)[1])
    inverse = np.linalg.pinv(unitless, hermitian=True, rtol=1e-10) / scale
    for i in np.flatnonzero(variances):
        part = motion.with_noise(np.eye(n)[i]).matrices(distinct)[1]
        expected = np.einsum("k,kij,kij->", counts, inverse, part)
        observed = np.einsum("kij,kij->", inverse @ part @ inverse, totals)
        if observed > 0 and expected > 0:
            variances[i] *= observed / expected
    return variances


def tune_recursively(
    filter: AnyFilter,
    measurements: ArrayLike,
    elapsed: ArrayLike | None = None,
    *,
    inputs: ArrayLike | None = None,
    parameters: int = 0,
    passes: int = 60,
    known_start: bool = False,
) -> AnyFilter:
    """Tune P0, diagonal Q and R, the start and the last `parameters` states on one series.

    The reference recursive recipe: each pass filters, smooths and re-estimates. A variance of zero
    in Q stays zero. The parameters' P0 is the number of steps times their final variance, so their
    standard error is that of the last estimate of a run. The states' P0 is zero if the start is
    known, and otherwise their final variance scaled in the same way.
    """
    size = filter.motion.size
    n = size - checks.whole("parameters", parameters, 0, size - 1)
    nis = filter.run(measurements, elapsed, inputs=inputs).nis
    if nis.ndim != 1 or np.isfinite(nis).sum() < 2:
        raise ValueError("measurements must be one entity's series, with at least two readings")
    steps = len(nis)
    readings = checks.numbers("measurements", measurements).reshape(steps, -1)
    spans, given = steps_of(filter, (steps,), elapsed, inputs)
    noise = np.diagonal(filter.motion.noise) * (np.arange(size) < n)
    filter = dataclasses.replace(filter, motion=filter.motion.with_noise(noise))
    for done in range(checks.whole("passes", passes, 1)):
        start, track = filter.start(), filter.run(readings, elapsed, inputs=inputs)
        if track.state.resets:
            raise ValueError(f"the filter diverged in pass {done + 1}: start from nearer guesses")
        width = size + size * size
        filtered = Estimate(np.vstack([start.rows[:width], track.rows[:, :width]]), size)
        smoothed = smooth_with_gains(
            filter,
            filtered,
            np.zeros(steps + 1),
            np.append(0.0, spans),
            np.vstack([given[:1], given]),
        )
        used = np.where(track.status[:, None] == 0, readings, np.nan)
        sensor_noise = _sensor_noise(
            filter, Estimate(smoothed.estimate.rows[1:], size), used, given
        )
        noise = _process_noise(
            filter.motion, _process_squares(filter, smoothed, spans, given), spans
        )
        mean, variances = smoothed.estimate.mean[0].copy(), steps * track.state.sd**2
        if known_start:
            mean[:n], variances[:n] = start.mean[:n], 0.0
        filter = dataclasses.replace(
            filter,
            motion=filter.motion.with_noise(noise),
            sensor=filter.sensor.with_noise(sensor_noise),
            mean=mean,
            covariance=variances,
        )
    return filter


def tune_by_swarm(
    filter: AnyFilter,
    measurements: ArrayLike,
    elapsed: ArrayLike | None = None,
    *,
    inputs: ArrayLike | None = None,
    cost: str = "likelihood",
    decades: float = 4.0,
    seed: int = 0,
) -> AnyFilter:
    """Scale Q and R, each by up to so many powers of ten, with a particle swarm.

    The "likelihood" cost fixes both levels. The "innovation" cost, the mean squared prediction
    error, fixes only their ratio, so it leaves R as it is.
    """
    if cost not in ("likelihood", "innovation"):
        raise ValueError(f"cost is {cost!r}, but must be 'likelihood' or 'innovation'")
    if not np.isfinite(filter.run(measurements, elapsed, inputs=inputs).nis).any():
        raise ValueError("measurements has no usable reading")

    def scaled(powers: Array) -> AnyFilter:
        motion = filter.motion.with_noise(filter.motion.noise * 10 ** powers[0])
        sensor = filter.sensor.with_noise(filter.sensor.noise * 10 ** powers[1])
        return dataclasses.replace(filter, motion=motion, sensor=sensor)

    def score(powers: Array) -> float:
        track = scaled(powers).run(measurements, elapsed, inputs=inputs)
        if track.state.resets.any():
            return np.inf
        if cost == "likelihood":
            return -float(track.log_likelihood.sum())
        return float(np.nanmean(track.innovation**2 / np.where(units > 0, units, 1)))

    units = np.diagonal(filter.sensor.noise)
    reach = checks.above_zero("decades", decades, 100) * np.array([1, cost == "likelihood"])
    return scaled(particle_swarm(score, -reach, reach, iterations=50, seed=seed)[0])
