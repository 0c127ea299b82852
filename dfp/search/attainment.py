"""Is the supremum reached by a point where no denominator is zero?

An algorithm works on the closure, so it may end on a ray, or where a denominator vanishes. No threshold can tell
that from a far or small optimum. So the first question is whether the region really has such an end near the point
found: an exact ray, or an exact zero. If not, the point stands.

If so, the optimum may still be attained elsewhere. Let s(e) be how far the points within e of the supremum get from
that end: the largest t = 1 / denominator, or the largest denominator. If the optimum is attained, s(e) tends to a
positive limit; if not, it shrinks with e. For one linear ratio, max n - q d is then negative at the supremum q.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.methods.charnes_cooper import typical
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import CONCAVE, CONVEX
from dfp.program.region import Region
from dfp.program.standard import Kind, Standard
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, FEASIBILITY_TOL, SOLVER_NOISE
from dfp.search.domain import find_point, raise_smallest, vanishing
from dfp.search.state import Claim, SearchState
from dfp.verify.box import proved_box
from dfp.verify.points import holds, vanish
from dfp.verify.polish import exact_vectors
from dfp.verify.solution import Solution, Termination

RUNS_OFF = "The supremum is approached only as the denominator {denominator} grows without limit."
_SUSPECT = 1e-3  # a scaled t or denominator below this is worth the question
_TIGHT, _NEAR, NEAR_SUPREMUM = 2e-8, 5e-7, 5e-5  # values of e
_MOST_DOUBT = 5e-3  # a relative gap beyond this is no interior-point solver creeping up on a supremum


def settle(p: Standard, outcome: Claim, state: SearchState) -> Claim:
    """Turn a solved outcome's point into a proper one, or find that the supremum is unattained."""
    if outcome.end is not Termination.SOLVED or outcome.point is None:
        return outcome
    level = _LevelSet(p.over(p.region.with_integers_fixed(outcome.point)), outcome.point, outcome.value, outcome.bound)
    outcome = _from_infinity(level, outcome, state)
    if outcome.point is not None:
        outcome = _from_zero(level, outcome, outcome.point, state)
    if outcome.end is Termination.SOLVED and outcome.point is not None:
        outcome = _lift_numerators(level, outcome, outcome.point, state)
    if outcome.end is Termination.UNATTAINED and level.doubt:
        # An interior-point solver creeps up on such a supremum, but its dual converges.
        outcome = replace(outcome, value=outcome.bound)
    return outcome if outcome.end is Termination.SOLVED else replace(outcome, duals=None)


def keep_off_zero(p: Standard, outcome: Claim, state: SearchState) -> Claim:
    """Move a stationary point to one as good, or nearly, where no denominator is zero."""
    if outcome.point is None or outcome.end is not Termination.STATIONARY:
        return outcome
    level = _LevelSet(p.over(p.region.with_integers_fixed(outcome.point)), outcome.point, outcome.value, outcome.value)
    moved = _from_zero(level, outcome, outcome.point, state)
    return outcome if moved.point is None or moved is outcome else replace(outcome, point=moved.point, duals=None)


class _LevelSet:
    """A convex set of points that are nearly as good as `point`."""

    def __init__(self, p: Standard, point: Array, value: float, bound: float) -> None:
        self.p, self.point, self._value = p, point, value
        gap = (bound - value) / max(abs(value), 0.05)
        self.doubt = gap if 2 * _NEAR < gap < _MOST_DOUBT and not p.region.is_linear else 0.0

    def within(self, margin: float) -> Region:
        p, region = self.p, self.p.region
        target = self._value - margin * max(abs(self._value), 0.05)
        if p.kind in (Kind.SINGLE, Kind.MAX_MIN):
            return region.add_rows(p.level_rows(self._valid(target - p.shift)))
        objective = p.cost.copy()
        objective[0] -= target
        region = region.add_rows(arrays.from_vector(objective))
        if p.kind is Kind.CONVEX:
            return region
        ratios = np.clip(p.ratios(self.point), -1 / SOLVER_NOISE, 1 / SOLVER_NOISE)
        slack = margin * np.maximum(np.abs(ratios), 0.05) / p.count
        region = region.bounded(p.column, np.where(p.exact, ratios, -np.inf), ratios)
        region = region.add_rows(p.level_rows(self._valid(ratios - slack)))
        return region.add_rows(arrays.take(-p.level_rows(ratios + slack), p.exact))

    def _valid(self, levels: Array) -> Array:
        curvature = self.p.den.curvature
        levels = np.where(curvature == CONVEX, np.maximum(levels, 0.0), levels)
        return np.where(curvature == CONCAVE, np.minimum(levels, 0.0), levels)

    def compare(self, escape: Callable[[Region], Solution]) -> tuple[bool, Solution]:
        """Whether s(e) holds up as e shrinks; and the best point to show for it."""
        loose = escape(self.within(max(NEAR_SUPREMUM, 100 * self.doubt)))
        try:
            near = escape(self.within(max(_NEAR, self.doubt))) if loose.value > 0 else loose
        except SolverError:
            return False, loose
        if not near.value > max(0.5 * loose.value, near.error):
            return False, near if self.doubt and near.value > SOLVER_NOISE else loose
        with suppress(SolverError):
            exact = escape(self.within(0.0 if self.p.region.is_linear else _TIGHT))
            near = exact if exact.accurate and exact.value > 0.5 * near.value else near
        return True, near


