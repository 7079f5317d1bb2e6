import numpy as np
import pytest
from filterpy.kalman import rts_smoother

from kalmon.filters.distributed import AccumulatedFilter
from kalmon.filters.models import constant_velocity
from tests.filters.distributed import reference
from tests.filters.distributed.reference import READINGS, SENSORS, SPANS, assert_same, central

FILTER = AccumulatedFilter(reference.MOTION, *reference.PRIOR)
TIMES = np.cumsum(SPANS)


def deliver(state, steps, nodes=range(3), accumulated=FILTER):
    for k in steps:
        for node in nodes:
            state = accumulated.update(state, TIMES[k], SENSORS[node], READINGS[k][node]).state
    return state


def test_readings_in_any_order_give_the_filter_and_smoother_of_in_order_delivery():
    state = deliver(FILTER.start(0), np.random.default_rng(0).permutation(30))
    assert_same(state.newest, central(SPANS, READINGS))
    filtered = zip(*(central(SPANS[:k], READINGS[:k]) for k in range(31)), strict=True)
    models = zip(*map(reference.step, [*SPANS, 1]), strict=True)
    assert_same(state.smoothed, rts_smoother(*map(np.array, filtered), *models))


def test_a_late_reading_is_exact_without_process_noise():
    still = AccumulatedFilter(constant_velocity(0), *reference.PRIOR)
    ordered, late = (deliver(still.start(0), k, [1], still) for k in ([0, 1, 2, 3], [3, 1, 0, 2]))
    assert_same(late.newest, (ordered.newest.mean, ordered.newest.covariance))


def test_a_bounded_window_is_exact_within_it_and_refuses_what_is_older():
    state = FILTER.start(0)
    for k in range(0, 30, 2):
        state = deliver(state, [k + 1, k]).since(TIMES[k])
        assert len(state.times) == 2
    assert_same(state.newest, central(SPANS, READINGS))
    with pytest.raises(ValueError, match="begins at"):
        deliver(state, [5])


def test_nodes_that_read_at_their_own_times_fuse_to_the_central_filter():
    heard = [[k for k in range(30) if not np.isnan(READINGS[k][node]).all()] for node in range(3)]
    states = [deliver(FILTER.start(0, nodes=3), heard[node], [node]) for node in range(3)]
    assert len({len(state.times) for state in states}) > 1
    assert_same(FILTER.fuse(states).newest, central(SPANS, READINGS))


def test_a_silent_node_costs_only_its_readings():
    start = FILTER.start(0, nodes=2)
    fused = FILTER.fuse([deliver(start, range(30), [1]), start])
    assert_same(fused.newest, central(SPANS, [each[1:2] for each in READINGS], SENSORS[1:2]))


def test_what_would_make_fusion_inexact_is_refused():
    start = FILTER.start(0, nodes=2)
    for states in [], [start], [start, FILTER.start(1, nodes=2)]:
        with pytest.raises(ValueError, match="every node"):
            FILTER.fuse(states)
    with pytest.raises(ValueError, match="fusion"):
        start.since(1)
