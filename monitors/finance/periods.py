"""Place each report in its company's calendar: a new period, or the latest one restated."""

import math
from typing import NamedTuple

import numpy as np

from kalmon.filters.jit import kernel
from kalmon.monitors.batch import Flags, Floats, Ints, Readings
from kalmon.monitors.finance.ratios import annualise, compute_ratios, flow_powers
from kalmon.monitors.finance.schema import MONTH_S, FinanceOptions

# A state row begins with the date of the latest period's first report. Two records follow: the
# calendar as it stands, and as it stood before that period. Spacings are in months, newest first.
_OPENED = 0
_TIME, _REPORTS, _GUESSED, _RATIOS, _SPACING, _SPACING_2 = range(1, 7)
_RECORD = 6
CALENDAR_SIZE = 1 + 2 * _RECORD


class Reports(NamedTuple):
    """n reports, placed in time."""

    slot: Ints
    ratios: Floats
    """(n, ratios), annualised, NaN where missing."""
    elapsed: Floats
    """Model periods since the period before. NaN starts the company afresh."""
    restated: Flags
    months: Floats
    thinner: Flags
    """Whether the period before had more ratios."""

    def part(self, rows: slice | Flags) -> "Reports":
        return Reports._make(column[rows] for column in self)


def place_reports(
    state: Floats,
    readings: Readings,
    names: tuple[str, ...],
    period_months: float,
    options: FinanceOptions,
) -> Reports:
    """Advance the calendars in `state`, and give the ratios of those names."""
    ratios, powers = compute_ratios(names, readings), flow_powers(names)
    usual_months = min(max(period_months, 1.0), 12.0)
    months = readings["statement_months"].copy()
    if options.statement_months or not powers.any():
        months[np.isnan(months)] = options.statement_months or usual_months
    period_s = period_months * MONTH_S
    elapsed_s = readings.gap_s.copy()
    restated, thinner = np.zeros((2, len(readings)), dtype=np.bool_)
    _place(
        state,
        np.ascontiguousarray(readings.slot),
        np.ascontiguousarray(readings.time),
        np.isfinite(ratios).sum(axis=1),
        min(options.restatement_days * 86400.0, period_s / 2),
        usual_months,
        elapsed_s,
        months,
        restated,
        thinner,
    )
    annualise(ratios, powers, months)
    slot = np.ascontiguousarray(readings.slot)
    return Reports(slot, ratios, elapsed_s / period_s, restated, months, thinner)


@kernel
def _place(
    state: Floats,
    slot: Ints,
    time: Floats,
    ratio_count: Ints,
    window_s: float,
    usual_months: float,
    elapsed_s: Floats,
    months: Floats,
    restated: Flags,
    thinner: Flags,
) -> None:
    """`elapsed_s` comes in as the gap between readings, and `months` as NaN where unstated."""
    for i in range(len(slot)):
        row = state[slot[i]]
        if math.isnan(elapsed_s[i]):
            for k in range(len(row)):
                row[k] = 0.0
        else:
            restated[i] = time[i] - row[_OPENED] <= window_s
        for k in range(1, 1 + _RECORD):
            if restated[i]:
                row[k] = row[k + _RECORD]
            else:
                row[k + _RECORD] = row[k]
        if not restated[i]:
            row[_OPENED] = time[i]

        elapsed_s[i], covered = math.nan, usual_months
        if row[_REPORTS] > 0:
            elapsed_s[i] = time[i] - row[_TIME]
            latest = elapsed_s[i] / MONTH_S
            second = row[_SPACING] if row[_REPORTS] > 1 else latest
            third = row[_SPACING_2] if row[_REPORTS] > 2 else 0.0
            row[_SPACING], row[_SPACING_2] = latest, second
            # The median overlooks a missing report, and one short year.
            spacing = min(latest, max(min(latest, second), min(max(latest, second), third)))
            if 2.0 < spacing < 7.5:
                covered = min(3.0 if spacing < 4.5 else 6.0, usual_months)
        stated = not math.isnan(months[i])
        if not stated:
            months[i] = covered
            if row[_REPORTS] == 1 and row[_GUESSED] > covered:
                # The first report was taken for a longer one, and would leave a false trend.
                elapsed_s[i] = math.nan
        thinner[i] = ratio_count[i] < row[_RATIOS]
        row[_TIME], row[_RATIOS] = time[i], ratio_count[i]
        row[_GUESSED] = 0.0 if stated else covered
        row[_REPORTS] += 1
