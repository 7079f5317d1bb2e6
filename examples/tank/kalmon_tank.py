"""A tank's level and how fast it rises, from a noisy gauge, with a warning before it overflows."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from kalmon.filters import algebra
from kalmon.filters.jit import kernel
from kalmon.monitors import (
    Estimate,
    Estimates,
    Gauge,
    Monitor,
    Options,
    Plausible,
    Quality,
    Reading,
    Rule,
)

HORIZON_S = 600.0
BRIM_M = 4.0


class TankReading(Reading):
    level_m: Annotated[float | None, Plausible(-1, 10)] = None


class TankEstimate(Estimate):
    level_m: float
    level_m_sd: float
    level_forecast_m: float = Field(description="Ten minutes ahead")
    level_forecast_m_sd: float


class TankOptions(Options):
    gauge_sd_m: float = Field(default=0.05, gt=0, description="The gauge's noise")
    wander: float = Field(default=1e-10, gt=0, description="How fast the flow changes, in m²/s³")


class TankMonitor(Monitor):
    name, title = "tank", "Tank level"
    reading, estimate, options_schema = TankReading, TankEstimate, TankOptions
    # An entity's row: the level and its rate, then their 2×2 covariance.
    state_size, model_id, reset_after_s = 6, "tank-1", 6 * 3600.0
    gauges = (
        Gauge("level_m", "level_meters", "Level", "m", limits=(BRIM_M,), buckets=(1, 2, 3, 4)),
        Gauge("level_forecast_m", "level_forecast_meters", "In 10 minutes", "m", limits=(BRIM_M,)),
    )
    risk_field = "level_forecast_m"
    default_rules = (
        Rule(
            name="Overflow",
            field="level_forecast_m",
            above=BRIM_M,
            probability=0.8,
            resolve_at=0.2,
            severity="critical",
            summary="{entity} is likely to overflow within 10 minutes",
        ),
    )

    def step(self, state, readings):
        level, noise = readings["level_m"], self.options.gauge_sd_m**2
        out, nis = _filter(state, readings.slot, readings.gap_s, level, noise, self.options.wander)
        names = "level_m", "level_m_sd", "level_forecast_m", "level_forecast_m_sd"
        quality = np.where(np.isnan(level), Quality.DEGRADED, Quality.OK).astype(np.uint8)
        return Estimates(dict(zip(names, out, strict=True)), quality, nis)


@kernel
def _filter(state, slot, gap_s, level, noise, wander):
    out, nis = np.empty((4, len(slot))), np.empty(len(slot))
    work, gauge = algebra.workspace(2, 1), np.array((1.0, 0.0))
    for i in range(len(slot)):
        row = state[slot[i]]
        mean, covariance = row[:2], algebra.matrix(row, 2, 2, 2)
        if math.isnan(gap_s[i]):  # A new entity, or a long gap: the row holds anything.
            row[:] = 0.0
            mean[0], covariance[0, 0], covariance[1, 1] = 2.0, 4.0, 1e-6
        else:
            _advance(row, gap_s[i], wander, work)
        surprise = level[i] - mean[0]  # NaN, where the level is missing, changes nothing.
        nis[i] = algebra.update_scalar(mean, covariance, gauge, surprise, noise, math.inf, work)[1]
        ahead = row.copy()
        _advance(ahead, HORIZON_S, wander, work)
        out[0, i], out[1, i] = row[0], math.sqrt(row[2])
        out[2, i], out[3, i] = ahead[0], math.sqrt(ahead[2])
    return out, nis


@kernel
def _advance(row, t, wander, work):
    """A constant rate, disturbed by white noise, for t seconds."""
    transition = np.array(((1.0, t), (0.0, 1.0)))
    noise = wander * np.array(((t**3 / 3, t**2 / 2), (t**2 / 2, t)))
    algebra.predict(row[:2], algebra.matrix(row, 2, 2, 2), transition, noise, work)
