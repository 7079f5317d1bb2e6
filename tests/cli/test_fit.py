import json

import numpy as np
import pytest

from kalmon.monitors import KalmonError
from tests.cli.in_process import SAMPLES, csv_rows, kalmon


def test_the_fitted_model_learns_the_users_labels(tmp_path):
    rows = csv_rows((SAMPLES / "thermal.csv").read_text())[::4]
    truth = np.array([float(row["true_core_temp_c"]) + 0.6 for row in rows])
    lines = [
        f"{row['entity']},{row['time']},{row['heart_rate_bpm']},{core * 1.8 + 32}\n"
        for row, core in zip(rows, truth, strict=True)
    ]
    data, model = tmp_path / "crew.csv", tmp_path / "crew.json"
    data.write_text("Worker,Timestamp,Pulse,Pill (°F)\n" + "".join(lines))
    kalmon(
        "fit", "thermal", data, "--map", "true_core_temp_c=Pill", "--out", model, "--note", "Ours"
    )

    def bias(*flags):
        estimates = csv_rows(kalmon("run", "thermal", data, *flags).stdout)
        return np.mean([float(row["core_temp_c"]) for row in estimates] - truth)

    assert abs(bias("--model", model)) < abs(bias()) / 2
    assert json.loads(model.read_text())["note"] == "Ours"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,hr\n0,90\n60,91\n", "--map true_core_temp_c=COLUMN"),
        ("time,beats,true_core_temp_c\n0,90,37\n60,91,37.1\n", "heart_rate_bpm.*--map"),
    ],
)
def test_unfit_data_is_an_error_and_leaves_no_file(tmp_path, content, message):
    with pytest.raises(KalmonError, match=message):
        kalmon("fit", "thermal", "-", "--out", tmp_path / "model.json", stdin=content)
    assert not list(tmp_path.iterdir())


def test_a_dash_is_not_taken_for_a_model_files_name():
    with pytest.raises(KalmonError, match="standard output"):
        kalmon("fit", "thermal", SAMPLES / "thermal.csv", "--out", "-")
