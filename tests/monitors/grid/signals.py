"""Known signals, and the shortest way to run them through the monitor."""

import numpy as np

from kalmon.monitors import History, load_monitor
from kalmon.monitors.grid import encode_samples

LAGS = 2 * np.pi / 3 * np.arange(3)[:, None]


def tone(angle, orders):
    """The sum of cosines that `orders` gives as RMS phasors."""
    return sum(np.sqrt(2) * (p * np.exp(1j * h * angle)).real for h, p in orders.items())


def mains(seconds, rate, hz=50.0):
    """The fundamental's angle at each sample."""
    return 2 * np.pi * hz * np.arange(round(seconds * rate)) / rate


def noisy(wave, decibels, seed=0):
    sd = np.std(wave) * 10 ** (-decibels / 20)
    return wave + np.random.default_rng(seed).normal(0, sd, np.shape(wave))


def blocks(current, rate, size, voltage=None, start=0.0, entity="feeder", **fields):
    return [
        {
            "entity": entity,
            "time": start + at / rate,
            "sample_rate_hz": rate,
            "current_a": encode_samples(current[..., at : at + size]),
            "voltage_v": None if voltage is None else encode_samples(voltage[..., at : at + size]),
            **fields,
        }
        for at in range(0, current.shape[-1], size)
    ]


def run(readings, **options):
    return History.from_rows(readings).run(load_monitor("grid", options))
