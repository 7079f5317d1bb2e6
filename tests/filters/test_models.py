import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

from kalmon.filters import (
    AdaptiveFilter,
    BoundedParameters,
    GaussianFilter,
    LinearMotion,
    LinearSensor,
    Motion,
    Sensor,
    StrongTrackingFilter,
    TwoStageFilter,
    constant_velocity,
    random_walk,
    smooth,
)
from tests.filters.kinds import assert_close, every_kind

RATE = np.array([[0, 1], [-4, -0.4]])
SENSOR = LinearSensor([1, 0], 1)


@every_kind
@pytest.mark.parametrize("build", [LinearMotion, LinearMotion.continuous])
def test_two_half_predictions_equal_one_whole(kind, build):
    filter = kind(build(RATE / 3, [0.1, 0.3], control=[[0], [1]]), SENSOR, [1, 2], 1)
    half = filter.predict(filter.start(), 3, inputs=2)
    halves, whole = filter.predict(half, 3, inputs=2), filter.predict(filter.start(), 6, inputs=2)
    assert_close(halves.mean, whole.mean)
    assert_close(halves.covariance, whole.covariance)


def test_a_continuous_model_is_exact_over_short_and_very_long_times():
    density, elapsed = np.diag([0.1, 0.3]), np.array([0, 1e-3, 0.7, 40, 1e9])
    settled = solve_continuous_lyapunov(RATE, -density)
    motion = LinearMotion.continuous(RATE, density, control=[[0], [1]])
    for time, both, noise in zip(elapsed, *motion.matrices(elapsed), strict=True):
        transition = expm(RATE * time)
        assert_close(both[:, :2], transition, 1e-12)
        assert_close(both[:, 2], np.linalg.solve(RATE, transition - np.eye(2))[:, 1], 1e-12)
        assert_close(noise, settled - transition @ settled @ transition.T, 1e-12)


def test_constant_velocity_has_its_closed_form():
    (transition,), (noise,) = constant_velocity(2).matrices(np.array([3e5]))
    np.testing.assert_allclose(transition, [[1, 3e5], [0, 1]], rtol=1e-14)
    np.testing.assert_allclose(noise, [[1.8e16, 9e10], [9e10, 6e5]], rtol=1e-14)


def plain(cls=GaussianFilter, **changes):
    parts = {"motion": constant_velocity(1), "sensor": SENSOR, "mean": [0, 0], "covariance": 1}
    return cls(**parts | changes)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: random_walk([1, -1]), "motion noise has a negative variance"),
        (lambda: LinearSensor([1, 0], -1), "sensor noise has a negative variance"),
        (lambda: LinearSensor([1, 0], [1, 1]), "sensor noise has shape"),
        (lambda: LinearSensor([1, np.nan], 1), "sensitivity must be finite"),
        (lambda: LinearSensor([1, 0], 1, angles=[1]), "sensor angles"),
        (lambda: LinearMotion([[1, 0]], 1), "transition has shape"),
        (lambda: Motion(np.eye(2), [1, 1]), "motion function must be callable"),
        (lambda: Sensor(None, 1), "sensor function is None"),
        (lambda: BoundedParameters(1, 0), "lower must be below upper"),
        (lambda: BoundedParameters(0, 1).free(1), "values must lie"),
        (lambda: plain(covariance=[1, -1]), "covariance has a negative variance"),
        (lambda: plain(covariance=[[1, 2], [2, 1]]), "covariance is not positive"),
        (lambda: plain(covariance=[[1e-20, 0], [1e-21, 1e-20]]), "covariance must be symmetric"),
        (lambda: plain(covariance=np.eye(3)), "covariance has shape"),
        (lambda: plain(mean=["a", "b"]), "mean must be an array of numbers"),
        (lambda: plain(mean=[0, 0, 0]), "mean has shape"),
        (lambda: plain(sensor=LinearSensor([1], 1)), "sensitivity has shape"),
        (lambda: plain(sensor=Sensor(lambda x: x, 1)), "sensor function's result has shape"),
        (lambda: plain(sensor=Sensor(sum, 1, jacobian=np.diag)), "jacobian's result has shape"),
        (lambda: plain(rule="quick"), "rule is 'quick'"),
        (lambda: plain(form="square-root"), "needs points"),
        (lambda: plain(form="information", covariance=[0, 1]), "covariance has a zero variance"),
        (lambda: plain(gate=9), "gate is 9"),
        (lambda: plain(TwoStageFilter, biases=2), "biases is 2"),
        (lambda: plain(StrongTrackingFilter, ceiling=-1), "ceiling has a negative variance"),
        (lambda: plain(AdaptiveFilter, parameters=[1]), "parameters has 1"),
        (lambda: plain().run(np.zeros((5, 2))), "measurements has shape"),
        (lambda: plain().run([1, 2], [1, -1]), "elapsed must be finite and not negative"),
        (lambda: plain().run([1, 2], [1, 1, 1]), "elapsed has shape"),
        (lambda: plain().run([1], inputs=[1]), "inputs: the models take 0"),
        (lambda: plain().run([1], noise=-1), "noise has a negative variance"),
        (lambda: plain().run([1], state=plain().start(entities=2)), "state has 2 entities"),
        (lambda: plain().predict(plain(StrongTrackingFilter).start()), "another kind"),
        (lambda: plain(motion=LinearMotion(RATE, 1)).run([1], 0.5), "not a multiple"),
        (lambda: plain(motion=Motion(np.add, [1, 1], period=1)).run([1], 2), "one step of"),
        (lambda: smooth(f := plain(StrongTrackingFilter), f.run([1])), "cannot be smoothed"),
    ],
)
def test_mistakes_are_refused_by_name(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
