import dataclasses

import numpy as np
import pytest

from examples.papers import adaptive_square_root, two_stage_bias
from kalmon.filters import (
    AdaptiveFilter,
    BoundedParameters,
    GaussianFilter,
    LinearSensor,
    Motion,
    Sensor,
    StrongTrackingFilter,
    ThreeStageBank,
    TwoStageFilter,
    constant_velocity,
    random_walk,
    tune_by_swarm,
    tune_recursively,
)
from kalmon.filters.swarm import particle_swarm
from tests.filters.kinds import assert_close


def test_two_stages_with_another_square_root_are_as_accurate_as_the_augmented_filter():
    truth, readings = two_stage_bias.simulate(1, 200)
    parts = *two_stage_bias.models(1), np.zeros(5), 1
    staged, whole = (
        np.sqrt(np.mean((filter.run(readings).mean - truth) ** 2))
        for filter in (TwoStageFilter(*parts, biases=2), GaussianFilter(*parts, rule="cubature"))
    )
    assert staged == pytest.approx(whole, rel=0.01)


def test_strong_tracking_that_never_fades_is_the_extended_filter():
    readings, parts = two_stage_bias.simulate(1, 30)[1], (*two_stage_bias.models(1), np.zeros(5), 1)
    strong = StrongTrackingFilter(*parts, softening=1e12).run(readings)
    assert_close(strong.rows, GaussianFilter(*parts).run(readings).rows, 1e-12)


def test_strong_tracking_follows_a_jump_that_the_plain_filter_lags():
    random = np.random.default_rng(0)
    level = random.normal(0, 0.01, (500, 120, 1)).cumsum(axis=1)
    level[:, 100:] += 5
    readings, parts = random.normal(level, 0.1), (random_walk(1e-4), LinearSensor(1, 0.01), 0, 1)
    strong, plain = (
        np.sqrt(np.mean((kind(*parts).run(readings).mean - level)[:, 100:] ** 2))
        for kind in (StrongTrackingFilter, GaussianFilter)
    )
    assert strong <= 0.15
    assert plain >= 2


def test_fading_stops_at_the_ceiling_for_a_state_that_nothing_reads():
    filter = StrongTrackingFilter(
        random_walk([1e-4, 0]), LinearSensor([1, 0], 0.01), [0, 0], 1, ceiling=9
    )
    assert filter.run(np.tile([5, -5], 500)).sd[:, 1].max() == pytest.approx(3)


def test_the_bank_updates_hidden_variable_parameter_and_state_in_turn():
    mean, variances = np.array([1.0, 2, 3]), np.array([0.1, 0.2, 0.3])
    bank = ThreeStageBank(
        random_walk([1] * 3), Sensor(np.prod, 0.5), mean, variances, parameters=1, hidden=1
    )
    state = bank.update(bank.start(), 8).state
    for i in (2, 1, 0):
        slopes = mean.prod() / mean
        gain = variances[i] * slopes[i] / (slopes**2 @ variances + 0.5)
        mean[i] += gain * (8 - mean.prod())
        variances[i] *= 1 - gain * slopes[i]
    assert_close(state.mean, mean)
    assert_close(state.covariance, np.diag(variances))


def test_sensitivities_match_finite_differences_of_whole_runs():
    def system(a, log_q, log_r):
        motion = Motion(lambda x, dt: a * np.sin(x) + 1, 0.1 * np.exp(log_q))
        sensor = Sensor(np.square, 0.2 * np.exp(log_r))
        return GaussianFilter(motion, sensor, 1, 0.5, rule="unscented").run(readings).mean[:, 0]

    readings = np.random.default_rng(0).normal(3, 0.5, 20)
    motion = Motion(lambda x, dt, given: given[0] * np.sin(x) + 1, 0.1, inputs=1)
    frozen = AdaptiveFilter(
        *(motion, Sensor(np.square, 0.2), 1, 0.5),
        parameters=[0.8],
        parameter_sd=0.1,
        process_noises=[0],
        sensor_noises=[0],
        threshold=1e9,
    )
    track, centre = frozen.run(readings), np.array([0.8, 0, 0])
    assert (frozen.learnt(track).mean == centre).all()
    for i, nudge in enumerate(1e-5 * np.eye(3)):
        expected = (system(*centre + nudge) - system(*centre - nudge)) / 2e-5
        assert_close(frozen.sensitivity(track)[:, i, 0], expected, 1e-7)


def test_a_parameter_freezes_while_nothing_excites_it_and_the_others_go_on():
    push = np.repeat([1.0, 0, 1], 500)
    readings = adaptive_square_root.simulate(push, 1)[0]
    filter = adaptive_square_root.learner(0.85, 0.1, threshold=[2.5, 0])
    a, noise = filter.learnt(filter.run(readings, inputs=push)).mean.T
    assert np.ptp(a[600:1000]) == 0
    assert min(np.ptp(noise[600:1000]), np.ptp(a[1100:])) > 0
    unguarded = dataclasses.replace(filter, threshold=0)
    assert np.ptp(unguarded.learnt(unguarded.run(readings, inputs=push)).mean[600:1000, 0]) > 0


@pytest.mark.parametrize(("gain", "expected"), [(1.5, 1.5), (5, 2), (-5, 1)])
def test_a_bounded_parameter_finds_the_truth_or_stops_at_its_bound(gain, expected):
    bounds = BoundedParameters(1, 2)
    motion = bounds.motion(lambda x, elapsed, parameters: x, 0, drift=1e-3)
    sensor = bounds.sensor(lambda x, parameters: parameters * x, 0.01)
    filter = GaussianFilter(motion, sensor, [1, *bounds.free(1.2)], [0, 1], rule="unscented")
    track = filter.run(np.full(60, gain))
    assert bounds.values(track, -3).min() >= 1
    assert bounds.values(track, 3).max() <= 2
    assert bounds.values(track.state) == pytest.approx(expected, abs=0.02)


def test_the_recipe_and_the_swarm_find_the_same_noise_at_uneven_times_with_gaps():
    random = np.random.default_rng(0)
    elapsed, state, levels = random.choice([0.5, 1, 3], 1000), np.zeros(2), []
    for transition, noise in zip(*constant_velocity(0.2).matrices(elapsed), strict=True):
        state = transition @ state + np.linalg.cholesky(noise) @ random.normal(size=2)
        levels.append(state[0])
    readings = np.where(random.random(1000) < 0.1, np.nan, random.normal(levels, 0.5))
    first = GaussianFilter(constant_velocity(3), LinearSensor([1, 0], 9), [0, 0], 1)
    recipe, swarm = (
        (filter.motion.noise[1, 1], filter.sensor.noise[0, 0])
        for filter in (tune(first, readings, elapsed) for tune in (tune_recursively, tune_by_swarm))
    )
    assert recipe == pytest.approx((0.2, 0.25), rel=0.2)
    assert swarm == pytest.approx(recipe, rel=0.05)


def test_the_swarm_passes_local_minima_and_places_with_no_cost():
    def cost(v):
        return np.nan if v[0] < -3 else np.sum((v - 1) ** 2 - 2 * np.cos(6 * (v - 1)))

    assert_close(particle_swarm(cost, [-5, -5], [5, 5], particles=20, iterations=60)[0], 1, 0.01)
