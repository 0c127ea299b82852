"""A dense positive semidefinite matrix, kept whole so that a cone need not hold its factor as rows."""

from dataclasses import dataclass
from functools import cached_property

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

    def norm(self, vector: Array) -> float:
        """The square root of the form."""
        return float(np.linalg.norm(self.factor @ vector))

    def dual(self, slopes: Array) -> tuple[Array, float]:
        """A vector h near `slopes`, and the least c with h @ w <= c * norm(w) for all w."""
        weights = self._solve_triangle(slopes[self.pivots], transposed=True)
        return weights @ self.factor, float(np.sqrt(weights @ weights))

    def solve(self, target: Array) -> Array:
        """A vector u with matrix @ u = target, if there is one."""
        weights = self._solve_triangle(target[self.pivots], transposed=True)
        solution = np.zeros(len(target))
        solution[self.pivots] = self._solve_triangle(weights, transposed=False)
        return solution

    @cached_property
    def _triangle(self) -> Array:
        """The factor on its pivots, laid out for LAPACK."""
        if np.array_equal(self.pivots, np.arange(len(self.matrix))):
            return np.asfortranarray(self.factor)
        return np.asfortranarray(self.factor[:, self.pivots])

    def _solve_triangle(self, target: Array, transposed: bool) -> Array:
        if not len(target):
            return target
        solution, _ = scipy.linalg.lapack.dtrtrs(self._triangle, target, trans=transposed)
        return solution

    def part(self, kept: Array) -> "QuadraticForm":
        """The form on some of its entries, with the others at zero."""
        return QuadraticForm.of(self.matrix[kept][:, kept])

    @staticmethod
    def of(matrix: Array) -> "QuadraticForm":
        """By Cholesky's method, pivoted if need be. The matrix must be semidefinite but for rounding."""
        size = len(matrix)
        diagonal = matrix.diagonal()
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, clean=True)
        if not failed and (factor.diagonal() ** 2 > _DEPENDENT * diagonal).all():
            return QuadraticForm(matrix, factor, np.arange(size))
        # With a unit diagonal, an entry in small units is not taken for a dependent one.
        scales = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        packed, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix / np.outer(scales, scales), tol=_DEPENDENT)
        factor = np.zeros((rank, size))
        factor[:, order - 1] = np.triu(packed[:rank])
        return QuadraticForm(matrix, factor * scales, order[:rank] - 1)
