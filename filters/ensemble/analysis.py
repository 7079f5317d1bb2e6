"""What the ensemble filters take and give."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters.algebra import Array
from kalmon.filters.results import Status


class Analysis(NamedTuple):
    """The members after an update, and how the reading compared with the inflated forecast.

    The two factors are those put on the forecast covariance and on the sensor's.
    """

    members: Array
    innovation: Array
    nis: float = math.nan
    log_likelihood: float = 0.0
    status: Status = Status.MISSING
    inflation: float = 1.0
    noise_factor: float = 1.0


def checked_members(members: ArrayLike, size: int, least: int = 2) -> Array:
    array = checks.numbers("members", members).copy()
    if array.ndim != 2 or array.shape[1] != size or len(array) < least:
        raise ValueError(f"members must have shape (at least {least}, {size}), not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError("members must be finite: the model has diverged, so draw them afresh")
    return array


def judge(nis: float, channels: int, gate: float) -> Status:
    """Whether a reading is among the share `gate` of good ones that lie nearest."""
    from scipy.special import chdtri

    return Status.UPDATED if nis < chdtri(channels, 1 - gate) else Status.GATED


def centred_draws(random: np.random.Generator, members: int, size: int) -> Array:
    """Standard normal draws (members, size) that sum to zero, and so leave the mean alone."""
    draws = random.standard_normal((members, size))
    return np.asarray(draws - draws.mean(axis=0))


def log_likelihood(nis: float, log_determinant: float, channels: int) -> float:
    return -0.5 * (nis + log_determinant + channels * math.log(2 * math.pi))
