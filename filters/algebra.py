"""The Kalman algebra as compiled primitives: in place, on plain arrays, with no allocation.

Call them from Python or from another kernel. Arrays are float64, with n states and m channels.
Nothing checks shapes. C-contiguous arrays keep each primitive to one compiled signature. A step on
a flat state row reads:

    work = workspace(n, m)                                  # once per batch
    mean, covariance = row[:n], matrix(row, n, n, n)
    predict(mean, covariance, transition, process_noise, work)
    innovate(mean, sensitivity, measurement, innovation)
    status, nis, loglik = update(mean, covariance, sensitivity, innovation, noise, gate, work)
    health = check(mean, covariance, work)                  # SOUND, REPAIRED or DIVERGED
"""

import math

import numpy as np
from numpy.typing import NDArray

from kalmon.filters.jit import fused, kernel, primitive
from kalmon.filters.views import matrix as matrix

Array = NDArray[np.float64]

# What an update did. Only UPDATED changes the state.
UPDATED, MISSING, GATED, FAILED = 0, 1, 2, 3
# What a check found.
SOUND, REPAIRED, DIVERGED = 0, 1, 2

WORK_SLABS = 12

_LOG_TWO_PI = math.log(2 * math.pi)
# The share of a variance below which a pivot is rounding error.
_ROUNDING = 2e-15


@kernel
def workspace(states: int, channels: int) -> Array:
    """Scratch space for any primitive, up to these sizes. Nothing in it outlives a call.

    This module writes to work[0:5] and the modules built on it to the rest.
    """
    size = max(states, channels, 4)
    return np.empty((WORK_SLABS, size, size))


@fused
def transform_covariance(covariance: Array, jacobian: Array, work: Array) -> None:
    """P ← F P F', all (n, n). Zeros in F cost next to nothing."""
    n = len(covariance)
    for i in range(n):
        for j in range(n):
            work[0, i, j] = 0.0
        for k in range(n):
            entry = jacobian[i, k]
            if entry != 0.0:
                for j in range(n):
                    work[0, i, j] += entry * covariance[k, j]
    for i in range(n):
        for j in range(i + 1):
            covariance[i, j] = 0.0
        for k in range(n):
            entry = jacobian[i, k]
            if entry != 0.0:
                for j in range(i + 1):
                    covariance[i, j] += entry * work[0, j, k]
        for j in range(i):
            covariance[j, i] = covariance[i, j]


@fused
def predict_covariance(covariance: Array, jacobian: Array, noise: Array, work: Array) -> None:
    """P ← F P F' + Q, all (n, n): the extended prediction, whose caller moves the mean."""
    transform_covariance(covariance, jacobian, work)
    for i in range(len(covariance)):
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = covariance[i, j] + noise[i, j]


@fused
def predict(mean: Array, covariance: Array, transition: Array, noise: Array, work: Array) -> None:
    """x ← F x and P ← F P F' + Q. The mean is (n,) and the rest (n, n)."""
    n = len(mean)
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += transition[i, j] * mean[j]
        work[0, 0, i] = total
    for i in range(n):
        mean[i] = work[0, 0, i]
    predict_covariance(covariance, transition, noise, work)


@primitive
def innovate(mean: Array, sensitivity: Array, measurement: Array, innovation: Array) -> None:
    """innovation (m,) ← z - H x, with H (m, n). A NaN in z stays NaN."""
    for i in range(len(measurement)):
        total = measurement[i]
        for j in range(len(mean)):
            total -= sensitivity[i, j] * mean[j]
        innovation[i] = total


@primitive
def variance_along(covariance: Array, direction: Array) -> float:
    """h P h': the variance of a combination h (n,) of the states."""
    total = 0.0
    for i in range(len(covariance)):
        if direction[i] != 0.0:
            for j in range(len(covariance)):
                total += direction[i] * covariance[i, j] * direction[j]
    return total


