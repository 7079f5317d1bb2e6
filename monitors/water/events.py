"""Pollution events: channels that leave their recent course, and stay off it."""

import math
from typing import NamedTuple

import numpy as np

from kalmon.filters.jit import kernel, primitive
from kalmon.filters.views import matrix
from kalmon.monitors.batch import Floats, Ints
from kalmon.monitors.water.probes import clear, usual_interval
from kalmon.monitors.water.updating import CONFIRM_WITHIN_S

# A channel's record. The baseline trails the water; FORMER is where it stood before an event.
_COUNT, _TIME, _INTERVAL, _BASELINE, _FORMER, _SPREAD, _DISTANCE, _EVIDENCE, _HELD_S = range(9)
_EARLIER_DISTANCE, _VALUE, _STEP_SPREAD, _STEP, _EARLIER_STEP, _EXPECTED, _ENDED = range(9, 16)
_RECORD = 16
# Each channel has two records, whose baselines trail by these multiples of `follow_s`: one sees a
# sudden change and the other a gradual one.
_SLOWER = 6.0
CHANNEL_SIZE = 2 * _RECORD
# The rows of the table of channels. The first spreads are those of the two records; 0 is unknown.
WEIGHT, NEGLIGIBLE, NEGLIGIBLE_SHARE, FIRST_SPREAD, FIRST_SLOW_SPREAD = range(5)
TABLE_ROWS = 5

_WARM_COUNT = 24
_SPREAD_GAIN = 1 / 3000
_FORMER_MEMORY_S = 86400.0
# Distances are in usual deviations. Up to the first they are ordinary, beyond the second they teach
# no more, and the third bounds how long an event can last.
_ORDINARY, _CLIP, _FARTHEST = 2.0, 6.0, 1000.0


class Detector(NamedTuple):
    threshold: float
    """The evidence at which an event is as likely as not."""
    follow_s: float
    """How far the baseline trails."""
    accept_s: float
    """The time in which a lasting change loses all but 1/e of its surprise."""


@kernel
def detect(
    state: Floats,
    at: int,
    setup: Detector,
    table: Floats,
    slot: Ints,
    gap_s: Floats,
    time: Floats,
    value: Floats,
    expected: Floats,
    responsible: Ints,
) -> Floats:
    """The evidence for an event at each reading; `responsible` gets a bit for each channel in it.

    `value` and `expected`, the change that each channel's model foresaw, are (channels, n).
    """
    channels = len(value)
    total, evidence = np.zeros(len(slot)), np.zeros(channels)
    for i in range(len(slot)):
        row = state[slot[i], at : at + channels * CHANNEL_SIZE]
        if math.isnan(gap_s[i]):
            clear(row)
        records = matrix(row, 0, 2 * channels, _RECORD)
        for k in range(2 * channels):
            record, c = records[k], k // 2
            if not math.isnan(expected[c, i]):
                record[_EXPECTED] += expected[c, i]
            if not math.isnan(value[c, i]):
                least = table[NEGLIGIBLE, c] + table[NEGLIGIBLE_SHARE, c] * abs(record[_BASELINE])
                first_spread = table[FIRST_SPREAD + k % 2, c]
                _weigh(record, setup, time[i], value[c, i], least, first_spread)
            elif time[i] - record[_TIME] > min(3 * record[_INTERVAL], 86400.0):
                record[_EVIDENCE] = record[_DISTANCE] = 0.0
        for c in range(channels):
            evidence[c] = max(records[2 * c, _EVIDENCE], records[2 * c + 1, _EVIDENCE])
            evidence[c] *= table[WEIGHT, c]
            total[i] += evidence[c]
        event = total[i] >= setup.threshold
        for k in range(2 * channels):
            record, c = records[k], k // 2
            if event and evidence[c] >= min(total[i] / channels, setup.threshold / 4):
                responsible[i] |= 1 << c
            if not math.isnan(value[c, i]):
                least = table[NEGLIGIBLE, c] + table[NEGLIGIBLE_SHARE, c] * abs(record[_BASELINE])
                follow_s = max(setup.follow_s, 3 * record[_INTERVAL]) * (_SLOWER if k % 2 else 1.0)
                ready = _is_ready(record, table[FIRST_SPREAD + k % 2, c])
                _follow(record, follow_s, time[i], value[c, i], least, event, ready)
    return total


@primitive
def _is_ready(record: Floats, first_spread: float) -> bool:
    return bool(record[_COUNT] >= (_WARM_COUNT if first_spread == 0 else 4))


