"""A target seen by three unlike sensors, and FilterPy as the central filter."""

import numpy as np
from filterpy.kalman import predict, update

from kalmon.filters.models import LinearSensor, constant_velocity

MOTION = constant_velocity(0.5)
SENSORS = [
    LinearSensor([1, 0], 1.0),
    LinearSensor([[1, 0.5], [0, 1]], [[2, 0.6], [0.6, 1]]),
    LinearSensor([1, -1], 0.5),
]
PRIOR = np.array([1.0, -2.0]), np.array([[4.0, 1.0], [1.0, 3.0]])


def step(elapsed):
    noise = 0.5 * np.array([[elapsed**3 / 3, elapsed**2 / 2], [elapsed**2 / 2, elapsed]])
    return np.array([[1, elapsed], [0, 1]]), noise


def simulate(spans, random, missing=0.0):
    """The true state and each sensor's reading after each span."""
    state = random.multivariate_normal(*PRIOR)
    for elapsed in spans:
        transition, noise = step(elapsed)
        state = transition @ state + np.linalg.cholesky(noise) @ random.standard_normal(2)
        readings = [
            s.matrix @ state + np.linalg.cholesky(s.noise) @ random.standard_normal(s.size)
            for s in SENSORS
        ]
        yield state, [np.where(random.random(len(z)) < missing, np.nan, z) for z in readings]


def central(spans, readings, sensors=SENSORS):
    mean, covariance = PRIOR
    for elapsed, each in zip(spans, readings, strict=True):
        mean, covariance = predict(mean, covariance, *step(elapsed))
        for sensor, z in zip(sensors, each, strict=True):
            if (seen := ~np.isnan(z)).any():
                noise = sensor.noise[seen][:, seen]
                mean, covariance = update(mean, covariance, z[seen], noise, sensor.matrix[seen])
    return mean, covariance


def assert_same(found, expected):
    np.testing.assert_allclose(found.mean, expected[0], rtol=0, atol=1e-9)
    np.testing.assert_allclose(found.covariance, expected[1], rtol=0, atol=1e-9)


SPANS = np.random.default_rng(0).uniform(0.3, 2, 30)
READINGS = [each for _, each in simulate(SPANS, np.random.default_rng(1), missing=0.2)]
