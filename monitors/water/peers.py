"""What the bias filter keeps of each probe, and the probes' vote on whether the water has jumped.

A Gaussian filter lays each jump on the probe that shows it, as long as one other stays put. A
change that reaches the probes in turn would so end up as a bias in all of them.
"""

from kalmon.filters.jit import primitive
from kalmon.monitors.batch import Floats

# HELD is 1 while a probe's jump waits for its next reading. BEFORE is its bias before the vote.
KNOWN, SEEN, CHECKS, CHECK_TIME, CHECK_BIAS, ANCHOR, DRIFT, HELD, BEFORE = range(9)
RECORD = 9


@primitive
def is_active(records: Floats, k: int, now: float, interval_s: float) -> bool:
    return bool(records[k, KNOWN] == 1 and now - records[k, SEEN] <= max(4 * interval_s, 7200.0))


@primitive
def count_active(records: Floats, but: int, now: float, interval_s: float) -> int:
    count = 0
    for k in range(len(records)):
        count += k != but and is_active(records, k, now, interval_s)
    return count


@primitive
def mean_bias(records: Floats, bias: Floats, but: int, now: float, interval_s: float) -> float:
    total = 0.0
    for k in range(len(records)):
        if k != but and is_active(records, k, now, interval_s):
            total += bias[k]
    return total / max(count_active(records, but, now, interval_s), 1)


@primitive
def any_held(records: Floats, now: float, interval_s: float) -> bool:
    held = False
    for k in range(len(records)):
        held = held or (records[k, HELD] == 1 and is_active(records, k, now, interval_s))
    return held


@primitive
def vote(
    records: Floats,
    mean: Floats,
    covariance: Floats,
    now: float,
    interval_s: float,
    variance: float,
    work: Floats,
) -> None:
    """Give the water the median move of the biases, which changes no predicted reading.

    What the probes share is then unknown by `variance`, and by as much as a tied vote leaves open.
    """
    direction, moved, shared = work[0], work[1], work[2]
    direction[0], voters = 1.0, 0
    for k in range(len(records)):
        votes = records[k, HELD] == 0 and is_active(records, k, now, interval_s)
        direction[1 + k], moved[1 + k] = -1.0 if votes else 0.0, mean[1 + k] - records[k, BEFORE]
        voters += votes
    low = high = 0
    for k in range(1, len(mean)):
        if direction[k]:
            rank = 0
            for j in range(1, len(mean)):
                rank += direction[j] != 0 and (moved[j], j) < (moved[k], k)
            low = k if rank == (voters - 1) // 2 else low
            high = k if rank == voters // 2 else high
    for j in range(len(mean)):
        shared[j] = (covariance[j, low] + covariance[j, high]) / 2
    variance += (shared[low] + shared[high]) / 2 + (moved[high] - moved[low]) ** 2 / 4
    for j in range(len(mean)):
        mean[j] += direction[j] * (moved[low] + moved[high]) / 2
        for k in range(len(mean)):
            covariance[j, k] += direction[j] * shared[k] + shared[j] * direction[k]
            covariance[j, k] += direction[j] * direction[k] * variance
