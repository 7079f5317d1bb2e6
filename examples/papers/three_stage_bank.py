"""The three-stage bank paper's first simulation, x ← x a sin x and z = x a³, with a jumping a.

As printed, x is noise about zero and tells next to nothing of a. The driven run adds a known input.
Every filter has the state [x, a, sin x]; only the bank treats the last as a variable of its own.
"""

import math

import numba
import numpy as np

from kalmon.filters import GaussianFilter, Motion, Sensor, StrongTrackingFilter, ThreeStageBank

NORMAL, NOISE = -0.58, 2e-4


@numba.njit
def move(state, elapsed, inputs):
    x = state[0] * state[1] * math.sin(state[0]) + inputs[0]
    return x, state[1], math.sin(x)


@numba.njit
def read(state):
    return state[0] * state[1] ** 3


def errors(driven, runs):
    random, k = np.random.default_rng(0), np.arange(100)
    push = driven * (1 + 0.5 * np.sin(0.3 * k))
    jumps = NORMAL * (
        (k == 29) / 10 - ((k >= 59) & (k <= 89)) / 500 + ((k == 91) if driven else (k >= 91)) / 5
    )
    truth, x, a = np.empty((runs, 100, 2)), np.zeros(runs), np.full(runs, NORMAL)
    for step in k:
        x = x * a * np.sin(x) + push[step] + random.normal(0, 1e-3**0.5, runs)
        a = a + jumps[step] + random.normal(0, 0.01, runs)
        truth[:, step] = np.column_stack([x, a])
    readings = random.normal(truth[..., :1] * truth[..., 1:] ** 3, NOISE**0.5)
    motion = Motion(move, [1e-3, 1e-4, 0], inputs=1, period=1)
    rest, rigid = (Sensor(read, NOISE), [0, NORMAL, 0], 0.3), motion.with_noise([1e-3, 0, 0])
    filters = {
        "extended": GaussianFilter(motion, *rest),
        "strong tracking": StrongTrackingFilter(motion, *rest),
        "bank": ThreeStageBank(motion, *rest, parameters=1, hidden=1),
        "extended, a held constant": GaussianFilter(rigid, *rest),
        "strong tracking, a held constant": StrongTrackingFilter(rigid, *rest),
    }
    return {
        name: ((filter.run(readings, inputs=push).mean[..., :2] - truth) ** 2).mean(axis=(0, 1))
        for name, filter in filters.items()
    }


def main(runs=500):
    results = {"as printed": errors(False, runs), "driven": errors(True, runs)}
    for experiment, found in results.items():
        for name, (x, a) in found.items():
            print(f"{experiment:10} {name:32} mean squared error: x {x:.1e}, a {a:.1e}")
    return results


if __name__ == "__main__":
    main()