def _from_infinity(level: _LevelSet, outcome: Claim, state: SearchState) -> Claim:
    """Deal with a point at or near infinity."""
    p, y = level.p, level.point
    used = arrays.used_columns(len(y), p.num, p.den.forms)
    ray = None if y[0] > _SUSPECT * np.abs(y[used]).max(initial=0.0) else _ray_near(p, y)
    if ray is None and y[0] > SOLVER_NOISE * np.abs(y).max():
        return replace(outcome, point=y / y[0])
    # An empty region has rays too, and far enough along one, any constraint seems to hold.
    inside = find_point(p, state)
    if inside.point is None:
        return inside
    if ray is None:
        return replace(outcome, point=_proper(p.region, y))
    if p.kind is Kind.SINGLE and p.region.is_linear and (settled := _by_parametric(p, outcome, ray, state)):
        return settled
    total = arrays.combine(np.ones(p.count), p.den.forms)
    size, t = typical(p.region, total), np.eye(1, len(y) + 1, 1)[0]
    if y[0] > 0:
        with suppress(SolverError):
            farthest = state.pool.solve(level.within(_NEAR).normalised(total, size), -t, accuracy=DIRECT_SOLVE_TOL)
            if -farthest.bound > max(0.01 * y[0] * size / (total @ y), farthest.noise):
                return replace(outcome, point=y / y[0])

    def nearest(region: Region) -> Solution:
        return state.pool.solve(
            region.normalised(total, size).bounded(np.array([1]), 0.0, 1.0), t, accuracy=DIRECT_SOLVE_TOL
        )

    attained, found = level.compare(nearest)
    if found.value <= (0.1 * DIRECT_SOLVE_TOL if p.region.is_linear else SOLVER_NOISE):
        attained, point = False, inside.point + y * (total @ inside.point + size) / (NEAR_SUPREMUM * (total @ y))
    else:
        point = found.point[1:]
    near_enough = level.within(100 * NEAR_SUPREMUM + 1000 * level.doubt).without_cones()
    if y[0] > 0 and not holds(near_enough, point / point[0], FEASIBILITY_TOL, FEASIBILITY_TOL):
        return replace(outcome, point=y / y[0])  # the solves above lost their way
    if attained:
        return replace(outcome, point=point / point[0])
    culprit = p.den.index[np.argmax(p.den.forms @ ray)]
    return replace(
        outcome, end=Termination.UNATTAINED, point=point / point[0], note=RUNS_OFF, culprit=culprit, path_end=ray
    )


def _ray_near(p: Standard, y: Array) -> Array | None:
    """An exact ray of the linear rows, near y, along which some denominator grows. The cones are checked as typed."""
    lower, upper = proved_box(p.region)
    region = replace(p.region.without_cones(), lower=np.minimum(lower, upper), upper=upper)
    direction = y * (np.arange(len(y)) > 0) * ~p.ratio_columns
    if p.kind is Kind.GENERAL:  # the ratios' own columns, and those built on them, stay where they are
        region = region.keep(*region.split(arrays.used_columns(len(y), p.num, p.den.forms) & (np.arange(len(y)) > 0)))
        region = region.keep(~region.split(p.ratio_columns)[0], np.zeros(0, bool))
    for ray in exact_vectors(region, direction):
        grows = ((p.den.forms @ ray > 0) & ~vanish(p.den.forms, ray)).any()
        if grows and (p.kind is not Kind.SINGLE or p.d @ ray > 0.5 * (p.d @ y)):
            return ray
    return None


