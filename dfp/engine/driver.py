"""One solve from end to end: offer the problem to each route until one takes it. It leaves the problem untouched."""

from collections.abc import Callable
from typing import TypeVar

import cvxpy as cp
import numpy as np

from dfp._errors import DenominatorError, DFPError
from dfp.analysis.messages import refusals
from dfp.analysis.model import RuleSet
from dfp.analysis.tree import Expression
from dfp.engine.answer import Answer
from dfp.engine.conic_route import ConicRoute
from dfp.engine.constant_route import ConstantRoute
from dfp.engine.epigraph_route import EpigraphRoute
from dfp.engine.graph_route import GraphRoute
from dfp.engine.monitor import CallbackFailure, Monitor
from dfp.engine.options import Options
from dfp.engine.plan import Plan, Route
from dfp.engine.quadratic_route import QuadraticRoute
from dfp.engine.session import Session

T = TypeVar("T")


def find_answer(problem: cp.Problem, monitor: Monitor) -> Answer:
    session = Session.of(problem)
    monitor.log.open()
    session.presolved = None
    try:
        with session.lock:
            return _by_first_route(problem, session, monitor.options, lambda route: route.solve(monitor))
    except CallbackFailure as failure:
        raise failure.__cause__ or failure from None
    finally:
        monitor.solver = monitor.solver or session.pool.in_use
        monitor.bar.close()


def find_plan(problem: cp.Problem, options: Options, with_values: bool) -> Plan:
    """What `find_answer` would do. Without the parameters' values, only curvatures are checked."""
    return _by_first_route(problem, Session(), options, lambda route: route.plan(options, with_values))


def _by_first_route(problem: cp.Problem, session: Session, options: Options, use: Callable[[Route], T | None]) -> T:
    """If all refuse, the error is that of the usual rules, unless the wider ones got as far as a sign."""
    refusals.require_values(problem.parameters())
    error: DFPError | None = None
    relaxed = GraphRoute(problem, prove_sign, _solve_aside, nonconvex=True)
    routes: list[Route] = [ConstantRoute(problem), QuadraticRoute(problem, only_if_plain=True)]
    routes += [ConicRoute(problem, session, wider, prove_sign) for wider in range(3)]
    routes += [
        QuadraticRoute(problem, only_if_plain=False),
        EpigraphRoute(problem, lambda shorter: ConicRoute(shorter, Session(), 1, prove_sign)),
        GraphRoute(problem, prove_sign, _solve_aside, False),
    ]
    for route in routes + [relaxed] * options.nonconvex:
        try:
            if (found := use(route)) is not None:
                return found
        except DenominatorError:
            raise
        except DFPError as refusal:
            error = error or refusal
        except cp.SolverError:
            # The cones take a concave quadratic over a convex one, but cannot tell what it is at 0 / 0.
            if not isinstance(route, ConicRoute) or (found := use(QuadraticRoute(problem, False))) is None:
                raise
            return found
    assert error is not None
    raise DFPError(f"{error} {relaxed.advice(options.nonconvex)}".strip()) from None


def _solve_aside(problem: cp.Problem, options: Options) -> Answer | None:
    try:
        return find_answer(problem, Monitor(options, in_sweep=True))
    except (DFPError, cp.SolverError):
        return None


def prove_sign(part: Expression, constraints: list[cp.Constraint]) -> int:
    """The sign that presolve proves for the part as a denominator, or 0."""
    session, turn = Session(), 1 if part.is_convex() else -1
    try:
        session.load(cp.Problem(cp.Minimize(0), [*constraints, 0 / (turn * part) >= -1]), Options(), RuleSet())
        sides = session.sides()
    except (DFPError, cp.SolverError):
        return 0
    signs = sides[0].cleared.signs
    return (
        turn * int(signs.sign[0]) if len(sides) == 1 and len(signs.sign) == part.size and not np.ptp(signs.sign) else 0
    )
