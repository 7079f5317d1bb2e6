"""What the filters of several sensors share: linear models, checked, and one step on them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import algebra, checks, information
from kalmon.filters.algebra import Array
from kalmon.filters.models import LinearMotion, LinearSensor
from kalmon.filters.results import Estimate


def check_sensor(name: str, sensor: LinearSensor, states: int | None = None) -> None:
    if not isinstance(sensor, LinearSensor) or sensor.angles.any():
        raise ValueError(f"{name} must be a LinearSensor without angles")
    checks.shaped(f"the sensitivity of {name}", sensor.matrix, sensor.size, states)
    if np.linalg.eigvalsh(checks.correlations(sensor.noise)[0])[0] < 1e-12:
        raise ValueError(f"the noise of {name} must be positive definite: no channel can be exact")


class Linear:
    """A linear motion without inputs, and the prior that every node starts from."""

    def __init__(self, motion: LinearMotion, mean: ArrayLike, covariance: ArrayLike) -> None:
        if not isinstance(motion, LinearMotion) or motion.inputs or motion.angles.any():
            raise ValueError("motion must be a LinearMotion without control or angles")
        self.motion, self.mean = motion, checks.shaped("mean", mean, motion.size)
        self.covariance = checks.covariance_matrix("covariance", covariance, motion.size)

    def _step(self, elapsed: float | None) -> tuple[Array, Array]:
        """F and Q over a time, by default the motion's period or 1."""
        if elapsed is None:
            elapsed = self.motion.period or 1.0
        if not 0 <= elapsed < math.inf:
            raise ValueError(f"elapsed is {elapsed}, but must be finite and not negative")
        transitions, noises = self.motion.matrices(np.array([float(elapsed)]))
        return transitions[0], noises[0]


class Network(Linear):
    """A node for each sensor. The sensors' noises are independent of each other."""

    def __init__(
        self,
        motion: LinearMotion,
        sensors: Sequence[LinearSensor],
        mean: ArrayLike,
        covariance: ArrayLike,
    ) -> None:
        super().__init__(motion, mean, covariance)
        self.sensors = tuple(sensors)
        checks.whole("the number of sensors", len(self.sensors), 1)
        for node, sensor in enumerate(self.sensors):
            check_sensor(f"sensors[{node}]", sensor, motion.size)

    def _contributions(self, measurements: Sequence[ArrayLike]) -> tuple[Array, Array]:
        """Each node's H' R⁻¹ H (nodes, n, n) and H' R⁻¹ z (nodes, n)."""
        nodes, n = len(self.sensors), self.motion.size
        if len(measurements) != nodes:
            raise ValueError(f"measurements has {len(measurements)} entries for {nodes} sensors")
        matrices, vectors = np.zeros((nodes, n, n)), np.zeros((nodes, n))
        work = algebra.workspace(n, max(sensor.size for sensor in self.sensors))
        for i, sensor in enumerate(self.sensors):
            seen = reading(f"measurements[{i}]", measurements[i], sensor.size)
            information.contribute(matrices[i], vectors[i], sensor.matrix, seen, sensor.noise, work)
        return matrices, vectors


def reading(name: str, measurement: ArrayLike, channels: int) -> Array:
    """A measurement in which whatever is not finite is missing."""
    values = np.atleast_1d(checks.numbers(name, measurement))
    if values.shape != (channels,):
        raise ValueError(f"{name} has shape {values.shape}, but must be ({channels},)")
    return np.where(np.isfinite(values), values, np.nan)


def estimate(mean: Array, covariance: Array) -> Estimate:
    """Means (..., n) and their covariances as one result."""
    flat = (covariance / 2 + covariance.mT / 2).reshape(*mean.shape[:-1], -1)
    return Estimate(np.concatenate([mean, flat], axis=-1), mean.shape[-1])


def pseudo_inverse(covariance: Array) -> Array:
    """An inverse of a covariance that may be singular, whose rank is judged without units."""
    unitless, scale = checks.correlations(covariance)
    return np.asarray(np.linalg.pinv(unitless, rtol=1e-12, hermitian=True) / scale)


def informed(covariances: Array, matrices: Array) -> Array:
    """I - K H for covariances (..., n, n) that gain this information. They may be singular."""
    return np.asarray(np.linalg.inv(np.eye(covariances.shape[-1]) + covariances @ matrices))
