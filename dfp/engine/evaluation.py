"""The last word on a point: the user's own expressions, evaluated by CVXPY."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp._result import Ratio
from dfp.backends.quiet import quietly
from dfp.conic.state import holding
from dfp.program.arrays import Array
from dfp.rules import atoms
from dfp.rules.linear import value_of
from dfp.rules.model import Model
from dfp.rules.tree import nodes, varies

FEASIBLE, NEARLY_FEASIBLE = 1e-6, 1e-3


@dataclass(frozen=True)
class Evaluation:
    value: float
    violation: float  # the worst, relative to the size of that constraint's terms
    broken: cp.Constraint | None
    ratios: tuple[Ratio, ...]
    entries: Array  # every scalar ratio, as rewritten
    zero: Array  # which of them are in use, with a zero denominator


def evaluate(model: Model, values: Mapping[int, Any]) -> Evaluation:
    noisy = any(leaf.sparse_idx is not None for leaf in [*model.variables, *model.parameters])
    with holding(model.variables, values), np.errstate(all="ignore"), quietly() if noisy else nullcontext():
        at = _Values()
        value = float(np.real(at(model.objective.expr)).item())
        violations = [_violation(constraint, at) for constraint in model.constraints]
        typed = [_ratio(*map(at, quotient.parts)) for quotient in model.quotients]
        solved = [
            ratio if q.parts[0] is q.numerator else _ratio(at(q.numerator), at(q.denominator))
            for q, ratio in zip(model.quotients, typed, strict=True)
        ]
    denominators, ratios = (np.concatenate([[], *(np.ravel(r[i], order="F") for r in solved)]) for i in (1, 2))
    up, down = model.pushes.current()
    zero = (up | down) & ~(np.abs(denominators) > 0)
    worst = max(violations, default=0.0)
    broken = model.constraints[violations.index(worst)] if worst > 0 else None
    return Evaluation(value, worst, broken, tuple(typed), ratios, zero)


class _Values:
    """`expression.value` as a dense array, working out once what several expressions share."""

    def __init__(self) -> None:
        self._raw: dict[int, Any] = {}

    def __call__(self, root: cp.Expression) -> Array:
        raw = self._raw
        if id(root) not in raw:
            for node in nodes([root], lambda node: id(node) not in raw and self._is_simple(node)):
                if id(node) not in raw:
                    simple = self._is_simple(node)
                    raw[id(node)] = node.numeric([raw[id(arg)] for arg in node.args]) if simple else node.value
        value = raw[id(root)]
        return np.asarray(value.toarray() if sp.issparse(value) else value)

    @staticmethod
    def _is_simple(node: cp.Expression) -> bool:
        return isinstance(node, atoms.AffineAtom) and 0 not in node.shape


def _ratio(top: Array, bottom: Array) -> Ratio:
    top, bottom = (top, bottom) if top.shape == bottom.shape else np.broadcast_arrays(top, bottom)
    return Ratio(*(float(x) if x.ndim == 0 else x.astype(float) for x in (top, bottom, np.asarray(top / bottom))))


def _violation(constraint: cp.Constraint, at: _Values) -> float:
    if isinstance(constraint, (atoms.Inequality, atoms.Equality)):
        difference = at(constraint.expr)
        breach = np.abs(difference) if isinstance(constraint, atoms.Equality) else difference
    elif isinstance(constraint, (cp.ExpCone, cp.PowCone3D, cp.PowConeND)):
        breach = _outside_cone(constraint)
    else:
        breach = constraint.violation()
    worst = float(np.max(breach, initial=0.0))
    if worst <= 1e-9:
        return worst
    return np.inf if np.isnan(worst) else worst / _size(constraint)


def _outside_cone(constraint: cp.Constraint) -> Array:
    """CVXPY measures these by a solve. Here: the least of a ladder of shifts along an inner ray that gets inside."""
    args = [value_of(arg).astype(float) for arg in constraint.args]
    for shift in (0.0, *np.logspace(-10, 10, 41)):
        if isinstance(constraint, cp.ExpCone):
            x, y, z = args[0] - shift, args[1] + shift, args[2] + shift
            inside = (y > 0) & (y * np.exp(x / y) <= z)
        elif isinstance(constraint, cp.PowCone3D):
            alpha = value_of(constraint.alpha)
            inside = (args[0] + shift) ** alpha * (args[1] + shift) ** (1 - alpha) >= np.abs(args[2])
        else:
            axis = constraint.axis if args[0].ndim > 1 else 0
            inside = np.prod((args[0] + shift) ** value_of(constraint.alpha), axis=axis) >= np.abs(args[1])
        if np.all(inside):
            return np.array(shift)
    return np.array(np.inf)


def _size(constraint: cp.Constraint) -> float:
    """The largest term in a constraint at the present point, and at least 1."""
    size = 1.0
    for node in nodes(constraint.args, lambda node: varies(node) and not atoms.is_quotient(node)):
        if varies(node):
            product = isinstance(node, atoms.MatMul)
            terms = node.numeric([abs(_raw(arg)) for arg in node.args]) if product else node.value
            terms = np.abs(terms.data if sp.issparse(terms) else terms)
            size = max(size, float(np.max(terms, initial=0.0, where=np.isfinite(terms))))
    return size


def _raw(node: cp.Expression) -> Any:
    value = node.value
    return value if sp.issparse(value) else np.asarray(value)
