"""From a verdict to a `Result`, written onto the user's problem as CVXPY would."""

import warnings

import cvxpy as cp
import numpy as np

from dfp._options import Options
from dfp._quiet import quietly
from dfp._result import Result
from dfp.analysis.cvxpy_state import publish
from dfp.engine.monitor import Monitor
from dfp.solvers import catalogue
from dfp.verify.verdict import CONCLUSIVE, CVXPY_STATUS, Verdict


def make_result(verdict: Verdict, monitor: Monitor, variables: list[cp.Variable]) -> Result:
    history = monitor.history
    if history and verdict.value is not None and np.isfinite(verdict.value):
        history = [*history[:-1], history[-1]._replace(value=verdict.value, bound=verdict.bound)]
    result = Result(
        status=verdict.status,
        value=None if verdict.value is None else float(verdict.value),
        bound=float(verdict.bound),
        gap=float(verdict.gap),
        algorithm=verdict.algorithm,
        iterations=monitor.iterations,
        history=tuple(history),
        ratios=verdict.ratios,
        solve_time=monitor.budget.elapsed,
        message=verdict.message,
        _values={variable.id: verdict.values.get(variable.id) for variable in variables},
        certified=verdict.certified,
    )
    monitor.log.close(result)
    return result


def deliver(problem: cp.Problem, verdict: Verdict, monitor: Monitor, stacklevel: int = 3) -> Result:
    """Fill in the problem, and warn if the result needs a second look. `stacklevel` leads to the user's call."""
    variables = problem.variables()
    result = make_result(verdict, monitor, variables)
    values = {variable.id: result.value_of(variable) for variable in variables}
    stats = (monitor.solver, result.solve_time, result.iterations, result)
    with quietly(), np.errstate(all="ignore"):
        publish(problem, CVXPY_STATUS[result.status], result.value, values, verdict.duals, stats)
    if monitor.solver_is_unused:
        warnings.warn(unused_solver(monitor.options), UserWarning, stacklevel=stacklevel)
    if result.status not in CONCLUSIVE:
        warnings.warn(f"dfp ended with status {result.status}. {result.message}", UserWarning, stacklevel=stacklevel)
    return result


def unused_solver(options: Options) -> str:
    """The warning for a choice of solver that had no effect."""
    choice = "solver_options" if options.solver is None else f"solver={catalogue.name_of(options.solver)!r}"
    return f"dfp did not use {choice}: the methods for this problem call no such solver. Leave the option out."
