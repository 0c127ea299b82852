"""Where CVXPY put each constraint and each variable in its cone program. Column 0 is the constant."""

from typing import Any

import cvxpy as cp
import numpy as np

from dfp.forms.conic.lowering.probes import Probes
from dfp.program.arrays import Array
from dfp.program.cones import Cone

# Attributes under which a variable's entries are not its columns.
_STRUCTURES = ("complex", "imag", "hermitian", "symmetric", "diag", "PSD", "NSD", "sparsity")
_EXPONENTIAL_CONE = Cone("exp", 3)
_POWER_CONE_SIZE = 3


class Layout:
    """The rows are equations, then inequalities, among which lie the probes, and then cones."""

    def __init__(self, data: dict[str, Any], probes: Probes) -> None:
        """`data` is from `get_problem_data`."""
        self.stuffed = data["param_prob"]
        self.height = len(data["b"])
        self.width = len(data["c"]) + 1
        self._dims = data["dims"]
        self._linear_count = self._dims.zero + self._dims.nonneg
        self._first_rows = _first_rows(self.stuffed.constraints)

        self.probe_rows = probes.rows(self._first_rows)
        is_imposed = np.ones(self._linear_count, bool)
        is_imposed[self.probe_rows] = False
        self.linear_rows = np.flatnonzero(is_imposed)
        self.equal = self.linear_rows < self._dims.zero
        self.cone_rows = np.arange(self._linear_count, self.height)

        boolean = self._marked_columns("boolean")
        self.lower = np.full(self.width, -np.inf)
        self.upper = np.full(self.width, np.inf)
        self.lower[0] = self.upper[0] = 1.0
        self.lower[boolean] = 0.0
        self.upper[boolean] = 1.0
        self.integer = np.zeros(self.width, bool)
        self.integer[boolean] = True
        self.integer[self._marked_columns("integer")] = True

    def cones(self) -> tuple[Cone, ...]:
        """The cones, in the order of their rows."""
        dims = self._dims
        return (
            *(Cone("soc", size) for size in dims.soc),
            *(Cone("psd", side * (side + 1) // 2) for side in dims.psd),
            *[_EXPONENTIAL_CONE] * dims.exp,
            *(Cone("power", _POWER_CONE_SIZE, (alpha,)) for alpha in dims.p3d),
            *(Cone("geometric", len(alpha) + 1, tuple(alpha)) for alpha in dims.pnd),
        )

    def cone_places(self, constraints: list[cp.Constraint]) -> Array:
        """The place among the cones of each of these second-order constraints."""
        first_rows = [self._first_rows[constraint.id] - self._linear_count for constraint in constraints]
        return np.searchsorted(np.cumsum([0, *self._dims.soc]), first_rows)

    def first_columns(self, variables: list[cp.Variable], chain: Any) -> list[int] | None:
        """Where each variable's entries begin, if every variable is stored just as it is."""
        if any(variable.attributes[name] for variable in variables for name in _STRUCTURES):
            return None
        renamed = chain.compose_var_id_map()
        columns = []
        for variable in variables:
            final_id = renamed.get(variable.id, [variable.id])[0]
            columns.append(1 + self.stuffed.var_id_to_col[final_id] if variable.size else 0)
        return columns

    def _marked_columns(self, attribute: str) -> Array:
        return 1 + np.ravel(self.stuffed.x.attributes[attribute] or []).astype(int)


def _first_rows(constraints: list[cp.Constraint]) -> dict[int, int]:
    first_rows = {}
    row = 0
    for constraint in constraints:
        first_rows[constraint.id] = row
        row += constraint.size
    return first_rows
