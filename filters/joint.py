"""Models whose unknowns are estimated as further states: bounded parameters, or a network."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters.algebra import Array
from kalmon.filters.engine.callbacks import like
from kalmon.filters.gaussian import GaussianFilter
from kalmon.filters.jit import kernel
from kalmon.filters.models import Function, LinearSensor, Motion, Sensor
from kalmon.filters.neural import joint_size, network
from kalmon.filters.results import Estimate


def _beside(first: Array, second: Array) -> Array:
    joint = np.zeros((len(first) + len(second),) * 2)
    joint[: len(first), : len(first)], joint[len(first) :, len(first) :] = first, second
    return joint


class BoundedParameters:
    """Parameters that follow the states as free values u, and mean centre + half range · tanh u."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower = checks.shaped("lower", lower, None)
        self.upper = checks.shaped("upper", upper, len(self.lower))
        if (self.lower >= self.upper).any():
            raise ValueError("lower must be below upper")
        self._centre, self._half = (self.upper + self.lower) / 2, (self.upper - self.lower) / 2

    def free(self, values: ArrayLike) -> Array:
        """The free values of these parameters, to follow the states in a prior mean."""
        values = checks.shaped("values", values, len(self.lower))
        if not ((self.lower < values) & (values < self.upper)).all():
            raise ValueError("values must lie strictly between lower and upper")
        return np.asarray(np.arctanh((values - self._centre) / self._half))

    def values(self, estimate: Estimate, sds: float = 0.0) -> Array:
        """The parameters' medians, or the values so many standard deviations from them."""
        free = (estimate.mean + sds * estimate.sd)[..., -len(self.lower) :]
        return np.asarray(
            np.clip(self._centre + self._half * np.tanh(free), self.lower, self.upper)
        )

    def motion(
        self, function: Function, noise: ArrayLike, drift: ArrayLike = 0.0, **options: Any
    ) -> Motion:
        """From function(x, elapsed, parameters[, inputs]). `drift` is the free values' noise."""
        noise = checks.covariance_matrix("motion noise", noise)
        n, centre, half = len(noise), self._centre, self._half

        def joint(state: Array, elapsed: float, *inputs: Array) -> Array:
            after = state.copy()
            moved = function(after[:n], elapsed, centre + half * np.tanh(state[n:]), *inputs)
            if len(moved) != n:
                raise ValueError(
                    "the motion function must return one value for each state in noise"
                )
            for i in range(n):
                after[i] = moved[i]
            return after

        drift = checks.covariance_matrix("drift", drift, len(centre))
        return Motion(like(joint, function), _beside(noise, drift), **options)

    def sensor(self, function: Function, noise: ArrayLike, **options: Any) -> Sensor:
        """From function(x, parameters[, inputs])."""
        count, centre, half = len(self.lower), self._centre, self._half

        def joint(state: Array, *inputs: Array) -> Any:
            return function(state[:-count], centre + half * np.tanh(state[-count:]), *inputs)

        return Sensor(like(joint, function), noise, **options)


@functools.cache
def _network_step(n: int) -> Function:
    def step(joint: Array, elapsed: float) -> Array:
        image = np.empty(len(joint))
        network(joint, n, image)
        return image

    return kernel(step)


def neural_filter(
    noise: ArrayLike,
    sensor: Sensor,
    mean: ArrayLike,
    covariance: ArrayLike,
    *,
    hidden: int = 2,
    weight_noise: float = 1e-4,
    weight_variance: float = 0.2,
    period: float = 1.0,
    seed: int = 0,
    rule: str = "fifth-degree",
    gate: float | None = None,
) -> GaussianFilter:
    """A filter that learns its own motion, x ← W₂ sigmoid(W₁ x) in each period, plus `noise`.

    The weights follow the n states, and start at random. Scale the states to about one. A sensor
    function is given the weights too, after the states.
    """
    mean = checks.shaped("mean", mean, None)
    n = len(mean)
    weights = np.eye(joint_size(n, checks.whole("hidden", hidden, 1)) - n)
    spread = checks.above_zero("weight_variance", weight_variance)
    drift = checks.covariance_matrix("weight_noise", weight_noise, len(weights))
    noise = _beside(checks.covariance_matrix("motion noise", noise, n), drift)
    if isinstance(sensor, LinearSensor):
        sensor.try_on(mean)
        padded = np.pad(sensor.matrix, ((0, 0), (0, len(weights))))
        sensor = LinearSensor(padded, sensor.noise, angles=np.flatnonzero(sensor.angles).tolist())
    return GaussianFilter(
        Motion(_network_step(n), noise, period=period),
        sensor,
        np.append(mean, np.random.default_rng(seed).normal(0, spread**0.5, len(weights))),
        _beside(checks.covariance_matrix("covariance", covariance, n), spread * weights),
        rule=rule,
        gate=gate,
    )
