"""Particle-swarm search in a box, for costs that have no useful gradient."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters.algebra import Array
from kalmon.filters.jit import primitive

# Clerc and Kennedy's constriction values, with which a swarm settles without a speed limit.
_INERTIA, _ATTRACTION = 0.7298, 1.4962


@primitive
def move_swarm(swarm: Array, best_costs: Array, costs: Array, box: Array, chance: Array) -> int:
    """Take the costs (k,) of k particles in d dimensions, move them, and name the leader.

    `swarm` (3, k, d) holds positions, velocities and each particle's best position. `best_costs`
    (k,) starts at inf, `box` is (2, d), and `chance` (2, k, d) is fresh uniform draws.
    """
    leader = 0
    for k in range(len(costs)):
        if costs[k] < best_costs[k]:
            best_costs[k] = costs[k]
            for i in range(box.shape[1]):
                swarm[2, k, i] = swarm[0, k, i]
        if best_costs[k] < best_costs[leader]:
            leader = k
    for k in range(len(costs)):
        for i in range(box.shape[1]):
            here = swarm[0, k, i]
            own = chance[0, k, i] * (swarm[2, k, i] - here)
            shared = chance[1, k, i] * (swarm[2, leader, i] - here)
            target = here + _INERTIA * swarm[1, k, i] + _ATTRACTION * (own + shared)
            swarm[0, k, i] = min(max(target, box[0, i]), box[1, i])
            swarm[1, k, i] = swarm[0, k, i] - here
    return leader


def particle_swarm(
    cost: Callable[[Array], float],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    particles: int = 12,
    iterations: int = 25,
    seed: int = 0,
) -> tuple[Array, float]:
    """The best position (d,) found between the bounds, and its cost. A NaN cost never wins."""
    box = np.array(np.broadcast_arrays(np.atleast_1d(lower), np.atleast_1d(upper)), dtype=float)
    if box.ndim != 2 or not np.isfinite(box).all() or (box[0] > box[1]).any():
        raise ValueError("lower and upper must be finite vectors with lower <= upper")
    if particles < 2 or iterations < 1:
        raise ValueError("particles must be at least 2 and iterations at least 1")
    random = np.random.default_rng(seed)
    shape = (particles, box.shape[1])
    # One particle in each slice of each axis, so that no part of a range goes unvisited.
    slices = random.random(shape).argsort(axis=0)
    positions = box[0] + (box[1] - box[0]) * (slices + random.random(shape)) / particles
    swarm = np.array([positions, np.zeros(shape), positions])
    best_costs = np.full(particles, np.inf)
    for _ in range(iterations):
        costs = np.array([cost(position.copy()) for position in swarm[0]], dtype=float)
        leader = move_swarm(swarm, best_costs, costs, box, random.random((2, *shape)))
    if best_costs[leader] == np.inf:
        raise ValueError("cost was never finite between lower and upper: widen or move them")
    return swarm[2, leader].copy(), float(best_costs[leader])