@primitive
def update_scalar(
    mean: Array,
    covariance: Array,
    sensitivity: Array,
    innovation: float,
    noise: float,
    gate: float,
    work: Array,
) -> tuple[int, float, float]:
    """Update on one channel, in Joseph's form at O(n²). Gives (status, nis, log-likelihood).

    `sensitivity` is h (n,), `innovation` is z - h(x) or NaN if missing, and `noise` is a variance.
    A normalised innovation squared (nis) above `gate` is reported but not used: pass inf for none.
    """
    if math.isnan(innovation):
        return MISSING, math.nan, 0.0
    n = len(mean)
    cross, gain, remainder = work[0, 0], work[0, 1], work[0, 2]
    for i in range(n):
        cross[i] = 0.0
    for j in range(n):
        if sensitivity[j] != 0.0:
            for i in range(n):
                cross[i] += sensitivity[j] * covariance[j, i]
    variance = noise
    for i in range(n):
        variance += sensitivity[i] * cross[i]
    if not 0.0 < variance < math.inf:
        return FAILED, math.nan, math.nan
    nis = innovation * innovation / variance
    log_likelihood = -0.5 * (nis + math.log(variance) + _LOG_TWO_PI)
    if nis > gate or nis == math.inf:
        return GATED, nis, log_likelihood
    for i in range(n):
        gain[i] = cross[i] / variance
        mean[i] += gain[i] * innovation
        remainder[i] = -gain[i] * noise
    # The remainder is zero but for rounding, and taking it off is what keeps R when P dwarfs it.
    for j in range(n):
        if sensitivity[j] != 0.0:
            for i in range(n):
                remainder[i] += (covariance[j, i] - gain[i] * cross[j]) * sensitivity[j]
    for i in range(n):
        for j in range(i + 1):
            entry = (covariance[i, j] - gain[i] * cross[j]) - remainder[i] * gain[j]
            covariance[i, j] = covariance[j, i] = entry
    return UPDATED, nis, log_likelihood


@primitive
def decorrelate(sensitivity: Array, innovation: Array, noise: Array, n: int, work: Array) -> int:
    """Turn the channels present into independent ones, and count them.

    Leaves their H in work[1], their noises on the diagonal of work[2], their innovations in
    work[3, 0]. The elimination has determinant one, so likelihoods keep their value.
    """
    count = 0
    for i in range(len(innovation)):
        if not math.isnan(innovation[i]):
            work[3, 0, count] = innovation[i]
            for j in range(n):
                work[1, count, j] = sensitivity[i, j]
            column = 0
            for j in range(i + 1):
                if not math.isnan(innovation[j]):
                    work[2, count, column] = noise[i, j]
                    column += 1
            count += 1
    for k in range(count):
        for i in range(k + 1, count):
            if work[2, i, k] != 0.0 and work[2, k, k] > 0.0:
                share = work[2, i, k] / work[2, k, k]
                work[3, 0, i] -= share * work[3, 0, k]
                for j in range(n):
                    work[1, i, j] -= share * work[1, k, j]
                for j in range(k + 1, i + 1):
                    work[2, i, j] -= share * work[2, j, k]
    return count


@primitive
def update(
    mean: Array,
    covariance: Array,
    sensitivity: Array,
    innovation: Array,
    noise: Array,
    gate: float,
    work: Array,
) -> tuple[int, float, float]:
    """Update on the channels whose innovation is not NaN. Gives (status, nis, log-likelihood).

    `sensitivity` is H (m, n), `innovation` (m,), `noise` R (m, m). The nis is the joint one, with a
    degree of freedom for each channel present; above `gate` the whole reading is left unused.
    """
    n = len(mean)
    count = decorrelate(sensitivity, innovation, noise, n, work)
    if count == 0:
        return MISSING, math.nan, 0.0
    for i in range(n):
        work[3, 1, i] = mean[i]
        for j in range(n):
            work[4, i, j] = covariance[i, j]
    status, nis, log_likelihood = int(UPDATED), 0.0, 0.0
    for k in range(count):
        left = work[3, 0, k]
        for j in range(n):
            left -= work[1, k, j] * (mean[j] - work[3, 1, j])
        status, square, term = update_scalar(
            mean, covariance, work[1, k], left, work[2, k, k], math.inf, work
        )
        nis += square
        log_likelihood += term
        if status != UPDATED:
            break
    if status == UPDATED and nis <= gate:
        return UPDATED, nis, log_likelihood
    for i in range(n):
        mean[i] = work[3, 1, i]
        for j in range(n):
            covariance[i, j] = work[4, i, j]
    return FAILED if math.isnan(nis) else GATED, nis, log_likelihood


