"""One solve from end to end. It leaves the user's problem untouched."""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dfp._result import Result, Status
from dfp.algorithms import choice
from dfp.backends.solution import Stop, Termination
from dfp.engine.monitor import CallbackFailure, Monitor
from dfp.engine.objective_map import ObjectiveMap
from dfp.engine.options import Options
from dfp.engine.quadratic_program import is_quadratic_program, solve_quadratic_program
from dfp.engine.session import Session
from dfp.engine.status import Judge, OutsideDomain, Verdict, without_point
from dfp.engine.warm_start import warm_start
from dfp.presolve.presolved import Presolved
from dfp.program.standard import Kind
from dfp.rules.messages.printing import show
from dfp.search.run import Outcome

_QUICK = 5.0  # seconds; a longer solve that ends inaccurate is not repeated


class Answer(NamedTuple):
    result: Result
    duals: dict[int, Any]
    solver: str
    interrupted: bool


def answer(problem: cp.Problem, options: Options, in_sweep: bool = False) -> Answer:
    """A sweep has a progress bar of its own, and no use for duals."""
    session, monitor = Session.of(problem), Monitor(options, in_sweep)
    monitor.log.open()
    try:
        with session.lock:
            verdict = _in_domain(problem, session, monitor)
    except CallbackFailure as failure:
        raise failure.__cause__ or failure from None
    finally:
        monitor.bar.close()
    return conclude(problem, session, monitor, verdict)


def conclude(problem: cp.Problem, session: Session, monitor: Monitor, verdict: Verdict) -> Answer:
    history = monitor.history
    if history and verdict.value is not None and np.isfinite(verdict.value):
        history = [*history[:-1], history[-1]._replace(value=verdict.value, bound=verdict.bound)]
    result = Result(
        verdict.status,
        None if verdict.value is None else float(verdict.value),
        float(verdict.bound),
        float(verdict.gap),
        monitor.algorithm,
        monitor.iterations,
        tuple(history),
        verdict.ratios,
        monitor.elapsed,
        verdict.message.strip(),
        {variable.id: verdict.values.get(variable.id) for variable in problem.variables()},
    )
    monitor.log.close(result)
    return Answer(result, verdict.duals, session.pool.in_use, monitor.interrupted)


def _in_domain(problem: cp.Problem, session: Session, monitor: Monitor) -> Verdict:
    """The domain of a function around the ratio is imposed only if it turns out to matter."""
    options = monitor.options
    for confined in (False, True):
        monitor.log.section("Compilation")
        session.load(problem, options, exposed=options.warm_start, confined=confined)
        monitor.set_deadlines(session.pool)
        region = session.program.region
        monitor.log.say(
            f"Ratios: {len(session.program.ratios)}. Columns: {region.width - 1}. "
            f"Linear rows: {len(region.equal)}. Cones: {len(region.cones)}."
        )
        if is_quadratic_program(session):
            return solve_quadratic_program(session, monitor)
        session.require_solver(options)
        try:
            return _with_retry(session, monitor)
        except OutsideDomain:
            continue
    raise cp.SolverError(
        f"{show(problem.objective)} is not defined at the best ratio. Constrain the ratio to its domain."
    )


def _with_retry(session: Session, monitor: Monitor) -> Verdict:
    """After trouble, try once more: with fresh solvers, no scaling, and another algorithm if we may choose."""
    first: Verdict | cp.SolverError
    try:
        first = _attempt(session, monitor, retry=False)
        if first.status is not Status.OPTIMAL_INACCURATE or monitor.elapsed > _QUICK:
            return first
    except cp.SolverError as error:
        first = error
    monitor.log.say("The answer was not accurate enough. Trying again in another way.")
    algorithm = monitor.algorithm
    session.restart()
    try:
        second = _attempt(session, monitor, retry=True)
        if second.status is Status.OPTIMAL or isinstance(first, cp.SolverError):
            return second
    except cp.SolverError:
        pass
    if isinstance(first, cp.SolverError):
        raise first
    monitor.algorithm = algorithm
    return first


