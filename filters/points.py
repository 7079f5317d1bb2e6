"""Rules that integrate over a standard Gaussian with a few weighted points."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from kalmon.filters.algebra import Array


class PointRule(NamedTuple):
    """p points (p, n) and their weights (p,). Kernels take it as an argument."""

    points: Array
    mean_weights: Array
    covariance_weights: Array


def _axes(n: int, radius: float) -> Array:
    return radius * np.vstack([np.eye(n), -np.eye(n)])


def cubature(n: int) -> PointRule:
    """The 2n points of equal weight that integrate polynomials up to degree three exactly."""
    weights = np.full(2 * n, 0.5 / n)
    return PointRule(_axes(n, math.sqrt(n)), weights, weights)


def unscented(n: int, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0) -> PointRule:
    """The 2n + 1 scaled sigma points. The defaults give no negative weight."""
    spread = alpha**2 * (n + kappa)
    if not 0 < spread < math.inf or not math.isfinite(beta):
        raise ValueError(f"alpha² (n + kappa) is {spread} and beta {beta}: need a positive spread")
    mean_weights = np.full(2 * n + 1, 0.5 / spread)
    mean_weights[0] = 1 - n / spread
    covariance_weights = mean_weights.copy()
    covariance_weights[0] += 1 - alpha**2 + beta
    points = np.vstack([np.zeros(n), _axes(n, math.sqrt(spread))])
    return PointRule(points, mean_weights, covariance_weights)


def fifth_degree(n: int) -> PointRule:
    """The 2n² + 1 cubature points that integrate polynomials up to degree five exactly.

    Axis weights are negative for n > 4, so covariances built from them may need repair.
    """
    unit = math.sqrt((n + 2) / 2) * np.eye(n)
    pairs = [
        first * unit[i] + second * unit[j]
        for i, j in itertools.combinations(range(n), 2)
        for first, second in itertools.product((1, -1), repeat=2)
    ]
    points = np.vstack([np.zeros(n), *pairs, _axes(n, math.sqrt(n + 2))])
    weights = np.repeat([2 * (n + 2), 1, (4 - n) / 2], [1, len(pairs), 2 * n]) / (n + 2) ** 2
    return PointRule(points, weights, weights)
