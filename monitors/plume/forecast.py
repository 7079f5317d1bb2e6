"""What each draw from the posterior means at the receptor, and the summaries of all draws."""

import math

from kalmon.filters.algebra import Array
from kalmon.filters.jit import primitive
from kalmon.monitors.plume.prior import plume_at
from kalmon.monitors.plume.state import DRAWS, FORECAST_FIELDS, UNKNOWNS, Release
from kalmon.monitors.plume.transport import CONTINUOUS, FLUSH, SLUG, Plume, concentration, path

_GOLDEN = (math.sqrt(5.0) - 1.0) / 2.0
# Rows of the table of draws.
QUANTITIES = 7
_PEAK, _ARRIVAL = 5, 6


@primitive
def _crossing(plume: Plume, x: float, y: float, level: float, start: float, step: float) -> float:
    """When the curve meets the level, looking from `start` by factors of exp(step) and up."""
    near, near_gap = start, concentration(plume, x, y, start) - level
    far, far_gap = near, near_gap
    for _ in range(7):
        far = near * math.exp(step)
        far_gap = concentration(plume, x, y, far) - level
        if (far_gap > 0.0) != (near_gap > 0.0):
            break
        near, near_gap, step = far, far_gap, 3.0 * step if abs(step) < 3.0 else step
    else:
        return far
    for _ in range(6):
        middle = math.sqrt(near * far)
        gap = concentration(plume, x, y, middle) - level
        if (gap > 0.0) == (near_gap > 0.0):
            near, near_gap = middle, gap
        else:
            far, far_gap = middle, gap
    return near + (far - near) * near_gap / (near_gap - far_gap)


@primitive
def _summit(plume: Plume, x: float, y: float, early: float, late: float) -> float:
    """The time of the one maximum between two times, by golden section."""
    left, right = late - _GOLDEN * (late - early), early + _GOLDEN * (late - early)
    at_left, at_right = concentration(plume, x, y, left), concentration(plume, x, y, right)
    for _ in range(16):
        if at_left > at_right:
            late, right, at_right = right, left, at_left
            left = late - _GOLDEN * (late - early)
            at_left = concentration(plume, x, y, left)
        else:
            early, left, at_left = left, right, at_right
            right = early + _GOLDEN * (late - early)
            at_right = concentration(plume, x, y, right)
    return 0.5 * (early + late)


@primitive
def passage(plume: Plume, x: float, y: float, limit: float) -> tuple[float, float, float, float]:
    """The peak, the arrival, and when the limit is passed going up and down (inf for never)."""
    distance, speed, _ = path(plume, x, y)
    spreading = plume.dispersion * (2.0 if plume.transverse_dispersion > 0.0 else 1.0)
    # When a slug in open water would peak, and the share of that time that it takes to pass.
    distance = max(distance, 1e-3 * spreading / speed)
    typical = distance**2 / (math.hypot(spreading, speed * distance) + spreading)
    width = min(math.sqrt(2.0 * plume.dispersion / typical) / speed, 1.0)
    summit = forever = 2.0 * typical + 100.0 * plume.dispersion / speed**2
    if plume.source == SLUG:
        summit = _summit(plume, x, y, typical * (1.0 - 0.9 * width), typical * (1.0 + width))
        arrival = summit
    else:
        if plume.source == CONTINUOUS and plume.duration < math.inf:
            early = max(plume.duration, typical * (1.0 - 0.9 * width))
            summit = _summit(plume, x, y, early, plume.duration + typical * (1.0 + width))
        decay = plume.decay if plume.source == CONTINUOUS else 0.0
        front = Plume(
            CONTINUOUS,
            plume.boundary,
            math.inf,
            1.0,
            plume.velocity,
            plume.dispersion,
            decay,
            plume.transverse_dispersion,
            plume.transverse_velocity,
        )
        half = 0.5 * concentration(front, x, y, forever)
        late = concentration(front, x, y, typical) < half
        arrival = _crossing(front, x, y, half, typical, width if late else -width)
    peak = plume.strength if plume.source == FLUSH else concentration(plume, x, y, summit)
    if not peak > limit:
        return peak, arrival, math.inf, math.inf
    if plume.source == FLUSH:
        above = concentration(plume, x, y, arrival) > limit
        return (
            peak,
            arrival,
            -math.inf,
            _crossing(plume, x, y, limit, arrival, width if above else -width),
        )
    start = arrival if concentration(plume, x, y, arrival) > limit else summit
    rises, falls = _crossing(plume, x, y, limit, start, -width), math.inf
    if plume.source == SLUG or plume.duration < math.inf:
        falls = _crossing(plume, x, y, limit, summit, width * min(typical / summit * 2.0, 1.0))
    return peak, arrival, rises, falls


