"""Each probe's bias, where a second probe or a reference sample makes it observable.

A two-stage information filter holds the true value and one bias for each probe. Readings show only
differences between sources, so what all probes share stays as uncertain as their accuracy and
their drift allow, until a reference sample shows it.
"""

import math
from typing import NamedTuple

import numpy as np

from kalmon.filters import algebra, two_stage
from kalmon.filters.jit import kernel, primitive
from kalmon.filters.points import PointRule
from kalmon.filters.views import matrix
from kalmon.monitors.batch import Floats, Ints
from kalmon.monitors.water import screening
from kalmon.monitors.water.peers import (
    ANCHOR,
    BEFORE,
    CHECK_BIAS,
    CHECK_TIME,
    CHECKS,
    DRIFT,
    HELD,
    KNOWN,
    RECORD,
    SEEN,
    any_held,
    count_active,
    is_active,
    mean_bias,
    vote,
)
from kalmon.monitors.water.probes import clear
from kalmon.monitors.water.updating import CONFIRM_WITHIN_S

# The rows of the output: the fused value, a move of it that is no change in the water, the part of
# its variance that comes from biases, this probe's bias, 1 if any probe's is clearly too large, and
# 1 if the value was left out as a possible spike.
VALUE, SHIFT, SHARED_VARIANCE, BIAS, BIAS_VARIANCE, BIASED, WITHHELD = range(7)
OUTPUTS = 7

# A state row is these, a record for each probe, and the stages.
_STARTED, _TIME, _SHARED, _VOTE_LEFT_S, _SHARED_BEFORE = range(5)
_HEAD = 5

_GATE = 4.0**2
# A bias wanders by its probe's accuracy in this time, and is drawn back to zero as slowly.
_WANDER_S = 10 * 86400.0
_CHECK_S, _DRIFT_MEMORY_S = 2 * 3600.0, 8 * 3600.0
# How long after one probe's jump the others may still bear it out.
_VOTE_S = 12 * 3600.0


class Probes(NamedTuple):
    places: int
    accuracy: float
    accuracy_share: float
    negligible: float
    negligible_share: float


def row_size(probes: int) -> int:
    return _HEAD + probes * RECORD + 2 + 2 * probes + probes * probes


