"""A DCP problem with a quadratic objective and no ratio goes to the solver as it is.

Through a cone, its minimiser would come out with about half as many digits.
"""

import cvxpy as cp

from dfp._result import Iteration, Status
from dfp.algorithms.choice import CONVEX
from dfp.backends.other import run_solver
from dfp.backends.solution import Stop
from dfp.conic.state import solved_aside
from dfp.engine.evaluation import evaluate
from dfp.engine.monitor import Monitor
from dfp.engine.session import Session
from dfp.engine.status import Verdict, grade, without_point


def is_quadratic_program(session: Session) -> bool:
    model = session.model
    plain = not model.quotients and not session.program.region.has_integers
    return plain and bool(model.core.variables()) and model.core.has_quadratic_term()


def solve_quadratic_program(session: Session, monitor: Monitor) -> Verdict:
    model, pool, sense = session.model, session.pool, session.model.sense
    twin = session.compiler.plain
    monitor.algorithm, name = CONVEX, pool.name or "CLARABEL"
    try:
        with solved_aside(twin):
            run_solver(twin, name, pool.options, pool.deadline)
    except Stop as stop:
        return without_point(Status.USER_LIMIT, sense, f"Stopped by {stop}.", sense * float("inf"))
    if twin.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        return without_point(Status(twin.status), sense, f"{name} proved the problem {twin.status}.")
    status = None
    if twin.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        values = {v.id: twin.solution.primal_vars[v.id] for v in model.variables}
        seen = evaluate(model, values)
        # The bound is the solver's word, which is good only at its usual tolerances.
        status = grade(seen, 0.0, 0.0, twin.status == cp.OPTIMAL and not _loosened(pool.options))
    if status is None:
        raise cp.SolverError(f"{name} did not reach a usable answer (status {twin.status}). Try another solver.")
    monitor.iterations = 1
    monitor.record(Iteration(seen.value, seen.value, monitor.elapsed, 1), 0.0, last=True)
    duals = session.compiler.duals_by_constraint(twin.solution)
    return Verdict(status, seen.value, seen.value, 0.0, f"A convex problem, solved by {name}.", (), values, duals)


def _loosened(options: object) -> bool:
    items = options.items() if isinstance(options, dict) else ()
    return any(("tol" in key or "eps" in key) and isinstance(value, float) and value > 1e-6 for key, value in items)
