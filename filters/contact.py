"""Time to contact from an obstacle's apparent size (after Sánchez et al., chapter 8).

The chapter's filter averages a constant, so it cannot follow growth. At a constant closing speed
the reciprocal of the size falls on a straight line, and contact is where that line reaches zero.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters.algebra import Array
from kalmon.filters.gaussian import GaussianFilter
from kalmon.filters.models import LinearSensor, constant_velocity
from kalmon.filters.results import State, Track

__all__ = ["Contact", "ContactFilter"]


class Contact(NamedTuple):
    """The time left after each reading, and its standard deviation to first order.

    Both are infinite while the obstacle is not closing. `track` holds size_sd / size and its rate,
    the readings' nis and status, and the state to go on from.
    """

    time: Array
    time_sd: Array
    track: Track

    def probability_within(self, horizon: float) -> Array:
        """The chance of contact by then at the present speed. It holds even if `time` is vague."""
        from scipy.special import ndtr

        along = np.array([1.0, checks.above_zero("horizon", horizon)])
        spread = np.sqrt(self.track.covariance @ along @ along)
        return np.asarray(ndtr(-(self.track.mean @ along) / spread))


class ContactFilter:
    """A filter for sizes, in any unit, whose noise has the standard deviation `size_sd`.

    `drift` is the variance that the rate of 1 / size gains in each unit of time: zero for a
    constant speed. `gate` is the share of good readings to accept.
    """

    def __init__(self, size_sd: float, *, drift: float = 0.0, gate: float | None = None) -> None:
        self.size_sd = checks.above_zero("size_sd", size_sd)
        motion = constant_velocity(checks.covariance_matrix("drift", drift, 1)[0, 0] * size_sd**2)
        # In units of the noise a visible obstacle's reciprocal is below one: this prior is flat.
        self._filter = GaussianFilter(motion, LinearSensor([1, 0], 1), [0, 0], [1, 1e4], gate=gate)

    def run(self, sizes: ArrayLike, elapsed: ArrayLike, *, state: State | None = None) -> Contact:
        """Filter sizes (steps,) or (entities, steps), each `elapsed` after the one before.

        A size that is NaN, or no larger than its noise, is missing.
        """
        sizes = checks.numbers("sizes", sizes)
        if sizes.ndim not in (1, 2):
            raise ValueError(f"sizes has shape {sizes.shape}: give (steps,) or (entities, steps)")
        visible = (sizes > self.size_sd) & np.isfinite(sizes)
        reciprocal = (self.size_sd / np.where(visible, sizes, np.nan))[..., None]
        noise = np.nan_to_num(reciprocal[..., None] ** 4, nan=1.0)
        track = self._filter.run(reciprocal, elapsed, noise=noise, state=state)
        level, closing = np.maximum(track.mean[..., 0], 0), track.mean[..., 1] < 0
        speed = np.where(closing, -track.mean[..., 1], 1.0)
        along = np.stack([np.ones_like(level), level / speed], axis=-1)
        variance = np.einsum("...i,...ij,...j", along, track.covariance, along)
        time, sd = np.where(closing, [level, np.sqrt(variance)] / speed, np.inf)
        return Contact(time, sd, track)
