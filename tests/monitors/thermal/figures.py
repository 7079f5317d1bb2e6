"""Score one model, fitted on both real sets together, on each set. Run it for the docs' table.

python -m tests.monitors.thermal.figures MODEL [FOLDS]
"""

import sys

import numpy as np

from kalmon.monitors import load_monitor
from kalmon.monitors.validation import cross_validate
from tests.support.needs import data_history


def reports(model, folds=0):
    monitor = load_monitor("thermal", {"model": model})
    trials = data_history("thermal/lab.csv", "thermal/field.csv")
    estimates = cross_validate(monitor, trials, int(folds)) if folds else trials.run(monitor)
    in_lab = np.array([entity.startswith("lab") for entity in trials.entity])
    return [monitor.score(trials.take(rows), estimates.take(rows)) for rows in (in_lab, ~in_lab)]


if __name__ == "__main__":
    for name, report in zip(("lab", "field"), reports(*sys.argv[1:]), strict=True):
        for figure in report.figures:
            print(f"{name:6}{figure.name:30}{figure.value:8.3f}  (baseline {figure.baseline:.3f})")
