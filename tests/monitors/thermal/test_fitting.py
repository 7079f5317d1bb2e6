from importlib.resources import files

import numpy as np
import pytest
from scipy.signal import lfilter

from kalmon.monitors import History, KalmonError, ModelFile, load_monitor
from kalmon.monitors.thermal import ThermalMonitor
from tests.monitors.thermal.figures import reports
from tests.monitors.thermal.shifts import rows
from tests.support.needs import data_history


def fit(readings, model="default"):
    shares = []
    file = load_monitor("thermal", {"model": model}).fit(History.from_rows(readings), shares.append)
    assert shares == sorted(shares) and shares[-1] == 1
    return file


def test_learns_the_lag_and_the_effects_of_heart_rate_and_skin():
    random, readings, kept = np.random.default_rng(0), [], np.exp(-2 / 25)
    for person in range(20):
        bpm = np.repeat(np.sort(random.uniform(105, 150, 4)), 25)
        skin = np.repeat(random.uniform(31, 35, 5), 20)
        steady = 0.4 + 0.012 * (bpm - 120) + 0.15 * (skin - 33)
        core = 37.2 + lfilter([1 - kept], [1, -kept], np.r_[0, steady[1:]])
        readings += rows(
            120, str(person), heart_rate_bpm=bpm, skin_temp_c=skin, true_core_temp_c=core
        )
    learnt = fit(readings).parameters
    assert learnt["skin_gain"] == pytest.approx(0.15, rel=0.1)
    assert learnt["level_c_per_bpm"] + learnt["drift_c_per_bpm"] == pytest.approx(0.012, rel=0.1)
    assert learnt["lag_min"] == pytest.approx(25, rel=0.15)


def test_the_online_model_learns_coefficients_that_vary_with_time_and_regime(tmp_path):
    random, minutes, people = np.random.default_rng(0), np.arange(60), []
    for person in range(60):
        start, bpm = random.normal(37.2, 0.4), random.uniform(90, 160, 60)
        skin, resting = random.normal(35, 1, 60), person % 2
        rise = (0.8 - 0.6 * resting + 0.01 * (bpm - 120) + 0.2 * (skin - 35)) * minutes / 60
        given = {"heart_rate_bpm": bpm, "skin_temp_c": skin, "initial_core_temp_c": start}
        activity = "rest" if resting else "work"
        people += rows(60, str(person), **given, activity=activity, true_core_temp_c=start + rise)
    fit(people[:3000], "online").write(tmp_path / "model.json")
    monitor = load_monitor("thermal", {"model": str(tmp_path / "model.json")})
    unseen = History.from_rows(people[3000:])
    assert monitor.score(unseen, unseen.run(monitor))["RMSE"] < 0.06


@pytest.mark.parametrize("model", ["default", "online"])
def test_one_short_flat_recording_gives_a_usable_model(model):
    readings = rows(heart_rate_bpm=[110] * 12, true_core_temp_c=37.6)
    out = History.from_rows(readings).run(ThermalMonitor(model=fit(readings, model)))
    assert out["core_temp_c"] == pytest.approx(37.6, abs=0.25)
    assert out["core_temp_c_sd"].min() > 0.1


@pytest.mark.parametrize(
    ("model", "columns", "complaint"),
    [
        ("default", {"heart_rate_bpm": [100] * 20}, "true_core_temp_c"),
        ("default", {"true_core_temp_c": [37.5] * 20}, "heart_rate_bpm"),
        ("default", {"heart_rate_bpm": 100, "true_core_temp_c": [99.5] * 20}, "in °C"),
        ("buller", {"heart_rate_bpm": 100, "true_core_temp_c": [37.5] * 20}, "published"),
    ],
)
def test_what_cannot_be_fitted_is_explained(model, columns, complaint):
    with pytest.raises(KalmonError, match=complaint):
        fit(rows(**columns), model)


@pytest.fixture(scope="module")
def trials():
    return data_history("thermal/lab.csv", "thermal/field.csv")


@pytest.mark.parametrize("model", ["default", "online"])
def test_a_refit_gives_the_shipped_model(trials, model):
    monitor = load_monitor("thermal", {"model": model})
    shipped = ModelFile.read(files("kalmon.monitors.thermal") / f"{model}.json", "thermal")
    refitted = trials.run(ThermalMonitor(model=monitor.fit(trials, lambda _: None)))
    for name, column in trials.run(ThermalMonitor(model=shipped)).columns.items():
        if name.startswith("core"):
            np.testing.assert_allclose(refitted[name], column, atol=0.005)


def test_cross_validated_accuracy_on_real_people():
    lab, field = reports("default", folds=5)
    assert lab["RMSE"] <= 0.33
    assert field["RMSE"] <= 0.35
    assert lab["AUC for 38.5 °C"] >= 0.88
    assert 90 <= lab["95% interval covers"] <= 98
    assert 90 <= field["95% interval covers"] <= 98
