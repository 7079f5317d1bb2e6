"""The information form as primitives: independent sensors add their terms, in any order.

    begin(covariance, information, pull, work)              # information (n, n), pull (n,)
    contribute(information, pull, H, innovation, R, work)   # for each sensor
    finish(mean, covariance, information, pull, work)

Every innovation is taken against the same prior mean. The pull is the information vector about
that mean, which keeps its precision when the mean is large. For a nonlinear sensor take H and R
from `sigma.linearise`. No variance may be zero, since that is infinite information.
"""

import math

from kalmon.filters.algebra import (
    DIVERGED,
    FAILED,
    GATED,
    MISSING,
    UPDATED,
    Array,
    decorrelate,
    factor,
    solve,
    variance_along,
)
from kalmon.filters.jit import primitive
from kalmon.filters.views import matrix


@primitive
def invert(square: Array, inverse: Array, work: Array) -> int:
    """inverse ← square⁻¹, both (n, n), leaving the root of `square` in work[0]. Gives health."""
    health = factor(square, work[0])
    for i in range(len(square)):
        if work[0, i, i] == 0.0:
            return DIVERGED
        for j in range(len(square)):
            inverse[i, j] = 1.0 if i == j else 0.0
        solve(work[0], inverse[i])
        for j in range(i):
            inverse[j, i] = inverse[i, j]
    return health


@primitive
def begin(covariance: Array, information: Array, pull: Array, work: Array) -> int:
    """Start a fusion from a prior covariance. Gives SOUND, REPAIRED or DIVERGED."""
    for i in range(len(pull)):
        pull[i] = 0.0
    return invert(covariance, information, work)


@primitive
def contribute(
    information: Array,
    pull: Array,
    sensitivity: Array,
    innovation: Array,
    noise: Array,
    work: Array,
) -> int:
    """Add H' R⁻¹ H and H' R⁻¹ ν for the channels that are not NaN, and count those."""
    n = len(pull)
    count = decorrelate(sensitivity, innovation, noise, n, work)
    for k in range(count):
        for i in range(n):
            weighted = work[1, k, i] / work[2, k, k]
            pull[i] += weighted * work[3, 0, k]
            for j in range(i + 1):
                information[i, j] += weighted * work[1, k, j]
                information[j, i] = information[i, j]
    return count


@primitive
def finish(mean: Array, covariance: Array, information: Array, pull: Array, work: Array) -> int:
    """Write the fused estimate; `pull` becomes the mean's move. SOUND, REPAIRED or DIVERGED."""
    health = invert(information, covariance, work)
    solve(work[0], pull)
    for i in range(len(mean)):
        mean[i] += pull[i]
    return health


@primitive
def update_information(
    mean: Array,
    covariance: Array,
    sensitivity: Array,
    innovation: Array,
    noise: Array,
    gate: float,
    work: Array,
) -> tuple[int, float, float]:
    """`algebra.update` in information form, with the same arguments and results."""
    n = len(mean)
    prior, posterior = matrix(work[4], 0, n, n), matrix(work[11], 0, n, n)
    pull = matrix(work[3, 1], 0, 1, n)[0]
    if begin(covariance, prior, pull, work) == DIVERGED:
        return FAILED, math.nan, math.nan
    log_determinant = 0.0
    for i in range(n):
        log_determinant += 2.0 * math.log(work[0, i, i])
        for j in range(n):
            posterior[i, j] = prior[i, j]
    count = contribute(posterior, pull, sensitivity, innovation, noise, work)
    if count == 0:
        return MISSING, math.nan, 0.0
    if factor(posterior, work[0]) == DIVERGED:
        return FAILED, math.nan, math.nan
    solve(work[0], pull)
    # The nis is the cost that the update minimises: a sum of squares, so nothing cancels.
    nis = variance_along(prior, pull)
    for k in range(count):
        residual = work[3, 0, k]
        for i in range(n):
            residual -= work[1, k, i] * pull[i]
        nis += residual * residual / work[2, k, k]
        log_determinant += math.log(2.0 * math.pi * work[2, k, k])
    for i in range(n):
        log_determinant += 2.0 * math.log(work[0, i, i])
    log_likelihood = -0.5 * (nis + log_determinant)
    if nis > gate or not math.isfinite(nis):
        return GATED, nis, log_likelihood
    invert(posterior, covariance, work)
    for i in range(n):
        mean[i] += pull[i]
    return UPDATED, nis, log_likelihood
