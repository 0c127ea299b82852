"""Check a claim about any form against the problem as typed.

a point      is evaluated in the user's own expressions
infeasible   needs a bound of minus infinity
unbounded    needs a path that stays feasible as typed, on which the objective does not level off
unattained   needs a bound, and such a path on which the objective tends to it
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp._errors import DFPError
from dfp.analysis.messages.printing import show
from dfp.program.arrays import Array
from dfp.program.tolerances import FEASIBILITY_TOL, INTERIOR_POINT_NOISE
from dfp.verify import bounds
from dfp.verify.claim import Claim
from dfp.verify.evaluation import Evaluation, objective_rounding
from dfp.verify.finding import REDUCED_GAP, Finding, Limit
from dfp.verify.paths import Path
from dfp.verify.restorable import AlwaysZeroError, Conflict, Restorable
from dfp.verify.solution import EMPTY_BOX, Termination

# Distances from the objective's limit along a path, as shares of its size. A limit near zero has the last as its
# size, in the form's unit.
_SHOWN_DISTANCE = 1e-4  # a point this near is shown if there is one
_FARTHEST_SHOWN = 1e-2
_OVERSHOOT = 1e-5  # a stop that beats the bound by this refutes it
_LEAST_SIZE = 0.1

_GROWS = frozenset({bounds.numerical_test("the objective keeps improving along a feasible path")})
_NOT_REACHED = frozenset({bounds.numerical_test("no point reaches the bound")})


def check(form: Restorable, claim: Claim, *, with_duals: bool) -> Finding:
    """What the claim shows. If it fails its check or shows a rule to be broken, the finding holds the error."""
    try:
        return _Check(form, form.interpret(claim)).finding(with_duals=with_duals)
    except (DFPError, SolverError) as error:
        finding = failure(form.typed.sense, error)
        if claim.end is Termination.WRONG_SIGN and not isinstance(error, AlwaysZeroError):
            return replace(finding, bound=form.units.restore_bound(claim.bound))
        return finding


def failure(sense: int, error: Exception) -> Finding:
    """The finding of a step or a case that ended in an error."""
    if isinstance(error, AlwaysZeroError):
        return Finding(sense, bound=EMPTY_BOX, error=error)
    return Finding(sense, error=error)


def complaint(finding: Finding) -> str:
    """What keeps the finding's point from being optimal."""
    point = finding.point
    assert point is not None
    if point.zero is not None:
        return f"the denominator {show(point.zero)} is zero."
    if point.violation > FEASIBILITY_TOL and point.broken is not None:
        return f"{show(point.broken)} is broken by {point.violation:.1e} of its terms."
    if not math.isfinite(finding.bound.value):
        return f"the objective reached {point.value:.9g} with no bound. The problem may be unbounded."
    return f"the objective is {point.value:.9g} and its bound {finding.sense * finding.bound.value:.9g}."