def _attempt(session: Session, monitor: Monitor, retry: bool) -> Verdict:
    options, pool = monitor.options, session.pool
    try:
        sides = session.sides(scale=not retry)
    except (Stop, KeyboardInterrupt) as stop:
        sense = session.model.sense
        return without_point(Status.USER_LIMIT, sense, _stopped(monitor, stop), sense * np.inf)
    monitor.set_deadlines(pool)
    monitor.algorithm = name = _choose(sides[0], session, options, retry)
    if name == choice.BRANCH_AND_BOUND:
        pool.deadline = pool.search_deadline
    monitor.log.say(f"Its class is: {sides[0].standard.kind}.")
    monitor.log.section("Algorithm")
    monitor.log.say(f"Running {name} on {pool.solver_for(sides[0].standard.region)}.")
    monitor.log.heading()
    outcomes: list[Outcome] = []
    for presolved in sides:
        units = ObjectiveMap(session.model, presolved, options)
        known = max((o.value for o in outcomes), default=-np.inf)
        unexplored = np.inf if presolved is not sides[-1] else max((o.bound for o in outcomes), default=-np.inf)
        run = monitor.watch(pool, units, (known, unexplored))
        try:
            if options.warm_start:
                warm_start(session.compiler, presolved, run)
            monitor.require_iterations()
            outcomes.append(choice.execute(presolved.standard, name, run))
        except (Stop, KeyboardInterrupt) as stop:
            outcomes.append(run.outcome(Termination.STOPPED, _stopped(monitor, stop)))
        if outcomes[-1].end in (Termination.STOPPED, Termination.UNBOUNDED):
            break
    pool.deadline, pool.interrupted = (
        np.inf,
        False,
    )  # the check may need a small solve, and must not be cut short
    presolved, outcome = _better_side(sides, outcomes)
    outcome = replace(outcome, duals=None) if monitor.in_sweep else outcome
    with session.wording():
        return Judge(session, ObjectiveMap(session.model, presolved, options))(outcome)


def _choose(presolved: Presolved, session: Session, options: Options, retry: bool) -> str:
    names = choice.fitting(presolved.standard, session.pool)
    if options.algorithm == "auto" or presolved.standard.kind is Kind.CONVEX:
        alternative = retry and presolved.standard.kind is Kind.SINGLE
        return names[alternative]
    if options.algorithm not in names:
        region = presolved.standard.region
        traits = [str(presolved.standard.kind), "linear" if region.is_linear else "with cones"]
        traits += ["with integers"] * region.has_integers + [f"on {options.solver}"] * bool(options.solver)
        raise ValueError(
            f"The algorithm {options.algorithm!r} does not fit this problem ({', '.join(traits)}). "
            f"Use {', '.join(repr(name) for name in names if name != choice.CONVEX)} or 'auto'."
        )
    too_many = options.algorithm == choice.BRANCH_AND_BOUND and names[0] == choice.FIXED_POINT
    return names[0] if too_many else options.algorithm


def _better_side(sides: list[Presolved], outcomes: list[Outcome]) -> tuple[Presolved, Outcome]:
    """Both sides of a denominator share their units, so their outcomes compare."""
    if len(sides) == 1:
        return sides[0], outcomes[0]

    def merit(pair: tuple[Presolved, Outcome]) -> tuple[bool, float]:
        outcome = pair[1]
        attained = outcome.end is Termination.SOLVED
        return outcome.end is Termination.WRONG_SIGN, outcome.value + (1e-9 * abs(outcome.value) if attained else 0.0)

    presolved, best = max(zip(sides, outcomes, strict=False), key=merit)
    bound = max(outcome.bound for outcome in outcomes) if len(outcomes) == len(sides) else np.inf
    if outcomes[-1].end is Termination.STOPPED:
        best = replace(best, end=Termination.STOPPED, note=outcomes[-1].note)
    return presolved, replace(best, bound=bound)


def _stopped(monitor: Monitor, stop: BaseException) -> str:
    monitor.interrupted = isinstance(stop, KeyboardInterrupt) or str(stop) == "Ctrl-C"
    return f"Stopped by {'Ctrl-C' if monitor.interrupted else stop}."
