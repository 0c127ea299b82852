"""From the user's own solve of a reformulation to a result for the original problem."""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dfp._options import CHARNES_COOPER, Options
from dfp._result import Result
from dfp.api.deliver import deliver
from dfp.engine import pipeline
from dfp.engine.monitor import Monitor
from dfp.forms.conic.form import ConicForm
from dfp.methods.charnes_cooper import charnes_cooper
from dfp.program.arrays import Array
from dfp.program.region import Duals
from dfp.search.state import SearchState
from dfp.verify import bounds
from dfp.verify.check import check
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination
from dfp.verify.verdict import judge

_CALLER = 4  # the user's call of `recover`, as seen from `deliver`


class Transformed(NamedTuple):
    """What the last solve of a reformulation gave, in the standard form's terms."""

    point: Array | None  # None if there is none, or if its scale is too near 0 or infinity to tell
    is_extended: bool  # whether the user added constraints
    bound: float = np.inf  # with those constraints, by the solver's duals
    duals: Duals | None = None


def is_extended(problem: cp.Problem, variable: cp.Variable) -> bool:
    """Whether the variable holds the solution of another problem than the reformulation's own."""
    if variable.value is None and problem.status is None:
        raise ValueError("Solve the reformulation's `problem` first; `recover` found no solution to start from.")
    if variable.value is None:
        return False
    own = None if problem.solution is None else problem.solution.primal_vars.get(variable.id)
    return own is None or not np.array_equal(own, variable.value)


def recover(original: cp.Problem, form: ConicForm, solution: Transformed) -> Result:
    """Check the solution as typed, and fill in the original problem."""
    monitor = Monitor(Options())
    if solution.point is None and solution.is_extended:
        raise cp.SolverError("The solution has scale = 0, so it stands for no point. Bound the variables.")
    # The user's solver may be a loose one, so the bound is ours. It holds with more constraints too.
    own = charnes_cooper(form.standard, SearchState(form.pool))
    if solution.point is None or (own.end is not Termination.SOLVED and not solution.is_extended):
        # Unattained, attained elsewhere, infeasible or unbounded: only further solves can tell.
        return deliver(original, pipeline.solve(original, monitor), monitor, _CALLER)
    bound = bounds.least(own.bound, bounds.from_solver(solution.bound, "the solver of the added constraints"))
    value = float(form.standard.ratios(solution.point)[0])
    weights = 1 / (form.standard.den.forms @ solution.point)
    claim = Claim(Termination.SOLVED, solution.point, value, bound, duals=solution.duals, weights=weights)
    finding = replace(check(form, claim, with_duals=True), algorithm=CHARNES_COOPER)
    monitor.solver = form.solver_name
    return deliver(original, judge(finding), monitor, _CALLER)
