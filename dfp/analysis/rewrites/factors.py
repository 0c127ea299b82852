"""Factors R with R^H R = S of semidefinite matrices, whatever the units of their rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.quadratic_form import QuadraticForm
from dfp.program.tolerances import DIRECT_SOLVE_TOL, ROUNDING

_LARGEST_DENSE = 3000
# A negative eigenvalue is rounding up to the first share of the largest; or up to the absolute size that CVXPY allows,
# if that is under the last share.
_NEGATIVE_SHARE, _NEGATIVE_SIZE, _NEGATIVE_CAP = 1e-8, 1e-10, 1e-5
_SIX_DECIMALS = 5e-7


class Indefinite(Exception):
    """A matrix that has no factor. With `dips`, its quadratic is convex but negative somewhere.

    With `slight`, the eigenvalue is small beside the largest.
    """

    def __init__(self, eigenvalue: float, dips: bool = False, slight: bool = False) -> None:
        self.eigenvalue, self.dips, self.slight = eigenvalue, dips, slight


def is_sparse(matrix: Any) -> bool:
    return bool(sp.issparse(matrix) and matrix.nnz <= 0.2 * matrix.shape[0] ** 2 + matrix.shape[0])


def factor(matrix: Any, believed: bool = False) -> Any:
    """Eigenvalues that are negative by rounding count as zero. If `believed`, so does the rounding of six decimals."""
    if is_sparse(matrix):
        return _sparse_factor(sp.csr_array(matrix), believed)
    dense = np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)
    return _by_eigenvalues(dense, 0.0, believed) if np.iscomplexobj(dense) else dense_form(dense, believed).factor


def dense_form(matrix: Array, believed: bool = False, exact_at: Array | None = None) -> QuadraticForm:
    """The form of a real matrix. Where rounding has to be taken out of it, its value and slope at `exact_at` stay."""
    matrix = np.asarray(matrix, float)
    form = QuadraticForm.of(matrix)
    if len(form.factor) == len(matrix):
        return form
    scales = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - form.factor.T @ form.factor) <= 0.1 * DIRECT_SOLVE_TOL * np.outer(scales, scales)).all():
        return form
    root = _by_eigenvalues(matrix, 0.0, believed)
    if exact_at is not None and (height := exact_at @ (slope := matrix @ exact_at)) > 0:
        # What is left after this rank-one part has `exact_at` in its null space, and clipping keeps it there.
        values, vectors = np.linalg.eigh(matrix - np.outer(slope, slope) / height)
        root = np.vstack([slope / np.sqrt(height), np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T])
    return replace(QuadraticForm.of(root.T @ root), clipped=True)


def _by_eigenvalues(dense: Array, largest: float, believed: bool) -> Array:
    diagonal = dense.diagonal().real
    scales = np.sqrt(np.where(diagonal > 0, diagonal, max(diagonal.max(), 0.0) or 1.0))
    values, vectors = np.linalg.eigh(dense / np.outer(scales, scales))
    if values[0] < -_NEGATIVE_SHARE * values[-1] / len(values):  # judge it as it was given
        (values, vectors), scales = np.linalg.eigh(dense), np.ones(len(dense))
        _require_semidefinite(values[0], max(largest, values[-1]), len(dense) * believed)
    kept = values > max(0.5 * ROUNDING * len(values) * values[-1], 0.0)
    return np.sqrt(values[kept])[:, None] * vectors[:, kept].conj().T * scales


def _require_semidefinite(smallest: float, largest: float, rounded_entries: int = 0) -> None:
    usual = max(_NEGATIVE_SHARE * largest, min(_NEGATIVE_SIZE, _NEGATIVE_CAP * largest))
    if -smallest > max(usual, min(_SIX_DECIMALS * rounded_entries, 0.01 * largest)):
        raise Indefinite(float(smallest), slight=bool(-smallest < 0.05 * largest))


def _sparse_factor(matrix: Any, believed: bool) -> Any:
    size, diagonal = matrix.shape[0], matrix.diagonal().real
    _require_semidefinite(diagonal.min(), diagonal.max())
    if matrix.nnz == np.count_nonzero(diagonal):
        return arrays.select(np.flatnonzero(diagonal > 0), size, np.sqrt(diagonal[diagonal > 0]))
    _, block = connected_components(abs(matrix), directed=False)
    lone = np.bincount(block)[block] == 1
    identity = sp.eye_array(size, format="csr")
    kept = np.flatnonzero(lone & (diagonal > 0))
    roots = [sp.diags_array(np.sqrt(diagonal[kept])) @ identity[kept]] if len(kept) else []
    rest = np.flatnonzero(~lone)
    if len(rest) and (root := sparse_cholesky(matrix[rest][:, rest])) is not None:
        roots.append(root @ identity[rest])
    elif len(rest):
        rest = rest[np.argsort(block[rest], kind="stable")]
        for members in np.split(rest, 1 + np.flatnonzero(np.diff(block[rest]))):
            part, root = matrix[members][:, members], None
            if len(members) > _LARGEST_DENSE:  # singular and large: move it just off singular instead
                root = sparse_cholesky(part + DIRECT_SOLVE_TOL * sp.diags_array(diagonal[members]))
            root = sp.csr_array(_by_eigenvalues(part.toarray(), diagonal.max(), believed)) if root is None else root
            roots.append(root @ identity[members])
    return sp.csr_array(sp.vstack(roots)) if roots else sp.csr_array((0, size))


def sparse_cholesky(matrix: Any) -> Any:
    """LU with no pivoting off the diagonal is L D L' for a definite matrix. None for any other."""
    try:
        lu = sp.linalg.splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal().real
    if (
        not np.array_equal(lu.perm_r, lu.perm_c)
        or (pivots[lu.perm_c] <= 0.1 * DIRECT_SOLVE_TOL * abs(matrix.diagonal())).any()
    ):
        return None
    return sp.csr_array(sp.diags_array(1 / np.sqrt(pivots)) @ lu.U)[:, lu.perm_c]
