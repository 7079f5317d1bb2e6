"""Sigma-point steps on a lower Cholesky factor, which holds twice the digits of a covariance.

They need `workspace(n + m, m)`. Draw the points with `sigma.spread`. Call them from a kernel.
"""

import math

from kalmon.filters.algebra import (
    DIVERGED,
    FAILED,
    GATED,
    REPAIRED,
    SOUND,
    UPDATED,
    Array,
    solve_lower,
)
from kalmon.filters.jit import inner, primitive
from kalmon.filters.points import PointRule
from kalmon.filters.views import matrix


@primitive
def semidefinite_root(square: Array, root: Array) -> None:
    """Cholesky for a noise covariance (n, n), which may be singular."""
    n = len(square)
    for j in range(n):
        for i in range(j, n):
            entry = square[i, j]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            if i == j:
                root[j, j] = math.sqrt(entry) if entry > 1e-14 * square[j, j] else 0.0
            else:
                root[i, j], root[j, i] = entry / root[j, j] if root[j, j] else 0.0, 0.0


@inner
def absorb(root: Array, deviations: Array, rule: PointRule, work: Array) -> int:
    """L L' += the weighted scatter of deviations (p, n), by rotations. SOUND or REPAIRED.

    A negative weight that would leave L L' indefinite is dropped, which can only widen it.
    """
    n, health = len(root), SOUND
    vector = matrix(work[0], 0, 1, n)[0]
    for sign in (1.0, -1.0):
        for p in range(len(deviations)):
            weight = sign * rule.covariance_weights[p]
            if weight <= 0.0:
                continue
            if sign < 0.0:
                for i in range(n):
                    vector[i] = deviations[p, i]
                solve_lower(root, vector)
                length = 0.0
                for i in range(n):
                    length += weight * vector[i] * vector[i]
                if not length < 1.0 - 1e-12:
                    health = REPAIRED
                    continue
            for i in range(n):
                vector[i] = math.sqrt(weight) * deviations[p, i]
            for j in range(n):
                square = root[j, j] * root[j, j] + sign * vector[j] * vector[j]
                if vector[j] != 0.0 and not square <= 0.0:
                    radius = math.sqrt(square)
                    cosine, sine = root[j, j] / radius, vector[j] / radius
                    root[j, j] = radius
                    for i in range(j + 1, n):
                        entry = root[i, j]
                        root[i, j] = cosine * entry + sign * sine * vector[i]
                        vector[i] = cosine * vector[i] - sine * entry
    return health


@inner
def update_root(
    mean: Array,
    root: Array,
    rule: PointRule,
    deviations: Array,
    innovation: Array,
    noise: Array,
    gate: float,
    joint: Array,
    work: Array,
) -> tuple[int, int, float, float]:
    """Update from centred images (p, m). Gives (health, status, nis, log-likelihood).

    `joint` (p, m + n) is scratch. The root of the joint covariance of reading and state holds the
    innovation's root, the gain and the updated root, so nothing is subtracted.
    """
    n, m = len(mean), len(innovation)
    both, padded = matrix(work[1], 0, m + n, m + n), matrix(work[2], 0, m + n, m + n)
    whitened = matrix(work[3], 0, 1, m)[0]
    for i in range(m + n):
        for j in range(m + n):
            present = i < m and j < m and not math.isnan(innovation[i] + innovation[j])
            padded[i, j] = noise[i, j] if present else 1.0 if i == j < m else 0.0
    semidefinite_root(padded, both)
    for p in range(len(joint)):
        for i in range(m):
            joint[p, i] = 0.0 if math.isnan(innovation[i]) else deviations[p, i]
        for i in range(n):
            joint[p, m + i] = 0.0
            for j in range(i + 1):
                joint[p, m + i] += root[i, j] * rule.points[p, j]
    health = absorb(both, joint, rule, work)
    for i in range(m):
        whitened[i] = 0.0 if math.isnan(innovation[i]) else innovation[i]
    solve_lower(both, whitened)
    nis = log_determinant = 0.0
    for i in range(m):
        if not math.isnan(innovation[i]):
            if not 0.0 < both[i, i] < math.inf:
                return SOUND if both[i, i] == 0.0 else DIVERGED, FAILED, math.nan, math.nan
            nis += whitened[i] * whitened[i]
            log_determinant += math.log(2.0 * math.pi * both[i, i] * both[i, i])
    log_likelihood = -0.5 * (nis + log_determinant)
    if nis > gate or not math.isfinite(nis):
        return health, GATED, nis, log_likelihood
    for i in range(n):
        for j in range(m):
            mean[i] += both[m + i, j] * whitened[j]
        for j in range(n):
            root[i, j] = both[m + i, m + j]
    return health, UPDATED, nis, log_likelihood


@inner
def square(root: Array, covariance: Array) -> None:
    """covariance ← L L'."""
    for i in range(len(root)):
        for j in range(i + 1):
            entry = 0.0
            for k in range(j + 1):
                entry += root[i, k] * root[j, k]
            covariance[i, j] = covariance[j, i] = entry
