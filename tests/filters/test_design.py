import numpy as np
import pytest

from kalmon.filters.design import Tracker, design_tracker


def closed_form(alpha, beta, agility):
    """Eq. 33."""
    noise = (2 * alpha**2 + 2 * beta + alpha * beta) / (alpha * (4 - 2 * alpha - beta))
    return (agility / beta) ** 2 + noise


@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 0.2), (0.05, 0.001), (1.2, 1.1)])
def test_the_index_for_position_alone_equals_its_closed_form(alpha, beta):
    tracker = Tracker([[alpha], [beta / 0.1]], 2.0, 0.1)
    expected = 4 * closed_form(alpha, beta, 30 * 0.1**2 / 2)
    assert tracker.rms_error(30) ** 2 == pytest.approx(expected, rel=1e-9)


def test_finds_the_known_optimum_in_any_units():
    tracker = design_tracker(0.03, 3.0, 0.1)
    np.testing.assert_allclose(tracker.gain.ravel() * [1, 0.1], [0.496, 0.836], atol=1e-3)
    assert (tracker.rms_error(3.0) / 0.03) ** 2 == pytest.approx(3.824, abs=1e-3)


@pytest.mark.parametrize("agility", [1e-5, 30])
def test_no_gain_on_a_grid_is_better(agility):
    alpha, beta = np.meshgrid(np.geomspace(1e-4, 2, 500), np.geomspace(1e-6, 4, 500))
    stable = 2 * alpha + beta < 4
    least = closed_form(alpha[stable], beta[stable], agility).min()
    assert design_tracker(1, agility, 1).rms_error(agility) ** 2 <= least


def test_with_velocity_the_poles_are_held_and_the_errors_are_as_promised():
    tracker = design_tracker(2, 0.4, 3, velocity_sd=0.4, max_pole_radius=0.8)
    assert tracker.pole_radius <= 0.8 + 1e-12
    time = 3 * np.arange(1, 101)
    truth = np.column_stack([0.2 * time**2, 0.4 * time])
    readings = truth + np.random.default_rng(0).normal(0, [2, 0.4], (2000, 100, 2))
    errors = truth[50:, 0] - tracker.run([0, 0], readings).predicted[:, 50:, 0]
    assert errors.mean() == pytest.approx(tracker.lag(0.4), abs=0.03)
    assert errors.std() == pytest.approx(tracker.noise_error, rel=0.02)


def test_a_missing_reading_coasts():
    tracked = Tracker([[0.5], [0.2]], 1, 2).run([0, 1], [[4], [np.nan]])
    np.testing.assert_allclose(tracked.filtered, [[3, 1.4], [5.8, 1.4]])


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("position_sd", lambda: design_tracker(0, 1, 1)),
        ("velocity_sd", lambda: design_tracker(1, 1, 1, velocity_sd=-1)),
        ("max_pole_radius", lambda: design_tracker(1, 1, 1, max_pole_radius=1)),
        ("unstable", lambda: Tracker([[1.5], [1.5]], 1, 1)),
        ("readings", lambda: Tracker([[0.5], [0.2]], 1, 1).run([0, 0], np.zeros((5, 2)))),
    ],
)
def test_bad_arguments_are_refused_by_name(name, call):
    with pytest.raises(ValueError, match=name):
        call()
