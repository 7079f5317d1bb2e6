"""Ensemble filters on a modified Cholesky estimate of the precision (Niño Ruiz et al., chapter 9).

Each variable is regressed on its earlier neighbours alone, which localises the update, and nothing
of size n × n is formed. Memory is linear in n on a line, a ring, or a tree numbered from its root.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from kalmon.filters import checks
from kalmon.filters.algebra import Array
from kalmon.filters.distributed.linear import reading
from kalmon.filters.ensemble.analysis import (
    Analysis,
    centred_draws,
    checked_members,
    judge,
    log_likelihood,
)
from kalmon.filters.ensemble.precision import Precision, Sparse, predecessors
from kalmon.filters.results import Status

Method = Literal["perturbed", "stochastic", "deterministic"]

# A triangular solve has a high fixed cost, so proposals are drawn for this many steps at once.
_STEPS_A_DRAW = 20


def chain(size: int, radius: int, *, ring: bool = False) -> Sparse:
    """The sparse neighbours (size, size) of variables in a row: those within `radius` places."""
    radius = min(checks.whole("radius", radius, 0), checks.whole("size", size, 1) - 1)
    rows = np.repeat(np.arange(size), radius)
    columns = rows + np.tile(np.arange(1, radius + 1), size)
    kept = (columns < size) | ring
    links = sparse.csr_array((np.ones(kept.sum()), (rows[kept], columns[kept] % size)), (size,) * 2)
    return (links + links.T).astype(bool)


def _sparse(name: str, matrix: Sparse) -> Sparse:
    if np.ndim(matrix) != 2 or 0 in np.shape(matrix):
        raise ValueError(f"{name} has shape {np.shape(matrix)}, but must be a matrix")
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be finite")
    return matrix


class _Prior(NamedTuple):
    """Deviations and their precision are in units of `scale`, each variable's own spread."""

    mean: Array
    scale: Array
    deviations: Array
    precision: Precision


class _Regression:
    def __init__(self, neighbours: Sparse, noise: ArrayLike, inflation: float, ridge: float):
        neighbours = _sparse("neighbours", neighbours)
        if neighbours.shape[0] != neighbours.shape[1]:
            raise ValueError(f"neighbours must be square, not {neighbours.shape}")
        self._earlier = predecessors(neighbours)
        self.noise = checks.shaped("noise", noise, None)
        if not (self.noise > 0).all():
            raise ValueError("noise must hold a positive variance for each channel")
        self.inflation, self.ridge = (
            checks.above_zero("inflation", inflation),
            checks.above_zero("ridge", ridge),
        )

    def _members(self, members: ArrayLike) -> Array:
        # With fewer members, the widest regression fits exactly and leaves no variance.
        size, widest = self._earlier.shape
        return checked_members(members, size, widest + 2)

    def _prior(self, members: Array) -> _Prior:
        mean = members.mean(axis=0)
        spread = (members - members[0]).std(axis=0, ddof=1)
        deviations = (members - mean) / np.where(spread > 0, spread, np.inf)
        precision = Precision.regress(deviations, self._earlier, self.ridge)
        return _Prior(mean, spread * math.sqrt(self.inflation), deviations, precision)


