import tracemalloc

import numpy as np
import pytest
from filterpy.kalman import update
from scipy import sparse
from scipy.stats import multivariate_normal

from kalmon.filters.ensemble import CholeskyFilter, SamplingFilter, chain
from kalmon.filters.ensemble.precision import Precision, predecessors
from kalmon.filters.results import Status

METHODS = ["perturbed", "stochastic", "deterministic"]
MEMBERS = 3 + np.random.default_rng(0).normal(size=(20_000, 6)).cumsum(axis=1)
ROWS = np.array([[1.0, 0, 0, 0, 0, 0], [0, 0, 1, -1, 0, 0], [0, 1, 0, 0, 0, 2]])
NOISE = np.array([0.5, 1, 2])


def dense(precision):
    lower = precision.lower.toarray()
    return lower.T * precision.diagonal @ lower


def analyse(reading, members=MEMBERS, rows=ROWS, radius=5, noise=NOISE, **settings):
    ensemble = CholeskyFilter(chain(6, radius), rows, noise, **{"ridge": 1e-14} | settings)
    return ensemble.update(members, reading, np.random.default_rng(1))


def test_at_full_radius_the_precision_is_the_inverse_sample_covariance():
    deviations = MEMBERS[:30] - MEMBERS[:30].mean(axis=0)
    precision = Precision.regress(deviations, predecessors(chain(6, 5)), 1e-14)
    np.testing.assert_allclose(dense(precision), np.linalg.inv(np.cov(deviations.T)), atol=1e-9)


def test_updated_factors_are_triangular_and_equal_the_direct_posterior():
    prior = Precision.regress(MEMBERS[:30] - 3, predecessors(chain(6, 1, ring=True)), 1e-6)
    posterior = prior.plus(sparse.csr_array(ROWS))
    np.testing.assert_allclose(dense(posterior), dense(prior) + ROWS.T @ ROWS, atol=1e-9)
    np.testing.assert_array_equal(np.triu(posterior.lower.toarray()), np.eye(6))


@pytest.mark.parametrize("method", METHODS)
def test_equals_the_kalman_update_of_the_inflated_moments(method):
    prior, z, rows = (MEMBERS.mean(axis=0), 1.5 * np.cov(MEMBERS.T)), np.array([1, 4]), ROWS[::2]
    mean, covariance = update(*prior, z, np.diag(NOISE[::2]), rows)
    found = analyse([1, np.nan, 4], method=method, inflation=1.5)
    np.testing.assert_allclose(found.members.mean(axis=0), mean, atol=1e-9)
    scatter = 1e-9 if method == "deterministic" else 0.06
    np.testing.assert_allclose(np.cov(found.members.T), covariance, atol=scatter)
    forecast = multivariate_normal(rows @ prior[0], rows @ prior[1] @ rows.T + np.diag(NOISE[::2]))
    assert found.log_likelihood == pytest.approx(forecast.logpdf(z))


def test_the_result_does_not_depend_on_units():
    units = np.logspace(-9, 9, 6)
    plain = analyse([1, 2, 3], MEMBERS[:9], radius=2, ridge=0.1)
    scaled = analyse([1, 2, 3], MEMBERS[:9] * units, ROWS / units, radius=2, ridge=0.1)
    np.testing.assert_allclose(scaled.members / units, plain.members, atol=1e-9)


def test_a_fixed_variable_stays_and_a_copied_one_follows():
    members = MEMBERS[:30].copy()
    members[:, 1], members[:, 4] = 0.1, members[:, 3]
    after = analyse([1, 2, 3], members, ridge=1e-6).members
    np.testing.assert_allclose(after[:, 1], 0.1)
    np.testing.assert_allclose(after[:, 4], after[:, 3], atol=1e-3)


def test_unused_readings_are_reported():
    assert analyse([np.nan] * 3).status == Status.MISSING
    gated = analyse([99, 0, 0], gate=0.999, inflation=2)
    assert gated.status == Status.GATED
    np.testing.assert_array_equal(gated.members, MEMBERS)


def test_memory_grows_linearly_on_a_ring():
    peaks, random = [], np.random.default_rng(0)
    for size in (1_000, 10_000):
        tracemalloc.start()
        rows = sparse.eye_array(size, format="csr")[::2]
        ensemble = CholeskyFilter(chain(size, 2, ring=True), rows, np.ones(size // 2))
        ensemble.update(random.normal(size=(10, size)), np.zeros(size // 2), random)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 11 * peaks[0]


def sample(observe, reading):
    sampler = SamplingFilter(chain(1, 0), observe, [1], steps=50, step_size=0.6)
    return sampler.update(MEMBERS[:, :1], [reading], np.random.default_rng(1)).members


def test_sampling_finds_the_conjugate_posterior():
    members = sample(lambda states: states, 4)
    np.testing.assert_allclose([members.mean(), members.var()], [3.5, 0.5], atol=0.02)


def test_sampling_matches_quadrature_for_a_squared_reading():
    grid = np.linspace(-5, 10, 3001)
    weights = np.exp(-0.5 * ((grid - 3) ** 2 + (4 - grid**2 / 3) ** 2))
    mean = np.average(grid, weights=weights)
    expected = mean, np.average((grid - mean) ** 2, weights=weights)
    members = sample(lambda states: states**2 / 3, 4)
    np.testing.assert_allclose([members.mean(), members.var()], expected, atol=0.02)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("at least 7", {"members": MEMBERS[:6]}),
        ("sensitivity", {"rows": ROWS[:, :5]}),
        ("noise", {"noise": -NOISE}),
        ("method", {"method": "exact"}),
        ("radius", {"radius": 1.5}),
    ],
)
def test_bad_arguments_are_refused_by_name(name, settings):
    with pytest.raises(ValueError, match=name):
        analyse([0, 0, 0], **settings)
