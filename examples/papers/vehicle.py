"""Chapter 3: a simulated single-track car in a slalom, whose sensors report 30 ms late.

The road turns from asphalt (friction 1) to wet steel (0.3) after 8 s. The chapter gives neither its
car's parameters nor its data, so these are those of a typical compact car.
"""

import math

import numpy as np

from kalmon.filters.gaussian import GaussianFilter
from kalmon.filters.joint import BoundedParameters

MASS_KG, INERTIA_KG_M2, FRONT_M, REAR_M, SPEED_M_S = 1600.0, 2600.0, 1.1, 1.5, 10.3
PERIOD_S, DELAY_STEPS, STEPS = 0.01, 3, 1600
# The states are yaw rate and sideslip; the sensors read yaw rate and lateral acceleration.
STATE_DRIFT, SENSOR_SDS = np.array([1e-5, 1e-6]), np.array([0.003, 0.1])


def axle_forces(state, friction, steering):
    """The lateral forces in front and behind, by the magic formula (eq. 5)."""

    def force(slip, other_arm_m, stiffness):
        load = MASS_KG * 9.81 * other_arm_m / (FRONT_M + REAR_M)
        return friction * load * math.sin(1.3 * math.atan(stiffness * slip / friction))

    yaw_rate, sideslip = state
    front = force(steering - sideslip - FRONT_M * yaw_rate / SPEED_M_S, REAR_M, 8)
    return front * math.cos(steering), force(REAR_M * yaw_rate / SPEED_M_S - sideslip, FRONT_M, 10)


def move(state, elapsed, parameters, inputs):
    front, rear = axle_forces(state, parameters[0], inputs[0])
    turning = (FRONT_M * front - REAR_M * rear) / INERTIA_KG_M2
    slipping = (front + rear) / (MASS_KG * SPEED_M_S) - state[0]
    return state + elapsed * np.array([turning, slipping])


def sense(state, parameters, inputs):
    return np.array([state[0], sum(axle_forces(state, parameters[0], inputs[0])) / MASS_KG])


def main():
    random = np.random.default_rng(0)
    time = PERIOD_S * np.arange(STEPS)
    steering, friction = 0.16 * np.sin(np.pi * time)[:, None], np.where(time < 8, 1, 0.3)[:, None]
    truth, readings, state = np.empty((STEPS, 2)), np.empty((STEPS, 2)), np.zeros(2)
    for k in range(STEPS):
        kick = random.normal(0, np.sqrt(STATE_DRIFT * PERIOD_S))
        state = truth[k] = move(state, PERIOD_S, friction[k], steering[k]) + kick
        readings[k] = random.normal(sense(state, friction[k], steering[k]), SENSOR_SDS)

    bounded = BoundedParameters([0.1], [1.2])
    car = GaussianFilter(
        bounded.motion(move, STATE_DRIFT, drift=0.05, inputs=1),
        bounded.sensor(sense, SENSOR_SDS**2, inputs=1),
        [0, 0, *bounded.free([0.6])],
        [1e-4, 1e-4, 1],
        rule="unscented",
    )
    past, late, present, found = car.start(), [], [], []
    for k in range(STEPS - DELAY_STEPS):
        past = car.update(past, readings[k], elapsed=PERIOD_S, inputs=steering[k]).state
        since = steering[k + 1 : k + 1 + DELAY_STEPS]
        present.append(car.compensate(past, DELAY_STEPS * PERIOD_S, PERIOD_S, inputs=since).mean)
        late.append(past.mean)
        found.append(bounded.values(past)[0])
    results = {"asphalt": np.mean(found[400:800]), "wet steel": np.mean(found[1200:])}
    print(f"friction {results['asphalt']:.3f} for a true 1, {results['wet steel']:.3f} for 0.3")
    for name, means in {"delay ignored": late, "compensated": present}.items():
        errors = np.degrees(np.array(means)[:, :2] - truth[DELAY_STEPS:])
        yaw_rate, sideslip = results[name] = np.sqrt(np.mean(errors**2, axis=0))
        print(f"{name:14} RMSE of yaw rate {yaw_rate:.2f}°/s, of sideslip {sideslip:.3f}°")
    return results


if __name__ == "__main__":
    main()
