"""The chance of being past a limit, and the time until it is passed."""

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters.algebra import Array
from kalmon.filters.base import Filter
from kalmon.filters.results import Estimate, State


def _excess(
    estimate: Estimate, limit: Array, of: int | ArrayLike, below: bool
) -> tuple[Array, Array]:
    """How far the quantity's mean is past the limit, and its standard deviation."""
    n = estimate.states
    if isinstance(of, int | np.integer):
        of = checks.flags("of", [int(of)], n)
    weights = checks.shaped("of", of, n)
    excess = estimate.mean @ weights - limit
    return -excess if below else excess, np.sqrt(np.abs(estimate.covariance @ weights @ weights))


def probability_past(
    estimate: Estimate, limit: ArrayLike, *, of: int | ArrayLike = 0, below: bool = False
) -> Array:
    """The chance that a state, or a weighted sum `of` them, is above (or below) a limit.

    On a forecast it is the chance at each time. That of passing at any time is at least as large.
    """
    from scipy.special import ndtr

    excess, sd = _excess(
        estimate, checks.fitted("limit", limit, estimate.rows.shape[:-1]), of, below
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(sd == 0, excess > 0, ndtr(excess / sd))


def time_to_limit(
    filter: Filter,
    state: State,
    limit: ArrayLike,
    horizon: float,
    *,
    of: int | ArrayLike = 0,
    below: bool = False,
    probability: float = 0.5,
    step: float | None = None,
    inputs: ArrayLike | None = None,
) -> Array:
    """The time until `probability_past` first reaches `probability`, for each entity.

    Zero if it has, inf if it does not within the horizon, NaN if the forecast diverges first. It
    interpolates between forecasts `step` apart: by default the period, or a 200th of the horizon.
    """
    from scipy.special import ndtri

    if not 0 < probability < 1:
        raise ValueError(f"probability is {probability}, but must lie between 0 and 1")
    horizon = checks.above_zero("horizon", horizon)
    step = checks.above_zero(
        "step", filter.motion.period or horizon / 200 if step is None else step
    )
    if horizon / step > 1e6:
        raise ValueError(f"horizon is {horizon / step:.0f} steps, over a million: raise step")
    limits = checks.fitted("limit", limit, state.rows.shape[:-1])[..., None]
    ahead = filter.forecast(state, step, int(np.ceil(horizon / step)), inputs=inputs)
    now = Estimate(state.rows[..., None, :], state.states)
    excess, sd = np.concatenate(
        [_excess(part, limits, of, below) for part in (now, ahead)], axis=-1
    )
    margin = excess - ndtri(probability) * sd
    reached = ~(margin < 0)
    first = reached.argmax(axis=-1)
    before, after = (
        np.take_along_axis(margin, index[..., None], axis=-1)[..., 0]
        for index in (np.maximum(first - 1, 0), first)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        time = np.where(first > 0, step * (first - after / (after - before)), 0.0)
    return np.where(reached.any(axis=-1) & ~(time > horizon), time, np.inf)
