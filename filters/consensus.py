"""The consensus information filter, for sensors with no centre (Khodabandeh et al., chapter 14)."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters.algebra import Array
from kalmon.filters.distributed.linear import Network, estimate, informed
from kalmon.filters.models import LinearMotion, LinearSensor
from kalmon.filters.results import Estimate

__all__ = ["Consensus", "ConsensusFilter", "consensus_weights"]

Protocol = Literal["max-degree", "uniform", "metropolis", "pairwise"]


def consensus_weights(links: ArrayLike, protocol: Protocol = "metropolis") -> Array:
    """The weights (s, s) of one exchange over two-way `links` (s, s): protocols 1 to 4 of Table 1.

    "max-degree" can oscillate for ever, as on a ring with an even number of nodes. "pairwise"
    allows each node one neighbour at a time.
    """
    linked = checks.shaped("links", links, None, None) != 0
    if not np.array_equal(linked, linked.T):
        raise ValueError("links must be square and symmetric: every link goes both ways")
    np.fill_diagonal(linked, False)
    degrees = linked.sum(axis=1)
    divisors = {
        "max-degree": max(degrees.max(), 1),
        "uniform": len(linked),
        "metropolis": 1 + np.maximum.outer(degrees, degrees),
        "pairwise": 2,
    }
    if protocol not in divisors:
        raise ValueError(f"protocol is {protocol!r}, but must be one of {', '.join(divisors)}")
    if protocol == "pairwise" and degrees.max() > 1:
        raise ValueError(
            f"links gives node {degrees.argmax()} several neighbours: use 'metropolis'"
        )
    weights = linked / divisors[protocol]
    return np.asarray(weights + np.diag(1 - weights.sum(axis=1)))


class Consensus(NamedTuple):
    """Each node's estimate (s,), with its true error covariance (eq. 44).

    `assumed` (s, n, n) is a node's inverse information. It sets the gain, and is overconfident
    until the exchanges have converged.
    """

    nodes: Estimate
    assumed: Array


class ConsensusFilter(Network):
    """Nodes that average their measurement information with their neighbours at each step.

    `links` is one network (s, s), or several (sessions, s, s) that the exchanges go through in
    turn. With no exchange a node counts its own reading s times; with many, it equals the central
    filter. `mixing` (s, s) is the share of each node's information that reaches each other.
    """

    def __init__(
        self,
        motion: LinearMotion,
        sensors: Sequence[LinearSensor],
        mean: ArrayLike,
        covariance: ArrayLike,
        *,
        links: ArrayLike,
        exchanges: int,
        protocol: Protocol = "metropolis",
    ) -> None:
        from scipy.sparse.csgraph import connected_components

        super().__init__(motion, sensors, mean, covariance)
        count = len(self.sensors)
        sessions = checks.shaped("links", links, None, count, count)
        weights = [consensus_weights(session, protocol) for session in sessions]
        if connected_components(sessions.any(axis=0))[0] > 1:
            raise ValueError("links leaves some nodes out of reach: filter each part by itself")
        self.mixing = np.eye(count)
        for exchange in range(checks.whole("exchanges", exchanges, 0, 100_000)):
            self.mixing = weights[exchange % len(weights)] @ self.mixing

    def start(self) -> Consensus:
        """Every node at the prior."""
        covariances = np.tile(self.covariance, (len(self.sensors), 1, 1))
        means = np.tile(self.mean, (len(self.sensors), 1))
        return Consensus(estimate(means, covariances), covariances)

    def update(
        self, state: Consensus, measurements: Sequence[ArrayLike], elapsed: float | None = None
    ) -> Consensus:
        """Predict by `elapsed`, exchange each node's measurement, and update. NaN is missing."""
        transition, noise = self._step(elapsed)
        matrices, vectors = self._contributions(measurements)
        means = checks.shaped("state", state.nodes.mean, *vectors.shape) @ transition.T
        assumed, errors = (
            transition @ [state.assumed, state.nodes.covariance] @ transition.T + noise
        )
        shares = len(means) * self.mixing
        heard, scatter = np.tensordot([shares, shares**2], matrices, 1)
        kept = informed(assumed, heard)
        assumed = kept @ assumed
        assumed = assumed / 2 + assumed.mT / 2
        means += (assumed @ ((shares @ vectors)[..., None] - heard @ means[..., None]))[..., 0]
        errors = kept @ errors @ kept.mT + assumed @ scatter @ assumed
        return Consensus(estimate(means, errors), assumed)
