"""From an algorithm's outcome to a status. Nothing is `optimal` unless `grade` says so."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from dfp._result import Ratio, Status
from dfp.algorithms.domain import find_point
from dfp.backends.solution import Termination
from dfp.engine.evaluation import FEASIBLE, NEARLY_FEASIBLE, Evaluation, evaluate
from dfp.engine.objective_map import ObjectiveMap
from dfp.engine.session import Session
from dfp.presolve.signs import Proof
from dfp.presolve.zeros import require_nonzero
from dfp.program.arrays import Array
from dfp.program.ratios import CONVEX, Flaw, RatioFault
from dfp.program.standard import Kind
from dfp.rules.messages import faults
from dfp.rules.messages.printing import show
from dfp.search.run import Outcome, Run

_REDUCED_GAP = 1e-3


@dataclass(frozen=True)
class Verdict:
    status: Status
    value: float | None
    bound: float
    gap: float
    message: str
    ratios: tuple[Ratio, ...] = ()
    values: dict[int, Any] = field(default_factory=dict)
    duals: dict[int, Any] = field(default_factory=dict)


class OutsideDomain(Exception):
    """The ratio's optimum is outside the domain of the function around it."""


def without_point(status: Status, sense: int, message: str, bound: float | None = None) -> Verdict:
    if bound is not None:
        return Verdict(status, None, bound, np.inf, message)
    value = sense * np.inf * (1 if status is Status.UNBOUNDED else -1)
    return Verdict(status, value, value, 0.0, message)


def grade(seen: Evaluation, gap: float, allowed: float, accurate: bool) -> Status | None:
    """The status of a point whose objective is `gap` from a proved bound; None if it earns none."""
    if seen.zero.any() or not seen.violation <= NEARLY_FEASIBLE or not math.isfinite(seen.value):
        return None
    if gap <= allowed and seen.violation <= FEASIBLE and accurate:
        return Status.OPTIMAL
    # Near zero the allowed gap is absolute, and reduced accuracy loosens it just as it does a relative one.
    reduced = max(_REDUCED_GAP * abs(seen.value), allowed, min(1e4 * allowed, 1e-5))
    return Status.OPTIMAL_INACCURATE if gap <= reduced else None


