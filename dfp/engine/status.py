"""From an algorithm's outcome to a status. Each claim is made here, and only with its certificate checked.

optimal      a point that is feasible as typed, and a checked bound within the gap of its value
infeasible   checked Farkas multipliers, or a tree whose leaves have them
unbounded    a path that stays feasible as typed, on which the objective does not level off
unattained   a checked bound, and such a path on which the objective tends to it
"""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np

from dfp._result import Status
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.messages import faults
from dfp.analysis.messages.printing import show
from dfp.engine.answer import Answer, without_point
from dfp.engine.evaluation import Evaluation, has_pole
from dfp.engine.infeasibility import explain_infeasible
from dfp.engine.objective_map import ObjectiveMap
from dfp.engine.options import Options
from dfp.engine.paths import Path, path_of
from dfp.engine.points import polished
from dfp.engine.session import Session
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.forms.conic.presolve.signs import Proof
from dfp.forms.conic.zeros import require_nonzero
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, Flaw, RatioFault
from dfp.program.standard import Kind
from dfp.program.tolerances import (
    ACCUMULATED_ROUNDING,
    CERTIFICATE_TOL,
    DIRECT_SOLVE_TOL,
    FEASIBILITY_TOL,
    INTERIOR_POINT_NOISE,
    REDUCED_FEASIBILITY_TOL,
)
from dfp.search.domain import vanishing, where_positive
from dfp.search.state import Claim, SearchState
from dfp.verify.polish import exact_vectors
from dfp.verify.solution import Termination

_REDUCED_GAP = 1e-3  # the most for `optimal_inaccurate`, and near zero the most in absolute terms is the next
_REDUCED_ABS_GAP = 1e-5
_CLOSE = 1e-5  # how near to the objective's limit a point shown for it should be
PROVED = "The point is feasible, and the bound proves that it is optimal."


class OutsideDomain(Exception):
    """The optimum of the rewritten problem is outside the domain of the one that was typed."""


def grade(seen: Evaluation, gap: float, allowed: float) -> Status | None:
    """The status of a point whose objective is `gap` from a proved bound; None if it earns none."""
    if seen.zero is not None or not seen.violation <= REDUCED_FEASIBILITY_TOL or not math.isfinite(seen.value):
        return None
    if gap <= allowed and seen.feasible:
        return Status.OPTIMAL
    reduced = max(_REDUCED_GAP * abs(seen.value), allowed, min(10_000 * allowed, _REDUCED_ABS_GAP))
    return Status.OPTIMAL_INACCURATE if gap <= reduced else None


