"""Is a symmetric matrix positive definite where some equations hold?

That is the certificate for a ratio of quadratics: if q D - N - m G is, for some m >= 0, then no point with z' G z >= 0
has a ratio above q. A dense matrix is factored by Cholesky's method. A sparse M is factored as L B L' with no pivoting;
it is definite on the null space of A exactly if B and A M^-1 A' have equally many negative eigenvalues.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dfp.program.arrays import Array
from dfp.program.tolerances import ACCUMULATED_ROUNDING


def is_definite(matrix: Array) -> bool:
    """By more than the rounding of its diagonal."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T)
    return not failed and bool((factor.diagonal() ** 2 > ACCUMULATED_ROUNDING * matrix.diagonal()).all())


def definite_solver(matrix: Any, equations: Array) -> Callable[[Array], Array] | None:
    """For a sparse matrix that is definite there, its inverse on the null space of the equations; else None."""
    try:
        lu = sp.linalg.splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if (
        not np.array_equal(lu.perm_r, lu.perm_c)
        or (np.abs(pivots[lu.perm_c]) <= ACCUMULATED_ROUNDING * np.abs(matrix.diagonal())).any()
    ):
        return None
    if not len(equations):
        return lu.solve if (pivots > 0).all() else None
    images = lu.solve(np.ascontiguousarray(equations.T))
    schur = equations @ images
    if (pivots < 0).sum() != (np.linalg.eigvalsh(schur) < 0).sum():
        return None
    return lambda b: (y := lu.solve(b)) - images @ np.linalg.solve(schur, equations @ y)