@kernel
def fuse(
    state: Floats,
    at: int,
    size: int,
    setup: Probes,
    rule: PointRule,
    slot: Ints,
    gap_s: Floats,
    time: Floats,
    place: Ints,
    screened: Floats,
    out: Floats,
) -> None:
    """Overwrite `out` (OUTPUTS, n) in the readings of sites that have had two sources."""
    q = setup.places
    work, points = algebra.workspace(q + 1, 2), np.empty((len(rule.points), q + 1))
    mean, covariance, ballots = np.empty(q + 1), np.empty((q + 1, q + 1)), np.empty((3, q + 1))
    images, vectors, noise = np.empty((len(points), 2)), np.zeros((2, 2)), np.zeros((2, 2))
    for i in range(len(slot)):
        row = state[slot[i], at : at + size]
        if math.isnan(gap_s[i]):
            clear(row)
        if screened[screening.SOURCES, i] < 2:
            continue
        records = matrix(row, _HEAD, q, RECORD)
        stages = two_stage.stages(row[_HEAD + q * RECORD :], 1, q)
        own, value, now = place[i], screened[screening.VALUE, i], time[i]
        interval_s = screened[screening.INTERVAL_S, i] or 900.0
        if not math.isnan(value):
            accuracy = _accuracy(setup, value)
            least = (setup.negligible + setup.negligible_share * abs(value)) ** 2
            step = screened[screening.QUIET_STEP, i] + least
            if row[_STARTED] == 0:
                row[_STARTED], row[_TIME] = 1.0, screened[screening.PEER_TIME, i]
                peer, first = int(screened[screening.PEER, i]), screened[screening.PEER_VALUE, i]
                _start(records, stages, peer, row[_TIME], first, step / 2, accuracy)
            two_stage.join(stages, mean, covariance)
            newcomer = screened[screening.NEWCOMER, i] == 1
            # A filter that has started again has forgotten probes that screening knows.
            newcomer |= own < q and records[own, KNOWN] == 0
            if newcomer and own < q:
                _admit(records, mean, covariance, own, now, accuracy)
            peers = count_active(records, own, now, interval_s)
            before = mean_bias(records, mean[1:], own, now, interval_s)

            covariance[0, 0] += 2 * step / interval_s * (now - row[_TIME])
            _wander(records, mean, covariance, now, now - row[_TIME], interval_s, accuracy)
            variance = max(screened[screening.STEP, i] + least, step) / 2
            noise[0, 0] = variance if own < q else (accuracy / 4) ** 2
            jumped = _allow_jump(
                records, mean, covariance, own, now, interval_s, value, variance, newcomer
            )
            contested = own < q and peers > 0 and not newcomer
            soon = interval_s <= CONFIRM_WITHIN_S
            if jumped and contested and soon and not any_held(records, now, interval_s):
                records[own, HELD] = out[WITHHELD, i] = 1.0
                value = out[VALUE, i] = math.nan
        if not math.isnan(value):
            left_s = max(row[_VOTE_LEFT_S] - (now - row[_TIME]), 0.0)
            if jumped and left_s == 0:
                row[_SHARED_BEFORE] = max(row[_SHARED], accuracy * accuracy / 2)
                for k in range(q):
                    records[k, BEFORE] = mean[1 + k]
            row[_VOTE_LEFT_S] = contested * (_VOTE_S if jumped else left_s)
            two_stage.split(mean, covariance, stages, work)

            vectors[0, 0], vectors[0, 1], noise[1, 1] = value, math.nan, 1.0
            if own < q and now > records[own, SEEN]:
                elapsed_s = now - records[own, SEEN]
                # Probes are cleaned and calibrated, which keeps the shared part's variance bounded.
                off = max(abs(mean[1 + own]), abs(before)) if peers == 1 else abs(mean[1 + own])
                vectors[0, 1] = 0.0
                noise[1, 1] = (accuracy**2 + 16 * off * off) * max(_WANDER_S / elapsed_s, 1.0)
            two_stage.draw_stages(stages, rule, points, work)
            for p in range(len(points)):
                images[p, 1] = points[p, 1 + own] if own < q else 0.0
                images[p, 0] = points[p, 0] + images[p, 1]
            status, _, _ = two_stage.update_stages_information(
                stages, images, rule, vectors[0], noise, math.inf, vectors[1], work
            )
            two_stage.join(stages, mean, covariance)
            if status != algebra.UPDATED or not math.isfinite(mean[0] + covariance[0, 0]):
                clear(row)
                continue

            if own < q:
                records[own, SEEN], records[own, HELD] = now, 0.0
            if row[_VOTE_LEFT_S] > 0:
                vote(records, mean, covariance, now, interval_s, row[_SHARED_BEFORE], ballots)
                two_stage.split(mean, covariance, stages, work)
            row[_TIME], row[_SHARED] = now, covariance[0, 0] - stages.free_covariance[0, 0]
            if peers > 0:
                _learn_drift(records, mean, own, now, interval_s)
            if newcomer or own == q:
                out[SHIFT, i] = before - mean_bias(records, mean[1:], own, now, interval_s)
            out[VALUE, i] = mean[0]
        if row[_STARTED] == 0:
            continue
        out[SHARED_VARIANCE, i] = max(row[_SHARED], 0.0)
        out[BIAS, i] = out[BIAS_VARIANCE, i] = math.nan
        limit = 2 * _accuracy(setup, stages.free_mean[0])
        for k in range(q):
            bias, variance = stages.bias[k], stages.bias_covariance[k, k]
            active = is_active(records, k, now, interval_s)
            if active and _is_biased(records, stages, k, now, interval_s, limit):
                out[BIASED, i] = 1.0
            alone = active and not 0 <= own < q and count_active(records, k, now, interval_s) == 0
            if alone or (k == own and records[k, KNOWN] == 1):
                out[BIAS, i], out[BIAS_VARIANCE, i] = bias, variance


@primitive
def _accuracy(setup: Probes, value: float) -> float:
    return max(setup.accuracy + setup.accuracy_share * abs(value), setup.negligible)


@primitive
def _is_biased(
    records: Floats, stages: two_stage.Stages, k: int, now: float, interval_s: float, limit: float
) -> bool:
    """Whether a probe is clearly off, or two clearly disagree though either may be to blame."""
    bias, covariance = stages.bias, stages.bias_covariance
    excess = abs(bias[k]) - 2 * math.sqrt(covariance[k, k]) - limit
    for j in range(k):
        if is_active(records, j, now, interval_s):
            sd = math.sqrt(abs(covariance[k, k] + covariance[j, j] - 2 * covariance[k, j]))
            excess = max(excess, abs(bias[k] - bias[j]) - 2 * sd - 2 * limit)
    return bool(excess > 0)


