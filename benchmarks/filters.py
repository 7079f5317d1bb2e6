"""CPU time of a filter step beside simdkalman, FilterPy and Stone Soup, on four states.

    python -m benchmarks.filters

Contenders take turns, each ratio is the median over rounds, and compiling is left out. Fails if
estimates disagree or a target is missed. A peer that is not installed is left out, and named.
"""

import math
import statistics
import sys
import time
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec

import numba
import numpy as np

from kalmon.filters import (
    GaussianFilter,
    LinearSensor,
    Motion,
    Sensor,
    constant_velocity,
)

LINEAR = constant_velocity(1e-4, axes=2)
TRANSITION, PROCESS_NOISE = (table[0] for table in LINEAR.matrices(np.ones(1)))
POSITION = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0]])
START, SPREAD = np.array([500.0, 1, 300, 0.5]), np.eye(4)
RADAR_NOISE = np.diag([1e-6, 1.0])
# The peers are slow, so they run this many readings, on which the estimates are compared.
PEER_STEPS = 300


def move(x, elapsed):
    return x[0] + elapsed * x[1], x[1], x[2] + elapsed * x[3], x[3]


def radar(x):
    return math.atan2(x[2], x[0]), math.sqrt(x[0] * x[0] + x[2] * x[2])


COMPILED = numba.njit(move), numba.njit(radar)


def simulate(entities, steps, random):
    noise = random.multivariate_normal(np.zeros(4), PROCESS_NOISE, (steps, entities))
    states = [np.tile(START, (entities, 1))]
    for jolt in noise:
        states.append(states[-1] @ TRANSITION.T + jolt)
    return np.stack(states[1:], axis=1)


def with_simdkalman(readings):
    import simdkalman

    peer = simdkalman.KalmanFilter(TRANSITION, PROCESS_NOISE, POSITION, np.eye(2))
    result = peer.compute(
        readings,
        0,
        initial_value=TRANSITION @ START,
        initial_covariance=TRANSITION @ SPREAD @ TRANSITION.T + PROCESS_NOISE,
        smoothed=False,
        filtered=True,
        observations=False,
    )
    return result.filtered.states.mean


def with_filterpy(rule, readings):
    from filterpy import kalman

    functions = {"fx": lambda x, dt: np.array(move(x, dt)), "hx": lambda x: np.array(radar(x))}
    if rule == "unscented":
        points = kalman.MerweScaledSigmaPoints(4, alpha=1, beta=2, kappa=0)
        peer = kalman.UnscentedKalmanFilter(4, 2, 1.0, points=points, **functions)
        peer.x = START.copy()
    else:
        peer = kalman.CubatureKalmanFilter(4, 2, 1.0, **functions)
        peer.x, readings = START[:, None].copy(), readings[..., None]
    peer.P, peer.Q, peer.R = SPREAD.copy(), PROCESS_NOISE, RADAR_NOISE
    means = []
    for reading in readings:
        peer.predict()
        peer.update(reading)
        means.append(peer.x.flatten())
    return np.array(means)


def with_stone_soup(rule, readings):
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
    from stonesoup.models.transition import linear
    from stonesoup.predictor import kalman as predictors
    from stonesoup.types.angle import Bearing
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater import kalman as updaters

    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(1e-4)] * 2)
    sensor = CartesianToBearingRange(ndim_state=4, mapping=(0, 2), noise_covar=RADAR_NOISE)
    options = {"alpha": 1, "beta": 2, "kappa": 0} if rule == "unscented" else {}
    predictor = getattr(predictors, f"{rule.title()}KalmanPredictor")(motion, **options)
    updater = getattr(updaters, f"{rule.title()}KalmanUpdater")(sensor, **options)
    now = datetime(2025, 1, 1, tzinfo=UTC)
    state, means = GaussianState(START, SPREAD, timestamp=now), []
    for bearing, distance in readings:
        now += timedelta(seconds=1)
        detection = Detection([Bearing(bearing), distance], timestamp=now, measurement_model=sensor)
        state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=now), detection))
        means.append(np.ravel(state.mean).astype(float))
    return np.array(means)


def step_by_step(filter, readings):
    state, means = filter.start(), []
    for reading in readings:
        state = filter.update(state, reading, elapsed=1.0).state
        means.append(state.mean)
    return np.array(means)