@primitive
def _weigh(
    record: Floats, setup: Detector, time: float, value: float, least: float, first_spread: float
) -> None:
    """Set a channel's evidence from its distance from normal, in this reading and the last."""
    if record[_COUNT] == 0:
        record[_BASELINE] = record[_FORMER] = record[_VALUE] = value
        record[_TIME], record[_SPREAD], record[_STEP_SPREAD] = time, first_spread, first_spread
    # A probe that is beginning to stick must not seem to leave the daily cycle.
    if value != record[_VALUE]:
        for j in (_BASELINE, _FORMER, _VALUE):
            record[j] += record[_EXPECTED]
    record[_EXPECTED] = 0.0
    if record[_COUNT] > 1 and time - record[_TIME] > max(4 * record[_INTERVAL], 3 * setup.follow_s):
        # The water has had time to wander since the channel was last seen.
        record[_BASELINE] = record[_FORMER] = record[_VALUE] = value
    # Water on its way back to where it was before an event is no new event.
    low, high = min(record[_BASELINE], record[_FORMER]), max(record[_BASELINE], record[_FORMER])
    distance = max(low - value, value - high, 0.0) / math.sqrt(record[_SPREAD] + least * least)
    step = abs(value - record[_VALUE]) / math.sqrt(record[_STEP_SPREAD] + least * least)
    # A spike is off course for one reading and makes two large steps, so it counts for nothing.
    twice = min(distance, record[_DISTANCE])
    restless = min(step, record[_STEP], record[_EARLIER_STEP])
    lasting = max(twice / 2, min(twice, record[_EARLIER_DISTANCE]), restless)
    ready = _is_ready(record, first_spread)
    if not ready and step > 2 * _CLIP >= restless:
        # A probe's first values may be wild. Learnt as usual, they would hide events for months.
        record[_BASELINE] = record[_FORMER] = record[_VALUE] = value
    if record[_INTERVAL] > CONFIRM_WITHIN_S:
        lasting = distance
    lasting = min(lasting, _FARTHEST)
    if record[_HELD_S] > 0:
        lasting *= math.exp(-record[_HELD_S] / max(setup.accept_s, 2 * record[_INTERVAL]))
    record[_DISTANCE], record[_EARLIER_DISTANCE] = distance, record[_DISTANCE]
    record[_STEP], record[_EARLIER_STEP] = step, record[_STEP]
    # The logarithm is the likelihood ratio of a heavy-tailed law, as natural water has.
    record[_EVIDENCE] = math.log(lasting / _ORDINARY) if ready and lasting > _ORDINARY else 0.0


@primitive
def _follow(
    record: Floats,
    follow_s: float,
    time: float,
    value: float,
    least: float,
    event: bool,
    ready: bool,
) -> None:
    """Move the baseline and learn the usual deviation from it, but hold both through an event."""
    elapsed_s, count = time - record[_TIME], record[_COUNT]
    step = value - record[_VALUE]
    record[_TIME], record[_COUNT], record[_VALUE] = time, count + 1, value
    record[_INTERVAL] = usual_interval(record[_INTERVAL], elapsed_s)
    if event and record[_EVIDENCE] > 0:
        record[_HELD_S] += elapsed_s
        if record[_HELD_S] > 3 * follow_s:
            # Restlessness that goes on is the site's new noise.
            square = min(step * step, _CLIP**2 * (record[_STEP_SPREAD] + least * least))
            record[_STEP_SPREAD] += 10 * _SPREAD_GAIN * max(square - record[_STEP_SPREAD], 0.0)
            record[_SPREAD] = max(record[_SPREAD], record[_STEP_SPREAD] / 2)
        return
    if record[_HELD_S] > 0:
        record[_HELD_S], record[_BASELINE], record[_DISTANCE] = 0.0, value, 0.0
        record[_ENDED] = time
        return
    deviation = value - record[_BASELINE]
    if ready:
        limit = _CLIP * math.sqrt(record[_SPREAD] + least * least)
        deviation = min(max(deviation, -limit), limit)
        step = min(abs(step), _CLIP * math.sqrt(record[_STEP_SPREAD] + least * least))
    if count > 0:
        weight = max(1 / (count + (count < _WARM_COUNT and record[_SPREAD] > 0)), _SPREAD_GAIN)
        record[_SPREAD] += weight * (deviation * deviation - record[_SPREAD])
        record[_STEP_SPREAD] += weight * (step * step - record[_STEP_SPREAD])
    gain = -math.expm1(-elapsed_s / follow_s)
    before = record[_FORMER] - record[_BASELINE]
    record[_BASELINE] += gain * deviation
    after = record[_FORMER] - record[_BASELINE]
    left = min(abs(before), abs(after)) if before * after > 0 else 0.0
    if time - record[_ENDED] > _FORMER_MEMORY_S:
        left = 0.0
    record[_FORMER] = record[_BASELINE] + math.copysign(left, before)


def spreads(rows: Floats) -> Floats:
    """(sites, channels, 2): the usual squared deviations in the detector's part of a state."""
    return rows[:, _SPREAD::_RECORD].reshape(len(rows), -1, 2)


@kernel
def probability(evidence: Floats, threshold: float) -> Floats:
    """A logistic curve that is a half at the threshold, and 1 in 1,000 with no evidence."""
    out = np.empty(len(evidence))
    for i in range(len(out)):
        out[i] = 1 / (1 + math.exp(6.9 * (1 - evidence[i] / threshold)))
    return out
