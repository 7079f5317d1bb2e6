"""Short ways to write one person's readings and run them."""

import numpy as np

from kalmon.monitors import History, load_monitor

MODELS = ["default", "online", "ekf", "buller"]


def rows(step_s=60, entity="a", **columns):
    """A reading for each position in the columns. Single values are repeated."""
    values = [np.atleast_1d(column).tolist() for column in np.broadcast_arrays(*columns.values())]
    return [
        {"entity": entity, "time": 1.7e9 + i * step_s} | dict(zip(columns, row, strict=True))
        for i, row in enumerate(zip(*values, strict=True))
    ]


def run(readings, model="default", **options):
    return History.from_rows(readings).run(load_monitor("thermal", {"model": model, **options}))
