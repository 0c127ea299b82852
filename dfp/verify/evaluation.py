"""The last word on a point: the user's own expressions, evaluated by CVXPY."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dfp._quiet import quietly
from dfp._result import Ratio
from dfp.analysis import atoms
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.intervals import Intervals
from dfp.analysis.tree import Expression
from dfp.analysis.typed import Typed
from dfp.analysis.values import RoundingTerms, Terms, Values
from dfp.program.arrays import Array
from dfp.program.tolerances import ACCUMULATED_ROUNDING, DATA_ROUNDING, FEASIBILITY_TOL, ROUNDING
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
    silence = quietly() if typed.has_sparse_leaf else nullcontext()  # CVXPY warns when a sparse leaf is read
    with holding(typed.variables, values), np.errstate(all="ignore"), silence:
        at = Values()
        at.fill(typed.walk)
        check = Violations(at, ranges, near_zero=near_zero)
        ratios = tuple(_ratio(at(numerator), at(denominator)) for numerator, denominator in typed.ratios)
        denominators = list(typed.denominators())
        zero = next((part for part, used in denominators if check.is_zero(part, used)), None)
        violations = [check.violation(constraint) for constraint in typed.constraints]
        worst = max(violations, default=0.0)
        if zero is None and near_zero and 0 < worst <= FEASIBILITY_TOL:
            zero = next((part for part, used in denominators if check.is_within(part, used, worst)), None)
        value = float(np.real(at(typed.objective.expr)).item())
        # CVXPY gives a negative power a value just past its pole, too.
        if np.isfinite(value) and any((at(part) < 0).any() or check.is_zero(part, True) for part in typed.reciprocals):
            value = np.nan
    broken = typed.constraints[violations.index(worst)] if worst > 0 else None
    return Evaluation(values=values, value=value, violation=worst, broken=broken, ratios=ratios, zero=zero)


def merit_range(typed: Typed, values: Mapping[int, Any]) -> tuple[float, float]:
    """The objective times the sense, less and plus its rounding. Endless unless the point is exactly feasible."""
    evaluation = evaluate(typed, values)
    if evaluation.zero is not None or evaluation.violation > 0 or not np.isfinite(evaluation.value):
        return -np.inf, np.inf
    with holding(typed.variables, values), np.errstate(all="ignore"):
        terms = RoundingTerms(Values(), lambda _, size: size)(typed.objective.expr).item()
    rounding = float(np.nan_to_num(DATA_ROUNDING * terms, nan=np.inf, posinf=np.inf))
    return typed.sense * evaluation.value - rounding, typed.sense * evaluation.value + rounding


def objective_rounding(typed: Typed, values: Mapping[int, Any]) -> float:
    """How far the objective moves when the point and the data move by their rounding."""
    with holding(typed.variables, values), np.errstate(all="ignore"):
        terms = RoundingTerms(Values(), lambda _, size: size, ACCUMULATED_ROUNDING)
        return ACCUMULATED_ROUNDING * float(terms(typed.objective.expr).item())


def has_pole(typed: Typed, start: Mapping[int, Any], end: Mapping[int, Any], tolerance: float) -> bool:
    """Whether a denominator is zero at the end of a path, beside its own terms, and its range does not rule that out.

    One whose terms vanish with it, as those of x do, is judged beside its value at the start.
    """
    denominators = [denominator for denominator, _ in typed.denominators()]
    with holding(typed.variables, start), np.errstate(all="ignore"):
        at_start = [np.abs(value) for value in map(Values(), denominators)]
    intervals = Intervals(typed.constraints)
    with holding(typed.variables, end), np.errstate(all="ignore"):
        at = Values()
        terms = RoundingTerms(at, lambda _, size: size)
        for denominator, first in zip(denominators, at_start, strict=True):
            if (np.abs(at(denominator)) > tolerance * np.fmax(terms(denominator), first)).all():
                continue
            low, high = (-np.inf, np.inf) if denominator.parameters() else intervals.of(denominator)
            if low <= 0 <= high:
                return True
    return False


def hides_breach(typed: Typed, start: Mapping[int, Any], end: Mapping[int, Any]) -> bool:
    """Whether the step from `end` to `start` leaves a linear constraint, by less than its rounding can show.

    So x + 4 <= 4 holds in floating point at x = 1e-17. The same step, magnified, shows which way it goes.
    """
    rows = [one.expr for one in typed.constraints if isinstance(one, atoms.Inequality) and one.expr.is_affine()]

    def measured(values: Mapping[int, Any]) -> list[tuple[Array, Array]]:
        with holding(typed.variables, values), np.errstate(all="ignore"):
            at = Values()
            terms = Terms(at, lambda _, size: size)
            return [(at(row), terms(row)) for row in rows]

    beyond = {key: end[key] + (start[key] - end[key]) / DATA_ROUNDING for key in end}
    for (value, terms), (far_value, far_terms) in zip(measured(end), measured(beyond), strict=True):
        is_tight = value >= -ROUNDING * terms
        with np.errstate(invalid="ignore"):  # an absent bound has infinite terms
            is_lost = np.abs(far_terms - terms) * DATA_ROUNDING <= ROUNDING * terms
        leaves = (far_value > DATA_ROUNDING * far_terms) & (far_terms != terms)
        if (is_tight & is_lost & leaves).any():
            return True
    return False


def _ratio(numerator: Array, denominator: Array) -> Ratio:
    if numerator.ndim == denominator.ndim == 0 and numerator.dtype == denominator.dtype == float:
        return Ratio(numerator.item(), denominator.item(), (numerator / denominator).item())
    if numerator.shape != denominator.shape:
        numerator, denominator = np.broadcast_arrays(numerator, denominator)
    value = numerator / denominator
    parts = [np.array(part, complex if np.iscomplexobj(part) else float) for part in (numerator, denominator, value)]
    if numerator.ndim == 0:
        return Ratio(*(part.item() for part in parts))
    return Ratio(*parts)
