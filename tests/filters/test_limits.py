import numpy as np
import pytest
from scipy.stats import norm

from kalmon.filters import (
    GaussianFilter,
    LinearMotion,
    LinearSensor,
    Motion,
    constant_velocity,
    probability_past,
    random_walk,
    time_to_limit,
)
from tests.filters.kinds import assert_close, every_kind, models

TREND = GaussianFilter(constant_velocity(0), LinearSensor([1, 0], 1), [10, 2], [4, 0.25])


def test_a_forecast_and_its_chance_of_being_past_a_limit_have_their_closed_forms():
    ahead, time = TREND.forecast(TREND.start(), 0.5, steps=10), 0.5 * np.arange(1, 11)
    level = norm(10 + 2 * time, np.sqrt(4 + 0.25 * time**2))
    assert_close(probability_past(ahead, 15), level.sf(15))
    assert_close(probability_past(ahead, 30, of=[2, 0], below=True), level.cdf(15))


def test_time_to_a_limit_is_the_distance_over_the_rate():
    state = TREND.start([[10, 2], [10, 0.3], [30, -1], [10, -1], [10, 0.01]])
    assert_close(time_to_limit(TREND, state, 21, 100), [5.5, 11 / 0.3, 0, np.inf, np.inf])
    assert time_to_limit(TREND, state, 0, 100, below=True)[3] == pytest.approx(10)


def test_time_until_a_chance_is_reached_counts_growing_uncertainty():
    filter = GaussianFilter(random_walk(2), LinearSensor([1], 1), [0], 0)
    time = time_to_limit(filter, filter.start(), 5, 20, probability=0.1)
    assert time == pytest.approx((5 / norm.isf(0.1)) ** 2 / 2, rel=1e-3)


def test_a_forecast_that_diverges_says_so():
    motion = Motion(lambda x, elapsed: x - 1 if x > -1.5 else np.nan, 0, period=1)
    filter = GaussianFilter(motion, LinearSensor([1], 1), [0], 1e-6)
    assert_close(filter.forecast(filter.start(), steps=4).mean[:, 0], [-1, -2, np.nan, np.nan])
    assert np.isnan(time_to_limit(filter, filter.start(), 1, 10))


@every_kind
def test_delay_compensation_equals_as_many_predictions(kind):
    filter = kind(*models(), [1, 2, 3], 1)
    state = filter.start(entities=2)
    now = filter.compensate(state, 3, 1)
    for _ in range(3):
        state = filter.predict(state)
    assert np.array_equal(now.mean, state.mean)
    assert np.array_equal(now.covariance, state.covariance)


def test_delay_compensation_applies_each_input_for_its_share_of_the_delay():
    filter = GaussianFilter(LinearMotion.continuous(0, 1, control=1), LinearSensor(1, 1), 0, 1)
    now = filter.compensate(filter.start(), 0.25, 0.1, inputs=[10, 100, 1000])
    assert_close([now.mean[0], now.covariance[0, 0]], [61, 1.25])