@primitive
def cholesky(square: Array, root: Array) -> bool:
    """root ← lower L with L L' = square (n, n), or False if that is not positive.

    A state known exactly, with a row of zeros, is allowed. `root` may be larger than (n, n).
    """
    n = len(square)
    for j in range(n):
        pivot = square[j, j]
        for k in range(j):
            pivot -= root[j, k] * root[j, k]
        if not _ROUNDING * square[j, j] <= pivot < math.inf or pivot < 0.0:
            return False
        root[j, j] = math.sqrt(pivot)
        for i in range(j + 1, n):
            entry = square[i, j]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            if entry != 0.0:
                entry /= root[j, j]
            root[i, j], root[j, i] = entry, 0.0
    return True


@primitive
def solve_lower(root: Array, vector: Array) -> None:
    """vector (n,) ← L⁻¹ vector. A state known exactly gets zero."""
    for i in range(len(vector)):
        total = vector[i]
        for k in range(i):
            total -= root[i, k] * vector[k]
        vector[i] = total / root[i, i] if root[i, i] != 0.0 else 0.0


@primitive
def solve_upper(root: Array, vector: Array) -> None:
    """vector (n,) ← L'⁻¹ vector. A state known exactly gets zero."""
    for i in range(len(vector) - 1, -1, -1):
        total = vector[i]
        for k in range(i + 1, len(vector)):
            total -= root[k, i] * vector[k]
        vector[i] = total / root[i, i] if root[i, i] != 0.0 else 0.0


@primitive
def solve(root: Array, vector: Array) -> None:
    """vector (n,) ← (L L')⁻¹ vector."""
    solve_lower(root, vector)
    solve_upper(root, vector)


@primitive
def factor(covariance: Array, root: Array) -> int:
    """Cholesky, mending the covariance in place if need be. Gives SOUND, REPAIRED or DIVERGED.

    A repair clips correlations to ±1, then raises every variance by the least share, of a rising
    series, that makes the matrix positive. So it claims no new certainty and ignores units.
    """
    if cholesky(covariance, root):
        return SOUND
    n = len(covariance)
    for i in range(n):
        covariance[i, i] = abs(covariance[i, i])
        for j in range(i + 1):
            if not math.isfinite(covariance[i, j]):
                return DIVERGED
            if j < i:
                limit = math.sqrt(covariance[i, i]) * math.sqrt(covariance[j, j])
                covariance[i, j] = covariance[j, i] = min(max(covariance[i, j], -limit), limit)
    share = _ROUNDING
    while share < 100.0 * n:
        for i in range(n):
            covariance[i, i] *= 1.0 + share
        if cholesky(covariance, root):
            return REPAIRED
        share *= 4.0
    return DIVERGED


@primitive
def repair(covariance: Array, work: Array) -> int:
    """Keep a covariance (n, n) positive, as `factor` does. Gives SOUND, REPAIRED or DIVERGED."""
    return factor(covariance, work[0])


@primitive
def check(mean: Array, covariance: Array, work: Array) -> int:
    """`repair`, and DIVERGED also for a mean that is not finite. Reset a DIVERGED entity."""
    for i in range(len(mean)):
        if not math.isfinite(mean[i]):
            return DIVERGED
    return factor(covariance, work[0])


@primitive
def wrap_angle(angle: float) -> float:
    """The same direction in [-π, π)."""
    return angle - 2.0 * math.pi * np.floor(angle / (2.0 * math.pi) + 0.5)  # type: ignore[no-any-return]


@primitive
def probability_above(mean: float, variance: float, limit: float) -> float:
    """The chance that a Gaussian exceeds a limit."""
    if variance <= 0.0:
        return 1.0 if mean > limit else 0.0
    return 0.5 * math.erfc((limit - mean) / math.sqrt(2.0 * variance))
