"""The thermal monitor."""

import math
from collections.abc import Iterator

import numpy as np

from kalmon.filters.jit import kernel
from kalmon.monitors.batch import Estimates, Floats, Ints, Readings
from kalmon.monitors.model_file import ModelFile
from kalmon.monitors.monitor import Monitor, Options, Row
from kalmon.monitors.schema import Estimate
from kalmon.monitors.thermal import alerting
from kalmon.monitors.thermal.schema import (
    RESET_AFTER_S,
    ThermalEstimate,
    ThermalOptions,
    ThermalReading,
)
from kalmon.monitors.thermal.simulator import SCENARIO_S, simulate_crew

_FIELDS = [name for name in ThermalEstimate.model_fields if name not in Estimate.model_fields]


class ThermalMonitor(Monitor):
    """Estimates each person's core temperature."""

    name = "thermal"
    title = "Heat strain"
    options_schema = ThermalOptions
    options: ThermalOptions
    reading = ThermalReading
    estimate = ThermalEstimate
    reset_after_s = RESET_AFTER_S
    risk_field = "core_temp_c"
    scenario_s = SCENARIO_S

    def __init__(self, options: Options | None = None, model: ModelFile | None = None) -> None:
        super().__init__(options, model)
        self.state_size = 3
        self.model_id = "first-order"
        self.gauges = alerting.gauges(self.options.limit_c)
        self.default_rules = alerting.default_rules(self.options.limit_c)

    def step(self, state: Floats, readings: Readings) -> Estimates:
        out = np.empty((len(_FIELDS), len(readings)))
        _lag(
            state,
            readings.slot,
            readings.gap_s,
            readings["heart_rate_bpm"],
            self.options.limit_c,
            out,
        )
        quality = np.zeros(len(readings), dtype=np.uint8)
        return Estimates(
            dict(zip(_FIELDS, out, strict=True)), quality, np.full(len(readings), np.nan)
        )

    def simulate(self, start: float, entities: int, seed: int) -> Iterator[Row]:
        return simulate_crew(start, entities, seed)


@kernel
def _lag(state: Floats, slot: Ints, gap_s: Floats, bpm: Floats, limit: float, out: Floats) -> None:
    for i in range(len(slot)):
        core, variance, rate = state[slot[i], 0], state[slot[i], 1], state[slot[i], 2]
        kept = 0.9226 ** (gap_s[i] / 60)
        if math.isnan(kept):
            core, variance, rate, kept = 37.22, 0.31**2, 90.0, 1.0
        if not math.isnan(bpm[i]):
            rate = bpm[i]
        target = 37.837 + 0.0142 * (rate - 120) + 0.03 * max(rate - 155, 0)
        core = target + kept * (core - target)
        variance = 0.34**2 + kept**2 * (variance - 0.34**2)
        state[slot[i], 0], state[slot[i], 1], state[slot[i], 2] = core, variance, rate
        sd = math.sqrt(variance)
        out[0, i], out[1, i] = core, sd
        out[2, i], out[3, i] = target + 0.2 * (core - target), 0.34
        out[4, i] = min(max(2 * (core - 37) + (rate - 70) / 22, 0), 10)
        out[5, i] = 2 * sd
        for k in range(3):
            out[6 + k, i] = 0.5 * math.erfc((38 + k / 2 - core) / (sd * math.sqrt(2)))
        out[9, i] = 0.0 if core >= limit else math.nan
        if core < limit < target:
            out[9, i] = 12.4 * math.log((target - core) / (target - limit))
