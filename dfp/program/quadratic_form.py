"""A dense positive semidefinite matrix, kept whole so that a cone need not hold its factor as rows."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dfp.program.arrays import Array

# The share of an entry's square that the others leave unexplained, below which it is rounding.
_DEPENDENT = 1e-13


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """w' matrix w = |factor @ w|^2."""

    matrix: Array
    factor: Array  # as many rows as the rank
    pivots: Array  # the columns on which `factor` is upper triangular and nonsingular
    clipped: bool = False  # whether negative eigenvalues of the user's matrix were set to zero

    def norm(self, w: Array) -> float:
        return float(np.linalg.norm(self.factor @ w))

    def dual(self, g: Array) -> tuple[Array, float]:
        """A vector h near `g`, and the least c with h @ w <= c * norm(w) for all w."""
        whole = len(self.pivots) == len(g) and bool((np.diff(self.pivots) > 0).all())
        triangle = self.factor if whole else self.factor[:, self.pivots]
        v = scipy.linalg.solve_triangular(triangle, g[self.pivots], trans="T", check_finite=False)
        return v @ self.factor, float(np.linalg.norm(v))

    def part(self, kept: Array) -> "QuadraticForm":
        """The form on some of its entries, with the others at zero."""
        return QuadraticForm.of(self.matrix[np.ix_(kept, kept)])

    @staticmethod
    def of(matrix: Array) -> "QuadraticForm":
        """By Cholesky's method, pivoted if need be. The matrix must be semidefinite but for rounding."""
        size, diagonal = len(matrix), matrix.diagonal()
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, clean=True)
        if not failed and (factor.diagonal() ** 2 > _DEPENDENT * diagonal).all():
            return QuadraticForm(matrix, factor, np.arange(size))
        # With a unit diagonal, an entry in small units is not taken for a dependent one.
        scales = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        packed, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix / np.outer(scales, scales), tol=_DEPENDENT)
        factor = np.zeros((rank, size))
        factor[:, order - 1] = np.triu(packed[:rank])
        return QuadraticForm(matrix, factor * scales, order[:rank] - 1)
