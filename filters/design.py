"""Level-and-trend filters designed by the RMS index (Saho, chapter 12).

The index is the steady error of the predicted position while the target accelerates at a given
rate: the lag and the noise, added in squares. The best gains match no positive process noise, so a
design is a fixed gain.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters.algebra import Array

__all__ = ["Tracked", "Tracker", "design_tracker"]

# With the interval as the unit of time: the transition, and what a unit acceleration adds to it.
_STEP, _PUSH = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([0.5, 1.0])
# The search is even in the logarithm of a gain's size, down to this, and covers both signs.
_SMALLEST_GAIN = 1e-6


def _closed_loop(gains: Array) -> Array:
    """F (I - K H) for gains (..., 2, m)."""
    return np.asarray(_STEP - _STEP @ gains @ np.eye(2)[: gains.shape[-1]])


def _pole_radius(gains: Array) -> Array:
    return np.asarray(np.abs(np.linalg.eigvals(_closed_loop(gains))).max(axis=-1))


def _steady_errors(gains: Array, variances: Array) -> tuple[Array, Array]:
    """The predicted position's lag for a unit acceleration, and its variance, for stable gains.

    The variance solves X = A X A' + F K R K' F', since the chapter's eqs. 25 to 27 are wrong.
    """
    loop, leading = _closed_loop(gains), gains.shape[:-2]
    lag = np.linalg.solve(np.eye(2) - loop, _PUSH)[..., 0]
    driven = (_STEP @ gains * variances) @ (_STEP @ gains).mT
    square = np.einsum("...ij,...kl->...ikjl", loop, loop).reshape(*leading, 4, 4)
    return lag, np.linalg.solve(np.eye(4) - square, driven.reshape(*leading, 4, 1))[..., 0, 0]


class Tracked(NamedTuple):
    """Position and velocity (..., k, 2) before and after each reading, and the innovations."""

    predicted: Array
    filtered: Array
    innovation: Array


class Tracker:
    """A fixed-gain filter of position and velocity, read every `interval`.

    `gain` is (2, m) and `noise_sd` (m,), where the channels are position and, for m = 2, velocity.
    """

    def __init__(self, gain: ArrayLike, noise_sd: ArrayLike, interval: float) -> None:
        sds = np.array([checks.above_zero("noise_sd", sd) for sd in np.ravel(noise_sd)])
        if len(sds) not in (1, 2):
            raise ValueError("noise_sd must hold the position's, and at most the velocity's too")
        self.gain = checks.shaped("gain", gain, 2, len(sds))
        self.interval = checks.above_zero("interval", interval)
        units = np.array([1.0, self.interval])
        plain = units[:, None] * self.gain / units[: len(sds)]
        self.pole_radius = float(_pole_radius(plain))
        if self.pole_radius >= 1:
            raise ValueError(f"gain is unstable: its pole radius is {self.pole_radius:.3g}")
        lag, variance = _steady_errors(plain, (sds * units[: len(sds)]) ** 2)
        self._lag, self.noise_error = float(lag) * self.interval**2, math.sqrt(variance)

    def lag(self, acceleration: float) -> float:
        """How far the predicted position trails a target of constant acceleration."""
        return self._lag * acceleration

    def rms_error(self, acceleration: float) -> float:
        """The RMS index. It holds once the start has died away, and while no reading is missing."""
        return math.hypot(self.lag(acceleration), self.noise_error)

    def run(self, start: ArrayLike, readings: ArrayLike) -> Tracked:
        """Filter readings (..., k, m) from the state (..., 2) one interval before the first.

        Leading axes are entities. A NaN channel corrects nothing.
        """
        readings, channels = checks.numbers("readings", readings), self.gain.shape[1]
        if readings.ndim < 2 or readings.shape[-1] != channels:
            raise ValueError(f"readings must have shape (..., k, {channels}), not {readings.shape}")
        state = checks.fitted("start", start, (*readings.shape[:-2], 2))
        predicted, filtered = np.empty((2, *readings.shape[:-1], 2))
        transition = np.array([[1.0, self.interval], [0.0, 1.0]])
        for k in range(readings.shape[-2]):
            state = predicted[..., k, :] = state @ transition.T
            left = readings[..., k, :] - state[..., :channels]
            state = filtered[..., k, :] = state + np.where(np.isfinite(left), left, 0) @ self.gain.T
        return Tracked(predicted, filtered, readings - predicted[..., :channels])


def design_tracker(
    position_sd: float,
    acceleration: float,
    interval: float,
    *,
    velocity_sd: float | None = None,
    max_pole_radius: float | None = None,
) -> Tracker:
    """The tracker of least RMS index for a sensor's noise and the fastest change of trend.

    With velocity the optimum lies at the edge of stability, so its poles are held within
    `max_pole_radius`: by default 0.99, or those of the design without velocity if that is slower.
    A start's error takes some 3 / (1 - radius) readings to die away.
    """
    from scipy.optimize import differential_evolution

    sds = [checks.above_zero("position_sd", position_sd)]
    interval = checks.above_zero("interval", interval)
    agility = checks.above_zero("acceleration", acceleration) * interval**2 / sds[0]
    if not 1e-9 <= agility <= 1e6:
        raise ValueError(f"acceleration · interval² / position_sd is {agility:.3g}: 1e-9 to 1e6")
    if max_pole_radius is not None and not 0.1 <= max_pole_radius < 1:
        raise ValueError(f"max_pole_radius must be from 0.1 to below 1, not {max_pole_radius}")
    if velocity_sd is not None:
        sds.append(checks.above_zero("velocity_sd", velocity_sd))
        if max_pole_radius is None:
            max_pole_radius = max(0.99, design_tracker(1.0, agility, 1.0).pole_radius)
    limit, units = max_pole_radius or 1 - 1e-9, np.array([1.0, interval])
    variances = (np.array(sds) * units[: len(sds)] / sds[0]) ** 2

    def gains(places: Array) -> Array:
        alpha, beta, *theta = _SMALLEST_GAIN * np.sinh(places)
        # A Kalman gain is P H' R⁻¹ with P symmetric, which ties its corners together (eq. 32).
        rows = [[alpha, beta / variances[-1]], [beta, *theta]] if theta else [[alpha], [beta]]
        return np.moveaxis(np.array(rows), -1, 0)

    def cost(places: Array) -> Array:
        candidates = gains(places)
        radius = _pole_radius(candidates)
        costs, allowed = 100.0 + radius, radius <= limit
        lag, variance = _steady_errors(candidates[allowed], variances)
        costs[allowed] = np.log(np.abs((agility * lag) ** 2 + variance))
        return costs

    top = math.asinh(4 / _SMALLEST_GAIN)
    found = differential_evolution(
        cost,
        [(0.0, top)] * 2 if len(sds) == 1 else [(-top, top)] * 3,
        strategy="rand1bin",
        recombination=0.95,
        popsize=30,
        tol=0,
        atol=1e-7,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    if found.fun >= 100:
        raise ValueError(f"no gain has poles within {limit}: raise max_pole_radius")
    return Tracker(gains(found.x[:, None])[0] * units[: len(sds)] / units[:, None], sds, interval)