@primitive
def _middle_and_sd(values: Array, positive: bool) -> tuple[float, float]:
    """The median, or the mean of a signed quantity, and the root mean square about it."""
    mean = 0.0
    for i in range(DRAWS):
        value, j = values[i], i
        mean += value / DRAWS
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    middle = 0.5 * (values[DRAWS // 2 - 1] + values[DRAWS // 2]) if positive else mean
    squares = 0.0
    for i in range(DRAWS):
        squares += (values[i] - middle) ** 2
    return middle, math.sqrt(squares / DRAWS)


@primitive
def summarise(release: Release, draws: Array, table: Array) -> None:
    """Set the summary and the forecast from draws. `table` (QUANTITIES, DRAWS) is scratch."""
    x, y = release.receptor_distance_m, release.receptor_offset_m
    x = release.reach if math.isnan(x) else x
    y = y if release.planar and not math.isnan(y) else 0.0
    for draw in range(DRAWS):
        plume = plume_at(release, draws[draw])
        table[0, draw], table[1, draw], table[2, draw] = plume[4], plume[5], plume[6]
        table[3, draw], table[4, draw] = plume.transverse_velocity, plume.transverse_dispersion
        # Net growth may fit the wells, but nothing says that it goes on beyond them.
        beyond = max(x - release.reach, 0.0)
        if plume.decay < 0.0 and (beyond > 0.0 or plume.source == FLUSH):
            decay = 0.0 if plume.source == FLUSH else plume.decay * release.reach / x
            plume = Plume(
                plume[0],
                plume[1],
                plume[2],
                plume[3],
                plume[4],
                plume[5],
                decay,
                plume[7],
                plume[8],
            )
        peak, arrival, rises, falls = passage(plume, x, y, release.limit_mg_l)
        table[_PEAK, draw], table[_ARRIVAL, draw] = min(max(peak, 0.0), 1e12), arrival
        release.above_from[draw], release.above_until[draw] = rises, falls
    for row in range(QUANTITIES):
        values = table[row]
        middle, sd = _middle_and_sd(values, row not in (2, 3) and not release.settled)
        if not release.settled:
            # The shape is skewed, so the sd is made wide enough for its interval to hold the draws.
            sd = max(sd, (values[DRAWS - 1] - middle) / 1.96, (middle - values[0]) / 1.96)
        if row < _PEAK:
            release.summary[2 * row], release.summary[2 * row + 1] = middle, sd
            continue
        low, high = values[0], values[DRAWS - 1]
        if sd < 0.1 * middle and release.settled:
            low, high = middle - 1.96 * sd, middle + 1.96 * sd
        for field, value in enumerate((middle, sd, low, high)):
            release.forecast[(row - _PEAK) * (FORECAST_FIELDS // 2) + field] = value
    for k in range(UNKNOWNS):
        release.forecast_from[k] = release.best[k]


@primitive
def exceedance(release: Release) -> float:
    """The chance that the receptor is over the limit at some time from now to the horizon."""
    if math.isnan(release.limit_mg_l):
        return math.nan
    horizon = release.elapsed + release.horizon_s if release.horizon_s > 0.0 else 1e300
    count = 0.0
    for draw in range(DRAWS):
        if release.above_from[draw] < horizon and release.above_until[draw] > release.elapsed:
            count += 1.0
    return count / DRAWS
