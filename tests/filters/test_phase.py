import numpy as np
import pytest

from examples.papers.carrier_phase import BAUD, DRIFT, NOISE, POINTS, error_rate, link
from kalmon.filters.phase import CarrierTracker, qam

TRACKER = CarrierTracker(POINTS, NOISE, DRIFT, polarisation_drift=2e-6)


@pytest.mark.parametrize("window", [1, 4])
def test_equals_the_complex_extended_filter(window):
    _, received, _, _ = link(2000)
    tracker = CarrierTracker(POINTS, NOISE, 30 * DRIFT, window=window)
    history, variance, decisions = [0j] * window, 0.02, []
    for (symbol,) in received:
        psi, variance = history[-1], variance + 60 * DRIFT
        turned = symbol * np.exp(-1j * np.mean(history[-window:]))
        decisions.append(POINTS[np.abs(turned - POINTS).argmin()])
        jacobian = 1j * decisions[-1] * np.exp(1j * psi)
        gain = variance * jacobian.conjugate() / (abs(jacobian) ** 2 * variance + NOISE)
        history.append(psi + gain * (symbol - decisions[-1] * np.exp(1j * psi)))
        variance -= (gain * jacobian).real * variance
    carrier = tracker.run(tracker.start(), received[:, 0])
    np.testing.assert_array_equal(carrier.decisions, decisions)
    found = carrier.phase - 1j * np.log(carrier.amplitude)
    np.testing.assert_allclose(found, history[window:], atol=1e-9)


def test_the_phase_error_is_as_reported():
    _, received, phase, _ = link(50_000, seed=1)
    carrier = TRACKER.run(TRACKER.start(), received)
    errors = np.angle(np.exp(1j * (carrier.phase - phase))) / carrier.phase_sd
    assert np.mean(errors**2) == pytest.approx(1, abs=0.1)
    assert carrier.nis.mean() == pytest.approx(2, abs=0.1)


def test_the_result_does_not_depend_on_where_the_stream_is_cut():
    sent, received, _, _ = link(3000, offset_hz=1e9, rotation_rad_s=5e6)
    tracker = CarrierTracker(
        POINTS, NOISE, DRIFT, polarisation_drift=2e-6, window=3, adapt_every=700
    )
    start = tracker.acquire(received[:200], sent[:200])
    parts = tracker.run(tracker.run(start, received[:1001]).state, received[1001:])
    np.testing.assert_array_equal(parts.state, tracker.run(start, received).state)


@pytest.mark.parametrize("rotation_rad_s", [None, 5e6])
@pytest.mark.parametrize("offset_hz", [-12e9, 0, 5e9])
def test_acquires_any_offset_gain_and_polarisation(offset_hz, rotation_rad_s):
    tracker = CarrierTracker(POINTS, NOISE / 25, DRIFT, polarisation_drift=2e-6)
    for seed in range(8):
        sent, received, _, _ = link(
            3000, offset_hz=offset_hz, rotation_rad_s=rotation_rad_s, seed=seed
        )
        received *= 0.2 * np.exp(1j * seed)
        carrier = tracker.run(tracker.acquire(received[:200], sent[:200]), received, sent[:200])
        assert error_rate(carrier.decisions, sent) < 0.004
        assert carrier.frequency[-1] * BAUD / (2 * np.pi) == pytest.approx(offset_hz, abs=2e6)
        assert carrier.amplitude[200:].mean() == pytest.approx(0.2, rel=0.02)


@pytest.mark.parametrize("wrong", [0.01, 100])
def test_adaptation_mends_a_drift_that_is_a_hundredfold_wrong(wrong):
    _, received, phase, _ = link(80_000)
    tracker = CarrierTracker(POINTS, NOISE, wrong * DRIFT, adapt_every=2000)
    errors = np.angle(np.exp(1j * (tracker.run(tracker.start(), received).phase - phase)))
    assert np.mean(errors[40_000:] ** 2) < 1.5 * np.sqrt(DRIFT * NOISE / 2)


@pytest.mark.parametrize("gate", [None, 0.9999])
def test_gaps_and_spikes_are_coasted_over(gate):
    sent, received, _, _ = link(2000)
    received[100:150], received[150], received[160] = np.nan, np.inf, 1e6
    tracker = CarrierTracker(POINTS, NOISE, DRIFT, gate=gate)
    carrier = tracker.run(tracker.start(), received)
    assert np.isnan(carrier.decisions[100:151]).all()
    assert carrier.phase_sd[150] ** 2 == pytest.approx(carrier.phase_sd[99] ** 2 + 51 * DRIFT)
    assert error_rate(carrier.decisions, sent) < 0.004


@pytest.mark.parametrize("order", [4, 16, 64])
def test_constellations_have_unit_power(order):
    assert len(set(qam(order))) == order
    assert np.mean(np.abs(qam(order)) ** 2) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("order", lambda: qam(32)),
        ("constellation", lambda: CarrierTracker([0, 1], 1, 1)),
        ("amplitude_drift", lambda: CarrierTracker(POINTS, 1, 1, amplitude_drift=-1)),
        ("state", lambda: TRACKER.run(np.zeros(3), POINTS)),
        ("received", lambda: TRACKER.run(TRACKER.start(), np.ones((5, 3)))),
        ("pilots", lambda: TRACKER.run(TRACKER.start(), POINTS, [0])),
        ("training", lambda: TRACKER.acquire(POINTS, POINTS)),
        ("no signal", lambda: TRACKER.acquire(np.zeros(32), np.tile(POINTS, 2))),
    ],
)
def test_bad_arguments_are_refused_by_name(name, call):
    with pytest.raises(ValueError, match=name):
        call()
