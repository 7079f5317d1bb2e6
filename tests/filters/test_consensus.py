import numpy as np
import pytest

from kalmon.filters.consensus import ConsensusFilter, consensus_weights
from kalmon.filters.models import LinearSensor, random_walk
from tests.filters.distributed import reference

LINE = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
PAIRS = [[[0, 1, 0], [1, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]]]


def ring(nodes):
    return np.roll(np.eye(nodes), 1, axis=1) + np.roll(np.eye(nodes), -1, axis=1)


def network(**settings):
    return ConsensusFilter(reference.MOTION, reference.SENSORS, *reference.PRIOR, **settings)


@pytest.mark.parametrize("protocol", ["max-degree", "uniform", "metropolis", "pairwise"])
def test_every_node_equals_the_central_filter_after_many_exchanges(protocol):
    links = PAIRS if protocol == "pairwise" else LINE
    consensus = network(links=links, exchanges=100, protocol=protocol)
    state = consensus.start()
    for elapsed, readings in zip(reference.SPANS, reference.READINGS, strict=True):
        state = consensus.update(state, readings, elapsed)
    mean, covariance = reference.central(reference.SPANS, reference.READINGS)
    reference.assert_same(state.nodes, ([mean] * 3, [covariance] * 3))


def test_weights_are_those_of_the_table():
    links = np.zeros((5, 5))
    links[[0, 0, 0, 3], [1, 2, 3, 4]] = 1
    for protocol, expected in {"max-degree": 3, "uniform": 5, "metropolis": (4, 3)}.items():
        weights = consensus_weights(links + links.T, protocol)
        np.testing.assert_allclose(1 / weights[[0, 3], [1, 4]], expected)


@pytest.mark.parametrize(("exchanges", "ratio"), [(4, 2.193), (6, 1.805), (12, 1.298), (100, 1)])
def test_variance_ratio_on_a_ring_of_thirteen(exchanges, ratio):
    sensors = [LinearSensor(1, 1)] * 13
    consensus = ConsensusFilter(
        random_walk(0), sensors, 0, 1e9, links=ring(13), exchanges=exchanges
    )
    state = consensus.start()
    for epoch in (1, 2, 3):
        state = consensus.update(state, np.zeros(13))
        np.testing.assert_allclose(13 * epoch * state.nodes.covariance, ratio, atol=5e-4)


def test_the_error_covariance_is_honest_where_the_assumed_one_is_not():
    consensus = network(links=LINE, exchanges=1)
    state, scores = consensus.start(), []
    for truth, readings in reference.simulate(np.ones(1000), np.random.default_rng(0), 0.1):
        state = consensus.update(state, readings)
        errors = state.nodes.mean - truth
        information = np.linalg.inv([state.nodes.covariance, state.assumed])
        scores.append(np.einsum("si,ksij,sj->ks", errors, information, errors))
    true, assumed = np.mean(scores, axis=0)
    np.testing.assert_allclose(true, 2, atol=0.2)
    assert assumed.max() > 2.4


def test_the_default_protocol_settles_where_the_first_oscillates():
    assert np.linalg.eigvalsh(consensus_weights(ring(12), "max-degree"))[0] == pytest.approx(-1)
    np.testing.assert_allclose(np.linalg.matrix_power(consensus_weights(ring(12)), 500), 1 / 12)


@pytest.mark.parametrize(
    ("message", "settings"),
    [
        ("symmetric", {"links": np.triu(LINE)}),
        ("out of reach", {"links": PAIRS[0]}),
        ("links has shape", {"links": ring(4)}),
        ("node 1", {"protocol": "pairwise"}),
        ("protocol", {"protocol": "gossip"}),
        ("exchanges", {"exchanges": -1}),
    ],
)
def test_bad_networks_are_refused(message, settings):
    with pytest.raises(ValueError, match=message):
        network(**{"links": LINE, "exchanges": 1} | settings)
