"""A state model that is learnt as it is used: x ← W₂ sigmoid(W₁ x), with the weights as states.

The joint state is [x (n); W₁ (hidden, n); W₂ (hidden, n), a row for each hidden node], so it has
`joint_size(n, hidden)` entries. The weights are a random walk. Start them at small random values,
since equal hidden nodes stay equal, and scale x to about one.
"""

import math

from kalmon.filters.algebra import Array
from kalmon.filters.jit import inline, primitive
from kalmon.filters.points import PointRule
from kalmon.filters.sigma import combine, draw


@inline
def joint_size(n: int, hidden: int) -> int:
    """The number of states and weights."""
    return n + 2 * n * hidden


@primitive
def network(joint: Array, n: int, image: Array) -> None:
    """image ← one step of a joint state. They are distinct arrays of the same size."""
    hidden = (len(joint) - n) // (2 * n)
    for i in range(len(joint)):
        image[i] = joint[i] if i >= n else 0.0
    for node in range(hidden):
        drive = 0.0
        for i in range(n):
            drive += joint[n + node * n + i] * joint[i]
        activation = 1.0 / (1.0 + math.exp(-drive))
        for i in range(n):
            image[i] += joint[n + (hidden + node) * n + i] * activation


@primitive
def predict_neural(
    mean: Array,
    covariance: Array,
    n: int,
    rule: PointRule,
    noise: Array,
    points: Array,
    images: Array,
    work: Array,
) -> int:
    """One prediction of the joint state (N,). `points` and `images` are (p, N) scratch.

    Follow it with any update. Gives SOUND, REPAIRED or DIVERGED.
    """
    health = draw(mean, covariance, rule, work[5], points)
    for p in range(len(points)):
        network(points[p], n, images[p])
    return max(health, combine(images, rule, noise, mean, covariance, work))
