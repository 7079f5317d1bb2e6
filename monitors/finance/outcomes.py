"""What became of each company after each report, as far as the data shows."""

from dataclasses import dataclass

import numpy as np

from kalmon.monitors.batch import Flags, Floats
from kalmon.monitors.errors import KalmonError
from kalmon.monitors.finance.schema import LABEL, MONTH_S
from kalmon.monitors.history import History


@dataclass(frozen=True)
class Outcomes:
    """A company that leaves the data without an event counts as never in distress."""

    period: Floats
    """The coming period, from 1, in which distress strikes; infinite for never."""
    visible: Floats
    """How many coming periods end within the data; 0 for a report without a label."""

    def within(self, horizon: int) -> Flags:
        return self.period <= horizon

    def known(self, horizon: int) -> Flags:
        return self.visible >= horizon


def usual_spacing_months(history: History) -> float:
    """The median time between a company's reports, in whole months if it is close to one."""
    spacing = np.diff(history.time)[np.diff(history.slot) == 0] / MONTH_S
    # Restatements say nothing of the period, unless all reports are that close.
    for candidates in (spacing[spacing > 0.7], spacing[spacing > 1e-6]):
        if len(candidates) > len(spacing) / 10:
            months = min(float(np.median(candidates)), 120.0)
            return float(round(months)) if months > 0.7 else months
    return 12.0


def find_outcomes(history: History, period_months: float) -> Outcomes:
    """The label marks a company's last report before distress."""
    label = history.label(LABEL)
    if (wrong := np.flatnonzero((label != 0) & (label != 1) & ~np.isnan(label))).size:
        raise KalmonError(
            f"{LABEL} is {label[wrong[0]]:g} for {history.entity[wrong[0]]!r}. "
            "Make it 1 in a company's last report before distress, and 0 in the others."
        )
    count = len(history)
    marked = np.where(label == 1, np.arange(count), count)
    following = np.minimum.accumulate(marked[::-1])[::-1]
    own = np.append(history.slot, -1)[following] == history.slot
    lead_s = np.where(own, np.append(history.time, 0.0)[following] - history.time, np.inf)
    # Dates wander by days, so each boundary lies halfway between two reports.
    period_s, spacing_s = period_months * MONTH_S, usual_spacing_months(history) * MONTH_S
    slack_s = min(spacing_s, period_s) / 2
    left_s = history.time.max() - history.time
    visible = np.floor((left_s + 3 * slack_s) / period_s)
    return Outcomes(
        np.floor((lead_s + slack_s) / period_s) + 1, np.where(np.isnan(label), 0.0, visible)
    )
