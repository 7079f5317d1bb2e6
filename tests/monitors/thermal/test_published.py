import numpy as np
import pytest

from tests.monitors.thermal.shifts import rows, run

# Equations 21 and 22 of Guo et al.: time update, its variance, observation, its variance.
CHAPTER = {
    "work": (
        [0.36630, 0.98368, 0.00038, 0.00586],
        0.00051,
        np.poly1d([-0.20822, 21.01836, -673.08458, 6793.30385]),
        280.36443,
    ),
    "rest": (
        [0.32403, 0.98296, 0.00060, 0.00604],
        0.00126,
        np.poly1d([-6.45618, 753.95823, -29325.80131, 380042.09964]),
        292.55107,
    ),
}
BULLER = [0, 1, 0, 0], 0.022**2, np.poly1d([-4.5714, 384.4286, -7887.1]), 18.88**2
ACTIVITY = ["work"] * 60 + ["rest"] * 10
BPM = np.r_[np.full(60, 160), np.full(10, 120)] + np.random.default_rng(0).normal(0, 3, 70)


@pytest.mark.parametrize(
    ("model", "equations", "variance"),
    [("ekf", CHAPTER, 0.09), ("buller", {"work": BULLER, "rest": BULLER}, 0.0)],
)
def test_equals_the_printed_recursion_at_one_reading_a_minute(model, equations, variance):
    core, expected = 37.1, []
    for activity, before, bpm in zip(ACTIVITY[1:], BPM, BPM[1:], strict=False):
        phi, process, curve, noise = equations[activity]
        core, variance = np.dot(phi, [1, core, before, 36.0]), phi[1] ** 2 * variance + process
        slope = curve.deriv()(core)
        gain = variance * slope / (slope**2 * variance + noise)
        core, variance = core + gain * (bpm - curve(core)), (1 - gain * slope) * variance
        expected.append((core, np.sqrt(variance)))
    out = run(rows(heart_rate_bpm=BPM, skin_temp_c=36.0, activity=ACTIVITY), model)
    np.testing.assert_allclose(np.c_[out["core_temp_c"], out["core_temp_c_sd"]][1:], expected)


def test_a_break_is_inferred_from_the_fall_in_heart_rate():
    stated = run(rows(heart_rate_bpm=BPM, activity=ACTIVITY), "ekf")["core_temp_c"]
    overruled = run(rows(heart_rate_bpm=BPM, activity=["work"] + [None] * 69), "ekf")["core_temp_c"]
    np.testing.assert_array_equal(run(rows(heart_rate_bpm=BPM), "ekf")["core_temp_c"], stated)
    assert overruled[-1] > stated[-1] + 0.1
