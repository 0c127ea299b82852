"""Attempts at a compiled problem, until one's claim passes its check."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np

from dfp._budget import Stop
from dfp._errors import DFPError
from dfp._result import Status
from dfp.engine.answer import Answer, without_point
from dfp.engine.graph_solve import graph_for, with_graph_bound
from dfp.engine.monitor import Monitor
from dfp.engine.objective_map import ObjectiveMap
from dfp.engine.options import Options
from dfp.engine.session import Session
from dfp.engine.status import PROVED, StatusCheck
from dfp.engine.warm_start import warm_start
from dfp.forms.conic.presolve.origin import Coordinates
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.methods import choice
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.standard import Kind
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL
from dfp.search.state import INFEASIBLE, Claim
from dfp.solvers import catalogue
from dfp.verify.solution import Termination

_QUICK = 5.0  # seconds; a longer solve that ends with a point is not repeated
# After the first attempt: whether to move the origin, to scale, and to take the second algorithm that fits.
_RETRIES = ((False, True, False), (True, True, True), (False, True, True), (True, True, False), (False, False, True))


class Attempts:
    """After a claim fails its check, try again: scaled or centred at the point found, or by another algorithm."""

    def __init__(self, session: Session, monitor: Monitor) -> None:
        self._session, self._monitor = session, monitor
        self._point: Array | None = None  # the last that was found, over the program's columns
        self._last: tuple[Presolved, Array] | None = None
        self._answers: list[tuple[Answer, str]] = []  # those that fell short, each with its algorithm
        self._tried_graph = False
        self._spread = 1.0  # of the coefficients that scaling left

    def best(self, retry: bool = True) -> Answer:
        monitor, answers, error = self._monitor, self._answers, None
        for number, (centred, scaled, second) in enumerate(((False, True, False), *_RETRIES * retry)):
            if number == 1 and self._point is None:
                continue
            if number:
                monitor.log.say("The answer did not pass the check. Trying again in another way.")
                self._session.restart()
            try:
                answer = self._attempt(Coordinates(self._point if scaled else None, centred, scaled), second)
            except cp.SolverError as failure:
                error = error or failure
                continue
            except DFPError:
                if not answers:
                    raise
                continue
            if not answer.improvable and (answer.status not in (Status.USER_LIMIT, Status.STATIONARY) or not answers):
                return answer
            answers.append((answer, monitor.algorithm))
            if (proved := _combined([answer for answer, _ in answers], self._session.model.sense)) is not None:
                return proved
            if monitor.elapsed > _QUICK or not answer.improvable:
                break
        hint = f" The data is badly scaled: even after scaling, one row's entries differ by {self._spread:.0e}."
        hint *= self._spread * CERTIFICATE_TOL > 1
        if not answers:
            raise cp.SolverError(f"{error}{hint}") from error
        answer, monitor.algorithm = _best_of(answers, self._session.model.sense)
        return replace(answer, message=answer.message + hint)

    def _attempt(self, coordinates: Coordinates, second: bool) -> Answer:
        session, monitor = self._session, self._monitor
        options, pool = monitor.options, session.pool
        monitor.set_deadlines(pool)
        try:
            sides = session.sides(coordinates)
        except (Stop, KeyboardInterrupt) as stop:
            sense = session.model.sense
            return without_point(Status.USER_LIMIT, sense, monitor.stopped_by(stop), sense * np.inf)
        name, p = _choose(sides[0], session, monitor, second), sides[0].standard
        if not self._tried_graph:
            self._tried_graph = True
            if (answer := self._on_graph(sides)) is not None:
                return answer
        monitor.set_deadlines(pool)
        monitor.algorithm = name
        if name == choice.BRANCH_AND_BOUND:
            pool.deadline = pool.search_deadline
        if options.verbose:
            monitor.announce(str(p.kind), choice.structure(p, pool), catalogue.name_of(pool.solver_for(p.region)))
        try:
            presolved, outcome = _better_side(sides, self._run(sides, name))
            # The check may need a small solve, and must not be cut short.
            pool.deadline, pool.interrupted = np.inf, False
            with session.wording():
                answer = StatusCheck(session, presolved, options, outcome).answer()
        except cp.SolverError:
            self._measure(sides[0], coordinates)
            raise
        if answer.improvable:
            self._measure(presolved, coordinates)
        if (
            presolved.standard.kind is Kind.GENERAL
            and options.algorithm != choice.FIXED_POINT
            and answer.value is not None
            and answer.bound == session.model.sense * np.inf
            and answer.values
        ):
            return with_graph_bound(answer, session.model, options)
        return answer

    def _on_graph(self, sides: list[Presolved]) -> Answer | None:
        """The answer from the expression graph, unless the standard form should have a turn."""
        session, monitor = self._session, self._monitor
        graph = graph_for(session.model, sides, session.pool, monitor.options)
        answer = None if graph is None else graph.solve(monitor, str(sides[0].standard.kind))
        if answer is not None and answer.improvable:
            self._answers.append((answer, monitor.algorithm))
        if answer is not None and answer.status is Status.INFEASIBLE:
            with session.wording():  # the standard form's multipliers name the constraints that clash
                return StatusCheck(session, sides[0], monitor.options, INFEASIBLE).answer()
        return None if answer is None or answer.improvable else answer

    def _run(self, sides: list[Presolved], name: str) -> list[Claim]:
        session, monitor = self._session, self._monitor
        outcomes: list[Claim] = []
        for presolved in sides:
            known = max((o.value for o in outcomes), default=-np.inf)
            unexplored = np.inf if presolved is not sides[-1] else max((o.bound for o in outcomes), default=-np.inf)
            state = monitor.watch(
                session.pool, ObjectiveMap.of(session.model, presolved, monitor.options), (known, unexplored)
            )
            try:
                if monitor.options.warm_start:
                    warm_start(session.compiler, presolved, state)
                monitor.require_iterations()
                outcomes.append(choice.execute(presolved.standard, name, state))
            except (Stop, KeyboardInterrupt) as stop:
                outcomes.append(state.outcome(Termination.STOPPED, monitor.stopped_by(stop)))
            finally:
                if state.point is not None and state.value > known:
                    self._last = presolved, state.point
            if monitor.in_sweep and outcomes[-1].duals is not None:
                outcomes[-1] = replace(outcomes[-1], duals=None)
            if outcomes[-1].end in (Termination.STOPPED, Termination.UNBOUNDED):
                break
        return outcomes

    def _measure(self, presolved: Presolved, coordinates: Coordinates) -> None:
        """Keep what a failed attempt shows about the problem's sizes."""
        if self._last is not None and np.isfinite(point := self._last[0].point(self._last[1])).all():
            self._point = point
        if coordinates.point is None and coordinates.scaled and not coordinates.centred:
            p = presolved.standard
            forms = arrays.without_zeros(
                arrays.stack([p.region.rows, p.region.conic, p.num, p.den.forms], p.region.width)
            )
            self._spread = float(
                (arrays.row_max(forms) * arrays.row_max(forms, 1 / np.abs(forms.data))).max(initial=1.0)
            )


