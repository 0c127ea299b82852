"""The last word on a point: the user's own expressions, evaluated by CVXPY.

A constraint may be off by a share of its own terms. One with no constant has no terms where its variables are zero,
so there each variable counts as a small part of its range, unless that much would also make a denominator.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from dfp._quiet import quietly
from dfp._result import Ratio
from dfp.analysis import atoms
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.tree import Expression, nodes, varies
from dfp.analysis.typed import Typed
from dfp.analysis.values import Terms, Values
from dfp.program.arrays import Array
from dfp.program.tolerances import ACCUMULATED_ROUNDING, FEASIBILITY_TOL, ROUNDING, TINY

_RESOLUTION = 0.02  # the part of its range that a variable at zero counts as
Ranges = Callable[[], Mapping[int, Any]]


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
    model: Typed, values: Mapping[int, Any], ranges: Ranges | None = None, near_zero: bool = True
) -> Evaluation:
    """`ranges` gives the variables' ranges, if any are below 1. Without `near_zero`, no denominator is near zero."""
    noisy = any(leaf.sparse_idx is not None for leaf in [*model.variables, *model.parameters])
    with holding(model.variables, values), np.errstate(all="ignore"), quietly() if noisy else nullcontext():
        at = Values()
        check = _Check(at, ranges)
        typed = [_ratio(*map(at, parts)) for parts in model.ratios]
        zero = next((d for d, used in model.denominators() if check.is_zero(d, used, near_zero)), None)
        violations = [check.violation(constraint) for constraint in model.constraints]
        value = float(np.real(at(model.objective.expr)).item())
    worst = max(violations, default=0.0)
    broken = model.constraints[violations.index(worst)] if worst > 0 else None
    return Evaluation(values, value, worst, broken, tuple(typed), zero)


def has_pole(model: Typed, values: Mapping[int, Any]) -> bool:
    """Whether a denominator is zero here, beside its own terms. One with no constant has no scale to judge by."""
    denominators = [denominator for denominator, _ in model.denominators()]
    with holding(model.variables, {v.id: 0 * values[v.id] for v in model.variables}), np.errstate(all="ignore"):
        at = Values()
        if any((at(d) == 0).any() for d in denominators):
            return True
    with holding(model.variables, values), np.errstate(all="ignore"):
        terms = Terms(at := Values(), lambda _, size: size)
        return not all((np.abs(at(d)) > FEASIBILITY_TOL * terms(d)).all() for d in denominators)


def _ratio(top: Array, bottom: Array) -> Ratio:
    top, bottom = (top, bottom) if top.shape == bottom.shape else np.broadcast_arrays(top, bottom)
    return Ratio(*(float(x) if x.ndim == 0 else x.astype(float) for x in (top, bottom, np.asarray(top / bottom))))


