"""Simulated three-phase feeders. On the first, a drive's harmonic filter drops out for a while."""

from collections.abc import Iterator

import numpy as np

from kalmon.monitors.grid.samples import encode_samples
from kalmon.monitors.monitor import Row

SCENARIO_S = 60.0

_RATE_HZ, _BLOCK_SAMPLES = 2560, 640
_INCIDENT_S = (15.0, 40.0)
_ORDERS = np.array([1, 5, 7, 11, 13, 17, 19, 23])
# Shares of the fundamental. At 80% load and Isc/IL of 35, order 5 goes to 1.5 times its limit.
_FILTERED = np.array([1, 0.030, 0.020, 0.012, 0.008, 0.005, 0.004, 0.002])
_UNFILTERED = np.array([1, 0.130, 0.065, 0.030, 0.020, 0.010, 0.008, 0.004])
_LAGS = 2 * np.pi / 3 * np.arange(3)[:, None]


def simulate_feeders(start: float, entities: int, seed: int) -> Iterator[Row]:
    random = np.random.default_rng(seed)
    demand_a = random.choice([100.0, 250.0, 400.0, 630.0], entities)
    balance = 1 + random.uniform(-0.02, 0.02, (entities, 3, 1))
    angles = random.uniform(-np.pi, np.pi, (entities, len(_ORDERS)))
    angles[:, 0] = -random.uniform(0.2, 0.5, entities)
    swings = random.uniform(0, 2 * np.pi, entities)
    for number in range(round(SCENARIO_S * _RATE_HZ / _BLOCK_SAMPLES)):
        time = (number * _BLOCK_SAMPLES + np.arange(_BLOCK_SAMPLES)) / _RATE_HZ
        # All share one grid, whose frequency swings by 30 mHz every 40 s.
        swing = 2 * np.pi * time / 40
        angle = 2 * np.pi * 50 * time + 0.03 * 40 * np.sin(swing)
        basis = np.exp(1j * _ORDERS[:, None, None] * (angle - _LAGS))
        for feeder in range(entities):
            faulty = feeder == 0 and _INCIDENT_S[0] <= time[0] < _INCIDENT_S[1]
            shares = _UNFILTERED if faulty else _FILTERED
            load_a = demand_a[feeder] * (0.8 + 0.03 * np.sin(time / 7 + swings[feeder]))
            shape = np.einsum("h,hpk->pk", shares * np.exp(1j * angles[feeder]), basis).real
            noise = random.standard_normal((4, _BLOCK_SAMPLES), dtype=np.float32)
            current = np.sqrt(2) * load_a * balance[feeder] * shape
            yield {
                "entity": f"feeder-{feeder + 1:02d}",
                "time": start + float(time[0]),
                "sample_rate_hz": _RATE_HZ,
                "current_a": encode_samples(current + 0.002 * demand_a[feeder] * noise[:3]),
                "voltage_v": encode_samples(325 * basis[0, 0].real + 0.3 * noise[3]),
                "demand_current_a": float(demand_a[feeder]),
                "short_circuit_ratio": 35,
                "true_frequency_hz": float(50 + 0.03 * np.cos(swing[-1])),
                "true_thd_percent": float(100 * np.linalg.norm(shares[1:])),
                "true_event": int(faulty),
            }
