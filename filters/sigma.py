"""Sigma-point steps as primitives: draw the points, evaluate your model on them, combine.

With n states, m channels and a rule of p points:

    draw(mean, covariance, rule, root, points)              # root (n, n), points (p, n)
    ... images[i] = f(points[i])                            # (p, n); may overwrite the points
    combine(images, rule, process_noise, mean, covariance, work)
    draw(mean, covariance, rule, root, points)
    ... images[i] = h(points[i])                            # (p, m)
    update_from_points(mean, covariance, root, rule, images, z, noise, gate, innovation, work)

An update fits a line through the images and hands it to the linear update, which is the usual
sigma-point update with the precision of Joseph's form.
"""

from kalmon.filters.algebra import (
    REPAIRED,
    SOUND,
    Array,
    cholesky,
    factor,
    solve_upper,
    update,
)
from kalmon.filters.jit import primitive
from kalmon.filters.points import PointRule
from kalmon.filters.views import matrix


@primitive
def spread(mean: Array, root: Array, rule: PointRule, points: Array) -> None:
    """points (p, n) ← the rule's points about a mean, for any square root of the covariance."""
    for p in range(len(points)):
        for i in range(len(mean)):
            points[p, i] = mean[i]
        for j in range(len(mean)):
            step = rule.points[p, j]
            if step != 0.0:
                for i in range(len(mean)):
                    points[p, i] += root[i, j] * step


@primitive
def draw(mean: Array, covariance: Array, rule: PointRule, root: Array, points: Array) -> int:
    """Fill `root` and `points`, mending the covariance if need be: SOUND, REPAIRED or DIVERGED."""
    health = factor(covariance, root)
    spread(mean, root, rule, points)
    return health


@primitive
def centre(images: Array, rule: PointRule, mean: Array) -> None:
    """mean (m,) ← the weighted mean of the images (p, m), which become deviations from it."""
    for i in range(len(mean)):
        # Summing offsets from one image keeps large weights of both signs from cancelling.
        first, total = images[0, i], 0.0
        for p in range(len(images)):
            total += rule.mean_weights[p] * (images[p, i] - first)
        mean[i] = first + total
        for p in range(len(images)):
            images[p, i] -= mean[i]


@primitive
def scatter(
    deviations: Array, rule: PointRule, noise: Array, covariance: Array, work: Array
) -> int:
    """covariance (m, m) ← noise + the weighted scatter of deviations (p, m). SOUND or REPAIRED.

    Where negative weights leave it indefinite, they are dropped, which can only widen it.
    """
    m = len(covariance)
    for attempt in range(2):
        negative = False
        for i in range(m):
            for j in range(m):
                covariance[i, j] = noise[i, j]
        for p in range(len(deviations)):
            weight = rule.covariance_weights[p]
            if weight < 0.0:
                if attempt:
                    continue
                negative = True
            for i in range(m):
                weighted = weight * deviations[p, i]
                for j in range(m):
                    covariance[i, j] += weighted * deviations[p, j]
        for i in range(m):
            for j in range(i):
                covariance[j, i] = covariance[i, j]
        if attempt == 0 and (not negative or cholesky(covariance, work[0])):
            return SOUND
    return REPAIRED


@primitive
def combine(
    images: Array, rule: PointRule, noise: Array, mean: Array, covariance: Array, work: Array
) -> int:
    """The mean, and the covariance plus `noise`, of images (p, n), which are overwritten.

    Gives SOUND or REPAIRED.
    """
    centre(images, rule, mean)
    return scatter(images, rule, noise, covariance, work)


@primitive
def regress(images: Array, rule: PointRule, mean: Array, slopes: Array) -> None:
    """Fit images (p, m) as mean (m,) + slopes (m, n) · unit point, leaving the residuals there."""
    centre(images, rule, mean)
    n = rule.points.shape[1]
    for i in range(len(mean)):
        for j in range(n):
            total = 0.0
            for p in range(len(images)):
                total += rule.covariance_weights[p] * rule.points[p, j] * images[p, i]
            slopes[i, j] = total
        for p in range(len(images)):
            total = images[p, i]
            for j in range(n):
                total -= slopes[i, j] * rule.points[p, j]
            images[p, i] = total


@primitive
def linearise(
    images: Array,
    root: Array,
    rule: PointRule,
    noise: Array,
    mean: Array,
    sensitivity: Array,
    total_noise: Array,
    work: Array,
) -> int:
    """The linear model with the moments of images (p, m), which are overwritten.

    Fills their mean (m,), H (m, n), and `total_noise` (m, m): R plus what the line leaves
    unexplained. These go to any linear update, with z - mean. Gives SOUND or REPAIRED.
    """
    regress(images, rule, mean, sensitivity)
    for i in range(len(mean)):
        solve_upper(root, sensitivity[i])
    return scatter(images, rule, noise, total_noise, work)


@primitive
def update_from_points(
    mean: Array,
    covariance: Array,
    root: Array,
    rule: PointRule,
    images: Array,
    measurement: Array,
    noise: Array,
    gate: float,
    innovation: Array,
    work: Array,
) -> tuple[int, float, float]:
    """`linearise`, then `algebra.update`. Fills `innovation`; NaN marks a missing channel."""
    n, m = len(mean), len(measurement)
    sensitivity, total_noise = matrix(work[5], 0, m, n), matrix(work[6], 0, m, m)
    linearise(images, root, rule, noise, innovation, sensitivity, total_noise, work)
    for i in range(m):
        innovation[i] = measurement[i] - innovation[i]
    return update(mean, covariance, sensitivity, innovation, total_noise, gate, work)
