"""Columns of estimates to JSON records."""

import math
from datetime import UTC, datetime
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from kalmon.filters.jit import kernel
from kalmon.monitors import Estimate, Estimates, Monitor, Quality
from kalmon.monitors.batch import Flags, Floats

SIGNIFICANT_DIGITS = 7

_QUALITY_NAMES = np.array([quality.name.lower() for quality in Quality], dtype=object)
# Every power of ten up to 1e22 is exact, so scaling by one gives the float nearest a short decimal.
_POWERS = np.array([10**power for power in range(23)], dtype=np.float64)


class Encoder:
    def __init__(self, monitor: Monitor) -> None:
        self._names = {
            f"f{i}": info.alias or name
            for i, (name, info) in enumerate(monitor.estimate.model_fields.items())
            if name not in Estimate.model_fields
        }
        fields: list[Any] = ["entity", "time", *self._names, "quality", ("late", bool, False)]
        self._struct: Any = msgspec.defstruct(
            "Estimate", fields, rename=self._names, omit_defaults=True, gc=False
        )
        self._encoder = msgspec.json.Encoder(enc_hook=lambda array: array.tolist())

    def encode(
        self, entity: list[str], time: Floats, late: Flags, estimates: Estimates
    ) -> list[bytes]:
        records = map(
            self._struct,
            entity,
            map(datetime.fromtimestamp, time.tolist(), repeat(UTC)),
            *(estimates[name].tolist() for name in self._names.values()),
            _QUALITY_NAMES[estimates.quality].tolist(),
            late.tolist(),
        )
        return list(map(self._encoder.encode, records))


def round_estimates(estimates: Estimates) -> None:
    """Drop digits that mean nothing and cost bytes. Rules then see what subscribers see."""
    for name, column in estimates.columns.items():
        if column.dtype == np.float64:
            rounded = np.array(column, order="C")
            _round(rounded.reshape(-1), _POWERS)
            estimates.columns[name] = rounded


@kernel
def _round(values: Floats, powers: Floats) -> None:
    for i in range(len(values)):
        size = abs(values[i])
        if not math.isfinite(size):
            values[i] = np.nan
        elif size > 0:
            places = SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(size))
            if 0 <= places < len(powers):
                values[i] = np.rint(values[i] * powers[places]) / powers[places]
