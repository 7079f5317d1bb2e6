import itertools
import math

import numpy as np
import pytest
from scipy.stats import norm

from kalmon.filters import GaussianFilter, LinearSensor, Motion, algebra, points, sigma
from tests.filters import kinds
from tests.filters.kinds import PRIOR, assert_close


@pytest.mark.parametrize(
    ("rule", "degree"), [(points.cubature, 3), (points.unscented, 3), (points.fifth_degree, 5)]
)
@pytest.mark.parametrize("n", [2, 3, 5, 10])
def test_rules_give_the_gaussian_moments_up_to_their_degree(rule, degree, n):
    unit, weights, _ = rule(n)
    for order in range(degree + 1):
        for axes in itertools.combinations_with_replacement(range(n), order):
            expected = math.prod([1, 0, 1, 0, 3, 0][axes.count(axis)] for axis in set(axes))
            assert abs(weights @ unit[:, axes].prod(axis=1) - expected) < 1e-12


@pytest.mark.parametrize("form", ["covariance", "square-root"])
def test_negative_weights_that_give_a_negative_variance_are_repaired_and_counted(form):
    unit, weights, _ = points.fifth_degree(6)
    sums = (unit**4).sum(axis=1)
    assert weights @ (sums - weights @ sums) ** 2 == pytest.approx(-132)
    motion = Motion(lambda x, elapsed: [(x**4).sum(), *x[1:]], np.zeros(6))
    sensor = LinearSensor(np.eye(6), 1)
    filter = GaussianFilter(motion, sensor, np.zeros(6), 1, rule="fifth-degree", form=form)
    state = filter.predict(filter.start())
    assert (state.repairs, state.resets) == (1, 0)
    assert np.linalg.eigvalsh(state.covariance).min() > 0


def test_a_repair_makes_a_covariance_positive_whatever_its_units():
    broken = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    scale = np.outer(*[[1e9, 1, 1e-9]] * 2)
    plain, scaled = broken.copy(), broken * scale
    for covariance in (plain, scaled):
        assert algebra.repair(covariance, algebra.workspace(3, 1)) == algebra.REPAIRED
    assert_close(scaled / scale, plain, 1e-12)
    assert np.linalg.eigvalsh(plain).min() > 0
    assert np.linalg.eigvalsh(plain - broken).min() >= 0


def test_a_check_tells_certainty_from_divergence():
    work = algebra.workspace(2, 1)
    assert algebra.check(np.zeros(2), np.diag([0.0, 1]), work) == algebra.SOUND
    assert algebra.check(np.zeros(2), np.diag([np.inf, 1]), work) == algebra.DIVERGED
    assert algebra.check(np.array([0, np.nan]), np.eye(2), work) == algebra.DIVERGED


def test_the_primitives_make_a_kalman_step():
    reading, work = np.array([1, np.nan, 2]), algebra.workspace(3, 3)
    mean, covariance, innovation = PRIOR[0].copy(), PRIOR[1].copy(), np.empty(3)
    algebra.predict(mean, covariance, kinds.TRANSITION, kinds.PROCESS_NOISE, work)
    algebra.innovate(mean, kinds.SENSITIVITY, reading, innovation)
    expected = kinds.textbook([reading])
    assert_close(innovation, expected[2][0])
    rule, root, drawn = points.cubature(3), np.empty((3, 3)), np.empty((6, 3))
    sigma.draw(mean, covariance, rule, root, drawn)
    images = drawn @ kinds.SENSITIVITY.T
    sigma.update_from_points(
        mean, covariance, root, rule, images, reading, kinds.NOISE, np.inf, innovation, work
    )
    assert_close(mean, expected[0][0])
    assert_close(covariance, expected[1][0])


def test_the_tail_probability_keeps_its_digits_far_out():
    assert algebra.probability_above(1.0, 4.0, 21.0) == pytest.approx(norm.sf(10), rel=1e-12, abs=0)
