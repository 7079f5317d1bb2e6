"""Faults that one probe's own values reveal: sticking, dropping to zero and falling silent."""

import math
from typing import NamedTuple

from kalmon.filters.jit import kernel, primitive
from kalmon.monitors.batch import Floats, Ints
from kalmon.monitors.water.probes import clear, usual_interval

NONE, BIAS, SPIKE, STUCK, DROPOUT = range(5)
FAULT_NAMES = ("", "bias", "spike", "stuck", "dropout")

# The rows of the output: the value, or NaN if it is not to be used; the worst fault of any probe
# at the site; 1 if this reading owed a sound value and has none; and 1 if it is the first of a run
# to be found stuck.
VALUE, FAULT, LOST, FOUND_STUCK = range(4)
# The rest serve the bias filter. SOURCES counts the probes, and the reference, heard so far, and
# NEWCOMER marks the first value of one. Then come this probe's usual squared step, the quietest
# probe's with its interval, and the position, value and time of the latest other source.
SOURCES, NEWCOMER, STEP, QUIET_STEP, INTERVAL_S, PEER, PEER_VALUE, PEER_TIME = range(4, 12)
OUTPUTS = 12

# One source's record of one channel. A state row is the count of sources, then their records.
_COUNT, _TIME, _INTERVAL, _RAW, _VALUE, _STEP, _RUN, _RUN_START, _USUAL_RUN = range(9)
# SKIPPED is 1 if the probe has sent a reading without this channel since its last value. APART is 1
# if that happened and the value still came on time, as when each channel has its own message.
_FAULT, _MISSED, _SKIPPED, _APART, _LAST_STEP = range(9, 14)
_RECORD = 14

_SETTLED = 10
_FORGOTTEN_S = 7 * 86400.0
_SHORTEST_STUCK_RUN, _SHORTEST_STUCK_S = 16, 3600.0


class Screen(NamedTuple):
    probes: int
    negligible: float
    negligible_share: float
    resting_below: float
    """Under this a constant value is natural: freezing water, no oxygen, no chlorine."""
    trusted_below: float
    """Under this a stuck value is reported but still used, so that it cannot hide a danger."""


def row_size(probes: int) -> int:
    return 1 + (probes + 1) * _RECORD


@kernel
def screen(
    state: Floats,
    at: int,
    setup: Screen,
    slot: Ints,
    gap_s: Floats,
    time: Floats,
    place: Ints,
    new: Ints,
    raw: Floats,
    value: Floats,
    out: Floats,
) -> None:
    """Screen one channel into `out` (OUTPUTS, n), which comes full of zeros.

    `raw` is what the probe sent, and `value` is the same in the channel's unit.
    """
    for i in range(len(slot)):
        row = state[slot[i], at : at + 1 + (setup.probes + 1) * _RECORD]
        if math.isnan(gap_s[i]):
            clear(row)
        out[VALUE, i] = math.nan
        out[LOST, i] = not math.isnan(raw[i])
        if row[0] == 0 and math.isnan(value[i]):
            continue
        latest, quietest = -math.inf, math.inf
        for k in range(setup.probes + 1):
            record = row[1 + k * _RECORD : 1 + (k + 1) * _RECORD]
            is_probe, is_own = k < setup.probes, k == place[i]
            if is_own and new[i]:
                clear(record)
            if is_own and not math.isnan(value[i]):
                out[NEWCOMER, i] = record[_COUNT] == 0
                row[0] += out[NEWCOMER, i]
                before = record[_FAULT]
                fault = _judge(record, setup, time[i], raw[i], value[i], is_probe)
                out[FOUND_STUCK, i] = fault == STUCK and before != STUCK
                if fault == NONE or (fault == STUCK and value[i] < setup.trusted_below):
                    out[VALUE, i] = value[i]
                out[LOST, i], out[STEP, i] = fault != NONE, record[_STEP]
            elif record[_COUNT] == 0:
                continue
            elif is_probe:
                silent_s, interval_s = time[i] - record[_TIME], record[_INTERVAL]
                # After long enough a silent probe has been taken away, and is not at fault.
                if silent_s > max(_FORGOTTEN_S, 10 * interval_s) and record[_MISSED] >= 3:
                    record[_FAULT] = NONE
                    continue
                record[_SKIPPED] = max(record[_SKIPPED], is_own)
                if interval_s > 0:
                    due_s = (1.5 if record[_APART] else 0.9) * interval_s
                    out[LOST, i] += is_own and silent_s > due_s
                    # A gap in the whole site's readings counts once, being no fault of a probe.
                    record[_MISSED] += min(gap_s[i] / interval_s, 1.0)
                if record[_MISSED] > 2.9 and record[_COUNT] >= _SETTLED:
                    record[_FAULT] = DROPOUT
            out[FAULT, i] = max(out[FAULT, i], record[_FAULT])
            if not is_own and record[_TIME] > latest:
                latest = out[PEER_TIME, i] = record[_TIME]
                out[PEER, i], out[PEER_VALUE, i] = k, record[_VALUE]
            if is_probe and record[_INTERVAL] > 0 and record[_FAULT] == NONE:
                rate = record[_STEP] / record[_INTERVAL] + (record[_COUNT] < _SETTLED) * 1e100
                if rate < quietest:
                    quietest = rate
                    out[QUIET_STEP, i], out[INTERVAL_S, i] = record[_STEP], record[_INTERVAL]
        out[SOURCES, i] = row[0]


