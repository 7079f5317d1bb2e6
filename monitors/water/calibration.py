"""Keep a forecast's interval honest by checking past forecasts against what then happened."""

import math

from kalmon.filters.jit import primitive
from kalmon.monitors.batch import Floats

_PENDING = 4
_CHECKS, _RATIO, _LAST_TIME, _LAST_VALUE, _NEXT_ISSUE = range(5)
_QUEUE = 5
# A pending forecast is its due time, its value and its variance, which is 0 in a free place.
SIZE = _QUEUE + 3 * _PENDING


@primitive
def calibrate(
    row: Floats, horizon_s: float, time: float, measured: float, forecast: float, variance: float
) -> float:
    """The model's variance times the recent ratio of squared errors to it."""
    ratio = row[_RATIO] if row[_CHECKS] > 0 else 1.0
    if math.isnan(measured):
        return variance * ratio
    span_s = time - row[_LAST_TIME]
    for k in range(_QUEUE, SIZE, 3):
        if row[k + 2] > 0 and time >= row[k]:
            if 0 < span_s <= horizon_s:
                # Interpolation would average away some noise, so a close reading stands as it is.
                late_s = time - row[k] if time - row[k] > 0.05 * horizon_s else 0.0
                actual = measured + (row[_LAST_VALUE] - measured) * late_s / span_s
                row[_CHECKS] += 1
                square = min((actual - row[k + 1]) ** 2 / row[k + 2], 25 * ratio)
                ratio += max(1 / (row[_CHECKS] + 4), 0.025) * (square - ratio)
                row[_RATIO] = ratio = min(max(ratio, 0.05), 1e4)
            row[k + 2] = 0.0
        if row[k + 2] == 0 and (time >= row[_NEXT_ISSUE] or row[_NEXT_ISSUE] == 0):
            row[k], row[k + 1], row[k + 2] = time + horizon_s, forecast, variance
            row[_NEXT_ISSUE] = time + horizon_s / _PENDING
    row[_LAST_TIME], row[_LAST_VALUE] = time, measured
    return variance * ratio
