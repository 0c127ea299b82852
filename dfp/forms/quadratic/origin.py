"""An origin near the problem's own centre.

Multiplied out, |x - a|^2 + 1 has the constant |a|^2 + 1, in which a large a leaves nothing of the 1. Measured from a,
nothing is lost. The origin moves only if that brings every affine part of the quadratics nearer to zero.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis.linear import Columns
from dfp.analysis.tree import Expression
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.tolerances import ROUNDING

_LEAST_SHRINKAGE = 100  # of the constants, for a move to be worth its own rounding
_REFINEMENTS = 3  # solves of least squares, each for what the last one left


class CentredColumns(Columns):
    """Columns for the variables less `origin`."""

    def __init__(self, variables: list[cp.Variable], affine_parts: list[Expression]) -> None:
        super().__init__(variables)
        self._maps: dict[int, tuple[Expression, Any]] = {}  # by `id`, from the user's origin
        self.origin = np.zeros(self.width - 1)
        squared_alone = set(map(id, affine_parts))  # such a variable is centred already
        if not all(id(variable) in squared_alone for variable in variables):
            self.origin = _centre([self._uncentred(part) for part in affine_parts], self.width)

    def affine_map(self, affine: Expression) -> Any:
        """The matrix M with vec(affine) = M @ (variables - origin, 1). A constant that cancels is zero."""
        matrix = self._uncentred(affine)
        if not self.origin.any():
            return matrix
        point = np.append(self.origin, 1.0)
        constants = matrix @ point
        constants[np.abs(constants) <= ROUNDING * (abs(matrix) @ np.abs(point))] = 0.0
        if sp.issparse(matrix):
            return sp.hstack([matrix[:, :-1], sp.csr_array(constants[:, None])], format="csr")
        return np.column_stack([matrix[:, :-1], constants])

    def _uncentred(self, affine: Expression) -> Any:
        if id(affine) not in self._maps:
            self._maps[id(affine)] = (affine, super().affine_map(affine))
        return self._maps[id(affine)][1]


def _centre(maps: list[Any], width: int) -> Array:
    """The point where the affine maps are least, if they are far smaller there and none is larger. Otherwise 0."""
    at_zero = np.append(np.zeros(width - 1), 1.0)
    sizes = np.array([np.linalg.norm(matrix @ at_zero) for matrix in maps])
    is_free = np.ones(width, bool)
    for matrix, size in zip(maps, sizes, strict=True):
        if size == 0:  # any move of its variables would make this one larger
            is_free &= abs(matrix).sum(axis=0) == 0
    is_free[-1] = False
    if not sizes.any() or not is_free.any():
        return at_zero[:-1]
    blocks = [sp.csr_array(matrix) / size for matrix, size in zip(maps, sizes, strict=True) if size > 0]
    point = _least_squares(sp.vstack(blocks, format="csr"), is_free)
    if any(_LEAST_SHRINKAGE * np.linalg.norm(block @ point) > 1 for block in blocks):
        return at_zero[:-1]
    return point[:-1]


def _least_squares(rows: Any, is_free: Array) -> Array:
    """The real (x, 1) that makes `rows` of it least, with x zero outside the free columns."""
    if np.iscomplexobj(rows):
        rows = sp.vstack([rows.real, rows.imag], format="csr")
    slopes = rows[:, is_free]
    scales = arrays.column_max(slopes, np.abs(slopes.data))
    scales[scales == 0] = 1.0
    slopes = slopes @ sp.diags_array(1 / scales)
    point = np.append(np.zeros(len(is_free) - 1), 1.0)
    for _ in range(_REFINEMENTS):
        point[is_free] -= sp.linalg.lsqr(slopes, rows @ point)[0] / scales
    return point
