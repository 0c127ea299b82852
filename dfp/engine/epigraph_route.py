"""The route for `Maximize(t)` with each `e >= t`, where only the least of the e follows the rules, as with SINRs."""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.rewrites.homogeneous import unpromoted
from dfp.analysis.tree import flat
from dfp.analysis.typed import Typed
from dfp.engine.answer import Answer
from dfp.engine.conic_route import ConicRoute
from dfp.engine.evaluation import evaluate
from dfp.engine.monitor import Monitor
from dfp.engine.options import Options
from dfp.engine.plan import Plan


class EpigraphRoute:
    """A `Route`. The constraints on t get no multipliers."""

    def __init__(self, problem: cp.Problem, route_for: Callable[[cp.Problem], ConicRoute]) -> None:
        self._problem, self._route_for = problem, route_for

    def plan(self, options: Options, with_values: bool) -> Plan | None:
        return None if (problem := self._without_t()) is None else self._route_for(problem).plan(options, with_values)

    def solve(self, monitor: Monitor) -> Answer | None:
        if (problem := self._without_t()) is None:
            return None
        answer, t = self._route_for(problem).solve(monitor), self._problem.objective.expr
        if not answer.values:
            return answer
        level = evaluate(Typed(problem), answer.values).value
        return replace(answer, values={**answer.values, t.id: np.full(t.shape, level)})

    def _without_t(self) -> cp.Problem | None:
        objective, rising = self._problem.objective, isinstance(self._problem.objective, cp.Maximize)
        if not isinstance(t := objective.expr, cp.Variable):
            return None
        limits, rest = [], []
        for constraint in self._problem.constraints:
            if all(v is not t for v in constraint.variables()):
                rest.append(constraint)
                continue
            if not isinstance(constraint, atoms.Inequality):
                return None
            near, far = constraint.args[:: 1 if rising else -1]
            if unpromoted(near) is not t or any(v is t for v in far.variables()):
                return None
            limits.append(far)
        # A declared sign is harmless only if the limits have it too.
        declared = {name for name, value in t.attributes.items() if value is not None and value is not False}
        if not limits or (declared and not (declared <= {"nonneg", "pos"} and all(e.is_nonneg() for e in limits))):
            return None
        whole = limits[0] if len(limits) == 1 else cp.hstack([e if e.ndim < 2 else flat(e) for e in limits])
        return cp.Problem(type(objective)((cp.min if rising else cp.max)(whole)), rest)
