"""The two-stage filter for n states and q sensor biases, as primitives. N is n + q.

It keeps a bias-free filter (x̄, P₁), a bias filter (b, P₂) and their coupling V, with x = x̄ + V b.
It equals the augmented filter whose state is ordered [b; x]. Points and images are [x; b].

    state = stages(row, n, q)                               # row of `row_size(n, q)` floats
    split(mean, covariance, state, work)                    # once; work = workspace(N, m)
    draw_stages(state, rule, points, work)                  # rule for N; points (p, N)
    ... images[i] = f(points[i])                            # (p, N); may overwrite the points
    predict_stages(state, images, rule, process_noise, work)
    draw_stages(state, rule, points, work)
    ... images[i] = h(points[i])                            # (p, m)
    update_stages(state, images, rule, z, noise, gate, innovation, work)
    join(state, mean, covariance)                           # to report: (N,) and (N, N)

`update_stages_information` is the same update in information form. With `fifth_degree` points it
is the two-stage fifth-degree information filter.
"""

import math
from typing import NamedTuple

from kalmon.filters.algebra import (
    UPDATED,
    Array,
    cholesky,
    factor,
    solve,
    solve_upper,
    update,
)
from kalmon.filters.information import update_information
from kalmon.filters.jit import inline, primitive
from kalmon.filters.points import PointRule
from kalmon.filters.sigma import combine, regress, scatter, spread
from kalmon.filters.views import matrix


class Stages(NamedTuple):
    """x̄ (n,), P₁ (n, n), b (q,), P₂ (q, q) and V (n, q)."""

    free_mean: Array
    free_covariance: Array
    bias: Array
    bias_covariance: Array
    coupling: Array


@inline
def row_size(n: int, q: int) -> int:
    """The number of floats that the stages take."""
    return n + n * n + q + q * q + n * q


@inline
def stages(row: Array, n: int, q: int) -> Stages:
    """The stages as views of a flat row."""
    second = n + n * n
    return Stages(
        row[:n],
        matrix(row, n, n, n),
        row[second : second + q],
        matrix(row, second + q, q, q),
        matrix(row, second + q + q * q, n, q),
    )


@primitive
def split(mean: Array, covariance: Array, state: Stages, work: Array) -> int:
    """Set the stages from a joint mean (N,) and covariance (N, N). Gives P₂'s health."""
    free_mean, free_covariance, bias, bias_covariance, coupling = state
    n, q = coupling.shape
    for i in range(q):
        bias[i] = mean[n + i]
        for j in range(q):
            bias_covariance[i, j] = covariance[n + i, n + j]
    health = factor(bias_covariance, work[0])
    for i in range(n):
        for k in range(q):
            coupling[i, k] = covariance[i, n + k]
        solve(work[0], coupling[i])
        free_mean[i] = mean[i]
        for k in range(q):
            free_mean[i] -= coupling[i, k] * bias[k]
        for j in range(i + 1):
            entry = covariance[i, j]
            for k in range(q):
                entry -= coupling[i, k] * covariance[j, n + k]
            free_covariance[i, j] = free_covariance[j, i] = entry
    return health


@primitive
def join_mean(state: Stages, mean: Array) -> None:
    """mean (N,) ← [x̄ + V b; b]."""
    n, q = state.coupling.shape
    for i in range(n):
        mean[i] = state.free_mean[i]
    for k in range(q):
        mean[n + k] = state.bias[k]
        for i in range(n):
            mean[i] += state.coupling[i, k] * state.bias[k]


@primitive
def join(state: Stages, mean: Array, covariance: Array) -> None:
    """The joint mean (N,) and covariance (N, N) that the stages stand for."""
    _, free_covariance, _, bias_covariance, coupling = state
    n, q = coupling.shape
    join_mean(state, mean)
    for k in range(q):
        for j in range(q):
            covariance[n + k, n + j] = bias_covariance[k, j]
        for i in range(n):
            entry = 0.0
            for j in range(q):
                entry += coupling[i, j] * bias_covariance[j, k]
            covariance[i, n + k] = covariance[n + k, i] = entry
    for i in range(n):
        for j in range(i + 1):
            entry = free_covariance[i, j]
            for k in range(q):
                entry += covariance[i, n + k] * coupling[j, k]
            covariance[i, j] = covariance[j, i] = entry


@primitive
def draw_stages(state: Stages, rule: PointRule, points: Array, work: Array) -> int:
    """Fill points (p, N) from each stage's own root. Gives SOUND, REPAIRED or DIVERGED."""
    n, q = state.coupling.shape
    root, bias_root, mean = work[5], work[6], work[7, 0][: n + q]
    health = max(factor(state.free_covariance, root), factor(state.bias_covariance, bias_root))
    for k in range(q):
        for j in range(q):
            root[n + k, n + j] = bias_root[k, j]
        for i in range(n):
            root[n + k, i] = root[i, n + k] = 0.0
            for j in range(q):
                root[i, n + k] += state.coupling[i, j] * bias_root[j, k]
    join_mean(state, mean)
    spread(mean, root, rule, points)
    return health