class StatusCheck:
    """Raises RatioFault for a problem outside the rules, and SolverError for a claim that fails its check."""

    def __init__(self, session: Session, presolved: Presolved, options: Options, outcome: Claim) -> None:
        units = ObjectiveMap.of(session.model, presolved, options)
        self._compiler, self._units, self._outcome = session.compiler, units, outcome
        self._presolved, self._model, self._run = presolved, session.model, SearchState(session.pool)
        self._sense, self._bound = self._model.sense, units.bound(outcome.bound)
        self._note = outcome.note.format_map(faults.names(self._model, outcome.culprit)) if outcome.note else ""

    def answer(self) -> Answer:
        outcome, end = self._outcome, self._outcome.end
        if end in (Termination.WRONG_SIGN, Termination.ZERO_DENOMINATOR, Termination.INFEASIBLE):
            require_nonzero(self._presolved, outcome, self._run)
        if end is Termination.WRONG_SIGN:
            raise RatioFault(Flaw.NEGATIVE_NUMERATOR, outcome.culprit)
        if end is Termination.ZERO_DENOMINATOR:
            name = faults.names(self._model, outcome.culprit)["denominator"]
            return without_point(Status.INFEASIBLE, self._sense, f"The constraints hold only where {name} is zero.")
        if (
            end is Termination.INFEASIBLE
            or outcome.bound + DIRECT_SOLVE_TOL * max(abs(outcome.bound), 1.0) < self._presolved.least
        ):
            message, duals = explain_infeasible(self._compiler, self._presolved, self._run.pool)
            return replace(without_point(Status.INFEASIBLE, self._sense, message), duals=duals)
        if outcome.point is None:
            if end is not Termination.STOPPED:
                raise cp.SolverError("The solver failed before any feasible point was found. Try another solver.")
            return self._stopped_without_point()
        if self._model.outer is not None and end in (Termination.SOLVED, Termination.UNATTAINED, Termination.UNBOUNDED):
            if (answer := self._at_pole_of_outer(outcome.point)) is not None:
                return answer
            if math.isnan(self._units.objective(outcome.value)):
                raise OutsideDomain
        if end is Termination.UNBOUNDED:
            return self._unbounded(polished(self._compiler, self._presolved, outcome.point)[0])
        point, seen = polished(self._compiler, self._presolved, outcome.point)
        if any(seen.zero is part for part in self._model.rewriter.nonzero):
            raise OutsideDomain
        return (self._unattained(point, seen) if end is Termination.UNATTAINED else None) or self._at_point(seen)

    def _at_point(self, seen: Evaluation) -> Answer:
        outcome, bound = self._outcome, self._bound
        allowed = self._units.allowed(seen.value, outcome.value)
        status, note = grade(seen, abs(bound - seen.value), allowed), self._note
        usable = seen.feasible and math.isfinite(seen.value)
        improvable = status is not Status.OPTIMAL and outcome.end in (Termination.SOLVED, Termination.UNATTAINED)
        if status is Status.OPTIMAL:
            note = PROVED
        elif outcome.end is Termination.STOPPED:
            if not usable:
                return self._stopped_without_point()
            status = Status.USER_LIMIT
        else:
            self._require_described(seen)
            if outcome.end is Termination.STATIONARY and usable:
                status = Status.STATIONARY
            elif status is not None and improvable:
                note = f"The solver reached only reduced accuracy: {self._complaint(seen)}"
            elif usable and self._sense * (bound - seen.value) > 0:
                status, note = Status.STATIONARY, f"The solver could not close the gap: {self._complaint(seen)}"
            else:
                raise cp.SolverError(f"The solver's answer failed the check: {self._complaint(seen)}")
        gap = self._units.gap(seen.value, bound, outcome.value)
        refuted = self._sense * (seen.value - bound) > allowed
        if self._sense * (seen.value - bound) > 0:
            bound = seen.value if status in (Status.OPTIMAL, Status.OPTIMAL_INACCURATE) else self._sense * np.inf
        elif abs(seen.value - bound) <= ACCUMULATED_ROUNDING * abs(seen.value):
            bound = seen.value
        answer = self._with_point(status, seen, seen.value, bound, note)
        return replace(
            answer,
            duals=self._duals(),
            improvable=improvable,
            allowed_gap=allowed if usable and not refuted else -1.0,
            gap=gap if status is Status.OPTIMAL_INACCURATE else answer.gap,
        )

    def _unattained(self, start: Array, seen: Evaluation) -> Answer | None:
        """None unless the path bears the claim out."""
        outcome, outer = self._outcome, self._model.outer
        value = self._units.objective(outcome.value)
        if (
            outer is not None
            and not outer.strict
            and (not outer.continuous or self._sense * (seen.value - self._bound) >= 0)
        ):
            return None  # the objective has gone flat, or may jump at the limit
        if (
            outcome.path_end is None
            or grade(seen, abs(self._bound - value), self._units.allowed(value, outcome.value)) is None
        ):
            return None
        stops = path_of(self._compiler, self._presolved, start, outcome.path_end).stops
        scale = self._presolved.unit * np.nan_to_num(min(self._units.slope(outcome.value), 1.0) or 1.0, nan=1.0)
        size = max(abs(value), 0.1 * scale)
        if not stops or abs(seen.value - value) > 0.01 * size or abs(stops[-1].value - value) > _REDUCED_GAP * size:
            return None
        if (
            self._sense * (max((stop.value for stop in stops), key=lambda x: self._sense * x) - self._bound)
            > _CLOSE * size
        ):
            return None
        return self._with_point(
            Status.UNATTAINED,
            seen,
            value,
            self._sense * max(self._sense * self._bound, self._sense * value),
            self._note,
        )

    def _unbounded(self, start: Array) -> Answer:
        outcome, limit = self._outcome, self._units.objective(np.inf)
        assert outcome.path_end is not None
        path = path_of(self._compiler, self._presolved, start, outcome.path_end)
        if path.stops and math.isfinite(limit):
            return self._levels_off(path, limit)
        if not path.is_ray:
            end = self._compiler.values(self._presolved.point(outcome.path_end / outcome.path_end[0]))
            if not has_pole(self._model, end):
                raise cp.SolverError("The solver took a small denominator for zero.")
        if not path.grows(self._sense):
            if (last := path.left_at or path.stops[-1]).zero is not None:
                require_nonzero(self._presolved, outcome, self._run)
            else:
                self._require_described(last)
            raise cp.SolverError(
                "The solver's path to infinity failed the check, so the problem may or may not be unbounded."
            )
        return without_point(Status.UNBOUNDED, self._sense, f"{self._note} {self._cause(path)}{self._sides()}")

    def _cause(self, path: Path) -> str:
        if path.is_ray:
            return f"These can run off to infinity: {path.running()}."
        return f"The denominator {faults.names(self._model, self._outcome.culprit)['denominator']} can tend to zero."

    def _levels_off(self, path: Path, limit: float) -> Answer:
        """The ratio is unbounded, but the function around it has a finite limit."""
        outer, size = self._model.outer, max(abs(limit), 0.1)
        assert outer is not None
        for seen in () if outer.strict else path.stops:
            if seen.value == limit:
                return self._with_point(
                    Status.OPTIMAL, seen, limit, limit, "The objective is at the most that it can be."
                )
        seen = next((stop for stop in path.stops if abs(stop.value - limit) <= _CLOSE * size), path.stops[-1])
        if not outer.strict or abs(seen.value - limit) > 0.01 * size:
            message = f"The objective is at best {limit:.9g}, but no point near that was found. {self._note}"
            return replace(self._with_point(Status.STATIONARY, seen, seen.value, limit, message), improvable=True)
        return self._with_point(Status.UNATTAINED, seen, limit, limit, f"{self._note} {self._cause(path)}")

    def _at_pole_of_outer(self, point: Array) -> Answer | None:
        """Is the best ratio where the function around it is infinite, as at the zero under a logarithm?"""
        p, units, outer = self._presolved.standard, self._units, self._model.outer
        assert outer is not None
        near = [
            core
            for core in outer.poles(units.core(self._outcome.value))
            if abs(units.standard(core) - self._outcome.value) <= 10 * INTERIOR_POINT_NOISE
        ]
        if not near:
            return None
        level, best = units.standard(near[0]), self._sense * outer(near[0]) > 0
        # The forms that are positive where the standard objective is above the pole.
        above = (
            p.level_rows(level - p.shift)
            if p.kind in (Kind.SINGLE, Kind.MAX_MIN)
            else arrays.from_vector(p.cost - level * np.eye(1, len(point))[0])
        )
        region = p.region.with_integers_fixed(point)
        if not best:
            forms = arrays.stack([above, vanishing(p)[0]], len(point))
            exact = p.kind is not Kind.GENERAL and not (
                p.region.has_integers and not self._run.pool.takes_integers(p.region)
            )
            if self._outcome.bound <= level or (exact and where_positive(p.region, forms, self._run).point is None):
                return without_point(
                    Status.INFEASIBLE, self._sense, "The objective is undefined at every feasible point."
                )
            return None
        start: Array | None
        end: Array | None
        if self._outcome.path_end is not None:
            start, end = point, self._outcome.path_end
        else:
            tight = arrays.take(above, np.abs(above @ point) <= np.abs(above @ point).min() + INTERIOR_POINT_NOISE)
            end = next(exact_vectors(region.without_cones(), point, tight), None)
            start = where_positive(region, arrays.stack([-tight, vanishing(p)[0]], len(point)), self._run).point
        if start is None or end is None or not path_of(self._compiler, self._presolved, start, end).grows(self._sense):
            return None
        return without_point(
            Status.UNBOUNDED, self._sense, f"The ratio can tend to a pole of {show(self._model.objective.expr)}."
        )

    def _with_point(self, status: Status, seen: Evaluation, value: float, bound: float, note: str) -> Answer:
        gap = self._units.gap(value, bound, self._outcome.value)
        return Answer(status, value, bound, gap, note + self._sides() + self._assumed(), seen.ratios, seen.values)

    def _stopped_without_point(self) -> Answer:
        return without_point(Status.USER_LIMIT, self._sense, f"{self._note} No point was found.", self._bound)

    def _duals(self) -> dict[int, Array]:
        if self._outcome.duals is None or self._outcome.point is None:
            return {}
        multipliers = self._presolved.duals(self._outcome.duals, self._outcome.point, self._outcome.weights)
        slope = self._units.slope(self._outcome.value)
        duals = self._compiler.duals(slope * multipliers[0], slope * multipliers[1]) if math.isfinite(slope) else {}
        factors = self._model.dual_factors
        if (scale := self._model.normalisation) is not None and self._outcome.point is not None:
            with holding(self._model.variables, self._compiler.values(self._presolved.point(self._outcome.point))):
                factors = {key: factors.get(key, 1.0) * scale.stretch() ** -scale.others.get(key, 0.0) for key in duals}
        return {key: dual * factors[key] if key in factors else dual for key, dual in duals.items()}

    def _complaint(self, seen: Evaluation) -> str:
        if seen.zero is not None:
            return f"the denominator {show(seen.zero)} is zero."
        if seen.violation > FEASIBILITY_TOL and seen.broken is not None:
            return f"{show(seen.broken)} is broken by {seen.violation:.1e} of its terms."
        if not math.isfinite(self._bound):
            return f"the objective reached {seen.value:.9g} with no bound. The problem may be unbounded."
        return f"the objective is {seen.value:.9g} and its bound {self._bound:.9g}."

    def _require_described(self, seen: Evaluation) -> None:
        """Was the check failed because a ratio over a denominator that is not affine has the wrong sign?"""
        both = self._presolved.standard.den.join(self._presolved.standard.constraint_den)
        bent = both.curvature != AFFINE
        with holding(self._model.variables, seen.values), np.errstate(all="ignore"):
            entries = np.concatenate(
                [[], *(np.ravel((q.numerator / q.denominator).value, order="F") for q in self._model.quotients)]
            )
        pushed = (
            both.curvature[bent] * self._presolved.program.ratios.push[both.index[bent]] * entries[both.index[bent]]
        )
        if seen.zero is None and (wrong := pushed < -CERTIFICATE_TOL * self._presolved.unit).any():
            raise RatioFault(Flaw.NEGATIVE_NUMERATOR, both.index[bent][np.argmax(wrong)])

    def _named(self, proof: Proof) -> str | None:
        presolved = self._presolved
        for group, signs in (
            (presolved.standard.den, presolved.signs),
            (presolved.cleared.constraint_den, presolved.cleared.signs),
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
