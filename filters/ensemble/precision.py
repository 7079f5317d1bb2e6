"""Sparse precision matrices in the modified Cholesky form L' D L (Niño Ruiz et al., chapter 9)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from kalmon.filters.algebra import Array

Sparse = Any
Indices = NDArray[np.intp]


def predecessors(neighbours: Sparse) -> Indices:
    """Each variable's earlier neighbours, (n, most), padded with n."""
    links = abs(sparse.csr_array(neighbours, dtype=float))
    earlier = sparse.csr_array(sparse.tril(links + links.T, -1))
    earlier.eliminate_zeros()
    size, counts = earlier.shape[0], np.diff(earlier.indptr)
    table = np.full((size, counts.max()), size, dtype=np.intp)
    table[np.arange(table.shape[1]) < counts[:, None]] = earlier.indices
    return table


@dataclass(frozen=True)
class Precision:
    """L' D L, with L (n, n) sparse, lower triangular and of unit diagonal, and D (n,) positive."""

    lower: Sparse
    diagonal: Array

    @classmethod
    def regress(cls, deviations: Array, earlier: Indices, ridge: float) -> Self:
        """Regress each variable of `deviations` (members, n) on its `earlier` ones (eqs. 10, 13).

        The variables have unit variance, or none. `ridge` acts as white noise of that variance on
        each, so members that move as one, or not at all, still give a finite precision.
        """
        members, size = deviations.shape
        rows = np.vstack([deviations.T, np.zeros(members)]) / np.sqrt(members - 1)
        targets, regressors = rows[:size, :, None], rows[earlier]
        gram = regressors @ regressors.mT
        gram += np.eye(earlier.shape[1]) * np.where(earlier < size, ridge, 1.0)[:, None]
        slopes = np.linalg.solve(gram, regressors @ targets)
        left = ((targets - regressors.mT @ slopes) ** 2).sum(axis=(1, 2))
        left += ridge * (1 + (slopes**2).sum(axis=(1, 2)))
        row, place = np.nonzero(earlier < size)
        below = sparse.csr_array((slopes[row, place, 0], (row, earlier[row, place])), (size, size))
        return cls(sparse.eye_array(size, format="csr") - below, 1 / left)

    def plus(self, whitened: Sparse) -> Self:
        """The factors of L' D L + W' W, for a sparse W (m, n).

        They are unique, so one sparse elimination gives what the chapter's m rank-one updates
        (eqs. 17 to 21) give, in time linear in n where those take m n.
        """
        total = self.lower.T @ sparse.diags_array(self.diagonal) @ self.lower
        backwards = np.arange(len(self.diagonal))[::-1]
        # Eliminating from the last variable, without pivoting, keeps L lower triangular.
        flipped = sparse.csc_array(total + whitened.T @ whitened)[backwards][:, backwards]
        factors = splu(
            flipped, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        lower = sparse.csr_array(factors.L.T)[backwards][:, backwards]
        return type(self)(lower, factors.U.diagonal()[backwards])

    def whiten(self, deviations: Array) -> Array:
        """D^½ L x for each row x of (k, n): deviations with this precision become white."""
        return np.asarray((self.lower @ deviations.T).T * np.sqrt(self.diagonal))

    def colour(self, white: Array) -> Array:
        """The inverse of `whiten`."""
        scaled = (white / np.sqrt(self.diagonal)).T
        return np.asarray(spsolve_triangular(self.lower, scaled, unit_diagonal=True).T)

    def solve(self, vectors: Array) -> Array:
        """The covariance times each row of (k, n)."""
        half = spsolve_triangular(self.lower.T, vectors.T, lower=False, unit_diagonal=True)
        return self.colour(half.T / np.sqrt(self.diagonal))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.diagonal).sum())
