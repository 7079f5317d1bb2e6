import numpy as np
import pytest

from kalmon.filters.contact import ContactFilter

LEFT = 8 - np.arange(1, 121) / 30
SIZES = 160 / LEFT + np.random.default_rng(0).normal(0, 0.5, len(LEFT))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_equals_a_weighted_line_through_the_reciprocals(unit):
    slope, level = np.polyfit(LEFT[-1] - LEFT, 1 / SIZES, 1, w=SIZES**2)
    contact = ContactFilter(0.5 * unit).run(unit * SIZES, 1 / 30)
    assert contact.time[-1] == pytest.approx(-level / slope, rel=1e-6)


def test_a_receding_obstacle_is_never_met():
    contact = ContactFilter(0.5).run(SIZES[::-1], 1 / 30)
    assert contact.time[-1] == np.inf
    assert contact.probability_within(60)[-1] < 1e-6


def test_contact_is_as_likely_as_not_by_the_estimated_time():
    contact = ContactFilter(0.5).run(SIZES, 1 / 30)
    time, sd = contact.time[-1], contact.time_sd[-1]
    assert contact.probability_within(time)[-1] == pytest.approx(0.5)
    assert contact.probability_within(time + sd)[-1] == pytest.approx(0.84, abs=0.01)


def test_lost_frames_and_outliers_are_passed_over():
    sizes = SIZES.copy()
    sizes[[0, 50, 60, 70, 80]] = np.nan, 0, -3, np.inf, 500
    contact = ContactFilter(0.5, gate=0.9999)
    rest = contact.run(sizes[90:], 1 / 30, state=contact.run(sizes[:90], 1 / 30).track.state)
    assert rest.time[-1] == pytest.approx(4, rel=0.03)


def test_drift_lets_it_follow_a_change_of_speed():
    distance = np.interp(np.arange(180) / 30, [0, 3, 7], [10, 8, 0])
    rigid, supple = (ContactFilter(0.5, drift=q).run(160 / distance, 1 / 30) for q in (0, 1e-5))
    assert supple.time[-1] == pytest.approx(distance[-1] / 2, rel=0.02)
    assert rigid.time[-1] > 1.05 * supple.time[-1]
