"""Chapter 14: 13 receivers that share their information with their neighbours alone.

The chapter gives neither its links nor its orbits. Here the receivers form a ring, and each reads
the same three drifting parameters, as the ionosphere's level and two gradients are.
"""

import numpy as np

from kalmon.filters.consensus import ConsensusFilter
from kalmon.filters.models import LinearSensor, random_walk

NODES = 13
RING = np.roll(np.eye(NODES), 1, axis=1) + np.roll(np.eye(NODES), -1, axis=1)
# A drift of 1 and 5 mm in the root of a second, and 65.6 cm of noise on each of four satellites.
MOTION = random_walk(np.array([0.001, 0.005, 0.005]) ** 2)
SENSOR = LinearSensor([[1, 0.1, 0], [1.2, -0.1, 0.1], [1.5, 0, -0.2], [2, 0.3, 0.3]], 0.656**2)


def sds(links, exchanges, epochs=240):
    """The first node's true and assumed sd of the level, at the first and the last epoch.

    Covariances do not depend on the readings, so none are simulated.
    """
    sensors = [SENSOR] * len(links)
    network = ConsensusFilter(MOTION, sensors, np.zeros(3), 1e6, links=links, exchanges=exchanges)
    state, history = network.start(), []
    for _ in range(epochs):
        state = network.update(state, np.zeros((len(links), 4)), 60)
        history.append([state.nodes.covariance[0, 0, 0], state.assumed[0, 0, 0]])
    return np.sqrt(history)[[0, -1]]


def main():
    central = sds(np.ones((NODES, NODES)), 1)[:, 0]
    cases = {"alone": sds([[0]], 0)} | {count: sds(RING, count) for count in (4, 6, 12, 100)}
    results = {}
    for name, found in cases.items():
        first, last = results[name] = found[:, 0] / central
        print(
            f"exchanges {name:>5}: sd is {first:.3f} of the central one at first (variance "
            f"{first**2:.3f}) and {last:.3f} after 4 hours, when the node assumes "
            f"{found[1, 1] / central[1]:.3f}"
        )
    return results


if __name__ == "__main__":
    main()
