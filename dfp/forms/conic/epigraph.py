"""`Maximize(t)` with each `e >= t`, read as the least of the e. That may follow the rules where no one e does.

So it is with SINRs. The constraints on t get no multipliers.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.rewrites.patterns import unpromoted
from dfp.analysis.tree import Expression, flat
from dfp.verify.finding import Finding


def without_epigraph(problem: cp.Problem) -> cp.Problem | None:
    """The problem without its variable t, or None if it has no such one."""
    t = problem.objective.expr
    if not isinstance(t, cp.Variable):
        return None
    rising = isinstance(problem.objective, cp.Maximize)
    parts = []
    others = []
    for constraint in problem.constraints:
        if not _holds(constraint, t):
            others.append(constraint)
            continue
        part = _other_side(constraint, t, rising=rising)
        if part is None:
            return None
        parts.append(part)
    if not parts or not _attributes_are_harmless(t, parts):
        return None
    stacked = parts[0] if len(parts) == 1 else cp.hstack([part if part.ndim < 2 else flat(part) for part in parts])
    if rising:
        return cp.Problem(cp.Maximize(cp.min(stacked)), others)
    return cp.Problem(cp.Minimize(cp.max(stacked)), others)


def with_epigraph(finding: Finding, t: cp.Variable) -> Finding:
    """The finding with t at the objective's value."""
    point = finding.point
    if point is None:
        return finding
    return replace(finding, point=replace(point, values={**point.values, t.id: np.full(t.shape, point.value)}))


def _holds(item: Expression | cp.Constraint, t: cp.Variable) -> bool:
    return any(variable is t for variable in item.variables())


def _other_side(constraint: cp.Constraint, t: cp.Variable, *, rising: bool) -> Expression | None:
    """The e, if the constraint says just that t cannot pass it."""
    if not isinstance(constraint, atoms.Inequality):
        return None
    near, far = constraint.args if rising else reversed(constraint.args)
    if unpromoted(near) is not t or _holds(far, t):
        return None
    return far


def _attributes_are_harmless(t: cp.Variable, parts: list[Expression]) -> bool:
    """A declared sign is harmless only if every e has it too."""
    declared = {name for name, value in t.attributes.items() if value is not None and value is not False}
    return not declared or (declared <= {"nonneg", "pos"} and all(part.is_nonneg() for part in parts))