@primitive
def predict_stages(state: Stages, images: Array, rule: PointRule, noise: Array, work: Array) -> int:
    """Predict from images (p, N), which are overwritten, and Q (N, N). Gives the health."""
    size = len(noise)
    mean, moments = work[5, 0][:size], matrix(work[6], 0, size, size)
    health = combine(images, rule, noise, mean, moments, work)
    return max(health, split(mean, moments, state, work))


@inline
def _models(state: Stages, m: int, work: Array) -> tuple[Array, Array, Array, Array]:
    """Each stage's view of the sensor: H and R for the bias-free one, then for the bias."""
    n, q = state.coupling.shape
    return (
        matrix(work[5], 0, m, n),
        matrix(work[6], 0, m, m),
        matrix(work[7], 0, m, q),
        matrix(work[8], 0, m, m),
    )


@primitive
def _prepare(
    state: Stages,
    images: Array,
    rule: PointRule,
    measurement: Array,
    noise: Array,
    innovation: Array,
    work: Array,
) -> None:
    """Fill `_models`, the bias-free stage's innovation in work[10, 0] and its gain in work[9]."""
    (n, q), m = state.coupling.shape, len(measurement)
    free_sensitivity, free_noise, bias_sensitivity, bias_noise = _models(state, m, work)
    regress(images, rule, innovation, work[9])
    scatter(images, rule, noise, free_noise, work)
    cholesky(state.free_covariance, work[0])
    cholesky(state.bias_covariance, work[1])
    for i in range(m):
        innovation[i] = measurement[i] - innovation[i]
        for j in range(n):
            free_sensitivity[i, j] = work[9, i, j]
        for k in range(q):
            bias_sensitivity[i, k] = work[9, i, n + k]
        solve_upper(work[0], free_sensitivity[i])
        solve_upper(work[1], bias_sensitivity[i])
        work[10, 0, i] = innovation[i]
        for k in range(q):
            work[10, 0, i] += bias_sensitivity[i, k] * state.bias[k]
        # To the bias filter, the other stage's uncertainty is noise.
        for j in range(i + 1):
            entry = 1.0 if i == j else 0.0
            if not math.isnan(innovation[i] + innovation[j]):
                entry = free_noise[i, j]
                for k in range(n):
                    entry += work[9, i, k] * work[9, j, k]
            bias_noise[i, j] = bias_noise[j, i] = entry
    factor(bias_noise, work[0])
    gain = matrix(work[9], 0, n, m)
    for i in range(n):
        for j in range(m):
            gain[i, j] = 0.0
            if not math.isnan(innovation[j]):
                for k in range(n):
                    gain[i, j] += state.free_covariance[i, k] * free_sensitivity[j, k]
        solve(work[0], gain[i])


@primitive
def _recouple(state: Stages, innovation: Array, work: Array) -> None:
    (n, q), m = state.coupling.shape, len(innovation)
    gain, bias_sensitivity = matrix(work[9], 0, n, m), matrix(work[7], 0, m, q)
    for j in range(m):
        if not math.isnan(innovation[j]):
            for i in range(n):
                for k in range(q):
                    state.coupling[i, k] -= gain[i, j] * bias_sensitivity[j, k]


@primitive
def update_stages(
    state: Stages,
    images: Array,
    rule: PointRule,
    measurement: Array,
    noise: Array,
    gate: float,
    innovation: Array,
    work: Array,
) -> tuple[int, float, float]:
    """Update from images (p, m), which are overwritten. Gives (status, nis, log-likelihood).

    Fills `innovation` (m,). NaN marks a missing channel, and `gate` is as in `algebra.update`.
    """
    _prepare(state, images, rule, measurement, noise, innovation, work)
    h1, r1, h2, r2 = _models(state, len(measurement), work)
    report = update(state.bias, state.bias_covariance, h2, innovation, r2, gate, work)
    if report[0] == UPDATED:
        free_innovation = work[10, 0][: len(measurement)]
        update(state.free_mean, state.free_covariance, h1, free_innovation, r1, math.inf, work)
        _recouple(state, innovation, work)
    return report


@primitive
def update_stages_information(
    state: Stages,
    images: Array,
    rule: PointRule,
    measurement: Array,
    noise: Array,
    gate: float,
    innovation: Array,
    work: Array,
) -> tuple[int, float, float]:
    """`update_stages` with both stages in information form."""
    _prepare(state, images, rule, measurement, noise, innovation, work)
    x, p1, b, p2, _ = state
    h1, r1, h2, r2 = _models(state, len(measurement), work)
    report = update_information(b, p2, h2, innovation, r2, gate, work)
    if report[0] == UPDATED:
        update_information(x, p1, h1, work[10, 0][: len(measurement)], r1, math.inf, work)
        _recouple(state, innovation, work)
    return report