def _combined(answers: list[Answer], sense: int) -> Answer | None:
    """One attempt's bound may prove another's point."""
    # A bound that was raised to meet its own point proves nothing.
    bound = sense * min((sense * answer.bound for answer in answers if answer.bound != answer.value), default=np.inf)
    for answer in answers:
        if answer.value is not None and 0 <= (gap := sense * (bound - answer.value)) <= answer.allowed_gap:
            relative = answer.gap * gap / abs(answer.bound - answer.value) if math.isfinite(answer.gap) and gap else 0.0
            return replace(answer, status=Status.OPTIMAL, bound=bound, gap=relative, message=PROVED)
    return None


def _best_of(answers: list[tuple[Answer, str]], sense: int) -> tuple[Answer, str]:
    """The best feasible point with the best bound, under the status of the attempt that came nearest or was stopped."""
    last = answers[-1][0]
    answer, algorithm = min(answers, key=lambda pair: (pair[0].status is not Status.OPTIMAL_INACCURATE, pair[0].gap))
    usable = [
        (other.value, other, name) for other, name in answers if other.allowed_gap >= 0 and other.value is not None
    ]
    if answer.status is Status.OPTIMAL_INACCURATE or not usable:
        return answer, algorithm
    value, answer, algorithm = max(usable, key=lambda entry: sense * entry[0])
    bound = sense * max(min(sense * other.bound for other, _ in answers), sense * value)
    told = last if last.status in (Status.USER_LIMIT, Status.STATIONARY) else answer
    gap = abs(bound - value) / max(abs(value), answer.allowed_gap / Options.rel_gap)
    message = told.message.replace(" No point was found.", "")
    return replace(answer, status=told.status, message=message, bound=bound, gap=gap), algorithm


def _choose(presolved: Presolved, session: Session, monitor: Monitor, second: bool) -> str:
    p, options = presolved.standard, monitor.options
    names = choice.fitting(p, session.pool)
    if second and p.kind is not Kind.GENERAL and options.algorithm != choice.SIMPLEX:
        first = names[0] if options.algorithm == "auto" else options.algorithm
        if options.algorithm in ("auto", *names):
            return next((name for name in names[:2] if name != first), first)
    if options.algorithm == "auto" or p.kind is Kind.CONVEX:
        return names[0]
    traits = [str(p.kind), "linear" if p.region.is_linear else "with cones"] + ["with integers"] * p.region.has_integers
    choice.require_among(
        options.algorithm, names, traits + ([f"on {catalogue.name_of(options.solver)}"] if options.solver else [])
    )
    too_many = options.algorithm == choice.BRANCH_AND_BOUND and names[0] == choice.FIXED_POINT
    return names[0] if too_many else options.algorithm


def _better_side(sides: list[Presolved], outcomes: list[Claim]) -> tuple[Presolved, Claim]:
    """Both sides of a denominator share their units, so their outcomes compare."""
    if len(sides) == 1:
        return sides[0], outcomes[0]

    def merit(pair: tuple[Presolved, Claim]) -> tuple[bool, float]:
        outcome = pair[1]
        attained = outcome.end is Termination.SOLVED and outcome.point is not None
        return outcome.end is Termination.WRONG_SIGN, outcome.value + (
            100 * DIRECT_SOLVE_TOL * max(abs(outcome.value), DIRECT_SOLVE_TOL) if attained else 0.0
        )

    presolved, best = max(zip(sides, outcomes, strict=False), key=merit)
    bound = max(outcome.bound for outcome in outcomes) if len(outcomes) == len(sides) else np.inf
    if outcomes[-1].end is Termination.STOPPED:
        best = replace(best, end=Termination.STOPPED, note=outcomes[-1].note)
    elif best.point is None and best.end is not Termination.WRONG_SIGN and bound > -np.inf:
        best = replace(best, end=Termination.SOLVED)  # one side is empty, but the other was not shown to be
    return presolved, replace(best, bound=bound)
