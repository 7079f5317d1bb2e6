import numpy as np
import pytest

from kalmon.monitors import Estimates, History, load_monitor
from tests.monitors.thermal.shifts import rows

HISTORY = History.from_rows(
    rows(1200, true_core_temp_c=[37.0, 38.0, 39.0]) + rows(1200, "b", true_core_temp_c=[38.6, 20.0])
)


def test_figures_equal_those_worked_by_hand():
    columns = {
        "core_temp_c": np.array([37.05, 38.2, 38.6, 38.0, 37.0]),
        "core_temp_c_sd": np.full(5, 0.25),
        "core_temp_forecast_c": np.array([38.3, 38.6, 0, 0, 0]),
        "core_temp_forecast_c_sd": np.full(5, 0.2),
        "above_38_5_probability": np.array([0.0, 0.2, 0.6, 0.1, 0.0]),
    }
    report = load_monitor("thermal").score(HISTORY, Estimates(columns, np.zeros(5, np.uint8)))
    assert {figure.name: figure.value for figure in report.figures} == pytest.approx(
        {
            "RMSE": 0.375,
            "Bias": -0.1875,
            "Lower limit of agreement": -0.1875 - 1.96 * 0.32476,
            "Upper limit of agreement": -0.1875 + 1.96 * 0.32476,
            "Within 0.1 °C": 25,
            "Within 0.3 °C": 50,
            "Within 0.5 °C": 75,
            "95% interval covers": 75,
            "AUC for 38.5 °C": 0.75,
            "Brier score for 38.5 °C": 0.2525,
            "Forecast RMSE": 0.125**0.5,
            "Forecast 95% interval covers": 50,
        },
        abs=1e-5,
    )
    assert report.figures[0].baseline == pytest.approx(np.std([37, 38, 39, 38.6]))


def test_incidents_are_the_times_past_each_rules_limit():
    incidents = load_monitor("thermal").incidents(HISTORY)
    np.testing.assert_array_equal(incidents["HeatStrainWarning"], [0, 0, 1, 1, np.nan])
    np.testing.assert_array_equal(incidents["HeatStrainCritical"], [0, 0, 1, 0, np.nan])
