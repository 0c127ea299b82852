"""`dfp.solve`, and `Problem.solve(method="dfp")`."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias, Unpack, overload

import cvxpy as cp
import numpy as np

from dfp._quiet import quietly
from dfp._result import Iteration, Result, Status
from dfp.analysis.cvxpy_state import publish
from dfp.engine.answer import Answer
from dfp.engine.driver import find_answer
from dfp.engine.monitor import Monitor
from dfp.engine.options import Keywords, NamesItself, Options, as_problem

DOUBTFUL = (Status.OPTIMAL_INACCURATE, Status.UNATTAINED, Status.STATIONARY, Status.USER_LIMIT)


Given: TypeAlias = cp.Problem | cp.Maximize | cp.Minimize


@overload
def solve(
    problem: Given,
    constraints: Iterable[cp.Constraint] | None = None,
    *,
    solver: None = None,
    **options: Unpack[Keywords],
) -> Result: ...
@overload
def solve(
    problem: Given, constraints: Iterable[cp.Constraint] | None = None, *, solver: str | NamesItself, **options: Any
) -> Result: ...
def solve(
    problem: Given,
    constraints: Iterable[cp.Constraint] | None = None,
    *,
    algorithm: str = "auto",
    solver: str | NamesItself | None = None,
    solver_options: Mapping[str, Any] | None = None,
    rel_gap: float = Options.rel_gap,
    abs_gap: float = Options.abs_gap,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    warm_start: bool = False,
    verbose: bool = False,
    callback: Callable[[Iteration], bool | None] | None = None,
    nonconvex: bool = False,
    **keywords: Any,
) -> Result:
    """Solve a problem with ratios in it, and fill in its variables, value, status and duals.

    Parameters
    ----------
    problem, constraints
        A `cp.Problem`, or an objective and its constraints.
    algorithm
        "auto", "charnes-cooper", "dinkelbach", "simplex", "fixed-point" or "branch-and-bound".
    solver, solver_options
        An installed CVXPY solver, by name or as an instance, and its settings.
        By default HiGHS for linear problems, else Clarabel.
    rel_gap, abs_gap
        The value and the bound count as equal within either.
    time_limit, max_iterations
        With neither given, only branch-and-bound stops, after 60 seconds. `math.inf` lifts that.
    warm_start
        Start from the variables' present values, if they are feasible.
    verbose
        Print a log.
    callback
        Called with each entry of the history. Return True to stop.
    nonconvex
        Take a ratio that bends the wrong way too, and return the best point found with a valid bound.
    **keywords
        CVXPY's `ignore_dpp`, `enforce_dpp`, `canon_backend` and `solver_verbose`; `qcp`, which changes nothing; and
        with a named solver, its own settings.

    Raises
    ------
    DFPError
        If the problem is outside the rules.
    cvxpy.SolverError
        If the solver fails, or its answer does not pass the check.
    """
    options = Options.of_call(locals())
    problem = as_problem(problem, constraints)
    monitor = Monitor(options)
    return deliver(problem, monitor, find_answer(problem, monitor))


def deliver(problem: cp.Problem, monitor: Monitor, answer: Answer) -> Result:
    """Write an answer onto the user's problem, and warn if it needs a second look."""
    result = monitor.result(answer, problem.variables())
    status = (
        cp.OPTIMAL_INACCURATE
        if result.status in (Status.UNATTAINED, Status.STATIONARY)
        else getattr(cp, result.status.name)
    )
    values = {variable.id: result.value_of(variable) for variable in problem.variables()}
    stats = (monitor.solver, result.solve_time, result.iterations, result)
    with quietly(), np.errstate(all="ignore"):
        publish(problem, status, result.value, values, answer.duals, stats)
    if result.status in DOUBTFUL:
        warnings.warn(f"dfp ended with status {result.status}. {result.message}", UserWarning, stacklevel=3)
    return result


def _solve_method(problem: cp.Problem, solver: Any = None, **options: Any) -> float | None:
    solve(problem, solver=solver, **options)
    return problem.value


cp.Problem.register_solve("dfp", _solve_method)
