"""A toy monitor whose every number can be worked out by hand."""

from typing import Annotated, Literal

import numpy as np

from kalmon.monitors import (
    Estimate,
    Estimates,
    Gauge,
    Monitor,
    Options,
    Plausible,
    Reading,
    Rule,
)
from tests.support.offline import START

POISON = 666


class TallyReading(Reading):
    level: Annotated[float | None, Plausible(-1000, 1000)] = None
    mode: Literal["on", "off"] | None = None
    note: str | None = None


class TallyEstimate(Estimate):
    level: float
    level_sd: float
    trail: float


class Tally(Monitor):
    """`level` is the last one read. `trail` depends on every reading, gap and their order."""

    name = "tally"
    title = "Tally"
    reading, estimate = TallyReading, TallyEstimate
    state_size, model_id, reset_after_s = 2, "tally-1", 1000.0
    gauges = (Gauge("level", "level", "Level", buckets=(0, 10)),)
    risk_field = "level"
    default_rules = (Rule(name="high", field="level", above=10, resolve_at=8),)

    def __init__(self, **options):
        super().__init__(Options(**options))

    def step(self, state, readings):
        out = np.empty((len(readings), 2))
        rows = zip(readings.slot, readings.gap_s, readings["level"], strict=True)
        for i, (slot, gap, level) in enumerate(rows):
            if np.isnan(gap):
                state[slot], gap = 0, 0
            state[slot, 0] = 0 if np.isnan(level) else level
            state[slot, 1] = (3 * state[slot, 1] + state[slot, 0] + 7 * gap) % 9973
            if level == POISON:
                raise ArithmeticError("poisoned")
            out[i] = state[slot]
        columns = {"level": out[:, 0], "level_sd": np.full(len(out), 2.0), "trail": out[:, 1]}
        return Estimates(columns, np.zeros(len(out), dtype=np.uint8))


def reading(second, level=1, entity="a", **more):
    return {"entity": entity, "time": START + second, "level": level, **more}
