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

    def norm(self, w: Array) -> float:
        return float(np.linalg.norm(self.factor @ w))

    def dual(self, g: Array) -> tuple[Array, float]:
        """A vector h near `g`, and the least c with h @ w <= c * norm(w) for all w."""
        v = self._solve_triangle(g[self.pivots], transposed=True)
        return v @ self.factor, float(np.sqrt(v @ v))

    def solve(self, g: Array) -> Array:
        """A vector u with matrix @ u = g, if there is one."""
        u = np.zeros(len(g))
        u[self.pivots] = self._solve_triangle(self._solve_triangle(g[self.pivots], transposed=True), transposed=False)
        return u

    @cached_property
    def _triangle(self) -> Array:
        in_order = np.array_equal(self.pivots, np.arange(len(self.matrix)))
        return np.asfortranarray(self.factor if in_order else self.factor[:, self.pivots])

    def _solve_triangle(self, b: Array, transposed: bool) -> Array:
        return scipy.linalg.lapack.dtrtrs(self._triangle, b, trans=transposed)[0] if len(b) else b

    def part(self, kept: Array) -> "QuadraticForm":
        """The form on some of its entries, with the others at zero."""
        return QuadraticForm.of(self.matrix[kept][:, kept])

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
