"""The most probable plume given the whole record: an iterated smoother, with damped steps.

Each well's bias enters linearly, so it is solved for exactly and never searched for. Its prior is
Student's t: small as a rule, but free to be a large background.
"""

import math
from typing import NamedTuple

import numpy as np

from kalmon.filters.algebra import Array, cholesky, solve, solve_lower
from kalmon.filters.jit import primitive
from kalmon.monitors.plume.prior import plume_at
from kalmon.monitors.plume.record import scatter
from kalmon.monitors.plume.state import (
    BINS,
    COUNT,
    DAMKOHLER,
    LOG_VELOCITY,
    TIME,
    TIME_TIME,
    TIME_VALUE,
    UNKNOWNS,
    VALUE,
    VALUE_VALUE,
    WELL,
    WELLS,
    Release,
    X,
    Y,
)
from kalmon.monitors.plume.transport import concentration

_NUDGE = 1e-6
HELD = 1e30
"""The precision that pins an unknown."""
# Of `Fit.nodes`, after a bin's own first six fields: the residual, then its slope in each unknown.
_RESIDUAL, _SLOPE = VALUE + 1, VALUE + 2
# Of `Fit.wells`: readings, mean residual, the weight of that mean, then its mean slopes.
READINGS, OFFSET, WEIGHT, MEAN_SLOPE = range(4)
# Of `Fit.vectors`.
_GRADIENT, _STEP, _TRIAL = range(3)
# Of `Fit.matrices`.
PRECISION, ROOT, _DAMPED = range(3)


class Fit(NamedTuple):
    """Scratch space. Nothing in it outlives a reading."""

    nodes: Array
    wells: Array
    vectors: Array
    matrices: Array


def new_fit() -> Fit:
    return Fit(
        np.zeros((2 * BINS + 1, _SLOPE + UNKNOWNS)),
        np.zeros((WELLS, MEAN_SLOPE + UNKNOWNS)),
        np.zeros((3, UNKNOWNS)),
        np.zeros((3, UNKNOWNS, UNKNOWNS)),
    )


@primitive
def unpack(release: Release, fit: Fit) -> None:
    """Turn each bin into two weighted readings with its moments. A count of zero ends them."""
    bins, nodes, node = release.bins, fit.nodes, 0
    for well in range(WELLS):
        fit.wells[well, READINGS] = 0.0
    for i in range(int(release.used_bins)):
        count = bins[i, COUNT]
        fit.wells[int(bins[i, WELL]), READINGS] += count
        half = math.sqrt(bins[i, TIME_TIME] / count)
        sides = 2 if half > 0.0 else 1
        for side in range(sides):
            for field in range(VALUE + 1):
                nodes[node, field] = bins[i, field]
            if sides == 2:
                nodes[node, COUNT] = 0.5 * count
                nodes[node, TIME] += (2 * side - 1) * half
                nodes[node, VALUE] += (2 * side - 1) * bins[i, TIME_VALUE] / (count * half)
            node += 1
    nodes[node, COUNT] = 0.0


@primitive
def bias_variance(release: Release) -> float:
    """The squared scale of a bias's prior. It follows the sensor's noise, not the model's error."""
    return float(4.0 * release.noise * (1.0 - release.streak) + (0.005 * release.scale) ** 2)


@primitive
def restraint(release: Release, z: Array) -> tuple[float, float]:
    """The cost and the precision of a further prior that holds decay near zero.

    Residuals in streaks mean that the curve has the wrong shape, which a false decay would mend
    at the expense of the dispersion. The tails are heavy, so a clear decay still gets through.
    """
    strength = 3.0 * release.streak**2
    usual = (1.0 - release.streak) ** 3
    square = z[DAMKOHLER] ** 2
    return strength * math.log1p(square / usual), 2.0 * strength / (usual + square)


