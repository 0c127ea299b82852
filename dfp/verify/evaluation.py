"""The last word on a point: the user's own expressions, evaluated by CVXPY."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dfp._quiet import quietly
from dfp._result import Ratio
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.tree import Expression
from dfp.analysis.typed import Typed
from dfp.analysis.values import Terms, Values
from dfp.program.arrays import Array
from dfp.program.tolerances import FEASIBILITY_TOL
from dfp.verify.violations import Ranges, Violations


@dataclass(frozen=True)
class Evaluation:
    """The user's problem at one point."""

    values: Mapping[int, Any]  # the point, by variable id
    value: float
    violation: float  # the worst, relative to the size of that constraint's terms
    broken: cp.Constraint | None
    ratios: tuple[Ratio, ...]
    zero: Expression | None  # a denominator in use that is zero

    @property
    def feasible(self) -> bool:
        return self.zero is None and self.violation <= FEASIBILITY_TOL


def evaluate(
    typed: Typed, values: Mapping[int, Any], ranges: Ranges | None = None, *, near_zero: bool = True
) -> Evaluation:
    """`ranges` gives the variables' ranges, if any are below 1. Without `near_zero`, no denominator is near zero."""
    with holding(typed.variables, values), np.errstate(all="ignore"), ExitStack() as stack:
        if any(leaf.sparse_idx is not None for leaf in [*typed.variables, *typed.parameters]):
            stack.enter_context(quietly())  # CVXPY warns when a sparse leaf is read
        at = Values()
        check = Violations(at, ranges, near_zero=near_zero)
        ratios = tuple(_ratio(at(numerator), at(denominator)) for numerator, denominator in typed.ratios)
        zero = next((part for part, used in typed.denominators() if check.is_zero(part, used)), None)
        violations = [check.violation(constraint) for constraint in typed.constraints]
        value = float(np.real(at(typed.objective.expr)).item())
    worst = max(violations, default=0.0)
    broken = typed.constraints[violations.index(worst)] if worst > 0 else None
    return Evaluation(values=values, value=value, violation=worst, broken=broken, ratios=ratios, zero=zero)


def has_pole(typed: Typed, values: Mapping[int, Any]) -> bool:
    """Whether a denominator is zero here, beside its own terms. One with no constant has no scale to judge by."""
    denominators = [denominator for denominator, _ in typed.denominators()]
    origin = {variable.id: 0 * values[variable.id] for variable in typed.variables}
    with holding(typed.variables, origin), np.errstate(all="ignore"):
        at = Values()
        if any((at(denominator) == 0).any() for denominator in denominators):
            return True
    with holding(typed.variables, values), np.errstate(all="ignore"):
        at = Values()
        terms = Terms(at, lambda _, size: size)
        return not all((np.abs(at(part)) > FEASIBILITY_TOL * terms(part)).all() for part in denominators)


def _ratio(numerator: Array, denominator: Array) -> Ratio:
    if numerator.shape != denominator.shape:
        numerator, denominator = np.broadcast_arrays(numerator, denominator)
    value = numerator / denominator
    if numerator.ndim == 0:
        return Ratio(float(numerator), float(denominator), float(value))
    return Ratio(numerator.astype(float), denominator.astype(float), value.astype(float))
