"""The route for a problem with no variable, which only has to be evaluated."""

import math

import cvxpy as cp

from dfp._result import Status
from dfp.analysis.messages.printing import show
from dfp.analysis.typed import Typed
from dfp.engine.answer import Answer, without_point
from dfp.engine.evaluation import evaluate
from dfp.engine.monitor import Monitor
from dfp.engine.options import Options
from dfp.engine.plan import Plan
from dfp.methods import choice


class ConstantRoute:
    """A `Route`. As in CVXPY, the value may be infinite."""

    def __init__(self, problem: cp.Problem) -> None:
        self._model = None if problem.variables() else Typed(problem)

    def plan(self, options: Options, with_values: bool) -> Plan | None:
        return None if self._model is None else Plan(self._model, ["convex", "constant"], choice.CONVEX)

    def solve(self, monitor: Monitor) -> Answer | None:
        if self._model is None:
            return None
        monitor.algorithm, seen = choice.CONVEX, evaluate(self._model, {})
        if not seen.feasible and seen.broken is not None:
            return without_point(Status.INFEASIBLE, self._model.sense, f"{show(seen.broken)} does not hold.")
        if math.isnan(seen.value):
            raise ValueError(f"{show(self._model.objective)} has no value: its data leaves the domain of a function.")
        return Answer(Status.OPTIMAL, seen.value, seen.value, 0.0, "The problem has no variable.")
