"""Chapter 4: the simulated one-link arm, whose four parameters are learnt from wrong guesses.

It swings for 11 s, holds still for 4.5 s and swings again. Parameters, guesses and noises are the
chapter's. The controller, the path, the thresholds and the step of 1 ms are ours.
"""

import math

import numpy as np

from kalmon.filters.adaptive import AdaptiveFilter
from kalmon.filters.jit import kernel
from kalmon.filters.models import Motion, Sensor

NAMES = ["inverse inertia", "viscous friction", "Coulomb friction", "mass times length"]
TRUE = np.array([1 / 0.0559, 0.05, 0.27, 0.11])
GUESS = TRUE * [1.5, 3, 8, 0.25]
PERIOD_S, HOLD_S, END_S = 0.001, (11.0, 15.5), 22.5
# Between the sensitivities at rest and in motion. Gravity shows even at rest, and never freezes.
THRESHOLDS = [0.004, 0.1, 0.15, 0]
# The states are angle and speed; the sensors read angle and angular acceleration.
STATE_DRIFT, SENSOR_NOISE = np.array([1e-11, 5e-5]) / 0.0002, np.array([5e-7, 5])


@kernel
def acceleration(state, inputs):
    """The inputs are the torque, then the parameters."""
    friction = inputs[2] * state[1] + inputs[3] * math.atan(10 * state[1])
    return inputs[1] * (inputs[0] - friction - inputs[4] * 9.81 / 2 * math.sin(state[0]))


@kernel
def move(state, elapsed, inputs):
    return state[0] + elapsed * state[1], state[1] + elapsed * acceleration(state, inputs)


@kernel
def sense(state, inputs):
    return state[0], acceleration(state, inputs)


def simulate(random):
    """Torques and readings under a cascade of proportional controllers."""
    time = np.arange(0, END_S, PERIOD_S)
    moving = time - np.clip(time - HOLD_S[0], 0, HOLD_S[1] - HOLD_S[0])
    targets = -np.pi / 2 * np.cos(np.pi * moving)
    kicks = random.normal(0, np.sqrt(STATE_DRIFT * PERIOD_S), (len(time), 2))
    readings = random.normal(0, np.sqrt(SENSOR_NOISE), (len(time), 2))
    state, inputs, torques = np.array([targets[0], 0]), np.append(0, TRUE), np.empty(len(time))
    for k, target in enumerate(targets):
        inputs[0] = torques[k] = 0.5 * (20 * (target - state[0]) - state[1])
        state = kicks[k] + move(state, PERIOD_S, inputs)
        readings[k] += sense(state, inputs)
    return torques[:, None], readings


def main(seed=0):
    torques, readings = simulate(np.random.default_rng(seed))
    hold = slice(round((HOLD_S[0] + 0.5) / PERIOD_S), round(HOLD_S[1] / PERIOD_S))
    results = {}
    for name, threshold in {"always learning": 0, "frozen when still": THRESHOLDS}.items():
        arm = AdaptiveFilter(
            Motion(move, STATE_DRIFT, inputs=5),
            Sensor(sense, SENSOR_NOISE, inputs=5),
            [-np.pi / 2, 0],
            [0.01, 0.01],
            parameters=GUESS,
            parameter_sd=[3, 0.05, 0.3, 0.05],
            threshold=threshold,
        )
        track = arm.run(readings, PERIOD_S, inputs=torques)
        ratios = arm.learnt(track).mean / TRUE
        found, wander = ratios[-4000:].mean(axis=0), np.ptp(ratios[hold], axis=0)
        results[name] = found, wander
        print(name)
        for parameter, ratio, moved in zip(NAMES, found, wander, strict=True):
            print(f"  {parameter:18} {ratio:.2f} of the truth; moves {moved:.0%} in the hold")
    return results


if __name__ == "__main__":
    main()
