"""A record of every reading so far in a fixed number of bins, so that old ones can be read anew.

A filter that starts far from the truth linearises its first readings in the wrong place and
cannot take that back. Bins keep what the readings said, free of any model.
"""

import math

from kalmon.filters.jit import primitive
from kalmon.monitors.plume.spikes import is_outvoted, is_spike
from kalmon.monitors.plume.state import (
    BIN_FIELDS,
    BINS,
    COUNT,
    TIME,
    TIME_TIME,
    TIME_VALUE,
    VALUE,
    VALUE_VALUE,
    WELL,
    WELLS,
    Release,
    X,
    Y,
)


@primitive
def find_well(release: Release, x: float, y: float) -> int:
    """The number of the well at that place, which is added if it is new and there is room."""
    wells = int(release.wells)
    for well in range(wells):
        if release.well_x[well] == x and release.well_y[well] == y:
            return well
    if wells == WELLS:
        return WELLS - 1
    release.well_x[wells], release.well_y[wells] = x, y
    release.wells += 1
    return wells


@primitive
def scatter(time_time: float, time_value: float, value_value: float) -> float:
    """The sum of squares about a bin's straight line."""
    return max(value_value - (time_value**2 / time_time if time_time > 0.0 else 0.0), 0.0)


@primitive
def _pooled(release: Release, i: int) -> tuple[float, float, float, float, float, float]:
    """Bins i and i + 1 as one, from its count onward."""
    bins = release.bins
    count = bins[i, COUNT] + bins[i + 1, COUNT]
    share = bins[i + 1, COUNT] / count
    later, higher = bins[i + 1, TIME] - bins[i, TIME], bins[i + 1, VALUE] - bins[i, VALUE]
    weight = bins[i, COUNT] * share
    return (
        count,
        bins[i, TIME] + share * later,
        bins[i, VALUE] + share * higher,
        bins[i, TIME_TIME] + bins[i + 1, TIME_TIME] + weight * later * later,
        bins[i, TIME_VALUE] + bins[i + 1, TIME_VALUE] + weight * later * higher,
        bins[i, VALUE_VALUE] + bins[i + 1, VALUE_VALUE] + weight * higher * higher,
    )


@primitive
def _remove(release: Release, index: int) -> None:
    release.used_bins -= 1
    for i in range(index, int(release.used_bins)):
        for field in range(BIN_FIELDS):
            release.bins[i, field] = release.bins[i + 1, field]


@primitive
def _make_room(release: Release) -> None:
    """Merge the two neighbours that are closest in time and best told by one straight line."""
    bins = release.bins
    tolerance = release.noise + (0.002 * release.scale) ** 2
    chosen, least = -1, math.inf
    for i in range(BINS - 1):
        if bins[i, X] == bins[i + 1, X] and bins[i, Y] == bins[i + 1, Y]:
            count, time, _, time_time, time_value, value_value = _pooled(release, i)
            span = abs(time) + 0.1 * abs(release.elapsed) + 1e-9
            left = scatter(time_time, time_value, value_value)
            cost = (
                time_time / span**2
                + 0.1 * value_value / release.scale**2
                + 0.002 * left / tolerance
            ) / count
            # A line must tell the readings to within the noise, and a long one must be level.
            straight = left < 1.5 * count * tolerance
            short = count == 2 or time_time < 0.01 * count * span**2
            if cost < least and straight and (short or value_value < 3.0 * count * tolerance):
                chosen, least = i, cost
    if chosen >= 0:
        merged = _pooled(release, chosen)
        for field in range(6):
            bins[chosen, COUNT + field] = merged[field]
        _remove(release, chosen + 1)
        return
    # With too many places for any merge to be true, a thinned record is better than a bent one.
    chosen = 1
    for i in range(1, BINS - 1):
        change = abs(bins[i, VALUE] - bins[i - 1, VALUE]) + abs(bins[i + 1, VALUE] - bins[i, VALUE])
        if change < least:
            chosen, least = i, change
    _remove(release, chosen)


@primitive
def last_bin(release: Release, x: float, y: float) -> int:
    """That place's latest, or -1."""
    last = int(release.used_bins) - 1
    while last >= 0 and (release.bins[last, X] != x or release.bins[last, Y] != y):
        last -= 1
    return last


@primitive
def drop_outvoted(release: Release) -> bool:
    """Drop the spikes that only later readings could show up, and say whether there were any."""
    bins, first, used = release.bins, 0, release.used_bins
    while first < release.used_bins:
        end, i = last_bin(release, bins[first, X], bins[first, Y]) + 1, first
        while i < end:
            for width in (1, 2):
                if is_outvoted(bins[first:end], i - first, width):
                    for _ in range(width):
                        _remove(release, i)
                    end -= width
            i += 1
        first = end
    return bool(release.used_bins < used)


@primitive
def remember(release: Release, well: int, x: float, y: float, value: float, retract: bool) -> bool:
    """Add a reading. Drops that place's previous one if a spike or on `retract`, and says so.

    The bins of one place lie together, in time order.
    """
    bins, time = release.bins, release.elapsed
    if release.used_bins == BINS:
        _make_room(release)
    index, dropped, last = int(release.used_bins), False, last_bin(release, x, y)
    if last >= 0:
        index = last + 1
        dropped = bins[last, COUNT] == 1 and (retract or is_spike(release, last, value))
        if dropped:
            _remove(release, last)
            index = last
        elif last > 0 and bins[last - 1, WELL] == well:
            step = abs(bins[last, VALUE] - bins[last - 1, VALUE])
            release.roughness[well] += 0.25 * (step - release.roughness[well])
    for i in range(int(release.used_bins), index, -1):
        for field in range(BIN_FIELDS):
            bins[i, field] = bins[i - 1, field]
    bins[index, WELL], bins[index, X], bins[index, Y] = well, x, y
    bins[index, COUNT], bins[index, TIME], bins[index, VALUE] = 1.0, time, value
    bins[index, TIME_TIME] = bins[index, TIME_VALUE] = bins[index, VALUE_VALUE] = 0.0
    release.used_bins += 1
    release.readings += 1
    return dropped
