"""Which of a site's probes each reading came from."""

import math

from kalmon.filters.jit import kernel, primitive
from kalmon.monitors.batch import Floats, Ints

# Probes have the positions from 0, and reference samples the one after them. These have none.
UNPLACED, NO_PROBE, NO_ROOM = -1, -2, -3
_IDLE_S = 86400.0


@primitive
def clear(row: Floats) -> None:
    for j in range(len(row)):
        row[j] = 0.0


@primitive
def usual_interval(interval_s: float, elapsed_s: float) -> float:
    """The running interval between readings, which one long gap hardly moves. 0 is unknown."""
    if elapsed_s <= 0:
        return interval_s
    if interval_s == 0:
        return elapsed_s
    return interval_s + 0.2 * (min(elapsed_s, 3 * interval_s) - interval_s)


@kernel
def place_probes(
    state: Floats,
    at: int,
    probes: int,
    slot: Ints,
    gap_s: Floats,
    time: Floats,
    name: Floats,
    place: Ints,
    new: Ints,
) -> None:
    """Give each UNPLACED reading its probe's position, and mark in `new` a probe's first.

    The state holds each position's name (a hash, plus 2 so that 0 is free) and when it last
    reported. A full site gives up a position that has been idle for a day.
    """
    for i in range(len(slot)):
        row = state[slot[i], at : at + 2 * probes]
        if math.isnan(gap_s[i]):
            clear(row)
        if place[i] != UNPLACED:
            continue
        key = 1.0 if math.isnan(name[i]) else name[i] + 2.0
        found, idlest = NO_ROOM, 0
        for k in range(probes - 1, -1, -1):
            if row[k] == key or row[k] == 0.0:
                found = k
            if row[probes + k] <= row[probes + idlest]:
                idlest = k
        if found == NO_ROOM and time[i] - row[probes + idlest] > _IDLE_S:
            found = idlest
        place[i] = found
        if found != NO_ROOM:
            new[i] = row[found] != key
            row[found], row[probes + found] = key, time[i]
