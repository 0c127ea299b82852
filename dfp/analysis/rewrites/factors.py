"""Factors R with R^H R = S of semidefinite matrices, whatever the units of their rows.

Negative eigenvalues that are only rounding count as zero. A matrix is `believed` if the user declared it semidefinite
with `psd_wrap`, and then the rounding of its entries to six decimals counts as zero too.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dfp.analysis.constants import dense
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ldl import sparse_ldl
from dfp.program.quadratic_form import QuadraticForm
from dfp.program.tolerances import DIRECT_SOLVE_TOL, ROUNDING

# A negative eigenvalue is rounding up to this share of the largest one.
_ROUNDED_SHARE = 1e-8
# It is rounding up to the absolute size that CVXPY allows too, while that is under this share of the largest.
_ROUNDED_SIZE = 1e-10
ROUNDED_SIZE_SHARE = 1e-5
# In a believed matrix it is rounding up to this size for each row, while that is under this share of the largest.
_BELIEVED_SIZE = 5e-7
_BELIEVED_SHARE = 0.01
# Under this share of the largest, the refusal suggests that it is noise in an estimate.
_SLIGHT_SHARE = 0.05
# What a Cholesky factor may leave unexplained, as a share of the diagonal.
_CHOLESKY_TOL = 1e-12

_SPARSE_DENSITY = 0.2  # the share of entries off the diagonal up to which a sparse matrix is factored as one
_LARGEST_DENSE_BLOCK = 3000  # rows


class Indefinite(Exception):
    """A matrix that has no factor.

    With `slight`, the eigenvalue is small beside the largest. With `dips`, there is no such eigenvalue: the quadratic
    is convex, but its other terms make it negative somewhere.
    """

    def __init__(self, eigenvalue: float = 0.0, dips: bool = False, slight: bool = False) -> None:
        self.eigenvalue = eigenvalue
        self.dips = dips
        self.slight = slight


def is_sparse(matrix: Any) -> bool:
    """Whether the matrix is stored as sparse, and has few enough entries to be factored so."""
    size = matrix.shape[0]
    return bool(sp.issparse(matrix) and matrix.nnz <= _SPARSE_DENSITY * size**2 + size)


def factor(matrix: Any, believed: bool = False) -> Any:
    """A factor with as many rows as the rank, sparse if the matrix is. Raises Indefinite."""
    if is_sparse(matrix):
        return _sparse_factor(sp.csr_array(matrix), believed)
    matrix = dense(matrix)
    if np.iscomplexobj(matrix):
        return _by_eigenvalues(matrix, believed)
    return dense_form(matrix, believed).factor


def dense_form(matrix: Array, believed: bool = False, exact_at: Array | None = None) -> QuadraticForm:
    """The form of a real matrix. Where rounding has to be taken out of it, its value and slope at `exact_at` stay."""
    matrix = np.asarray(matrix, float)
    form = QuadraticForm.of(matrix)
    if len(form.factor) == len(matrix) or _reproduces(form.factor, matrix):
        return form
    root = _by_eigenvalues(matrix, believed)
    if exact_at is not None and exact_at @ matrix @ exact_at > 0:
        root = _factor_exact_at(matrix, exact_at)
    return replace(QuadraticForm.of(root.T @ root), clipped=True)


def _reproduces(root: Array, matrix: Array) -> bool:
    scales = np.sqrt(np.abs(matrix.diagonal()))
    return bool((np.abs(matrix - root.T @ root) <= _CHOLESKY_TOL * np.outer(scales, scales)).all())


def _factor_exact_at(matrix: Array, point: Array) -> Array:
    """What is left after the rank-one part along the slope has the point in its null space, and clipping keeps that."""
    slope = matrix @ point
    height = point @ slope
    values, vectors = np.linalg.eigh(matrix - np.outer(slope, slope) / height)
    clipped = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
    return np.vstack([slope / np.sqrt(height), clipped])


def _by_eigenvalues(matrix: Array, believed: bool, largest: float = 0.0) -> Array:
    """A factor from the eigenvectors. For one block of a matrix, `largest` is the size of the whole."""
    size = len(matrix)
    diagonal = matrix.diagonal().real
    fallback = max(diagonal.max(), 0.0) or 1.0
    scales = np.sqrt(np.where(diagonal > 0, diagonal, fallback))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    if values[0] < -_ROUNDED_SHARE * values[-1] / size:
        # Scaling magnifies the rounding in a row of small entries, so judge the matrix as it was given.
        scales = np.ones(size)
        values, vectors = np.linalg.eigh(matrix)
        _require_semidefinite(values[0], max(largest, values[-1]), believed_rows=size if believed else 0)
    nonzero = values > max(ROUNDING * size * values[-1], 0.0)
    return np.sqrt(values[nonzero])[:, None] * vectors[:, nonzero].conj().T * scales


def _require_semidefinite(smallest: float, largest: float, believed_rows: int = 0) -> None:
    """Raise unless the smallest eigenvalue is nonnegative but for rounding."""
    allowed = max(
        _ROUNDED_SHARE * largest,
        min(_ROUNDED_SIZE, ROUNDED_SIZE_SHARE * largest),
        min(_BELIEVED_SIZE * believed_rows, _BELIEVED_SHARE * largest),
    )
    if -smallest > allowed:
        raise Indefinite(float(smallest), slight=bool(-smallest < _SLIGHT_SHARE * largest))


def _sparse_factor(matrix: Any, believed: bool) -> Any:
    """Rows that stand alone need only a square root. The rest go by Cholesky's method, or else block by block."""
    size = matrix.shape[0]
    diagonal = matrix.diagonal().real
    _require_semidefinite(diagonal.min(), diagonal.max())
    if matrix.nnz == np.count_nonzero(diagonal):
        return _diagonal_factor(diagonal, np.flatnonzero(diagonal > 0))
    _, blocks = connected_components(abs(matrix), directed=False)
    alone = np.bincount(blocks)[blocks] == 1
    roots = [_diagonal_factor(diagonal, np.flatnonzero(alone & (diagonal > 0)))]
    coupled = np.flatnonzero(~alone)
    if not len(coupled):
        return roots[0]
    root = sparse_cholesky(matrix[coupled][:, coupled])
    if root is not None:
        roots.append(root @ arrays.select(coupled, size))
    else:
        coupled = coupled[np.argsort(blocks[coupled], kind="stable")]
        for members in np.split(coupled, 1 + np.flatnonzero(np.diff(blocks[coupled]))):
            root = _block_factor(matrix[members][:, members], believed, diagonal.max())
            roots.append(root @ arrays.select(members, size))
    return sp.csr_array(sp.vstack(roots))


def _diagonal_factor(diagonal: Array, rows: Array) -> Any:
    return arrays.select(rows, len(diagonal), np.sqrt(diagonal[rows]))


def _block_factor(block: Any, believed: bool, largest: float) -> Any:
    """The factor of a connected block that may be singular."""
    if block.shape[0] > _LARGEST_DENSE_BLOCK:
        # Too large for eigenvalues, so move it just off singular instead.
        root = sparse_cholesky(block + DIRECT_SOLVE_TOL * sp.diags_array(block.diagonal().real))
        if root is not None:
            return root
    return sp.csr_array(_by_eigenvalues(block.toarray(), believed, largest))


def sparse_cholesky(matrix: Any) -> Any:
    """R with R' R = matrix, if that is definite. None for any other."""
    lu = sparse_ldl(matrix, _CHOLESKY_TOL)
    if lu is None:
        return None
    pivots = lu.U.diagonal().real
    if (pivots <= 0).any():
        return None
    return sp.csr_array(sp.diags_array(1 / np.sqrt(pivots)) @ lu.U)[:, lu.perm_c]
