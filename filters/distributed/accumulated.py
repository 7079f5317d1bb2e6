"""Accumulated state densities: one Gaussian over the states at many times (eqs. 53 to 55)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import algebra, checks
from kalmon.filters.algebra import Array
from kalmon.filters.distributed.fusion import fuse
from kalmon.filters.distributed.linear import (
    Linear,
    check_sensor,
    estimate,
    pseudo_inverse,
    reading,
)
from kalmon.filters.models import LinearSensor
from kalmon.filters.results import Estimate, Status


class Trajectory(NamedTuple):
    """States (k, n) at rising times (k,), with their joint covariance (k n, k n).

    `nodes` is the number of such trajectories that share the prior and the process noise.
    """

    times: Array
    means: Array
    covariance: Array
    nodes: int = 1

    @property
    def smoothed(self) -> Estimate:
        """The estimate (k,) at each time, given all the readings."""
        count, n = self.means.shape
        return estimate(
            self.means, np.einsum("iaib->iab", self.covariance.reshape(count, n, -1, n))
        )

    @property
    def newest(self) -> Estimate:
        """The filtered estimate."""
        return Estimate(self.smoothed.rows[-1], self.means.shape[1])

    def since(self, time: float) -> "Trajectory":
        """Drop what no reading from `time` on needs. The rest is unchanged."""
        if self.nodes > 1:
            raise ValueError("a node's past is needed for fusion: fuse, then start from the result")
        first = max(int(np.searchsorted(self.times, time, "right")) - 1, 0)
        cut = first * self.means.shape[1]
        return Trajectory(
            self.times[first:], self.means[first:], self.covariance[cut:, cut:].copy()
        )


class Accumulated(NamedTuple):
    """The trajectory after a reading, and how the reading compared with all the others."""

    state: Trajectory
    innovation: Array
    nis: float
    log_likelihood: float
    status: Status


class AccumulatedFilter(Linear):
    """A filter that takes readings in any order, and ends where in-order delivery would.

    Nodes that know only how many they are can run it apart, at times of their own, and `fuse`
    exactly. A reading costs O((k n)²) for k times, so bound k with `Trajectory.since`, or by
    starting afresh from each fusion.
    """

    def start(self, time: float, prior: Estimate | None = None, *, nodes: int = 1) -> Trajectory:
        """The trajectory of each of so many nodes, from the filter's prior or another."""
        n, nodes = self.motion.size, checks.whole("nodes", nodes, 1)
        prior = prior or estimate(self.mean, self.covariance)
        spread = nodes * checks.covariance_matrix("the prior's covariance", prior.covariance, n)
        means = checks.shaped("the prior's mean", prior.mean, 1, n)
        return Trajectory(checks.shaped("time", time, 1), means, spread, nodes)

    def include(self, state: Trajectory, time: float) -> Trajectory:
        """Add the state at a time: a prediction if it is the latest, or else an interpolation."""
        times, n = state.times, checks.shaped("state", state.means, None, self.motion.size).shape[1]
        if not times[0] <= time < math.inf:
            raise ValueError(f"time is {time}, but the trajectory begins at {times[0]}")
        if time in times:
            return state
        place = int(np.searchsorted(times, time))
        link, noise = self._step(time - times[place - 1])
        if place < len(times):
            # Given both its neighbours, a state is independent of every reading so far.
            onward, later = self._step(times[place] - time)
            gain = noise @ onward.T @ pseudo_inverse(onward @ noise @ onward.T + later)
            kept = np.eye(n) - gain @ onward
            link, noise = (
                np.hstack([kept @ link, gain]),
                kept @ noise @ kept.T + gain @ later @ gain.T,
            )
        near = slice((place - 1) * n, (place + 1) * n)
        cross = link @ state.covariance[near]
        own = cross[:, near] @ link.T + state.nodes * noise
        joint = np.block([[state.covariance, cross.T], [cross, own / 2 + own.T / 2]])
        order = np.insert(np.arange(state.means.size), place * n, state.means.size + np.arange(n))
        means = np.insert(state.means, place, link @ state.means.ravel()[near], axis=0)
        return Trajectory(
            np.insert(times, place, time), means, joint[np.ix_(order, order)], state.nodes
        )

    def update(
        self, state: Trajectory, time: float, sensor: LinearSensor, measurement: ArrayLike
    ) -> Accumulated:
        """Take a measurement made at any time since the trajectory began. NaN is missing."""
        check_sensor("sensor", sensor, self.motion.size)
        times, means, covariance, nodes = self.include(state, time)
        mean = means.flatten()
        covariance = checks.shaped("state", covariance, len(mean), len(mean))
        sensitivity = np.kron(times == time, sensor.matrix)
        innovation = reading("measurement", measurement, sensor.size) - sensitivity @ mean
        work = algebra.workspace(len(mean), sensor.size)
        status, nis, log_likelihood = algebra.update(
            mean, covariance, sensitivity, innovation, sensor.noise, math.inf, work
        )
        after = Trajectory(times, mean.reshape(means.shape), covariance, nodes)
        return Accumulated(after, innovation, nis, log_likelihood, Status(status))

    def fuse(self, states: Sequence[Trajectory]) -> Trajectory:
        """The central filter's trajectory, from those of all the nodes.

        For a node that has not been heard from, pass the trajectory that it started with. The
        process noise must reach every state.
        """
        starts = {state.times[0] for state in states}
        if len(starts) != 1 or any(state.nodes != len(states) for state in states):
            raise ValueError("states must hold every node's trajectory, all from the same start")
        times, tracks = np.unique(np.concatenate([state.times for state in states])), []
        for state in states:
            for time in np.setdiff1d(times, state.times):
                state = self.include(state, time)
            tracks.append(estimate(state.means.ravel(), state.covariance))
        fused = fuse(tracks)
        return Trajectory(times, fused.mean.reshape(len(times), -1), fused.covariance)
