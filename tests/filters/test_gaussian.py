import numba
import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

from kalmon.filters import (
    GaussianFilter,
    LinearMotion,
    LinearSensor,
    Motion,
    Sensor,
    constant_velocity,
    random_walk,
    smooth,
)
from tests.filters import kinds
from tests.filters.kinds import KINDS, PRIOR, assert_close, models, simulate


def linear(noise=kinds.NOISE, motion=None):
    motion = motion or LinearMotion(kinds.TRANSITION, kinds.PROCESS_NOISE)
    return GaussianFilter(motion, LinearSensor(kinds.SENSITIVITY, noise), *PRIOR)


@pytest.mark.parametrize("name", ["linear", "extended", "square-root", "two-stage"])
def test_filter_and_smoother_match_filterpy(name):
    readings = simulate(2, 40)[1]
    peer = KalmanFilter(3, 3)
    peer.F, peer.Q, peer.H, peer.R = (
        kinds.TRANSITION,
        kinds.PROCESS_NOISE,
        kinds.SENSITIVITY,
        kinds.NOISE,
    )
    peer.x, peer.P = PRIOR
    filtered = peer.batch_filter(readings[1])[:2]
    filter = linear() if name == "linear" else KINDS[name](*models(), *PRIOR)
    track = filter.run(readings)
    for ours, theirs in ((track, filtered), (smooth(filter, track), peer.rts_smoother(*filtered))):
        assert_close(ours.mean[1], theirs[0])
        assert_close(ours.covariance[1], theirs[1])


def test_smoother_matches_the_joint_posterior_at_uneven_times():
    elapsed, readings = np.array([1, 0.2, 0, 3, 0.5]), np.array([1, 2, 1.5, np.nan, -1])
    filter = GaussianFilter(random_walk(0.7), LinearSensor([1], 0.3), [0], 2)
    smoothed = smooth(filter, filter.run(readings, elapsed), elapsed)
    prior = 2 + 0.7 * np.minimum.outer(elapsed.cumsum(), elapsed.cumsum())
    seen = np.isfinite(readings)
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + 0.3 * np.eye(4))
    assert_close(smoothed.mean[:, 0], gain @ readings[seen])
    assert_close(smoothed.sd[:, 0] ** 2, np.diagonal(prior - gain @ prior[seen]))


def test_smoothing_does_not_cross_a_reset():
    filter = GaussianFilter(random_walk(1), Sensor(lambda x: x if x < 50 else np.nan, 1), [0], 1)
    track = filter.run([1, 200, 1, 2])
    assert track.reset.tolist() == [False, False, True, False]
    assert smooth(filter, track).mean[1] == track.mean[1]


@pytest.mark.parametrize("given", [True, False])
def test_extended_filter_matches_filterpy_with_or_without_a_jacobian(given):
    def read(x):
        return np.array([np.sin(x[0]) + x[1] ** 2, x[0] * x[2]])

    def jacobian(x):
        return np.array([[np.cos(x[0]), 2 * x[1], 0], [x[2], 0, x[0]]])

    readings = np.array([read(state) for state in simulate(1, 15)[0][0]])
    peer = ExtendedKalmanFilter(3, 2)
    peer.F, peer.Q, (peer.x, peer.P) = kinds.TRANSITION, kinds.PROCESS_NOISE, PRIOR
    for reading in readings:
        peer.predict()
        peer.update(reading, jacobian, read)
    sensor = Sensor(read, [1, 1], jacobian=jacobian if given else None)
    state = GaussianFilter(models()[0], sensor, *PRIOR).run(readings).state
    assert_close(state.mean, peer.x, 1e-12 if given else 1e-7)