@primitive
def cost(release: Release, fit: Fit, z: Array) -> float:
    """The negative log posterior, but for a constant. Leaves the residuals in `fit`."""
    plume, nodes, wells = plume_at(release, z), fit.nodes, fit.wells
    for well in range(int(release.wells)):
        wells[well, OFFSET] = 0.0
    used = 0
    while nodes[used, COUNT] > 0.0:
        modelled = concentration(plume, nodes[used, X], nodes[used, Y], nodes[used, TIME])
        nodes[used, _RESIDUAL] = nodes[used, VALUE] - modelled
        wells[int(nodes[used, WELL]), OFFSET] += nodes[used, COUNT] * nodes[used, _RESIDUAL]
        used += 1
    total = squares = 0.0
    for well in range(int(release.wells)):
        wells[well, WEIGHT] = 0.0
        if wells[well, READINGS] > 0.0:
            wells[well, OFFSET] /= wells[well, READINGS]
            error = release.effective_noise / wells[well, READINGS]
            usual = 3.0 * (bias_variance(release) + error)
            total += 2.0 * math.log1p(wells[well, OFFSET] ** 2 / usual)
            wells[well, WEIGHT] = min(4.0 / (usual + wells[well, OFFSET] ** 2), 0.99 / error)
    for i in range(used):
        squares += nodes[i, COUNT] * (nodes[i, _RESIDUAL] - wells[int(nodes[i, WELL]), OFFSET]) ** 2
    total += 0.5 * squares / release.effective_noise + restraint(release, z)[0]
    for i in range(UNKNOWNS):
        total += 0.5 * z[i] * z[i]
    return total if math.isfinite(total) else math.inf


@primitive
def linearise(release: Release, fit: Fit, z: Array) -> None:
    """The gradient and the precision at z, where `cost` must have been taken last."""
    nodes, wells = fit.nodes, fit.wells
    precision, gradient = fit.matrices[PRECISION], fit.vectors[_GRADIENT]
    for k in range(UNKNOWNS):
        gradient[k] = -z[k]
        for j in range(UNKNOWNS):
            precision[k, j] = 1.0 if j == k else 0.0
        for well in range(int(release.wells)):
            wells[well, MEAN_SLOPE + k] = 0.0
        kept = z[k]
        z[k] += _NUDGE
        plume = plume_at(release, z)
        z[k] = kept
        i = 0
        while nodes[i, COUNT] > 0.0:
            slope = 0.0
            if release.spread[k] > 0.0:
                moved = concentration(plume, nodes[i, X], nodes[i, Y], nodes[i, TIME])
                slope = (moved - (nodes[i, VALUE] - nodes[i, _RESIDUAL])) / _NUDGE
                well = int(nodes[i, WELL])
                wells[well, MEAN_SLOPE + k] += slope * nodes[i, COUNT] / wells[well, READINGS]
            nodes[i, _SLOPE + k] = slope
            i += 1
    weight = restraint(release, z)[1]
    gradient[DAMKOHLER] -= weight * z[DAMKOHLER]
    precision[DAMKOHLER, DAMKOHLER] += weight
    i = 0
    while nodes[i, COUNT] > 0.0:
        well, weight = int(nodes[i, WELL]), nodes[i, COUNT] / release.effective_noise
        for k in range(UNKNOWNS):
            nodes[i, _SLOPE + k] -= wells[well, MEAN_SLOPE + k]
            pull = weight * nodes[i, _SLOPE + k]
            gradient[k] += pull * (nodes[i, _RESIDUAL] - wells[well, OFFSET])
            for j in range(k + 1):
                precision[k, j] += pull * nodes[i, _SLOPE + j]
        i += 1
    for well in range(int(release.wells)):
        for k in range(UNKNOWNS):
            pull = wells[well, WEIGHT] * wells[well, MEAN_SLOPE + k]
            gradient[k] += pull * wells[well, OFFSET]
            for j in range(k + 1):
                precision[k, j] += pull * wells[well, MEAN_SLOPE + j]


@primitive
def factor_precision(fit: Fit, damping: float, hold: float) -> bool:
    """The root of the precision, with `damping` on every unknown and `hold` on the velocity."""
    damped = fit.matrices[_DAMPED]
    for k in range(UNKNOWNS):
        for j in range(k + 1):
            damped[k, j] = fit.matrices[PRECISION, k, j]
        damped[k, k] = damped[k, k] * (1.0 + 1e-13) + damping
    damped[LOG_VELOCITY, LOG_VELOCITY] += hold
    return cholesky(damped, fit.matrices[ROOT])