def _proper(region: Region, y: Array) -> Array:
    """The point that y stands for. The solver has lost a t so small that only far limits need it."""
    constants = arrays.constant_terms(region.rows)
    limits = (constants > 0) & ~region.equal
    with np.errstate(all="ignore"):
        ends = np.where(y > 0, region.upper, region.lower)[1:]
        needs = np.concatenate([y[0] - (region.rows @ y)[limits] / constants[limits], (y[1:] / ends)[y[1:] * ends > 0]])
    t = needs.max(initial=0.0)
    t = t if t > y[0] * (1 + _SUSPECT) else y[0]
    if not t > 0:
        raise SolverError("The solver ended at infinity, where the constraints have no ray.")
    return np.append(1.0, y[1:] / t)


def _by_parametric(p: Standard, outcome: Claim, ray: Array, state: SearchState) -> Claim | None:
    """For one linear ratio: the outcome, if some point is as good as the ray."""
    q = float(p.n @ ray / (p.d @ ray))
    found = state.pool.solve(p.region, p.level_cost(q))
    if not found.solved or not p.d @ found.point > 0 or vanish(p.den.forms, found.point).any():
        return None
    if found.value < -DIRECT_SOLVE_TOL * (np.abs(p.n) + abs(q) * np.abs(p.d)) @ np.abs(found.point):
        if found.bound >= 0:
            return None
        far = abs(found.value) / (NEAR_SUPREMUM * max(abs(q), 0.05)) - p.d @ found.point
        point = found.point + ray * max(far, 0.0) / (p.d @ ray)
        return replace(
            outcome, end=Termination.UNATTAINED, point=point, note=RUNS_OFF, culprit=p.den.index[0], path_end=ray
        )
    y = outcome.point
    worse = (
        y is not None and y[0] > 0 and p.ratios(found.point)[0] < outcome.value - DIRECT_SOLVE_TOL * abs(outcome.value)
    )
    return replace(outcome, point=y / y[0] if worse and y is not None else found.point)


def _from_zero(level: _LevelSet, outcome: Claim, point: Array, state: SearchState) -> Claim:
    """Deal with a point where a denominator is zero, or nearly."""
    p = level.p
    if all(not len(group.index) or (group.witness @ point > _SUSPECT).all() for group in (p.den, p.constraint_den)):
        return outcome
    forms, index = _witnesses(p, outcome.value)
    values = forms @ point
    if values.min(initial=1.0) > _SUSPECT:
        return outcome
    worst = int(np.argmin(values))
    end = next(exact_vectors(p.region.without_cones(), point, arrays.span(forms, worst, worst + 1)), None)
    if end is None and values[worst] > 0:
        return outcome
    if values[worst] > CERTIFICATE_TOL:
        with suppress(SolverError):
            lowest = state.pool.solve(level.within(_NEAR), -arrays.to_vector(forms, worst), accuracy=DIRECT_SOLVE_TOL)
            if -lowest.bound > 0.01 * values[worst]:
                return outcome
    attained, found = level.compare(lambda region: raise_smallest(region, forms, state))
    if attained and (p.region.is_linear or found.value > SOLVER_NOISE):
        return replace(outcome, point=found.point)
    if found.value > (SOLVER_NOISE if p.region.is_linear else CERTIFICATE_TOL):
        point = found.point
    else:
        inside = find_point(p, state)
        if inside.point is None:
            return inside
        point = point + _NEAR * (inside.point - point)
    if outcome.end is Termination.UNATTAINED:
        return replace(outcome, point=point) if values[worst] <= SOLVER_NOISE else outcome
    note = "The supremum is approached only as the denominator {denominator} tends to zero."
    return replace(outcome, end=Termination.UNATTAINED, point=point, note=note, culprit=index[worst], path_end=end)


def _witnesses(p: Standard, value: float) -> tuple[Matrix, Array]:
    """The forms of `vanishing`. For one ratio with a positive value, the numerator vouches for a convex denominator."""
    if all((group.floor > 0).all() for group in (p.den, p.constraint_den)):
        return arrays.empty(p.region.width), p.den.index[:0]
    forms, index = vanishing(p)
    if p.kind is Kind.SINGLE and p.den.curvature[0] == CONVEX and p.den.floor[0] <= 0 and value > CERTIFICATE_TOL:
        return arrays.stack([forms, p.num], p.region.width), np.append(index, p.den.index)
    return forms, index


def _lift_numerators(level: _LevelSet, outcome: Claim, point: Array, state: SearchState) -> Claim:
    """A ratio over a convex denominator counts as 0 where it is negative. Prefer an optimum where none is."""
    p = level.p
    if p.kind is Kind.SINGLE or not ((p.den.curvature == CONVEX) & (p.num @ point < -SOLVER_NOISE)).any():
        return outcome
    found = state.pool.solve(level.within(_TIGHT), np.zeros(len(point)))
    return replace(outcome, point=found.point) if found.solved else outcome
