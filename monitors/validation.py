"""Cross-validation: every row is estimated by a model that was fitted without it."""

import numpy as np

from kalmon.monitors.batch import Estimates
from kalmon.monitors.history import History
from kalmon.monitors.monitor import Monitor, Progress


def cross_validate(
    monitor: Monitor, history: History, folds: int, progress: Progress = lambda _: None
) -> Estimates:
    """Estimates for all of `history`, in its order, each from the fold that held it out."""
    held_out = monitor.folds(history, folds)
    parts = []
    for number, rows in enumerate(held_out):

        def report(share: float, done: int = number) -> None:
            progress((done + share) / len(held_out))

        fitted = type(monitor)(monitor.options, monitor.fit(history.take(~rows), report))
        parts.append(history.take(rows).run(fitted))
        parts[-1].source = np.flatnonzero(rows)[parts[-1].rows]
    return Estimates.merge(parts)
