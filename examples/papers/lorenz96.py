"""The Lorenz-96 ring, the test bed of both ensemble chapters."""

import numpy as np


def advance(states, elapsed, forcing=8.0, step=0.05):
    """Move states (..., n) on by fourth-order Runge-Kutta steps."""
    index = np.arange(states.shape[-1])
    ahead, behind, two_behind = np.roll(index, -1), index - 1, index - 2

    def rate(x):
        return (x[..., ahead] - x[..., two_behind]) * x[..., behind] - x + forcing

    for _ in range(round(elapsed / step)):
        first = rate(states)
        second = rate(states + step / 2 * first)
        third = rate(states + step / 2 * second)
        fourth = rate(states + step * third)
        states = states + step / 6 * (first + 2 * second + 2 * third + fourth)
    return states


def ring_distances(size):
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.minimum(apart, size - apart)
