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
    parts, sources = [], []
    for number, rows in enumerate(held_out):

        def report(share: float, done: int = number) -> None:
            progress((done + share) / len(held_out))

        fitted = type(monitor)(monitor.options, monitor.fit(history.take(~rows), report))
        parts.append(history.take(rows).run(fitted))
        sources.append(np.flatnonzero(rows)[parts[-1].rows])
    source = np.concatenate(sources)
    order = np.argsort(source, kind="stable")
    shared = [name for name in parts[0].columns if all(name in part.columns for part in parts)]
    return Estimates(
        {name: np.concatenate([part[name] for part in parts])[order] for name in shared},
        np.concatenate([part.quality for part in parts])[order],
        source=source[order],
    )
