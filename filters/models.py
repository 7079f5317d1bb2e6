"""How states move and what sensors read. A model knows nothing of filters.

A covariance may be given as a matrix, a vector of variances, or one variance for all.
`angles` lists the entries that are angles in radians.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kalmon.filters import checks
from kalmon.filters.algebra import Array
from kalmon.filters.engine.callbacks import Callback, is_arithmetic

Function = Callable[..., Any]


class _Model:
    def __init__(
        self,
        role: str,
        function: Function | None,
        jacobian: Function | None,
        noise: Array,
        angles: Sequence[int],
        inputs: int,
    ) -> None:
        if function is None and not isinstance(self, LinearMotion | LinearSensor):
            raise ValueError(f"{role} function is None, but must be callable")
        self.role, self.function, self.jacobian, self.noise = role, function, jacobian, noise
        self.size = len(noise)
        self.angles = checks.flags(f"{role} angles", angles, self.size)
        self.inputs = checks.whole(f"{role} inputs", inputs, 0)
        for name, given in (("function", function), ("jacobian", jacobian)):
            if given is not None and not callable(given):
                raise ValueError(f"{role} {name} must be callable: a matrix needs a linear model")
        self._callbacks = [Callback(f, role == "motion", inputs > 0) for f in (function, jacobian)]

    @property
    def compiled(self) -> tuple[int, int, Array]:
        """The model as the compiled loop takes it."""
        return self._callbacks[0].address, self._callbacks[1].address, self.angles

    def with_noise(self, noise: ArrayLike) -> Self:
        """The same model with other noise."""
        changed = copy.copy(self)
        changed.noise = checks.covariance_matrix(f"{self.role} noise", noise, self.size)
        return changed

    def try_on(self, mean: Array, *elapsed: float) -> None:
        """Refuse functions whose results have the wrong shape."""
        arguments = (*elapsed, np.ones(self.inputs)) if self.inputs else elapsed
        for name, function, shape in (
            ("function", self.function, (self.size,)),
            ("jacobian", self.jacobian, (self.size, len(mean))),
        ):
            if function is None:
                continue
            try:
                with np.errstate(all="ignore"):
                    result = function(mean.copy(), *arguments)
            except Exception as error:
                if is_arithmetic(error):
                    continue
                error.add_note(f"Raised by the {self.role} {name}, tried on the prior mean.")
                raise
            label = f"the {self.role} {name}'s result"
            checks.shaped(label, np.zeros_like(checks.numbers(label, result)), *shape)


class Motion(_Model):
    """x ← function(x, elapsed), or function(x, elapsed, inputs) if it has `inputs`.

    `noise` is the covariance added in each unit of time. `jacobian` takes the same arguments;
    without it the extended rule uses central differences. A function that is one fixed step states
    its `period`: other times are then refused, and `noise` is that of one step.
    """

    def __init__(
        self,
        function: Function | None,
        noise: ArrayLike,
        *,
        jacobian: Function | None = None,
        angles: Sequence[int] = (),
        inputs: int = 0,
        period: float | None = None,
    ) -> None:
        noise = checks.covariance_matrix("motion noise", noise)
        super().__init__("motion", function, jacobian, noise, angles, inputs)
        self.period = None if period is None else checks.above_zero("period", period)

    def matrices(self, elapsed: Array) -> tuple[Array, Array]:
        """For times (k,): [F B] (k, n, n + inputs), empty unless linear, and Q (k, n, n)."""
        spans = elapsed if self.period is None else self._periods(elapsed)
        if self.period is not None and (spans > 1).any():
            raise ValueError(
                f"elapsed is {elapsed.max()}, but the motion makes one step of {self.period}: "
                "forecast with steps=, or fill the gap with NaN readings"
            )
        return np.empty((len(elapsed), 0, 0)), spans[:, None, None] * self.noise

    def _periods(self, elapsed: Array) -> Array:
        counts = np.rint(elapsed / (self.period or 1))
        wrong = np.abs(elapsed / (self.period or 1) - counts) > 1e-6
        if wrong.any():
            raise ValueError(
                f"elapsed is {elapsed[wrong][0]}, not a multiple of the motion's period, "
                f"{self.period}: a continuous model takes any time"
            )
        return counts


class LinearMotion(Motion):
    """x ← F x + B inputs in each `period`, with covariance `noise` added. See also `continuous`."""

    def __init__(
        self,
        transition: ArrayLike,
        noise: ArrayLike,
        *,
        control: ArrayLike | None = None,
        angles: Sequence[int] = (),
        period: float = 1.0,
    ) -> None:
        n = len(checks.shaped("transition", transition, None, None))
        self.matrix = checks.shaped("transition", transition, n, n)
        if control is not None:
            self.matrix = np.hstack([self.matrix, checks.shaped("control", control, n, None)])
        noise = checks.covariance_matrix("motion noise", noise, n)
        super().__init__(None, noise, angles=angles, inputs=self.matrix.shape[1] - n, period=period)

    @classmethod
    def continuous(
        cls,
        rate: ArrayLike,
        noise: ArrayLike,
        *,
        control: ArrayLike | None = None,
        angles: Sequence[int] = (),
    ) -> Self:
        """dx/dt = rate x + control inputs + white noise of this density: exact over any time."""
        n = len(checks.shaped("rate", rate, None, None))
        motion = cls(checks.shaped("rate", rate, n, n), noise, control=control, angles=angles)
        motion.period = None
        return motion

    def matrices(self, elapsed: Array) -> tuple[Array, Array]:
        n, size = self.matrix.shape
        # Inputs are states that hold still and have no noise.
        matrix, noise = np.zeros((2, size, size))
        matrix[:n], noise[:n, :n] = self.matrix, self.noise
        with np.errstate(over="ignore", invalid="ignore"):
            if self.period is None:
                transitions, noises = _integrate(matrix, noise, elapsed)
            else:
                matrix[n:, n:] = np.eye(size - n)
                transitions, noises = _repeat(matrix, noise, self._periods(elapsed))
        return transitions[:, :n].copy(), (noises + noises.mT)[:, :n, :n] / 2


def _repeat(transition: Array, noise: Array, counts: Array) -> tuple[Array, Array]:
    """F and Q of whole numbers of steps, by repeated squaring."""
    transitions = np.tile(np.eye(len(noise)), (len(counts), 1, 1))
    noises = np.zeros_like(transitions)
    while counts.any():
        odd, counts = counts % 2 == 1, counts // 2
        transitions[odd] = transition @ transitions[odd]
        noises[odd] = transition @ noises[odd] @ transition.T + noise
        transition, noise = transition @ transition, transition @ noise @ transition.T + noise
    return transitions, noises


def _integrate(rate: Array, density: Array, elapsed: Array) -> tuple[Array, Array]:
    """F and Q by a series over a short time, then doubling.

    Van Loan's exponential holds exp(-rate t), which overflows for a stable model over a long gap.
    """
    norm = max(np.abs(rate).sum(axis=0).max(), np.abs(rate).sum(axis=1).max())
    doublings = np.ceil(np.log2(np.maximum(4 * norm * elapsed, 1)))
    short = elapsed / 2**doublings
    scale = 1 / norm if norm else 1.0
    powers, spreads = [np.eye(len(rate))], [density * scale]
    for order in range(1, 16 + 2 * len(rate) if norm else 1):
        powers.append(scale * rate @ powers[-1] / order)
        spreads.append(scale * (rate @ spreads[-1] + spreads[-1] @ rate.T) / (order + 1))
    transitions, noises = np.zeros((2, len(elapsed), *rate.shape))
    time = (short / scale)[:, None, None]
    for power, spread in zip(reversed(powers), reversed(spreads), strict=True):
        if power.any() or spread.any() or noises.any() or transitions.any():
            transitions, noises = transitions * time + power, (noises + spread) * time
    for done in range(int(min(doublings.max(initial=0), -math.log2(math.ulp(0))))):
        more = doublings > done
        half = transitions[more]
        noises[more] += half @ noises[more] @ half.mT
        transitions[more] = half @ half
    return transitions, noises


def random_walk(noise: ArrayLike) -> LinearMotion:
    """States that gain this covariance in each unit of time."""
    noise = checks.covariance_matrix("motion noise", noise)
    return LinearMotion.continuous(np.zeros_like(noise), noise)


def constant_velocity(noise: float, axes: int = 1) -> LinearMotion:
    """[level, rate] for each axis, where the rate gains this variance in each unit of time."""
    blocks = np.eye(checks.whole("axes", axes, 1))
    return LinearMotion.continuous(np.kron(blocks, [[0, 1], [0, 0]]), [0, noise] * axes)


class Sensor(_Model):
    """z = function(x), or function(x, inputs) if it has `inputs`, plus `noise`."""

    def __init__(
        self,
        function: Function | None,
        noise: ArrayLike,
        *,
        jacobian: Function | None = None,
        angles: Sequence[int] = (),
        inputs: int = 0,
    ) -> None:
        noise = checks.covariance_matrix("sensor noise", noise)
        super().__init__("sensor", function, jacobian, noise, angles, inputs)
        self.matrix = np.empty((0, 0))


class LinearSensor(Sensor):
    """z = H x, plus `noise`."""

    def __init__(
        self, sensitivity: ArrayLike, noise: ArrayLike, *, angles: Sequence[int] = ()
    ) -> None:
        matrix = checks.shaped("sensitivity", sensitivity, None, None)
        noise = checks.covariance_matrix("sensor noise", noise, len(matrix))
        super().__init__(None, noise, angles=angles)
        self.matrix = matrix

    def try_on(self, mean: Array, *elapsed: float) -> None:
        checks.shaped("sensitivity", self.matrix, self.size, len(mean))
