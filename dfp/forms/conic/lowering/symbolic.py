"""The cone over a compiled problem as CVXPY expressions in the user's own parameters.

In a DPP problem each entry of the cone program is affine in the parameters. Each such entry times its column of y is
a parameter times a variable, so the sum is DPP again.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis.cvxpy_state import holding
from dfp.analysis.tree import Expression, flat
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix


class Symbolic:
    """`y` is t times the program's columns, the constant one first."""

    def __init__(self, stuffed: Any, height: int, width: int, parameters: list[cp.Parameter], update: Any) -> None:
        """`update` passes the user's parameters on to those that CVXPY made from them."""
        self.y = cp.Variable(width, name="y")
        tensor = sp.coo_array(stuffed.A)
        column, self._row = np.divmod(tensor.row.astype(np.int64), max(height, 1))
        self._column, self._data, self._height = (column + 1) % width, tensor.data, height
        # Number the user's entries, and see where each number ends up. CVXPY stores half of a symmetric matrix.
        starts = np.cumsum([0] + [p.size for p in parameters])
        labels = {
            p.id: np.arange(a, a + p.size, dtype=float).reshape(p.shape, order="F")
            for p, a in zip(parameters, starts, strict=False)
        }
        sources = np.full(tensor.shape[1], -1)
        with holding(parameters, labels):
            update()
            for p in stuffed.parameters:
                sources[stuffed.param_id_to_col[p.id] + np.arange(p.size)] = np.ravel(p.value, order="F")
        self._source, self._count = sources[tensor.col], int(starts[-1])
        self._theta = cp.hstack([flat(p) for p in parameters]) if parameters else None

    def rows(self, mixing: Matrix) -> Expression:
        """`mixing` times the program's rows, applied to y."""
        fixed = self._source < 0
        constant = sp.csr_array(
            (self._data[fixed], (self._row[fixed], self._column[fixed])), (self._height, self.y.size)
        )
        moving = ~fixed & arrays.used_columns(self._height, mixing)[self._row]
        if not moving.any():
            return (mixing @ constant) @ self.y
        places, entry = np.unique(self._row[moving] * self.y.size + self._column[moving], return_inverse=True)
        entries = sp.csr_array((self._data[moving], (entry, self._source[moving])), (len(places), self._count))
        spread = mixing @ arrays.select(places // self.y.size, self._height).T
        return (mixing @ constant) @ self.y + spread @ cp.multiply(entries @ self._theta, self.y[places % self.y.size])

    def take(self, rows: Array) -> Expression:
        return self.rows(arrays.select(rows, self._height))
