"""Elapsed times and inputs, from the shapes that users give to those that the loop takes.

`shape` is the user's: some of (entities, steps). `grid` is always both.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmon.filters import checks
from kalmon.filters.algebra import Array
from kalmon.filters.models import Motion

Shape = tuple[int, ...]


class Times(NamedTuple):
    """Each step's place among the distinct elapsed times, those times, and their matrices."""

    which: NDArray[np.intp]
    elapsed: Array
    transitions: Array
    noises: Array


def on_grid(name: str, value: ArrayLike, shape: Shape, grid: Shape, item: Shape = ()) -> Array:
    """A copy with axes (entities, steps, *item), of length one where the value only repeats."""
    array = checks.fitted(name, value, shape + item).reshape(grid + item)
    return array[tuple(slice(None if stride else 1) for stride in array.strides[:2])].copy()


class Schedule:
    """Remembers the matrices of recent elapsed times, which a stream tends to repeat."""

    def __init__(self, motion: Motion, inputs: int, learnt_inputs: int) -> None:
        self._motion, self._given, self._learnt = motion, inputs - learnt_inputs, learnt_inputs
        self._single = functools.lru_cache(64)(lambda span: self._table(np.full((1, 1), span)))

    def _table(self, spans: Array) -> Times:
        distinct, which = np.unique(spans, return_inverse=True)
        if not ((distinct >= 0) & (distinct < np.inf)).all():
            raise ValueError("elapsed must be finite and not negative: sort the readings by time")
        return Times(which.reshape(spans.shape), distinct, *self._motion.matrices(distinct))

    def times(self, elapsed: ArrayLike | None, shape: Shape, grid: Shape) -> Times:
        """The motion's matrices for a run."""
        if elapsed is None:
            elapsed = self._motion.period or 1.0
        if isinstance(elapsed, int | float):
            return self._single(float(elapsed))
        return self._table(on_grid("elapsed", elapsed, shape, grid))

    def inputs(self, inputs: ArrayLike | None, shape: Shape, grid: Shape) -> Array:
        """The inputs of a run, with room after them for those that the filter learns."""
        if (inputs is None) != (self._given == 0):
            raise ValueError(f"inputs: the models take {self._given} at each step")
        if inputs is None:
            return np.zeros((1, 1, self._learnt))
        array = checks.numbers("inputs", inputs)
        if self._given == 1 and array.shape[-1:] != (1,):
            array = array[..., None]
        if array.shape[-1:] != (self._given,):
            raise ValueError(f"inputs has shape {array.shape}, but must end in {self._given}")
        array = on_grid("inputs", array, shape, grid, (self._given,))
        return np.concatenate([array, np.zeros((*array.shape[:2], self._learnt))], axis=2)