class CholeskyFilter(_Regression):
    """The update for a sparse linear sensor H (m, n) with independent noise variances (m,).

    `neighbours` (n, n), as from `chain`, is not zero where two variables are near. The methods give
    one mean and differ in how they place the members about it: "perturbed" readings (EnKF-MC, eq.
    11), "stochastic" fresh draws (eq. 26) or a "deterministic" map of the old ones (eq. 28).
    `inflation` multiplies the forecast covariance. `ridge` is the share of each variable's variance
    that is taken as independent noise; raise it when the members are few.
    """

    def __init__(
        self,
        neighbours: Sparse,
        sensitivity: Sparse,
        noise: ArrayLike,
        *,
        method: Method = "deterministic",
        inflation: float = 1.0,
        ridge: float = 1e-6,
        gate: float | None = None,
    ) -> None:
        super().__init__(neighbours, noise, inflation, ridge)
        self.sensitivity = _sparse("sensitivity", sensitivity)
        if self.sensitivity.shape != (shape := (len(self.noise), len(self._earlier))):
            raise ValueError(f"sensitivity must have shape {shape}, not {self.sensitivity.shape}")
        if method not in get_args(Method):
            raise ValueError(f"method must be one of {get_args(Method)}, not {method!r}")
        self.method, self.gate = method, 1.0 if gate is None else checks.above_zero("gate", gate, 1)

    def update(
        self, members: ArrayLike, measurement: ArrayLike, random: np.random.Generator
    ) -> Analysis:
        """Update members (members, n) on a measurement (m,), where NaN is missing."""
        members = self._members(members)
        mean, scale, deviations, prior = self._prior(members)
        innovation = reading("measurement", measurement, len(self.noise)) - self.sensitivity @ mean
        (present,) = np.nonzero(~np.isnan(innovation))
        if not len(present):
            return Analysis(members, innovation)
        sds = np.sqrt(self.noise[present])
        left, rows = innovation[present] / sds, self.sensitivity[present]
        whitened = sparse.diags_array(1 / sds) @ rows @ sparse.diags_array(scale)
        posterior = prior.plus(whitened)
        move = posterior.solve(left[None] @ whitened)
        # The nis is the cost that the update minimises: a sum of squares, so nothing cancels.
        nis = float(((left - whitened @ move[0]) ** 2).sum() + (prior.whiten(move) ** 2).sum())
        spread = posterior.log_determinant - prior.log_determinant + 2 * float(np.log(sds).sum())
        status = judge(nis, len(left), self.gate)
        if status == Status.UPDATED:
            if self.method == "perturbed":
                draws = centred_draws(random, len(members), len(left))
                deviations += posterior.solve((draws - deviations @ whitened.T) @ whitened)
            elif self.method == "stochastic":
                deviations = posterior.colour(centred_draws(random, *members.shape))
            else:
                deviations = posterior.colour(prior.whiten(deviations))
            members = mean + scale * (move + deviations)
        likelihood = log_likelihood(nis, spread, len(left))
        return Analysis(members, innovation, nis, likelihood, status, self.inflation)


class Sampled(NamedTuple):
    """The members after sampling, the innovation, and the share of proposals taken."""

    members: Array
    innovation: Array
    acceptance: float


class SamplingFilter(_Regression):
    """The update for any sensor, by preconditioned Crank-Nicolson MCMC (eqs. 33 to 35).

    `observe` maps states (k, n) to readings (k, m). Each member starts a chain of `steps` and is
    replaced by its end. Choose `step_size`, up to 1, so that about a quarter of the proposals are
    taken. The other arguments are those of `CholeskyFilter`.
    """

    def __init__(
        self,
        neighbours: Sparse,
        observe: Callable[[Array], Array],
        noise: ArrayLike,
        *,
        steps: int = 1000,
        step_size: float = 0.09,
        inflation: float = 1.0,
        ridge: float = 1e-6,
    ) -> None:
        super().__init__(neighbours, noise, inflation, ridge)
        self.step_size = checks.above_zero("step_size", step_size, 1)
        self.observe, self.steps = observe, checks.whole("steps", steps, 1)

    def update(
        self, members: ArrayLike, measurement: ArrayLike, random: np.random.Generator
    ) -> Sampled:
        """Sample given a measurement (m,). A state whose reading is NaN is never moved to."""
        members, measurement = (
            self._members(members),
            reading("measurement", measurement, len(self.noise)),
        )
        expected = checks.shaped(
            "observe's result", self.observe(members), len(members), len(self.noise)
        )
        innovation, present = measurement - expected.mean(axis=0), ~np.isnan(measurement)
        if not present.any():
            return Sampled(members, innovation, math.nan)
        mean, scale, here, prior = self._prior(members)

        def misfit(deviations: Array) -> Array:
            squares = (measurement - self.observe(mean + scale * deviations)) ** 2 / self.noise
            return np.asarray(np.nan_to_num(0.5 * squares[:, present].sum(axis=1), nan=np.inf))

        costs, taken, kept = misfit(here), 0, math.sqrt(1 - self.step_size**2)
        for done in range(0, self.steps, _STEPS_A_DRAW):
            count = min(_STEPS_A_DRAW, self.steps - done)
            draws = prior.colour(random.standard_normal((count * len(here), len(mean))))
            for draw in draws.reshape(count, *here.shape):
                # Proposals shrink towards the forecast mean, which leaves the prior invariant.
                proposed = kept * here + self.step_size * draw
                new_costs = misfit(proposed)
                better = new_costs < costs + random.exponential(size=len(here))
                here[better], costs[better] = proposed[better], new_costs[better]
                taken += int(better.sum())
        return Sampled(mean + scale * here, innovation, taken / (self.steps * len(here)))