@primitive
def descend(release: Release, fit: Fit, z: Array, hold: float) -> float:
    """Move z downhill by Levenberg-Marquardt steps and give its cost. Leaves `fit` linearised.

    `hold` is 0, or HELD to leave the velocity as it is.
    """
    steps = 6 if hold else 20
    step, trial = fit.vectors[_STEP], fit.vectors[_TRIAL]
    lowest, damping = cost(release, fit, z), 0.0
    while True:
        linearise(release, fit, z)
        if steps == 0:
            return lowest
        steps -= 1
        for _ in range(12):
            if not factor_precision(fit, damping, hold):
                return math.inf
            promised = longest = 0.0
            for k in range(UNKNOWNS):
                step[k] = fit.vectors[_GRADIENT, k]
            solve(fit.matrices[ROOT], step)
            for k in range(UNKNOWNS):
                promised += 0.5 * step[k] * fit.vectors[_GRADIENT, k]
                longest = max(longest, abs(step[k]))
            if promised < 0.02:
                steps = -1
                break
            for k in range(UNKNOWNS):
                trial[k] = z[k] + step[k] / max(longest, 1.0)
            reached = cost(release, fit, trial)
            if reached < lowest:
                for k in range(UNKNOWNS):
                    z[k] = trial[k]
                lowest, damping = reached, 0.2 * damping
                break
            length = 0.0
            for k in range(UNKNOWNS):
                length += step[k] * step[k]
            # The curvature along the failed step is the damping that about halves it.
            damping = 3.0 * damping + 2.0 * promised / length
        else:
            steps = -1
        if steps < 0:
            return cost(release, fit, z)


@primitive
def learn_noise(release: Release, fit: Fit) -> None:
    """Both noise variances, from the residuals of a linearised fit.

    Real residuals are larger where the curve is informative, and run in streaks. The effective
    variance weights them by leverage and allows for their serial correlation.
    """
    nodes, bins, direction = fit.nodes, release.bins, fit.vectors[_STEP]
    factor_precision(fit, 0.0, 0.0)
    squares = count = fitted = weighted = lagged = leverage_squares = previous = 0.0
    for i in range(int(release.used_bins)):
        squares += scatter(bins[i, TIME_TIME], bins[i, TIME_VALUE], bins[i, VALUE_VALUE])
        count += bins[i, COUNT]
    i = 0
    while nodes[i, COUNT] > 0.0:
        well = int(nodes[i, WELL])
        residual = math.sqrt(nodes[i, COUNT]) * (nodes[i, _RESIDUAL] - fit.wells[well, OFFSET])
        squares += residual**2
        for k in range(UNKNOWNS):
            direction[k] = nodes[i, _SLOPE + k]
        solve_lower(fit.matrices[ROOT], direction)
        leverage = 0.0
        for k in range(UNKNOWNS):
            leverage += direction[k] ** 2 * nodes[i, COUNT] / release.effective_noise
        residual *= math.sqrt(leverage / max(1.0 - leverage, 0.1))
        fitted += leverage
        leverage_squares += leverage**2
        weighted += residual**2
        if i > 0 and nodes[i - 1, WELL] == well:
            lagged += residual * previous
        previous = residual
        i += 1
    freedom = count - fitted
    for well in range(int(release.wells)):
        if fit.wells[well, READINGS] > 0.0:
            # A well with one reading still says how large bias and noise are together.
            squares += fit.wells[well, OFFSET] ** 2 / 5.0 if count < 2 * release.wells else 0.0
            freedom -= 0.0 if count < 2 * release.wells else 1.0
    freedom = max(freedom, 0.0)
    # A handful of readings can be fitted exactly, which says nothing of the noise.
    doubt = release.scale**2 * (0.25 * 0.3**freedom + 1e-8)
    release.noise = (squares + doubt) / max(freedom - 2.0, 1.0)
    release.effective_noise, release.streak = release.noise, 0.0
    if weighted > 0.0 and fitted > 0.5:
        informative = fitted**2 / leverage_squares
        chance = 0.5 / math.sqrt(informative)
        release.streak = streak = min(max((lagged / weighted - chance) / (1.0 - chance), 0.0), 0.92)
        inflated = max(weighted / fitted, release.noise) * (1.0 + streak) / (1.0 - streak)
        release.effective_noise = inflated * (1.0 + 2.0 / informative)
