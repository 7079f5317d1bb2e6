"""Chapter 10: what is left of a rectifier's harmonics when the reference current is injected."""

import numpy as np

from kalmon.monitors import History, load_monitor

RATE, BLOCK, BLOCKS = 10_000, 2000, 5
LOAD = {1: 1.0, 5: 0.4, 7: 0.3, 11: 0.15, 13: 0.1}


def thd_percent(window):
    """Of ten whole cycles, by FFT."""
    orders = np.abs(np.fft.rfft(window))[10:510:10]
    return float(100 * np.linalg.norm(orders[1:]) / orders[0])


def compensate(lags=(0, 1, 2)):
    """The last block's load and source currents (phases, BLOCK), and the estimates for it."""
    angle = 2 * np.pi * (50 * np.arange(BLOCK * BLOCKS) / RATE - np.array(lags)[:, None] / 3)
    load = sum(share * np.cos(order * (angle - 0.3)) for order, share in LOAD.items())
    rows = [
        {
            "entity": "rectifier",
            "time": start / RATE,
            "sample_rate_hz": RATE,
            "current_a": load[:, start : start + BLOCK].tolist(),
            "voltage_v": (325 * np.cos(angle[:, start : start + BLOCK])).tolist(),
        }
        for start in range(0, BLOCK * BLOCKS, BLOCK)
    ]
    estimates = History.from_rows(rows).run(load_monitor("grid", {"reference_waveform": True}))
    last = estimates.take(estimates.rows == BLOCKS - 1)
    return load[:, -BLOCK:], load[:, -BLOCK:] - np.stack(last["reference_a"]), last


def main():
    load, source, estimates = compensate()
    results = {
        "load THD, %": thd_percent(load[0]),
        "source THD, %": max(map(thd_percent, source)),
        "reference RMS, pu": float(estimates["reference_rms_a"][0]),
    }
    for name, value in results.items():
        print(f"{name:18} {value:6.2f}")
    return results


if __name__ == "__main__":
    main()