class _Check:
    """Compares values with their terms, which are worked out only where a cheaper test does not do."""

    def __init__(self, at: Values, ranges: Ranges | None) -> None:
        self._at, self._ranges = at, ranges
        self._terms = Terms(at, lambda _, size: size)
        self._constants = Terms(at, lambda _, size: 0 * size)
        self._beside_others = Terms(at, lambda _, size: np.maximum(size, _RESOLUTION * size.max(initial=0.0)))
        self._in_range = Terms(at, lambda v, size: np.maximum(size, _RESOLUTION * self._known_ranges.get(v.id, 1.0)))
        self._strict = self._near_zero = False

    @cached_property
    def _known_ranges(self) -> Mapping[int, Any]:
        return {} if self._ranges is None else self._ranges()

    def is_zero(self, denominator: Expression, used: Array | bool, near_zero: bool) -> bool:
        size = np.abs(self._at(denominator))
        if not near_zero:
            return bool((~(size > 0) & used).any())
        self._near_zero = True
        self._strict |= bool(((size <= FEASIBILITY_TOL * self._in_range(denominator)) & used).any())
        return bool((~(size > 0.25 * ROUNDING * self._terms(denominator)) & used).any())

    def violation(self, constraint: cp.Constraint) -> float:
        compares = isinstance(constraint, (atoms.Inequality, atoms.Equality))
        breach = self._breach(constraint)
        if not (worst := float(breach.max(initial=0.0))) > 0:
            return 0.0 if worst == 0 else np.inf
        rounding = float((breach / (np.abs(self._at(constraint.args[1])) + TINY)).max()) if compares else np.inf
        if rounding <= ACCUMULATED_ROUNDING and not self._near_zero:
            return rounding

        def size(terms: Terms) -> Array:
            return (
                terms(constraint.expr) if compares else np.max([terms(arg).max(initial=0.0) for arg in constraint.args])
            )

        share = np.where(breach > 0, breach / size(self._terms), 0.0)
        if self._near_zero and compares:
            # A breach as large as the variables' own part in it may be all that keeps the denominator off zero.
            with holding(variables := constraint.variables(), {v.id: np.zeros(v.shape) for v in variables}):
                at_zero = Values()(constraint.expr)
            moved = np.abs(self._at(constraint.expr) - at_zero)
            tiny = size(self._terms) - size(self._constants) <= FEASIBILITY_TOL * size(self._constants)
            share = np.where(tiny & (share > 0.25 * ROUNDING) & (breach > 0.5 * moved) & (moved > 0), 1.0, share)
        for terms in () if self._strict else (self._beside_others, self._in_range):
            if not share.max() <= FEASIBILITY_TOL:
                share = np.where(size(self._constants) == 0, np.fmin(share, breach / size(terms)), share)
        # Terms that cancel inside an atom, or over a small denominator, do not widen the allowance.
        relative = max(float(share.max()), worst / self._largest_term(constraint) if worst > FEASIBILITY_TOL else 0.0)
        return relative if relative == relative else np.inf

    def _breach(self, constraint: cp.Constraint) -> Array:
        if isinstance(constraint, (atoms.Inequality, atoms.Equality)):
            difference = self._at(constraint.expr)
            return np.abs(difference) if isinstance(constraint, atoms.Equality) else np.maximum(difference, 0.0)
        args = [self._at(arg) for arg in constraint.args]
        if isinstance(constraint, (cp.ExpCone, cp.PowCone3D, cp.PowConeND)):
            return _outside_cone(constraint, args)
        if isinstance(constraint, cp.SOC):  # CVXPY's own measure drops an imaginary part
            length = np.linalg.norm(np.atleast_1d(args[1]), axis=constraint.axis if args[1].ndim > 1 else 0)
            return np.maximum(length - args[0], 0.0)
        return np.asarray(constraint.violation() if all(np.isfinite(arg).all() for arg in args) else np.nan)

    def _largest_term(self, constraint: cp.Constraint) -> float:
        size = 1.0
        for node in filter(varies, nodes(constraint.args, lambda node: varies(node) and not atoms.is_quotient(node))):
            terms = self._terms(node) if isinstance(node, atoms.MatMul) else np.abs(self._at(node))
            size = max(size, float(np.max(terms, initial=0.0, where=np.isfinite(terms))))
        return size


def _outside_cone(constraint: cp.Constraint, args: list[Array]) -> Array:
    """CVXPY measures these by a solve. Here: the least of a ladder of shifts along an inner ray that gets inside."""
    for shift in (0.0, *np.logspace(-20, 10, 61)):
        if isinstance(constraint, cp.ExpCone):
            x, y, z = args[0] - shift, args[1] + shift, args[2] + shift
            inside = (y > 0) & (y * np.exp(x / y) <= z)
        elif isinstance(constraint, cp.PowCone3D):
            alpha = constraint.alpha.value
            inside = (args[0] + shift) ** alpha * (args[1] + shift) ** (1 - alpha) >= np.abs(args[2])
        else:
            axis = constraint.axis if args[0].ndim > 1 else 0
            inside = np.prod((args[0] + shift) ** constraint.alpha.value, axis=axis) >= np.abs(args[1])
        if np.all(inside):
            return np.array(shift)
    return np.array(np.inf)
