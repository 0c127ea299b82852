"""`dfp.solve`, and `Problem.solve(method="dfp")`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Unpack, overload

import cvxpy as cp

from dfp._options import Options
from dfp._result import Iteration, Result
from dfp.api.deliver import deliver
from dfp.api.options import Given, Keywords, NamesItself, as_problem, parse_options
from dfp.engine import pipeline
from dfp.engine.monitor import Monitor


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
    monitor = Monitor(parse_options(locals()))
    problem = as_problem(problem, constraints)
    return deliver(problem, pipeline.solve(problem, monitor), monitor)


def _solve_method(problem: cp.Problem, solver: Any = None, **options: Any) -> float | None:
    solve(problem, solver=solver, **options)
    return problem.value


cp.Problem.register_solve("dfp", _solve_method)
