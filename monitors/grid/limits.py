"""IEEE 519's limits on current distortion, for systems from 120 V to 69 kV."""

import numpy as np

from kalmon.monitors.batch import Floats
from kalmon.monitors.grid.state import MAX_ORDER

_BAND_STARTS = (11, 17, 23, 35)
# Per cent of the demand current: one row for each class of Isc/IL, one column for each band.
_ODD_ORDERS = np.array(
    [
        [4.0, 2.0, 1.5, 0.6, 0.3],
        [7.0, 3.5, 2.5, 1.0, 0.5],
        [10.0, 4.5, 4.0, 1.5, 0.7],
        [12.0, 5.5, 5.0, 2.0, 1.0],
        [15.0, 7.0, 6.0, 2.5, 1.4],
    ]
)
_TDD = np.array([5.0, 8.0, 12.0, 15.0, 20.0])


def limits_percent(short_circuit_ratio: Floats, edition: int) -> tuple[Floats, Floats]:
    """For n feeders, the limits (n, 50) from order 1, which has none, and (n,) on the TDD.

    An unknown ratio (NaN) gets the strictest.
    """
    ratio = short_circuit_ratio
    row = np.sum([ratio >= 20, ratio >= 50, ratio >= 100, ratio > 1000], axis=0)
    order = np.arange(1, MAX_ORDER + 1)
    even_share = 0.25 if edition == 2014 else np.where(order <= 6, 0.5, 1.0)
    share = np.where(order == 1, np.nan, np.where(order % 2, 1.0, even_share))
    table = _ODD_ORDERS[:, np.searchsorted(_BAND_STARTS, order, side="right")] * share
    return table[row], _TDD[row]
