"""Simulated river sondes, with a sewage spill at the first."""

import math
from collections.abc import Iterator

import numpy as np

from kalmon.monitors.monitor import Row

_STEP_S = 600
SCENARIO_S = 4 * 86400.0
_SPILL_H, _SPILL_LENGTH_H = 52.0, 5.0
# A laboratory sample is taken once before the spill, once in it and once after.
_SAMPLES_H = (10.0, 54.0, 76.0)


def simulate_rivers(start: float, entities: int, seed: int) -> Iterator[Row]:
    """Oxygen follows a balance with photosynthesis by day; the spill adds BOD, salt and silt."""
    random = np.random.default_rng(seed)
    names = [f"river-{number:02d}" for number in range(1, entities + 1)]
    warmth, production = random.uniform(11, 16, entities), random.uniform(0.5, 0.9, entities)
    reaeration, salt = random.uniform(0.25, 0.4, entities), random.uniform(300, 600, entities)
    usual_bod, weather = random.uniform(2, 4, entities), np.zeros(entities)
    deficit, spill, hours = np.zeros(entities), np.zeros(entities), _STEP_S / 3600
    # A day of run-up lets oxygen settle into its cycle.
    for step in range(-86400 // _STEP_S, int(SCENARIO_S) // _STEP_S):
        time, elapsed_h = start + step * _STEP_S, step * hours
        spilling = _SPILL_H <= elapsed_h < _SPILL_H + _SPILL_LENGTH_H
        spill[0] += (0.5 if spilling else 0.08) * (spilling - spill[0])
        angle = 2 * math.pi * (time % 86400) / 86400
        weather += -0.01 * weather + 0.02 * random.standard_normal(entities)
        temp_c = warmth + 1.5 * math.sin(angle - 2.4) + weather
        bod = usual_bod + 40 * spill
        # Fresh sewage takes oxygen far faster than its five-day demand suggests.
        demand = 0.25 + 0.01 * bod + 2.1 * spill
        supply = production * max(-math.cos(angle), 0.0) * (1 - spill)
        deficit += hours * (demand - supply - reaeration * deficit)
        deficit += 0.01 * random.standard_normal(entities)
        if step < 0:
            continue
        oxygen = np.maximum(468 / (31.6 + temp_c) - deficit, 0.1)
        noise = random.standard_normal((6, entities))
        columns = {
            "temp_c": (temp_c + 0.02 * noise[0]).round(2),
            "do_mg_l": (oxygen + 0.03 * noise[1]).round(2),
            "ph": (8.0 - 0.08 * deficit - 0.4 * spill + 0.008 * noise[2]).round(3),
            "conductivity_us_cm": (salt + 4 * weather + 250 * spill + 0.8 * noise[3]).round(1),
            "turbidity_ntu": ((4 + 40 * spill) * np.exp(0.03 * noise[4])).round(2),
            "true_do_mg_l": oxygen.round(3),
            "true_bod_mg_l": bod.round(2),
            "true_event": (spill > 0.45).astype(int),
        }
        if any(abs(elapsed_h - hour) < hours / 2 for hour in _SAMPLES_H):
            columns["bod_mg_l"] = (bod * np.exp(0.08 * noise[5])).round(1)
        values = zip(*(column.tolist() for column in columns.values()), strict=True)
        for name, row in zip(names, values, strict=True):
            yield {"entity": name, "time": time, **dict(zip(columns, row, strict=True))}
