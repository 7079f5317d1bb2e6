"""The distributed Kalman filter, whose tracks fuse to the central filter's (eqs. 23, 29, 35)."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters.distributed.linear import Network
from kalmon.filters.gaussian import GaussianFilter
from kalmon.filters.models import LinearSensor
from kalmon.filters.results import State


class DistributedFilter(Network):
    """Each node runs alone, for as long as it likes; `fuse` of all their states is exact.

    Every node must know every sensor's model and when it reads. A node's own state is one share of
    the answer, and no estimate by itself.
    """

    @cached_property
    def _filter(self) -> GaussianFilter:
        from scipy.linalg import block_diag

        nodes = len(self.sensors)
        # The central filter is linear in its readings. So it is the mean of filters that each see
        # one node's, times the number of nodes, and zero for the others'. Scaling every covariance
        # alike leaves the gain as it is, and gives the chapter's globalised covariance.
        together = LinearSensor(
            np.vstack([sensor.matrix for sensor in self.sensors]),
            nodes * block_diag(*(sensor.noise for sensor in self.sensors)),
        )
        wider = self.motion.with_noise(nodes * self.motion.noise)
        return GaussianFilter(wider, together, self.mean, nodes * self.covariance)

    def run(
        self,
        node: int,
        measurements: ArrayLike,
        elapsed: ArrayLike | None = None,
        *,
        schedule: ArrayLike = True,
        state: State | None = None,
    ) -> State:
        """One node's state after its own measurements (steps, m), from `state` or the prior.

        `schedule` (steps, all the sensors' channels) is true where a channel is read, and is the
        same at every node, as is `elapsed`.
        """
        nodes = len(self.sensors)
        edges = np.cumsum([0, *(sensor.size for sensor in self.sensors)])
        size = self.sensors[checks.whole("node", node, 0, nodes - 1)].size
        given = checks.numbers("measurements", measurements)
        if given.ndim == 0 or given.shape[1:] not in ((size,), () if size == 1 else None):
            raise ValueError(f"measurements has shape {given.shape}, but must be (steps, {size})")
        read = checks.fitted("schedule", schedule, (len(given), edges[-1])) != 0
        readings = np.zeros(read.shape)
        readings[:, edges[node] : edges[node + 1]] = nodes * given.reshape(len(given), size)
        if not np.isfinite(readings[read]).all():
            raise ValueError(
                "measurements lacks a reading that the other nodes count on: take it out of every "
                "node's schedule, or use AccumulatedFilter, which needs none"
            )
        return self._filter.run(np.where(read, readings, np.nan), elapsed, state=state).state
