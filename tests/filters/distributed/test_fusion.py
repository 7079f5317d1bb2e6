import numpy as np
import pytest

from kalmon.filters.distributed import LocalFilters, fuse, fuse_correlated
from kalmon.filters.models import LinearSensor, Motion
from tests.filters.distributed.reference import (
    MOTION,
    PRIOR,
    READINGS,
    SENSORS,
    SPANS,
    assert_same,
    central,
    simulate,
)

LOCAL = LocalFilters(MOTION, SENSORS, *PRIOR)


def run(spans, readings):
    state = LOCAL.start()
    for elapsed, each in zip(spans, readings, strict=True):
        state = LOCAL.update(state, each, elapsed)
    return state


@pytest.mark.parametrize("node", range(3))
def test_each_local_track_is_that_sensors_kalman_filter(node):
    alone = central(SPANS, [[each[node]] for each in READINGS], [SENSORS[node]])
    assert_same(run(SPANS, READINGS).track(node), alone)


def test_correlated_fusion_is_generalised_least_squares():
    means, covariances = run(SPANS, READINGS)
    stack = np.tile(np.eye(2), (3, 1))
    weighted = stack.T @ np.linalg.inv(covariances.reshape(6, 6))
    covariance = np.linalg.inv(weighted @ stack)
    expected = covariance @ weighted @ means.ravel(), covariance
    assert_same(fuse_correlated(means, covariances), expected)


def test_tracks_with_one_error_fuse_to_themselves():
    assert_same(fuse_correlated(*LOCAL.start()), PRIOR)


def test_naive_fusion_is_worse_and_overconfident_and_correlated_fusion_is_honest():
    random, scores = np.random.default_rng(2), []
    state = LOCAL.start()
    for truth, readings in simulate(np.ones(600), random):
        state = LOCAL.update(state, readings)
        for fused in fuse([state.track(node) for node in range(3)]), fuse_correlated(*state):
            error = fused.mean - truth
            scores.append([error @ error, error @ np.linalg.solve(fused.covariance, error)])
    naive, correlated = np.reshape(scores, (-1, 2, 2)).mean(axis=0)
    assert naive[0] > correlated[0]
    assert naive[1] > 2.6
    assert correlated[1] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("motion", lambda: LocalFilters(Motion(np.sin, [1, 1]), SENSORS, *PRIOR)),
        (r"sensors\[0\]", lambda: LocalFilters(MOTION, [LinearSensor([1, 0, 0], 1)], *PRIOR)),
        ("exact", lambda: LocalFilters(MOTION, [LinearSensor([1, 0], 0)], *PRIOR)),
        ("covariance", lambda: LocalFilters(MOTION, SENSORS, [0, 0], [1, -1])),
        (r"measurements\[1\]", lambda: LOCAL.update(LOCAL.start(), [0, 0, 0])),
        ("elapsed", lambda: LOCAL.update(LOCAL.start(), READINGS[0], -1)),
        ("tracks", lambda: fuse([])),
    ],
)
def test_bad_arguments_are_refused_by_name(name, call):
    with pytest.raises(ValueError, match=name):
        call()
