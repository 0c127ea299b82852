"""Is a symmetric matrix positive definite where some equations hold?

That is the certificate for a ratio of quadratics: if q D - N - m G is, for some m >= 0, then no point with z' G z >= 0
has a ratio above q. A dense matrix is factored by Cholesky's method. A sparse M is factored as L B L' with no pivoting;
it is definite on the null space of A exactly if B and A M^-1 A' have equally many negative eigenvalues.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from dfp.program.arrays import Array
from dfp.program.ldl import sparse_ldl
from dfp.program.tolerances import ACCUMULATED_ROUNDING


def is_definite(matrix: Array) -> bool:
    """Whether a dense matrix is positive definite, by more than the rounding of its diagonal."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T)
    return not failed and bool((factor.diagonal() ** 2 > ACCUMULATED_ROUNDING * matrix.diagonal()).all())


def definite_solver(matrix: Any, equations: Array) -> Callable[[Array], Array] | None:
    """For a sparse matrix that is definite there, its inverse on the null space of the equations; else None."""
    factors = sparse_ldl(matrix, ACCUMULATED_ROUNDING)
    if factors is None:
        return None
    negative_pivots = np.count_nonzero(factors.U.diagonal() < 0)
    if not len(equations):
        return None if negative_pivots else factors.solve
    images = factors.solve(np.ascontiguousarray(equations.T))
    schur = equations @ images
    if not np.isfinite(schur).all() or negative_pivots != np.count_nonzero(np.linalg.eigvalsh(schur) < 0):
        return None

    def solve(target: Array) -> Array:
        unconstrained = factors.solve(target)
        return unconstrained - images @ np.linalg.solve(schur, equations @ unconstrained)

    return solve
