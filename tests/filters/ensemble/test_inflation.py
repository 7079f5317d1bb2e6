import numpy as np
import pytest
from filterpy.kalman import update
from scipy.optimize import lsq_linear
from scipy.stats import multivariate_normal

from kalmon.filters.ensemble import EnsembleFilter, taper
from kalmon.filters.ensemble.inflation import least_squares_factors
from kalmon.filters.models import LinearSensor
from kalmon.filters.results import Status

SENSOR = LinearSensor([[1, 0, 1], [0, 2, 0], [1, 1, 0]], [[1, 0.3, 0], [0.3, 2, 0.5], [0, 0.5, 1]])
MEMBERS = np.random.default_rng(0).normal(size=(20_000, 3)) @ [[1, 0.5, 0], [0, 1, 0.2], [0, 0, 2]]


def analyse(reading, sensor=SENSOR, members=MEMBERS, **settings):
    return EnsembleFilter(sensor, **settings).update(members, reading, np.random.default_rng(1))


@pytest.mark.parametrize("reading", [[1, -2, 3], [1, np.nan, 3]])
def test_equals_the_kalman_update_of_the_members_moments(reading):
    seen = ~np.isnan(reading)
    z, noise, rows = np.array(reading)[seen], SENSOR.noise[seen][:, seen], SENSOR.matrix[seen]
    prior = MEMBERS.mean(axis=0), np.cov(MEMBERS.T)
    mean, covariance = update(*prior, z, noise, rows)
    found = analyse(reading, inflation="none")
    np.testing.assert_allclose(found.members.mean(axis=0), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(found.members.T), covariance, atol=0.03)
    forecast = multivariate_normal(rows @ prior[0], rows @ prior[1] @ rows.T + noise)
    assert found.log_likelihood == pytest.approx(forecast.logpdf(z))


@pytest.mark.parametrize("adjust_noise", [False, True])
def test_factors_minimise_the_second_order_cost_within_their_bounds(adjust_noise):
    random = np.random.default_rng(0)
    for _ in range(40):
        root = random.normal(size=(3, 3))
        forecast, innovation = root @ root.T, 3 * random.normal(size=3)
        bounds = ([1, 0.01], np.inf) if adjust_noise else ([1, 1], [np.inf, 1 + 1e-12])
        columns = np.column_stack([forecast.ravel(), SENSOR.noise.ravel()])
        best = lsq_linear(columns, np.outer(innovation, innovation).ravel(), bounds, "bvls")
        found = least_squares_factors(innovation, forecast, SENSOR.noise, adjust_noise)
        np.testing.assert_allclose(found, best.x, rtol=1e-6)


def test_the_result_does_not_depend_on_a_channels_unit():
    units, reading = np.array([1e6, 1, 1e-3]), np.array([9.0, -8, 7])
    other = LinearSensor(units[:, None] * SENSOR.matrix, np.outer(units, units) * SENSOR.noise)
    first = analyse(reading, members=MEMBERS[:10], adjust_noise=True)
    second = analyse(units * reading, other, MEMBERS[:10], adjust_noise=True)
    assert (first.inflation, first.noise_factor) != (1, 1)
    np.testing.assert_allclose(first.members, second.members, atol=1e-9)


@pytest.mark.parametrize(("value", "status"), [(np.nan, Status.MISSING), (99, Status.GATED)])
def test_an_unused_reading_leaves_the_members(value, status):
    found = analyse([value] * 3, inflation="none", gate=0.999)
    assert found.status == status
    np.testing.assert_array_equal(found.members, MEMBERS)


def test_taper_has_the_published_values():
    expected = [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0]
    np.testing.assert_allclose(taper([0, 1, 2, 3, 4, 9], 4), expected, atol=1e-15)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("inflation", {"inflation": "more"}),
        ("localisation", {"localisation": np.eye(2)}),
        ("members", {"members": MEMBERS[:1]}),
        ("diverged", {"members": np.full((5, 3), np.inf)}),
        ("gate", {"gate": 9}),
    ],
)
def test_bad_arguments_are_refused_by_name(name, settings):
    with pytest.raises(ValueError, match=name):
        analyse([0, 0, 0], **settings)