def race(case, ours, peers, rounds, tolerance):
    """Rows for each of our ways against each peer. `ours` maps a name to (run, targets by peer)."""
    for module, _ in peers.values():
        if not find_spec(module):
            print(f"{module} is not installed, so {case} runs without it", file=sys.stderr)
    rivals = {name: run for name, (module, run) in peers.items() if find_spec(module)}
    runs = {name: run for name, (run, _) in ours.items()} | rivals
    means = {name: run() for name, run in runs.items()}
    times = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            began = time.process_time()
            run()
            times[name].append((time.process_time() - began) * 1e6 / (means[name].size / 4))
    for name, (_, targets) in ours.items():
        for peer in rivals:
            ratios = np.divide(times[peer], times[name])
            gap = float(abs(means[name][: len(means[peer])] - means[peer]).max())
            yield {
                "case": f"{case}, {name}",
                "peer": peer,
                "microseconds": statistics.median(times[name]),
                "peer_microseconds": statistics.median(times[peer]),
                "ratio": float(np.median(ratios)),
                "lowest": float(ratios.min()),
                "highest": float(ratios.max()),
                "target": targets.get(peer),
                "gap": gap,
                "agrees": gap <= tolerance[peer],
            }


def linear_rows(rounds, entities, random):
    readings = random.normal(simulate(entities, 50, random) @ POSITION.T)
    gappy = np.where(random.random((entities, 50, 1)) < 0.1, np.nan, readings)
    plain = GaussianFilter(LINEAR, LinearSensor(POSITION, 1), START, SPREAD)
    # Each entity's own times, which simdkalman cannot take, rule out the vector path.
    own_times = np.ones((entities, 50))
    for case, given in (("all readings", readings), ("10% missing", gappy)):
        ours = {case: (lambda given=given: plain.run(given).mean, {"simdkalman": 3})}
        if given is readings:
            ours["own times"] = (lambda: plain.run(readings, own_times).mean, {})
        peers = {"simdkalman": ("simdkalman", lambda given=given: with_simdkalman(given))}
        yield from race(f"linear, {entities:,} entities", ours, peers, rounds, {"simdkalman": 1e-9})


def point_rows(rule, rounds, steps, random):
    exact = [radar(state) for state in simulate(1, steps, random)[0]]
    readings = random.normal(exact, np.diagonal(RADAR_NOISE) ** 0.5)
    few = readings[:PEER_STEPS]
    fast, slow = (
        GaussianFilter(Motion(f, PROCESS_NOISE), Sensor(h, RADAR_NOISE), START, SPREAD, rule=rule)
        for f, h in (COMPILED, (move, radar))
    )
    ours = {
        "compiled model": (lambda: fast.run(readings).mean, {"FilterPy": 50}),
        "Python model": (lambda: slow.run(few).mean, {}),
        "compiled, a call a reading": (lambda: step_by_step(fast, few), {}),
    }
    peers = {
        "FilterPy": ("filterpy", lambda: with_filterpy(rule, few)),
        "Stone Soup": ("stonesoup", lambda: with_stone_soup(rule, few)),
    }
    # FilterPy's cubature filter does not draw its points again after adding Q, so it is a bit off.
    tolerance = {"FilterPy": 0.01 if rule == "cubature" else 1e-9, "Stone Soup": 1e-5}
    yield from race(rule, ours, peers, rounds, tolerance)


def measure(rounds=5, entities=10_000, steps=20_000):
    """One dict for each case and peer. Times are CPU microseconds for each reading."""
    random = np.random.default_rng(0)
    rows = list(linear_rows(rounds, entities, random))
    for rule in ("unscented", "cubature"):
        rows += point_rows(rule, rounds, steps, random)
    return rows


def main():
    rows = measure()
    for row in rows:
        print(
            "{case:44} {microseconds:7.2f} µs  {peer:10} {peer_microseconds:7.2f} µs  "
            "{ratio:6.1f}× ({lowest:.1f} to {highest:.1f})  gap {gap:.0e}".format(**row)
        )
    failed = [row for row in rows if not row["agrees"] or row["ratio"] < (row["target"] or 0)]
    for row in failed:
        print("{case} against {peer}: estimates disagree, or the target is missed".format(**row))
    return 1 if failed or not rows else 0


if __name__ == "__main__":
    sys.exit(main())
