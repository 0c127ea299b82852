"""The factorisation L D L' of a sparse symmetric matrix.

SciPy has none. But SuperLU, told to pivot on the diagonal, finds L U with U = D L'.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp


def factor_symmetric(matrix: Any, ordering: str = "MMD_AT_PLUS_A") -> Any:
    """SuperLU's factors, with pivots on the diagonal unless one is zero. None if the matrix is singular."""
    try:
        return sp.linalg.splu(
            sp.csc_array(matrix), permc_spec=ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None


def sparse_ldl(matrix: Any, tolerance: float) -> Any:
    """SuperLU's factors if they are L D L', so that the diagonal of U is D and has the signs of the eigenvalues.

    None if they are not, or if a pivot has cancelled to `tolerance` of the entry that it came from.
    """
    factors = factor_symmetric(matrix)
    if factors is None or not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    pivots = factors.U.diagonal()[factors.perm_c]
    if not (np.abs(pivots) > tolerance * np.abs(matrix.diagonal())).all():
        return None
    return factors