@primitive
def _start(
    records: Floats,
    stages: two_stage.Stages,
    peer: int,
    time: float,
    value: float,
    variance: float,
    accuracy: float,
) -> None:
    """Begin from the last value of the source that has been alone so far."""
    stages.free_mean[0], stages.free_covariance[0, 0] = value, variance
    for k in range(len(records)):
        stages.bias_covariance[k, k] = accuracy * accuracy
    if peer < len(records):
        stages.coupling[0, peer] = -1.0
        records[peer, KNOWN], records[peer, SEEN] = 1.0, time


@primitive
def _admit(
    records: Floats, mean: Floats, covariance: Floats, k: int, now: float, accuracy: float
) -> None:
    clear(records[k])
    records[k, KNOWN], records[k, SEEN] = 1.0, now
    for j in range(len(mean)):
        covariance[1 + k, j] = covariance[j, 1 + k] = 0.0
    mean[1 + k], covariance[1 + k, 1 + k] = 0.0, accuracy * accuracy


@primitive
def _wander(
    records: Floats,
    mean: Floats,
    covariance: Floats,
    now: float,
    elapsed_s: float,
    interval_s: float,
    accuracy: float,
) -> None:
    """Add each bias's process noise. A drifting one's variance grows as the drift's square does.

    Among three probes that singles out the one that drifts. Two cannot tell, so they share it.
    """
    pair, largest = count_active(records, -1, now, interval_s) == 2, 0.0
    for k in range(len(records)):
        if records[k, KNOWN] == 1:
            rate = accuracy * accuracy / _WANDER_S
            if is_active(records, k, now - elapsed_s, interval_s):
                drift = abs(records[k, DRIFT])
                moved = abs(mean[1 + k] - records[k, ANCHOR])
                growth = 2 * drift * max(moved, drift * (now - records[k, CHECK_TIME]))
                largest = max(largest, growth)
                rate += 0.0 if pair else growth
            covariance[1 + k, 1 + k] += rate * elapsed_s
    for k in range(len(records)):
        if pair and is_active(records, k, now, interval_s):
            covariance[1 + k, 1 + k] += 0.7 * largest * elapsed_s


@primitive
def _allow_jump(
    records: Floats,
    mean: Floats,
    covariance: Floats,
    own: int,
    now: float,
    interval_s: float,
    value: float,
    variance: float,
    newcomer: bool,
) -> bool:
    """Whether the value is a surprise. If so, widens whatever may have caused it."""
    error, variance = value - mean[0], variance + covariance[0, 0]
    is_probe = own < len(records)
    if is_probe:
        error -= mean[1 + own]
        variance += covariance[1 + own, 1 + own] + 2 * covariance[0, 1 + own]
    square, peers = error * error, count_active(records, own, now, interval_s)
    if square <= (_GATE if is_probe and not newcomer else 4.0) * variance:
        return False
    if is_probe and (peers > 0 or newcomer):
        covariance[1 + own, 1 + own] += square
    if peers == 0 or (is_probe and not newcomer):
        covariance[0, 0] += square
    elif not is_probe or peers == 1:
        # The probes so far may all have been off: the water, and their biases the other way.
        for j in range(len(mean)):
            for k in range(len(mean)):
                if _shares(records, j, own, now, interval_s) and _shares(
                    records, k, own, now, interval_s
                ):
                    covariance[j, k] += square if (j == 0) == (k == 0) else -square
    return True


@primitive
def _shares(records: Floats, state: int, own: int, now: float, interval_s: float) -> bool:
    return state == 0 or (state - 1 != own and is_active(records, state - 1, now, interval_s))


@primitive
def _learn_drift(records: Floats, mean: Floats, own: int, now: float, interval_s: float) -> None:
    """Measure how fast each bias has moved since it was last compared, a few hours ago or more."""
    is_reference = own == len(records)
    for k in range(len(records)):
        record, bias = records[k], mean[1 + k]
        if not (k == own or (is_reference and is_active(records, k, now, interval_s))):
            continue
        elapsed_s = now - record[CHECK_TIME]
        due = record[CHECKS] == 0 or elapsed_s >= _CHECK_S
        if due and record[CHECKS] > 0:
            gain = -math.expm1(-elapsed_s / _DRIFT_MEMORY_S)
            record[DRIFT] += gain * ((bias - record[CHECK_BIAS]) / elapsed_s - record[DRIFT])
        if is_reference or record[CHECKS] == 0:
            record[ANCHOR] = bias
        if due:
            record[CHECKS] += 1
            record[CHECK_TIME], record[CHECK_BIAS] = now, bias
