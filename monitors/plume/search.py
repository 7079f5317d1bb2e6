"""Find the most probable plume from anywhere, by descending from the likeliest starting points."""

import math

import numpy as np

from kalmon.filters.algebra import Array
from kalmon.filters.jit import primitive
from kalmon.monitors.plume.prior import PRIOR_POINTS, plume_at
from kalmon.monitors.plume.smoother import Fit, cost, descend
from kalmon.monitors.plume.state import (
    LOG_HEIGHT,
    LOG_PECLET,
    LOG_VELOCITY,
    TIME,
    UNKNOWNS,
    VALUE,
    Release,
    X,
    Y,
)
from kalmon.monitors.plume.transport import FLUSH, concentration

# Péclet number, and how far the front has come, as a share of the way to the well.
_SHAPES = np.array(
    [[3, 0.5], [10, 1], [15, 0.5], [60, 0.7], [60, 1], [60, 1.2], [500, 0.9], [500, 1], [5000, 1]]
)
_ANCHORS = 3
_FROM_PRIOR = 16
STARTS = _ANCHORS * len(_SHAPES) + _FROM_PRIOR
_DESCENTS = 3


@primitive
def _anchors(release: Release) -> tuple[int, int, int]:
    """The bins where a plume shows most: farthest from the start, and either side of its rise."""
    bins = release.bins
    sign = -1.0 if release.kind == FLUSH else 1.0
    top, first, start, height = 0, 0, 0, -math.inf
    for i in range(int(release.used_bins)):
        if bins[i, X] != bins[first, X] or bins[i, Y] != bins[first, Y]:
            first = i
        rise = sign * (bins[i, VALUE] - 0.9 * bins[first, VALUE])
        if rise > height:
            top, start, height = i, first, rise
    half = steepest = top
    jump = 0.0
    for i in range(top, start, -1):
        if sign * (2.0 * bins[i, VALUE] - bins[start, VALUE] - bins[top, VALUE]) > 0.0:
            half = i
    for i in range(1, int(release.used_bins)):
        step = sign * (bins[i, VALUE] - bins[i - 1, VALUE])
        if bins[i, X] == bins[i - 1, X] and i != top and i != half and step > jump:
            steepest, jump = i, step
    return top, half, steepest


@primitive
def _seed(release: Release, anchor: int, shape: int, z: Array) -> None:
    """A plume of that shape which is passing the anchor's well at the anchor's time."""
    bins, centre, spread = release.bins, release.centre, release.spread
    x, y, time = bins[anchor, X], bins[anchor, Y], bins[anchor, TIME]
    for k in range(UNKNOWNS):
        z[k] = 0.0
    if time <= 0.0:
        return
    speed = _SHAPES[shape, 1] * max(abs(x), 1e-3 * release.reach) / time
    z[LOG_VELOCITY] = (math.log(speed) - centre[LOG_VELOCITY]) / spread[LOG_VELOCITY]
    z[LOG_PECLET] = (math.log(_SHAPES[shape, 0]) - centre[LOG_PECLET]) / spread[LOG_PECLET]
    if spread[LOG_HEIGHT] > 0.0 and release.kind != FLUSH:
        modelled = concentration(plume_at(release, z), x, y, time)
        seen = min(bins[anchor, VALUE], release.scale)
        if modelled > 0.0 and seen > 0.0:
            z[LOG_HEIGHT] = min(math.log(seen / modelled) / spread[LOG_HEIGHT], 3.0)


@primitive
def search(release: Release, fit: Fit, best: Array, lowest: float, starts: Array) -> None:
    """Replace `best`, whose cost is `lowest`, with any better point. `starts` is scratch space."""
    anchors = _anchors(release)
    for i in range(STARTS):
        z = starts[i, :UNKNOWNS]
        if i < _FROM_PRIOR:
            for k in range(UNKNOWNS):
                z[k] = PRIOR_POINTS[i, k] if release.spread[k] > 0.0 else 0.0
        else:
            _seed(release, anchors[i % _ANCHORS], (i - _FROM_PRIOR) // _ANCHORS, z)
        starts[i, UNKNOWNS] = cost(release, fit, z)
    for _ in range(_DESCENTS):
        chosen = 0
        for i in range(STARTS):
            if starts[i, UNKNOWNS] < starts[chosen, UNKNOWNS]:
                chosen = i
        z = starts[chosen, :UNKNOWNS]
        starts[chosen, UNKNOWNS] = math.inf
        reached = descend(release, fit, z, 0.0)
        if reached < lowest:
            lowest = reached
            for k in range(UNKNOWNS):
                best[k] = z[k]
