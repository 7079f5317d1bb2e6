"""Fusion of tracks: as if independent (eq. 16), or with their cross-covariances (eqs. 13, 19)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import algebra, checks
from kalmon.filters.algebra import Array
from kalmon.filters.distributed.linear import Network, estimate, informed
from kalmon.filters.results import Estimate


def fuse(tracks: Sequence[Estimate]) -> Estimate:
    """The convex combination of tracks whose errors are independent.

    Ordinary filters of one target share its process noise, so for them this is overconfident. It
    is exact for the tracks of `DistributedFilter`.
    """
    checks.whole("the number of tracks", len(tracks), 1)
    n = tracks[0].states
    (mean, covariance), *others = (
        (
            checks.shaped(f"the mean of tracks[{i}]", track.mean, n),
            checks.covariance_matrix(f"the covariance of tracks[{i}]", track.covariance, n),
        )
        for i, track in enumerate(tracks)
    )
    work = algebra.workspace(n, n)
    for other, noise in others:
        # Another track is a reading of the whole state.
        report = algebra.update(mean, covariance, np.eye(n), other - mean, noise, math.inf, work)
        if report[0] != algebra.UPDATED:
            raise ValueError("two tracks claim to know the same state exactly: give it a variance")
    return estimate(mean, covariance)


def fuse_correlated(means: ArrayLike, covariances: ArrayLike) -> Estimate:
    """The least-squares fusion of tracks (s, n), given the covariance (s, n, s, n) of their errors.

    That covariance may be singular, as it is for tracks that have just left one prior.
    """
    means = checks.shaped("means", means, None, None)
    count, n = means.shape
    joint = checks.shaped("covariances", covariances, count, n, count, n)
    joint = checks.positive("covariances", joint.reshape(count * n, -1))
    # The differences between the tracks are known, and tell of the first one's error.
    contrast = np.kron(np.eye(count)[1:] - np.eye(count)[0], np.eye(n))
    sds = np.sqrt(contrast**2 @ joint.diagonal())
    contrast /= np.where(sds > 0, sds, 1.0)[:, None]
    values, vectors = np.linalg.eigh(contrast @ joint @ contrast.T)
    # A difference that is rounding error beside the tracks' own errors tells nothing.
    white = (vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])).T @ contrast
    weights = np.eye(n, count * n) - joint[:n] @ white.T @ white
    return estimate(weights @ means.ravel(), weights @ joint @ weights.T)


class LocalTracks(NamedTuple):
    """Each node's mean (s, n), and the covariance (s, n, s, n) of all their errors."""

    means: Array
    covariances: Array

    def track(self, node: int) -> Estimate:
        """What one node knows by itself."""
        return estimate(self.means[node], self.covariances[node, :, node])


class LocalFilters(Network):
    """An ordinary Kalman filter for each sensor, with the cross-covariances that fusion needs."""

    def start(self) -> LocalTracks:
        """Every node at the prior, whose error they all share."""
        nodes, n = len(self.sensors), len(self.mean)
        shared = np.tile(self.covariance, (nodes, nodes)).reshape(nodes, n, nodes, n)
        return LocalTracks(np.tile(self.mean, (nodes, 1)), shared)

    def update(
        self, state: LocalTracks, measurements: Sequence[ArrayLike], elapsed: float | None = None
    ) -> LocalTracks:
        """Predict by `elapsed`, then give each node its own measurement. NaN is missing."""
        transition, noise = self._step(elapsed)
        matrices, vectors = self._contributions(measurements)
        nodes = np.arange(len(vectors))
        means = checks.shaped("state", state.means, *vectors.shape) @ transition.T
        blocks = transition @ state.covariances.swapaxes(1, 2) @ transition.T + noise
        kept = informed(blocks[nodes, nodes], matrices)
        own = kept @ blocks[nodes, nodes]
        blocks = kept[:, None] @ blocks @ kept.mT
        blocks[nodes, nodes] += own @ matrices @ own.mT
        means += (own @ (vectors[..., None] - matrices @ means[..., None]))[..., 0]
        return LocalTracks(means, blocks.swapaxes(1, 2))
