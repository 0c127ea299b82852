"""Rows that are only the rounding left by terms that cancel, as in the imaginary part of a Hermitian trace.

Scaling would blow such a row up into a constraint that the user never wrote.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dfp.analysis import atoms
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.typed import Typed
from dfp.analysis.values import Terms, Values
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.tolerances import ROUNDING, SOLVER_NOISE


def without_cancelled(rows: Matrix, typed: Typed, by_constraint: Callable[[Array], dict[int, Any]]) -> Matrix:
    """`by_constraint` lays a number for each row out as the constraints' entries, complex where they are."""
    sizes = arrays.row_max(rows)
    if not (suspect := (sizes > 0) & (sizes < SOLVER_NOISE)).any():
        return rows
    numbers, kept = by_constraint(np.where(suspect, 1.0 + np.arange(len(sizes)), 0.0)), np.ones(len(sizes))
    terms = Terms(Values(), lambda _, size: 1 + size)
    with holding(typed.variables, {v.id: np.zeros(v.shape) for v in typed.variables}):
        for c in typed.constraints:
            if isinstance(c, (atoms.Inequality, atoms.Equality)) and c.id in numbers and c.expr.is_affine():
                for part in (np.real, np.imag):
                    which = np.round(np.abs(part(numbers[c.id]))).astype(int).reshape(c.shape) - 1
                    kept[which[(which >= 0) & (sizes[which] <= ROUNDING * terms(c.expr))]] = 0.0
    return arrays.without_zeros(arrays.scale_rows(rows, kept))