@primitive
def _longest_run(record: Floats) -> float:
    """The most repeats that are natural. The coarser the probe, the longer its runs' tail."""
    usual = max(float(record[_USUAL_RUN]), 1.0)
    return _SHORTEST_STUCK_RUN + (usual - 1) * (6 + 3 * math.log(usual))


@primitive
def _judge(
    record: Floats, setup: Screen, time: float, raw: float, value: float, is_probe: bool
) -> float:
    """Take in a value, and give the fault that it shows."""
    count = record[_COUNT]
    if count > 0:
        record[_INTERVAL] = usual_interval(record[_INTERVAL], time - record[_TIME])
        record[_APART] = record[_SKIPPED] * (time - record[_TIME] <= 1.5 * record[_INTERVAL])
    record[_COUNT], record[_TIME], record[_MISSED], record[_SKIPPED] = count + 1, time, 0.0, 0.0
    if count > 0 and raw == record[_RAW]:
        record[_RUN] += 1
    else:
        # The usual run is that of a reading picked at random, so long runs weigh more. One that
        # was a fault counts too, so a coarse probe in still water is not blamed for ever.
        run = min(record[_RUN], 2 * _longest_run(record))
        record[_USUAL_RUN] += run / max(min(count, 2000.0), run, 1.0) * (run - record[_USUAL_RUN])
        record[_RAW], record[_RUN], record[_RUN_START] = raw, 1.0, time

    step = value - record[_VALUE] if count > 0 else 0.0
    least = setup.negligible + setup.negligible_share * abs(record[_VALUE])
    usual = record[_STEP] + least * least
    # Coarse probes repeat themselves, so a run is judged against this probe's own runs.
    stuck = (
        record[_RUN] > _longest_run(record)
        and time - record[_RUN_START] >= _SHORTEST_STUCK_S
        and value >= setup.resting_below
        and value != 0.0
    )
    # Where zero is the danger, a steep fall that ends there is believed.
    falling = setup.trusted_below > 0 and 3 * record[_LAST_STEP] < step < 0
    if is_probe and raw == 0.0 and count >= 3 and step * step > 64 * usual and not falling:
        record[_FAULT] = DROPOUT
    elif is_probe and stuck:
        record[_FAULT] = STUCK
    else:
        record[_FAULT], record[_VALUE], record[_LAST_STEP] = NONE, value, step
        if count > 0:
            square = step * step if count < _SETTLED else min(step * step, 16 * usual)
            record[_STEP] += max(1 / count, 0.02) * (square - record[_STEP])
    return record[_FAULT]  # type: ignore[no-any-return]
