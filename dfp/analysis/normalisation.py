"""`norm(w) == 1` in a problem that ignores scale: solve with `<=`, and scale the answer up."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.rewrites.homogeneous import degree
from dfp.analysis.tree import Expression, varies
from dfp.analysis.typed import Typed


@dataclass(frozen=True, eq=False)
class Normalisation:
    """`constraint` holds `size`, which is of this degree, at `level`."""

    constraint: cp.Constraint
    size: Expression
    level: Expression
    degree: float
    others: dict[int, float]  # the degree of each other constraint, by id

    def stretch(self) -> float:
        """What the variables' present values must be multiplied by."""
        with np.errstate(all="ignore"):
            return float(
                np.nan_to_num(
                    np.real(self.level.value / self.size.value).item() ** (1 / self.degree), nan=1.0, posinf=1.0
                )
            )


def find_normalisation(typed: Typed) -> Normalisation | None:
    candidates = [
        c for c in typed.constraints if isinstance(c, atoms.Equality) and c.size == 1 and not c.expr.is_affine()
    ]
    candidates = [c for c in candidates if (degree(max(c.args, key=varies)) or 0) > 0]
    if (
        len(candidates) != 1
        or degree(typed.objective.expr) != 0
        or any(v.bounds is not None or v.attributes["integer"] or v.attributes["boolean"] for v in typed.variables)
    ):
        return None
    (constraint,) = candidates
    level, size = sorted(constraint.args, key=varies)
    others = {
        c.id: degree(c.expr) if isinstance(c, (atoms.Inequality, atoms.Equality)) else None
        for c in typed.constraints
        if c is not constraint
    }
    if varies(level) or None in others.values() or not (size.is_nonneg() and level.is_nonneg() and not level.is_zero()):
        return None
    return Normalisation(constraint, size, level, degree(size), others)  # type: ignore[arg-type]
