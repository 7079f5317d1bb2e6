import numpy as np
import pytest
from filterpy.common import van_loan_discretization
from filterpy.kalman import KalmanFilter

from kalmon.monitors import History, ModelFile
from kalmon.monitors.thermal import ThermalMonitor
from tests.monitors.thermal.shifts import rows, run


def test_equals_a_kalman_filter_on_the_continuous_model():
    lag, memory, noise_sd, offset_sd = 15, 480, 0.2, 0.25
    drift = np.array([[-1 / lag, 1 / lag], [0, -1 / memory]])
    diffusion = np.diag([noise_sd * np.sqrt(2 / lag), offset_sd * np.sqrt(2 / memory)])
    peer = KalmanFilter(2, 1)
    peer.x, peer.H, peer.R = np.array([37.2 - 37.8, 0]), np.array([[1.0, 0]]), 0.05**2
    peer.P = np.array([[0.09, 0.5 * 0.3 * offset_sd], [0.5 * 0.3 * offset_sd, offset_sd**2]])
    random = np.random.default_rng(0)
    gaps = np.append(0, random.uniform(1, 5, 59))
    measured = np.where(np.arange(60) % 9 == 4, random.normal(38.2, 0.2, 60), np.nan)
    expected = []
    for gap, core in zip(gaps, measured, strict=True):
        peer.F, peer.Q = van_loan_discretization(drift, diffusion, gap)
        peer.predict()
        peer.update(None if np.isnan(core) else core - 37.8)
        expected.append((37.8 + peer.x[0], np.sqrt(peer.P[0, 0])))

    columns = {"heart_rate_bpm": np.full(60, 120.0), "measured_core_temp_c": measured}
    history = History(np.full(60, "a", dtype=object), 60 * np.cumsum(gaps), columns)
    guess = ModelFile(monitor="thermal", kind="default", parameters={})
    out = history.run(ThermalMonitor(model=guess))
    np.testing.assert_allclose(np.c_[out["core_temp_c"], out["core_temp_c_sd"]], expected)


def test_a_measurement_outlasts_the_lag_through_the_offset():
    readings = rows(heart_rate_bpm=[120] * 121)
    usual = run(readings)["core_temp_c"]
    readings[60]["measured_core_temp_c"] = usual[60] + 0.6
    assert run(readings)["core_temp_c"][120] - usual[120] > 0.3


def test_skin_has_the_chapters_steady_effect_within_bounds():
    def settled(skin):
        return run(rows(heart_rate_bpm=[120] * 240, skin_temp_c=skin))["core_temp_c"][-1]

    assert settled(37.0) - settled(35.0) == pytest.approx(2 * 0.00586 / (1 - 0.98368), abs=1e-3)
    assert settled(35.0) == settled(np.nan)
    assert settled(20.0) == settled(34.0)


def test_time_without_a_heart_rate_adds_doubt_and_does_not_cool():
    followed = run(rows(heart_rate_bpm=[150] * 121))
    lost = run(rows(heart_rate_bpm=[150] * 60 + [np.nan] * 61))
    hourly = run(rows(3600, heart_rate_bpm=[150] * 3))
    for out in lost, hourly:
        assert out["core_temp_c"][-1] == pytest.approx(followed["core_temp_c"][-1])
        assert out["core_temp_c_sd"][-1] > followed["core_temp_c_sd"][-1] + 0.05


def test_a_spike_in_the_first_reading_does_not_hide_a_later_rise():
    bpm = [100] * 5 + [150] * 60
    spiked = run(rows(heart_rate_bpm=[220, *bpm[1:]]))["core_temp_c"][-1]
    assert spiked == pytest.approx(run(rows(heart_rate_bpm=bpm))["core_temp_c"][-1], abs=0.01)
