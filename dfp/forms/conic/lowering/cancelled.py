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
    """The rows with those emptied. `by_constraint` lays a number for each row out as the constraints' entries."""
    sizes = arrays.row_max(rows)
    suspect = (sizes > 0) & (sizes < SOLVER_NOISE)
    if not suspect.any():
        return rows
    # Number the suspect rows from 1, and see at which entry of which constraint each number ends up.
    labels = by_constraint(np.where(suspect, 1.0 + np.arange(len(sizes)), 0.0))
    factors = np.ones(len(sizes))
    terms = Terms(Values(), lambda _, size: 1 + size)
    origin = {variable.id: np.zeros(variable.shape) for variable in typed.variables}
    with holding(typed.variables, origin):
        for constraint in typed.constraints:
            if constraint.id not in labels or not _is_affine_comparison(constraint):
                continue
            rounding = ROUNDING * terms(constraint.expr)
            for part in (np.real, np.imag):
                places = np.round(np.abs(part(labels[constraint.id]))).astype(int).reshape(constraint.shape) - 1
                is_rounding = (places >= 0) & (sizes[places] <= rounding)
                factors[places[is_rounding]] = 0.0
    return arrays.without_zeros(arrays.scale_rows(rows, factors))


def _is_affine_comparison(constraint: Any) -> bool:
    return isinstance(constraint, atoms.Comparisons) and constraint.expr.is_affine()
