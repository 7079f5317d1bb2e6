"""Every kind of filter on one interface, and a textbook Kalman filter to compare them with."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from kalmon.filters import (
    AdaptiveFilter,
    GaussianFilter,
    Motion,
    Sensor,
    StrongTrackingFilter,
    ThreeStageBank,
    TwoStageFilter,
    unscented,
)


def _kind(cls, **fixed):
    return lambda *arguments, **options: cls(*arguments, **fixed, **options)


def _narrow(form):
    def build(motion, *arguments, **options):
        rule = unscented(motion.size, alpha=0.1)
        return GaussianFilter(motion, *arguments, rule=rule, form=form, **options)

    return build


# The last three are set so that they have nothing to add to a Kalman filter.
KINDS = {
    "extended": _kind(GaussianFilter),
    "unscented": _kind(GaussianFilter, rule="unscented"),
    "unscented, negative weight": _narrow("covariance"),
    "cubature": _kind(GaussianFilter, rule="cubature"),
    "fifth-degree": _kind(GaussianFilter, rule="fifth-degree"),
    "square-root": _kind(GaussianFilter, rule="unscented", form="square-root"),
    "square-root, negative weight": _narrow("square-root"),
    "extended information": _kind(GaussianFilter, form="information"),
    "cubature information": _kind(GaussianFilter, rule="cubature", form="information"),
    "two-stage": _kind(TwoStageFilter, biases=1),
    "two-stage information": _kind(TwoStageFilter, biases=1, rule="fifth-degree", information=True),
    "strong tracking": _kind(StrongTrackingFilter, ceiling=0),
    "bank": _kind(ThreeStageBank, parameters=0, hidden=0),
    "adaptive": _kind(AdaptiveFilter, process_noises=[0], threshold=1e300),
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)

TRANSITION = np.array([[0.9, 0.2, 0.1], [-0.1, 0.8, 0], [0, 0.1, 0.95]])
SENSITIVITY = np.array([[1, 0, 1], [0.5, 1, 0], [0, -1, 0.3]])
PROCESS_NOISE = np.array([[0.1, 0.02, 0.01], [0.02, 0.2, 0], [0.01, 0, 0.05]])
NOISE = np.array([[0.5, 0.1, -0.2], [0.1, 0.3, 0.05], [-0.2, 0.05, 0.4]])
PRIOR = np.array([1.0, -1, 0.5]), np.array([[2, 0.5, 0.2], [0.5, 1, 0], [0.2, 0, 3]])


def models():
    """The linear system as functions, so that no filter can tell that it is linear."""
    return (
        Motion(lambda x, elapsed: TRANSITION @ x, PROCESS_NOISE, period=1),
        Sensor(lambda x: SENSITIVITY @ x, NOISE),
    )


def simulate(entities, steps, missing=0.0):
    random = np.random.default_rng(1)
    state, truth = random.multivariate_normal(*PRIOR, entities), np.empty((entities, steps, 3))
    for t in range(steps):
        noise = random.multivariate_normal(np.zeros(3), PROCESS_NOISE, entities)
        truth[:, t] = state = state @ TRANSITION.T + noise
    readings = truth @ SENSITIVITY.T + random.multivariate_normal(
        np.zeros(3), NOISE, truth.shape[:2]
    )
    return truth, np.where(random.random(truth.shape) < missing, np.nan, readings)


def textbook(readings):
    """Means, covariances, innovations, normalised squares and log-likelihoods."""
    (mean, covariance), rows = PRIOR, []
    for reading in readings:
        mean = TRANSITION @ mean
        covariance = TRANSITION @ covariance @ TRANSITION.T + PROCESS_NOISE
        innovation, seen = reading - SENSITIVITY @ mean, np.isfinite(reading)
        nis, likelihood = np.nan, 0.0
        if seen.any():
            sensitivity, surprise = SENSITIVITY[seen], innovation[seen]
            spread = sensitivity @ covariance @ sensitivity.T + NOISE[np.ix_(seen, seen)]
            gain = covariance @ sensitivity.T @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ surprise, covariance - gain @ spread @ gain.T
            nis = surprise @ np.linalg.solve(spread, surprise)
            likelihood = multivariate_normal.logpdf(surprise, cov=spread)
        rows.append((mean, covariance, innovation, nis, likelihood))
    return [np.array(column) for column in zip(*rows, strict=True)]


def assert_close(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