class _Check:
    """The check of one claim that its form has interpreted."""

    def __init__(self, form: Restorable, claim: Claim) -> None:
        self._form = form
        self._claim = claim
        self._units = form.units
        self._sense = form.typed.sense
        self._base = Finding(
            sense=self._sense,
            bound=bounds.resting_on(form.units.restore_bound(claim.bound), form.trusted),
            rel_gap=form.units.options.rel_gap,
            abs_gap=form.units.absolute_gap(claim.value),
            stopped=claim.end is Termination.STOPPED,
            is_local=claim.end is Termination.STATIONARY,
            note=self._worded(claim.note),
            remarks=form.remarks(),
        )

    def finding(self, *, with_duals: bool) -> Finding:
        claim = self._claim
        if claim.end is Termination.INFEASIBLE:
            return self._empty()
        if claim.point is None:
            return self._base
        if claim.end in (Termination.UNBOUNDED, Termination.OUTER_POLE):
            return self._unbounded()
        finding = replace(self._base, point=self._form.restore(claim.point))
        if claim.end is Termination.UNATTAINED:
            unattained = self._unattained(finding)
            if unattained is not None:
                return unattained
            finding = self._unless_far_from_bound(replace(finding, note=""))
        elif claim.end is Termination.SOLVED and self._form.may_vanish_over_cones:
            finding = self._unless_far_from_bound(finding)
        refuted = self._refuted_by_path(finding)
        if refuted is not None:
            return refuted
        finding = self._at_point(finding)
        if with_duals and finding.point is not None and not finding.stopped:
            return replace(finding, duals=self._form.restore_duals(claim))
        return finding

    def _worded(self, note: str) -> str:
        if "{" not in note:
            return note
        extremum = "supremum" if self._sense > 0 else "infimum"
        for key, text in {"extremum": extremum, **self._form.names(self._claim.culprit)}.items():
            note = note.replace("{" + key + "}", text)
        return note

    def _empty(self) -> Finding:
        conflict = Conflict(self._base.note, {}) if self._base.note else self._form.conflict()
        bound = conflict.proof or self._claim.bound
        if bound.value > -math.inf:
            raise SolverError("The problem seems to have no feasible point, but that could not be proved.")
        bound = bounds.resting_on(bound, self._form.trusted)
        return replace(self._base, bound=bound, is_empty=True, note=conflict.message, remarks="", duals=conflict.duals)

    def _at_point(self, finding: Finding) -> Finding:
        """Keep the point if it earns any status."""
        finding = self._with_own_rounding(finding)
        assert finding.point is not None
        if finding.is_optimal:
            return finding
        by_sign = replace(finding, bound=bounds.from_sign(self._form.typed))
        if by_sign.is_optimal:
            return by_sign
        if finding.stopped:
            return finding if finding.has_point else replace(finding, point=None)
        self._form.diagnose(self._claim, finding.point)
        below_bound = finding.has_point and finding.merit < finding.bound.value
        if finding.is_nearly_optimal or below_bound or (finding.is_local and finding.has_point):
            return finding
        raise SolverError(f"The solver's answer failed the check: {complaint(finding)}")

    def _with_own_rounding(self, finding: Finding) -> Finding:
        """A form in huge units widens the gap for their rounding. The point must have that much in its own terms."""
        assert finding.point is not None
        asked = self._units.options.abs_gap
        if finding.abs_gap <= max(asked, finding.rel_gap * abs(finding.point.value)):
            return finding
        rounding = objective_rounding(self._form.typed, finding.point.values)
        return replace(finding, abs_gap=min(finding.abs_gap, max(asked, rounding)))

    def _path(self) -> Path:
        assert self._claim.point is not None
        if self._claim.path_end is None:
            raise SolverError("The problem seems to be unbounded, but no path to infinity was found.")
        return self._form.path(self._claim.point, self._claim.path_end)

    def _unattained(self, finding: Finding) -> Finding | None:
        """None unless the path bears the claim out."""
        claim = self._claim
        assert claim.point is not None
        limit = self._units.objective(claim.value)
        finding = replace(finding, limit=Limit(self._sense * limit, claim.path_basis or _NOT_REACHED))
        if not finding.is_unattained:  # a limit of zero may still meet the bound that the objective's sign gives
            finding = replace(finding, bound=bounds.from_sign(self._form.typed))
        if claim.path_end is None or not finding.is_unattained:
            return None
        for end in _with_and_without_noise(claim.path_end):
            unattained = self._approached(finding, self._form.path(claim.point, end))
            if unattained is not None:
                return unattained
        return None

    def _approached(self, finding: Finding, path: Path) -> Finding | None:
        """The finding with a point on the path, if the objective tends to the finding's limit along it."""
        assert finding.point is not None
        assert finding.limit is not None
        limit = self._sense * finding.limit.merit
        slope = self._units.slope(self._claim.value)
        size = max(abs(limit), _LEAST_SIZE * self._units.size * (slope if 0 < slope < 1 else 1.0))
        if not path.stops or abs(path.stops[-1].value - limit) > REDUCED_GAP * size:
            return None
        if max(self._sense * stop.value for stop in path.stops) - finding.bound.value > _OVERSHOOT * size:
            return None
        if path.falls_below(self._sense * limit - size):
            return None
        if path.passes(finding.bound.value + finding.allowed_at_reduced_accuracy(limit)):
            raise SolverError("The objective goes on improving beyond the bound that was found, too slowly to prove.")
        merit = path.corrected(finding.limit.merit, finding.allowed(limit))
        shown = _nearest([finding.point, *path.stops], self._sense * merit, size)
        note = finding.note
        if "{running}" in note:
            note = note.replace("{running}", path.running_off())
        finding = replace(finding, point=shown, limit=finding.limit._replace(merit=merit), note=note)
        return finding if finding.is_unattained else None

    def _unless_far_from_bound(self, finding: Finding) -> Finding:
        """The finding, without its bound if the point does not come near that.

        What multipliers leave over is charged at the solver's point. If the best points lie beyond it, towards
        infinity or a zero denominator, the true charge can be any amount.
        """
        if finding.is_nearly_optimal:
            return finding
        return replace(finding, bound=bounds.from_sign(self._form.typed))

    def _refuted_by_path(self, finding: Finding) -> Finding | None:
        """The finding with a better point and without its bound, if the claim's path has a stop that beats that."""
        if self._claim.path_end is None:
            return None
        bound = self._base.bound.value
        stop = self._path().stop_beyond(bound + finding.allowed(bound))
        if stop is None:
            return None
        return replace(finding, point=stop, bound=bounds.from_sign(self._form.typed))

    def _unbounded(self) -> Finding:
        claim = self._claim
        path = self._path()
        if claim.end is Termination.UNBOUNDED:
            limit = self._units.objective(math.inf)
            if path.stops and math.isfinite(limit):
                return self._levelling_off(path, limit)
            if not path.is_ray and not path.ends_at_pole():
                raise SolverError("The solver took a small denominator for zero.")
        if not path.grows():
            self._form.diagnose(claim, path.left_at or path.stops[-1])
            raise SolverError(
                "The solver's path to infinity failed the check, so the problem may or may not be unbounded."
            )
        note = self._base.note
        if claim.end is Termination.UNBOUNDED:
            note = f"{note} {self._cause(path)}"
        return replace(self._base, bound=bounds.NO_BOUND, limit=Limit(math.inf, claim.path_basis or _GROWS), note=note)

    def _levelling_off(self, path: Path, limit: float) -> Finding:
        """The ratio is unbounded, but the monotone function around it has a finite limit, which is the bound."""
        merit = self._sense * limit
        base = replace(self._base, bound=bounds.from_evaluation(merit))
        if not self._units.strictly_monotone:
            for stop in path.stops:
                if stop.value == limit:
                    return replace(base, point=stop)
        shown = _nearest(path.stops, limit, max(abs(limit), _LEAST_SIZE))
        if shown is None or not self._units.strictly_monotone:
            note = f"The objective is at best {limit:.9g}, but no point near that was found. {base.note}"
            return replace(base, point=shown or path.stops[-1], note=note)
        # A strictly monotone function never reaches its limit.
        basis = self._claim.path_basis or _GROWS
        return replace(base, point=shown, limit=Limit(merit, basis), note=f"{base.note} {self._cause(path)}")

    def _cause(self, path: Path) -> str:
        if path.is_ray:
            return f"These can run off to infinity: {path.running_off()}."
        return self._worded("The denominator {denominator} can tend to zero.")


def _with_and_without_noise(end: Array) -> Iterator[Array]:
    """Far enough along a solver's ray, the noise in an entry that should stay put swamps the objective."""
    yield end
    cleaned = np.where(np.abs(end) > INTERIOR_POINT_NOISE * np.abs(end).max(), end, 0.0)
    if end[0] == 0 and (cleaned != end).any():
        yield cleaned


def _nearest(points: list[Evaluation], limit: float, size: float) -> Evaluation | None:
    """The first of a path's points that is close to its limit, or else the first that is not far from it."""
    sizes = (abs(limit), min(size, _LEAST_SIZE), size)  # the last may come from a unit that is far too large
    for distance in (*(_SHOWN_DISTANCE * one for one in sizes), _FARTHEST_SHOWN * size):
        for point in points:
            if abs(point.value - limit) <= distance:
                return point
    return None
