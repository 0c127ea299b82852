"""The numbers of CVXPY's cone program, as rows over (1, x), and as a function of the parameters."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone, Cones


def read(data: dict[str, Any], offset: Any) -> tuple[Matrix, Array]:
    """The rows of b - A x, and the cost to maximise."""
    a, b = sp.csc_array(data["A"]), data["b"]
    parts = np.concatenate([b, -a.data]), np.concatenate([np.arange(len(b)), a.indices])
    columns = sp.csc_array((*parts, np.concatenate([[0], a.indptr + len(b)])), shape=(len(b), a.shape[1] + 1))
    return columns.tocsr(), -np.concatenate([np.ravel(offset), data["c"]])


def rotate(cones: tuple[Cone, ...], conic: Matrix) -> tuple[Cones, Matrix | None]:
    """The cones with each (a + b, a - b, 2w) as the rotated (a, b, w), and the map of the rows that does it."""
    index = Cones(cones).rows
    first = index.soc[index.sizes[index.owner[index.soc]] > 2]
    if len(first):
        heads, seconds = arrays.take(conic, first), arrays.take(conic, first + 1)

        def entries(*parts: Matrix) -> Array:
            return np.sum([arrays.row_sum(part, (part.indices > 0) & (part.data != 0)) for part in parts], axis=0)

        first = first[entries(heads + seconds, heads - seconds) < entries(heads, seconds)]
    if not len(first):
        return Cones(cones), None
    turned = np.zeros(len(cones), bool)
    turned[index.owner[first]] = True
    diagonal = np.where(turned[index.owner], 0.5, 1.0)
    diagonal[first + 1] = -0.5
    rotated = Cones(Cone("rotated", cone.size) if turn else cone for cone, turn in zip(cones, turned, strict=True))
    return rotated, arrays.mixing(diagonal, first, 0.5)


class Refresher:
    """In a DPP problem every number is affine in the parameters. This applies CVXPY's map with a fixed pattern."""

    def __init__(self, stuffed: Any, height: int, width: int) -> None:
        self._stuffed, self._width = stuffed, width
        # The tensor's rows run through [A, b] column by column; its last column is the constant part.
        tensor = sp.coo_array(stuffed.A)
        column, row = np.divmod(tensor.row.astype(np.int64), max(height, 1))
        keys, entry = np.unique(row * width + (column + 1) % width, return_inverse=True)
        self._entries = sp.csr_array((tensor.data, (entry, tensor.col)), shape=(len(keys), tensor.shape[1]))
        self._indices, self._indptr = keys % width, np.searchsorted(keys // width, np.arange(height + 1))
        self._cost = -sp.csr_array(stuffed.q)[np.roll(np.arange(width), 1)]
        self.moving_rows = np.unique(row[tensor.col < tensor.shape[1] - 1])

    def read(self) -> tuple[Matrix, Array]:
        values = np.ones(self._entries.shape[1])
        for parameter in self._stuffed.parameters:
            start = self._stuffed.param_id_to_col[parameter.id]
            values[start : start + parameter.size] = np.ravel(parameter.value, order="F")
        matrix = arrays.csr(self._entries @ values, self._indices, self._indptr, self._width)
        return matrix, self._cost @ values


def clean(matrix: Matrix, inequalities: Array) -> Matrix:
    """Without stored zeros, and with nothing left of an inequality whose constant is infinite and so holds."""
    if np.isinf(matrix.data).any():
        constants = arrays.row_sum(matrix, np.where(matrix.indices == 0, matrix.data, 0.0))
        absent = np.isin(arrays.row_of_entry(matrix), inequalities[np.isposinf(constants[inequalities])])
        matrix = arrays.csr(np.where(absent, 0.0, matrix.data), matrix.indices, matrix.indptr, matrix.shape[1])
    return arrays.without_zeros(matrix)
