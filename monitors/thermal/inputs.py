"""Turn readings at any rate into the inputs that every thermal model shares."""

import math

import numpy as np

from kalmon.filters.jit import kernel, primitive
from kalmon.monitors.batch import Floats, Ints, Readings

ASSUMED_BPM = 90.0
"""Stands in until a person's first heart rate."""
THERMOMETER_VARIANCE = 0.05**2
SKIN_VALID_S = 600.0

# The columns of the inputs.
GAP_MIN = 0  # Since the previous reading; NaN at a fresh start.
ELAPSED_MIN = 1
BPM = 2  # The median of the last minute that had a heart rate.
BPM_AGE_MIN = 3  # 0 if this reading has one; infinite if none has come yet.
HELD_BPM = 4  # BPM as it stood before this reading,
HELD_AGE_MIN = 5  # and its age by now.
SKIN = 6  # NaN without a recent one.
MEASURED = 7  # A core temperature to fold in, or NaN,
MEASURED_VARIANCE = 8  # and its noise.
MEASURED_BEFORE = 9  # 1 if an earlier reading had one.
_COLUMNS = 10

# The first columns of a state row. A window is the time of its channel's latest sample, then the
# last sample of each of four quarter minutes, newest first.
_STARTED, _INITIAL, _MEASURED_AT, _BPM_WINDOW, _SKIN_WINDOW = 0, 1, 2, 3, 8
INPUT_STATE = 13


def combine(state: Floats, readings: Readings) -> Floats:
    """The inputs, a row for each reading."""
    inputs = np.empty((len(readings), _COLUMNS))
    _combine(
        state,
        readings.slot,
        readings.time,
        readings.gap_s,
        readings["heart_rate_bpm"],
        readings["skin_temp_c"],
        readings["initial_core_temp_c"],
        readings["measured_core_temp_c"],
        inputs,
    )
    return inputs


@primitive
def _push(row: Floats, window: int, time: float, value: float) -> None:
    passed = np.floor(time / 15) - np.floor(row[window] / 15)
    shift = int(passed) if 0 <= passed < 4 else 4
    for quarter in range(4, 1, -1):
        row[window + quarter] = row[window + quarter - shift] if quarter > shift else math.nan
    row[window], row[window + 1] = time, value


@primitive
def _median(row: Floats, window: int) -> float:
    """Of four values or fewer, the median is the mean of what lies between the extremes."""
    count, total, low, high = 0, 0.0, math.inf, -math.inf
    for quarter in range(1, 5):
        value = row[window + quarter]
        if not math.isnan(value):
            count, total, low, high = count + 1, total + value, min(low, value), max(high, value)
    return (total - low - high) / (count - 2) if count > 2 else (low + high) / 2


@kernel
def _combine(
    state: Floats,
    slot: Ints,
    time: Floats,
    gap_s: Floats,
    bpm: Floats,
    skin: Floats,
    initial: Floats,
    measured: Floats,
    inputs: Floats,
) -> None:
    for i in range(len(slot)):
        row, out, now = state[slot[i]], inputs[i], time[i]
        fresh = math.isnan(gap_s[i]) or not row[_STARTED] <= now
        if fresh:
            for column in range(INPUT_STATE):
                row[column] = math.nan
            row[_STARTED] = now
        out[GAP_MIN] = math.nan if fresh else gap_s[i] / 60
        out[ELAPSED_MIN] = (now - row[_STARTED]) / 60

        held, age = ASSUMED_BPM, math.inf
        if not math.isnan(row[_BPM_WINDOW]):
            held, age = _median(row, _BPM_WINDOW), (now - row[_BPM_WINDOW]) / 60
        out[HELD_BPM], out[HELD_AGE_MIN], out[BPM], out[BPM_AGE_MIN] = held, age, held, age
        if not math.isnan(bpm[i]):
            _push(row, _BPM_WINDOW, now, bpm[i])
            out[BPM], out[BPM_AGE_MIN] = _median(row, _BPM_WINDOW), 0.0

        if not math.isnan(skin[i]):
            _push(row, _SKIN_WINDOW, now, skin[i])
        recent = now - row[_SKIN_WINDOW] <= SKIN_VALID_S
        out[SKIN] = _median(row, _SKIN_WINDOW) if recent else math.nan

        core = measured[i]
        # Files and devices repeat the starting temperature in every row, which is no news.
        if not math.isnan(initial[i]) and initial[i] != row[_INITIAL]:
            row[_INITIAL] = initial[i]
            if math.isnan(core):
                core = initial[i]
        since_s = now - row[_MEASURED_AT]
        out[MEASURED], out[MEASURED_BEFORE] = core, 0.0 if math.isnan(since_s) else 1.0
        # A thermometer errs alike throughout a minute, so a minute's samples count as one.
        share = max(since_s / 60, 1e-4) if since_s < 60 else 1.0
        out[MEASURED_VARIANCE] = THERMOMETER_VARIANCE / share
        if not math.isnan(core):
            row[_MEASURED_AT] = now
