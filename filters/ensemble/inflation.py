"""The ensemble Kalman filter with second-order least-squares inflation (Wu and Zheng, ch. 2)."""

from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters.algebra import Array
from kalmon.filters.distributed.linear import check_sensor, reading
from kalmon.filters.ensemble.analysis import (
    Analysis,
    centred_draws,
    checked_members,
    judge,
    log_likelihood,
)
from kalmon.filters.models import LinearSensor
from kalmon.filters.results import Status

Inflation = Literal["none", "least-squares", "recentred"]

_MOST_RECENTRINGS = 20
# One reading may ask for a sensor with no noise, or less than none.
_LEAST_NOISE_FACTOR = 0.01


def taper(distances: ArrayLike, reach: float) -> Array:
    """Gaspari and Cohn's correlation: 1 at no distance, falling smoothly to 0 at `reach`."""
    r = np.minimum(
        2 * np.abs(np.asarray(distances, dtype=float)) / checks.above_zero("reach", reach), 2
    )
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = (2 - r) ** 4 * (r * r + 2 * r - 0.5) / (12 * np.maximum(r, 1))
    return np.where(r < 1, near, far)


def least_squares_factors(
    innovation: Array, forecast: Array, noise: Array, adjust_noise: bool
) -> tuple[float, float]:
    """The λ ≥ 1 and μ for which λ H P H' + μ R lies nearest to d d' (eqs. 6, 7 and 16)."""
    pp, pr, rr = np.vdot(forecast, forecast), np.vdot(forecast, noise), np.vdot(noise, noise)
    dp, dr = innovation @ forecast @ innovation, innovation @ noise @ innovation
    factor = 1.0
    # Where H P H' is a multiple of R, as with one channel, the two cannot be told apart.
    if adjust_noise and pp * rr - pr * pr > 1e-9 * pp * rr:
        inflation = max((dp * rr - dr * pr) / (pp * rr - pr * pr), 1.0)
        factor = max((dr - inflation * pr) / rr, _LEAST_NOISE_FACTOR)
    return float(max((dp - factor * pr) / pp, 1.0)) if pp > 0 else 1.0, float(factor)


class _Fit(NamedTuple):
    cost: float
    inflation: float
    noise_factor: float
    gain: Array
    innovation_covariance: Array


class EnsembleFilter:
    """The perturbed-observation update for a linear sensor of m channels and n states.

    "least-squares" inflates the covariance in the gain to fit each innovation; "recentred" also
    takes it about the analysis, again and again (eqs. 9 to 14). `adjust_noise` fits a factor on R
    too. `localisation` (n, n), as from `taper`, multiplies the covariance entry by entry; without
    it, an update can move the state only along the members' own directions.
    """

    def __init__(
        self,
        sensor: LinearSensor,
        *,
        inflation: Inflation = "recentred",
        adjust_noise: bool = False,
        localisation: ArrayLike | None = None,
        gate: float | None = None,
    ) -> None:
        check_sensor("sensor", sensor)
        self.sensitivity, self.noise, size = sensor.matrix, sensor.noise, sensor.matrix.shape[1]
        if inflation not in get_args(Inflation):
            raise ValueError(f"inflation must be one of {get_args(Inflation)}, not {inflation!r}")
        if adjust_noise and inflation == "none":
            raise ValueError('adjust_noise is part of inflation, which must not be "none"')
        self.inflation, self.adjust_noise, self.gate = (
            inflation,
            adjust_noise,
            1.0 if gate is None else checks.above_zero("gate", gate, 1),
        )
        self.localisation = (
            None
            if localisation is None
            else checks.covariance_matrix("localisation", localisation, size)
        )

    def update(
        self, members: ArrayLike, measurement: ArrayLike, random: np.random.Generator
    ) -> Analysis:
        """Update members (members, n) on a measurement (m,), where NaN is missing."""
        members = checked_members(members, self.sensitivity.shape[1])
        mean = members.mean(axis=0)
        innovation = reading("measurement", measurement, len(self.noise)) - self.sensitivity @ mean
        present = ~np.isnan(innovation)
        if not present.any():
            return Analysis(members, innovation)
        # Each channel counts in units of its own noise, so that the fit does not depend on units.
        sds = np.sqrt(self.noise.diagonal()[present])
        sensitivity, left = self.sensitivity[present] / sds[:, None], innovation[present] / sds
        noise = self.noise[np.ix_(present, present)] / np.outer(sds, sds)
        fit = self._fit(members - mean, sensitivity, left, noise)
        for _ in range(_MOST_RECENTRINGS if self.inflation == "recentred" else 0):
            trial = self._fit(members - mean - fit.gain @ left, sensitivity, left, noise)
            if not trial.cost < fit.cost - 1:
                break
            fit = trial
        nis = float(left @ np.linalg.solve(fit.innovation_covariance, left))
        spread = np.linalg.slogdet(fit.innovation_covariance)[1] + 2 * np.log(sds).sum()
        status = judge(nis, len(left), self.gate)
        if status == Status.UPDATED:
            root = np.linalg.cholesky(fit.noise_factor * noise)
            perturbed = left + centred_draws(random, len(members), len(left)) @ root.T
            # Each member has its own innovation: the mean's, as in eq. 8, never draws them in.
            members += (perturbed - (members - mean) @ sensitivity.T) @ fit.gain.T
        likelihood = log_likelihood(nis, float(spread), len(left))
        return Analysis(
            members, innovation, nis, likelihood, status, fit.inflation, fit.noise_factor
        )

    def _fit(self, deviations: Array, sensitivity: Array, innovation: Array, noise: Array) -> _Fit:
        scaled = deviations.T / (len(deviations) - 1)
        if self.localisation is None:
            cross = scaled @ (deviations @ sensitivity.T)
        else:
            cross = (scaled @ deviations * self.localisation) @ sensitivity.T
        forecast = sensitivity @ cross
        inflation = factor = 1.0
        if self.inflation != "none":
            inflation, factor = least_squares_factors(
                innovation, forecast, noise, self.adjust_noise
            )
        total = inflation * forecast + factor * noise
        cost = float(((np.outer(innovation, innovation) - total) ** 2).sum())
        gain: Array = np.asarray(np.linalg.solve(total, inflation * cross.T).T)
        return _Fit(cost, inflation, factor, gain, total)
