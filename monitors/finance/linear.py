"""Sums whose rounding does not depend on the size of the batch, as that of BLAS does."""

import numpy as np

from kalmon.filters.jit import kernel
from kalmon.monitors.batch import Floats


def product(left: Floats, right: Floats) -> Floats:
    """left (n, k) @ right (k, m) or (k,)."""
    matrix = np.ascontiguousarray(right.reshape(len(right), -1))
    out = np.zeros((len(left), matrix.shape[1]))
    _accumulate(np.ascontiguousarray(left), matrix, out)
    return out if right.ndim == 2 else out[:, 0]


def row_sums(values: Floats) -> Floats:
    return product(values, np.ones(values.shape[1]))


@kernel
def _accumulate(left: Floats, right: Floats, out: Floats) -> None:
    for i in range(len(left)):
        for k in range(len(right)):
            for j in range(right.shape[1]):
                out[i, j] += left[i, k] * right[k, j]