class Judge:
    def __init__(self, session: Session, units: ObjectiveMap) -> None:
        self._session, self._units = session, units
        self._presolved, self._model, self._run = units.presolved, units.model, Run(session.pool)

    def __call__(self, outcome: Outcome) -> Verdict:
        """Raises RatioFault for a problem outside the rules, and SolverError for a point that fails the check."""
        sense = self._model.sense
        note = outcome.note.format_map(faults.names(self._model, outcome.culprit)) if outcome.note else ""
        if outcome.end in (
            Termination.WRONG_SIGN,
            Termination.UNBOUNDED,
            Termination.ZERO_DENOMINATOR,
            Termination.INFEASIBLE,
        ):
            require_nonzero(self._presolved, outcome, self._run)
        if (
            outcome.end in (Termination.INFEASIBLE, Termination.UNBOUNDED)
            and self._presolved.standard.region.has_faint_column
        ):
            raise cp.SolverError(
                f"The problem looks {outcome.end.name.lower()}, but its data is too badly scaled to be sure. "
                "Try other units."
            )
        if outcome.end is Termination.WRONG_SIGN:
            raise RatioFault(Flaw.NEGATIVE_NUMERATOR, outcome.culprit)
        if outcome.end is Termination.ZERO_DENOMINATOR:
            name = faults.names(self._model, outcome.culprit)["denominator"]
            return without_point(Status.INFEASIBLE, sense, f"The constraints hold only where {name} is zero.")
        short = outcome.bound + 1e-9 * max(abs(outcome.bound), 1.0) < self._presolved.least
        if outcome.end is Termination.INFEASIBLE or short:
            return without_point(Status.INFEASIBLE, sense, "No point meets the constraints.")
        if self._model.outer is not None and outcome.end in (
            Termination.SOLVED,
            Termination.UNATTAINED,
            Termination.UNBOUNDED,
        ):
            limit = self._units.objective(outcome.value)
            if math.isnan(limit):
                raise OutsideDomain
            if sense * limit == -np.inf:
                return without_point(Status.INFEASIBLE, sense, "The objective is undefined at every feasible point.")
            if sense * limit == np.inf:
                return without_point(Status.UNBOUNDED, sense, note or "The ratio reaches a pole of the objective.")
            if outcome.end is Termination.UNBOUNDED:
                return self._level_off(outcome, limit, note)
        if outcome.end is Termination.UNBOUNDED:
            return without_point(Status.UNBOUNDED, sense, note + self._sides())
        if outcome.point is None:
            if outcome.end is Termination.SOLVED:
                raise cp.SolverError("The solver failed before any feasible point was found. Try another solver.")
            return without_point(
                Status.USER_LIMIT, sense, f"{note} No point was found.", self._units.bound(outcome.bound)
            )
        return self._at_point(outcome, outcome.point, note)

    def _at_point(self, outcome: Outcome, point: Array, note: str) -> Verdict:
        units, sense = self._units, self._model.sense
        values, duals = self._session.compiler.restore(self._presolved.point(point), self._presolved.duals(outcome))
        seen, bound = evaluate(self._model, values), units.bound(outcome.bound)
        if self._model.outer is not None and duals:
            slope = units.slope(outcome.value)
            duals = {key: slope * np.asarray(dual) for key, dual in duals.items()} if math.isfinite(slope) else {}
        value = units.objective(outcome.value) if outcome.end is Termination.UNATTAINED else seen.value
        allowed = units.allowed(value, outcome.value)
        status = grade(seen, abs(bound - value), allowed, outcome.accurate)
        feasible = grade(seen, 0.0, allowed, True) is Status.OPTIMAL
        if outcome.end is Termination.STOPPED and not feasible:
            return without_point(Status.USER_LIMIT, sense, f"{note} No point was found.", bound)
        if outcome.end is not Termination.STOPPED and status is not Status.OPTIMAL:
            self._require_described(seen)
        searched = self._presolved.standard.kind is not Kind.SINGLE and sense * (bound - value) > 0
        if outcome.end is Termination.UNATTAINED and not self._approaches(seen, value, outcome.value):
            status = None
        if outcome.end is Termination.UNATTAINED and status is not None:
            status = Status.UNATTAINED
        elif outcome.end in (Termination.STOPPED, Termination.STATIONARY) and feasible:
            status = Status.USER_LIMIT if outcome.end is Termination.STOPPED else Status.STATIONARY
        elif status is None and feasible and searched:
            status, value = Status.STATIONARY, seen.value
            note = f"The solver could not close the gap: {self._complaint(seen, bound)}"
        elif status is None or outcome.end is not Termination.SOLVED:
            raise cp.SolverError(f"The solver's answer failed the check: {self._complaint(seen, bound)}")
        elif status is Status.OPTIMAL:
            note = "The point is feasible, and the bound proves that it is optimal."
        else:
            note = f"The solver reached only reduced accuracy: {self._complaint(seen, bound)}"
        if sense * (value - bound) > 0:
            bound = value if abs(value - bound) <= allowed or status is Status.OPTIMAL_INACCURATE else sense * np.inf
        gap = units.gap(value, bound, outcome.value)
        return Verdict(status, value, bound, gap, note + self._sides() + self._assumed(), seen.ratios, values, duals)

    def _approaches(self, seen: Evaluation, supremum: float, level: float) -> bool:
        scale = self._presolved.unit * (min(self._units.slope(level), 1.0) or 1.0)
        return abs(seen.value - supremum) <= 1e-2 * max(abs(supremum), 0.1 * np.nan_to_num(scale, nan=1.0))

    def _complaint(self, seen: Evaluation, bound: float) -> str:
        if seen.zero.any():
            fault = f"the denominator {faults.names(self._model, int(np.argmax(seen.zero)))['denominator']} is zero"
        elif seen.violation > FEASIBLE and seen.broken is not None:
            fault = f"{show(seen.broken)} is broken by {seen.violation:.1e}"
        elif not math.isfinite(bound):
            return f"the objective reached {seen.value:.9g} with no bound. The problem may be unbounded."
        else:
            fault = f"the objective is {seen.value:.9g} and its bound {bound:.9g}"
        return f"{fault}. The data may be badly scaled: try other units, or another solver."

    def _require_described(self, seen: Evaluation) -> None:
        """Was the check failed because a ratio over a convex denominator is negative?"""
        both = self._presolved.standard.den.join(self._presolved.standard.limit_den)
        index = both.index[both.curvature == CONVEX]
        pushed = self._presolved.program.ratios.push[index] * seen.entries[index]
        if (negative := ~(pushed >= -1e-7 * self._presolved.unit)).any():
            raise RatioFault(Flaw.NEGATIVE_NUMERATOR, index[np.argmax(negative)])

    def _level_off(self, outcome: Outcome, limit: float, note: str) -> Verdict:
        """The ratio is unbounded, but the function around it has a finite limit."""
        p, point = self._presolved.standard, outcome.point
        level = next(
            (q for q in 2.0 ** np.arange(40) if abs(self._units.objective(q) - limit) <= 1e-5 * max(abs(limit), 0.1)),
            1.0,
        )
        if p.kind is not Kind.GENERAL:
            point = find_point(p.over(p.region.add_rows(p.level_rows(2 * level - p.shift))), self._run).point
        failure = cp.SolverError(f"The objective tends to {limit:.9g}, but no point near that was found. {note}")
        if point is None:
            raise failure
        values, _ = self._session.compiler.restore(self._presolved.point(point), None)
        seen = evaluate(self._model, values)
        if not self._approaches(seen, limit, 0.0) or grade(seen, 0.0, 0.0, True) is None:
            raise failure
        verdict = Verdict(Status.UNATTAINED, limit, limit, 0.0, note, seen.ratios, values)
        if seen.value == limit and grade(seen, 0.0, 0.0, True) is Status.OPTIMAL and self._units.slope(level) == 0:
            return replace(verdict, status=Status.OPTIMAL, message="The objective is at the most that it can be.")
        return verdict

    def _named(self, proof: Proof) -> str | None:
        presolved = self._presolved
        for group, signs in (
            (presolved.standard.den, presolved.signs),
            (presolved.cleared.limit_den, presolved.cleared.signs),
        ):
            for index in group.index[signs.proof == proof.value]:
                return faults.names(self._model, index)["denominator"]
        return None

    def _sides(self) -> str:
        name = self._named(Proof.EACH_SIDE)
        return "" if name is None else f" The denominator {name} takes both signs; both sides were considered."

    def _assumed(self) -> str:
        name = self._named(Proof.ASSUMED)
        return (
            "" if name is None else f" The concave denominator {name} was taken to be positive (its domain is D > 0)."
        )
