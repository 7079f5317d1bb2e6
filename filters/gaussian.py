"""The Kalman filter and its nonlinear kinds: one filter, with a choice of rule and of form."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks, information
from kalmon.filters.algebra import Array, check, workspace
from kalmon.filters.base import Filter, Form
from kalmon.filters.engine import rooted
from kalmon.filters.engine.covariance import run_covariance, run_information
from kalmon.filters.engine.lanes import run_fleet
from kalmon.filters.engine.lines import linearised
from kalmon.filters.engine.loop import settle
from kalmon.filters.engine.model import subtract
from kalmon.filters.models import Sensor
from kalmon.filters.results import State
from kalmon.filters.square_root import semidefinite_root


def rooted_row(mean: Array, covariance: Array, count: int, channels: int) -> Array:
    """What the square-root form keeps, with room for `count` parameters."""
    n = len(mean)
    row = np.zeros(count * (2 + count + n) + (2 * count + 1) * (n + n * n) + 2 * channels)
    root = np.empty((n, n))
    semidefinite_root(covariance, root)
    rooted.layout(row, count, n, channels).filters[:] = np.append(mean, root)
    return row


def need_variances(**covariances: Array) -> None:
    """Refuse certainty, which the information form cannot hold."""
    for name, covariance in covariances.items():
        if not np.diagonal(covariance).all():
            raise ValueError(
                f"{name.replace('_', ' ')} has a zero variance, which is infinite information"
            )


@dataclass(frozen=True, eq=False)
class Information:
    """H' R⁻¹ H (..., n, n) and H' R⁻¹ ν (..., n). Those of independent sensors add."""

    matrix: Array
    pull: Array

    def __add__(self, other: "Information") -> "Information":
        return Information(self.matrix + other.matrix, self.pull + other.pull)

    def __radd__(self, zero: int) -> "Information":
        return self if zero == 0 else NotImplemented


@dataclass(frozen=True, eq=False, kw_only=True)
class GaussianFilter(Filter):
    """The linear, extended, unscented, cubature or fifth-degree cubature Kalman filter.

    `form` is "covariance", "information" or, for a rule with points, "square-root". The forms
    agree but for rounding. Linear models are filtered exactly, whatever the rule.
    """

    form: str = "covariance"

    def _build_form(self) -> Form:
        if self.form == "covariance":
            linear = self.motion.function is None and self.sensor.function is None
            return Form(run_fleet if linear else run_covariance, layout=1)
        if self.form == "information":

            def keep(mean: Array, covariance: Array) -> Array:
                need_variances(covariance=covariance, sensor_noise=self.sensor.noise)
                return np.empty(0)

            return Form(run_information, layout=1, keep=keep)
        if self.form == "square-root":
            self._need_points("the square-root form")
            m = self.sensor.size
            return Form(rooted.run_rooted, 2, np.zeros(3), lambda x, p: rooted_row(x, p, 0, m))
        raise ValueError(
            f"form is {self.form!r}, but must be 'covariance', 'information' or 'square-root'"
        )

    def contribution(
        self, state: State, sensor: Sensor, measurement: ArrayLike, inputs: ArrayLike = ()
    ) -> Information:
        """What any sensor's reading adds to a state. Sum independent ones, then `fuse`."""
        need_variances(sensor_noise=sensor.noise)
        n, m, batch = self.motion.size, sensor.size, state.rows.shape[:-1]
        sensor.try_on(self._plan.prior[:n])
        readings = checks.numbers("measurement", measurement)
        if readings.shape != (*batch, m) and (m != 1 or readings.shape != batch):
            raise ValueError(f"measurement has shape {readings.shape}, but must be {(*batch, m)}")
        given = checks.fitted("inputs", inputs, (*batch, sensor.inputs))
        values, slopes, noises = linearised(sensor, state, self._rule, given)
        pull, matrix = np.zeros((len(values), n)), np.zeros((len(values), n, n))
        work, innovation = workspace(n, m), np.empty(m)
        for e, reading in enumerate(readings.reshape(-1, m).copy()):
            subtract(reading, values[e], sensor.angles, innovation)
            information.contribute(matrix[e], pull[e], slopes[e], innovation, noises[e], work)
        return Information(matrix.reshape(*batch, n, n), pull.reshape(*batch, n))

    def fuse(self, state: State, total: Information) -> State:
        """The state after the summed contributions, which were all taken against it."""
        if self.form == "square-root":
            raise ValueError("form is 'square-root', but fusion needs 'information'")
        rows, n = self._own(state.rows), self.motion.size
        if total.pull.shape != state.mean.shape:
            raise ValueError(f"total is for shape {total.pull.shape}, not {state.mean.shape}")
        work, matrix, pull = workspace(n, n), np.empty((n, n)), np.empty(n)
        terms = zip(total.matrix.reshape(-1, n, n), total.pull.reshape(-1, n), strict=True)
        for row, (more_matrix, more_pull) in zip(np.atleast_2d(rows), terms, strict=True):
            mean, covariance = row[:n], row[n : n + n * n].reshape(n, n)
            need_variances(state=covariance)
            health = information.begin(covariance, matrix, pull, work)
            fused = information.finish(
                mean, covariance, matrix + more_matrix, more_pull.copy(), work
            )
            health = max(health, fused, check(mean, covariance, work))
            settle(row, health, self._plan.prior, self.motion.angles)
        return self._state(rows)