@pytest.mark.parametrize("form", ["information", "square-root"])
@pytest.mark.parametrize("rule", ["unscented", "fifth-degree"])
def test_forms_agree_on_a_nonlinear_model(rule, form):
    from examples.papers import two_stage_bias

    readings, system = two_stage_bias.simulate(1, 30)[1], two_stage_bias.models(1)
    plain, other = (
        GaussianFilter(*system, np.zeros(5), 1, rule=rule, form=name).run(readings)
        for name in ("covariance", form)
    )
    assert_close(other.rows, plain.rows)


def test_many_entities_in_lanes_give_the_bits_of_one_at_a_time():
    filter, readings = linear([0.5, 0.3, 0.4]), simulate(100, 60, missing=0.3)[1]
    readings[3, 5, 0], readings[70, 9, 1] = np.inf, 1e300
    covariances = np.tile(PRIOR[1], (100, 1, 1))
    covariances[8] = 1e30
    start, elapsed = filter.start(covariance=covariances), np.arange(60) % 3
    together = filter.run(readings, elapsed, state=start)
    assert np.flatnonzero(together.state.repairs).tolist() == [8]
    for e in range(100):
        alone = filter.run(readings[e], elapsed, state=filter.restore(start.rows[e]))
        assert np.array_equal(together.rows[e], alone.rows, equal_nan=True)
        assert np.array_equal(together.state.rows[e], alone.state.rows)


def test_sensors_fused_in_any_order_equal_one_stacked_sensor():
    readings = simulate(4, 1, missing=0.2)[1][:, 0]
    stacked = linear([0.5, 0.3, 0.4])
    filter = GaussianFilter(
        stacked.motion, stacked.sensor, *PRIOR, rule="cubature", form="information"
    )
    state = filter.start(entities=4)
    first = filter.contribution(
        state, LinearSensor(kinds.SENSITIVITY[:2], [0.5, 0.3]), readings[:, :2]
    )
    second = filter.contribution(
        state, Sensor(lambda x: kinds.SENSITIVITY[2] @ x, 0.4), readings[:, 2]
    )
    for total in (first + second, sum([second, first])):
        assert_close(filter.fuse(state, total).rows, stacked.update(state, readings).state.rows)


def test_noise_given_with_each_reading_weighs_it():
    filter = GaussianFilter(random_walk(0), LinearSensor([1], 1), [0], 1e15)
    variances = np.array([1, 4, 0.25])
    state = filter.run([1, 2, 3], noise=variances[:, None, None]).state
    assert_close(state.mean, np.average([1, 2, 3], weights=1 / variances))


def test_a_compiled_model_gives_what_the_python_one_does_and_fails_alone():
    def move(x, elapsed):
        if x[0] > 50:
            raise OverflowError
        return np.array([x[0] + elapsed * x[1], x[1]])

    def jacobian(x, elapsed):
        return np.array([[1.0, elapsed], [0.0, 1.0]])

    readings = np.array([[1, 2, 3], [1, 900, 3]])[..., None]
    plain, compiled = (
        GaussianFilter(Motion(f, [1, 1], jacobian=j), LinearSensor([1, 0], 1), [0, 0], 1).run(
            readings
        )
        for f, j in ((move, jacobian), (numba.njit(move), numba.njit(jacobian)))
    )
    assert np.array_equal(plain.rows, compiled.rows)
    assert compiled.state.resets.tolist() == [0, 1]


def test_a_bug_in_a_python_model_is_raised_and_leaves_the_filter_usable():
    filter = GaussianFilter(random_walk(1), Sensor(lambda x: x if x < 5 else {}["k"], 1), [0], 1)
    with pytest.raises(KeyError):
        filter.run([100, 1])
    assert filter.run([1]).mean[0] == pytest.approx(2 / 3)


def test_empty_runs_keep_the_state():
    filter = GaussianFilter(constant_velocity(1), LinearSensor([1, 0], 1), [1, 2], 1)
    assert filter.run([]).state.mean.tolist() == [1, 2]
    assert filter.run(np.empty((0, 5, 1))).mean.shape == (0, 5, 2)
