"""Small simulated sites for the water tests."""

import numpy as np

from kalmon.monitors import History, load_monitor

DAY = 86400.0
START = 1_700_006_400.0


def times(days, step_s=900.0):
    return np.arange(0, days * DAY, step_s)


def daily(seconds, mean=8.0, amplitude=1.0):
    return mean + amplitude * np.sin(2 * np.pi * seconds / DAY)


def noise(seconds, sd, seed=0):
    return np.random.default_rng(seed).normal(0, sd, len(seconds))


def site(seconds, **columns):
    return History(np.full(len(seconds), "site", dtype=object), START + seconds, columns)


def run(seconds, options=None, **columns):
    return site(seconds, **columns).run(load_monitor("water", options))


def rmse(error):
    return np.sqrt(np.nanmean(np.square(error)))


def covered(estimates, field, truth, rows=slice(None)):
    return np.mean((abs(estimates[field] - truth) <= 1.96 * estimates[f"{field}_sd"])[rows])


def with_fault(estimates, fault):
    return np.array([fault in faults for faults in estimates["sensor_faults"]])
