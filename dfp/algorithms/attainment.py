"""Is the supremum reached by a point where no denominator is zero?

An algorithm works on the closure, so it may end on a ray, or where a denominator vanishes. A threshold cannot
tell that from a far or small optimum, so thresholds here only decide when to ask. The answer comes from the
set of points within e of the supremum. Let s(e) be how far that set gets from the trouble: the largest
t = 1 / denominator, or the largest denominator. If the optimum is attained, s(e) tends to a positive limit.
If not, it shrinks with e. Comparing two values of e needs no units.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfp.algorithms.charnes_cooper import typical
from dfp.algorithms.domain import ZERO, find_point, raise_smallest, vanishing
from dfp.backends.solution import Solution, Termination
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import CONCAVE, CONVEX
from dfp.program.region import Region
from dfp.program.standard import Kind, Standard
from dfp.search.run import Outcome, Run

_SUSPECT = 1e-3
_NEAR, _LOOSE = 5e-7, 5e-5


def settle(p: Standard, outcome: Outcome, run: Run) -> Outcome:
    """Turn a solved outcome's point into a proper one, or find that the supremum is unattained."""
    if outcome.end is not Termination.SOLVED or outcome.point is None:
        return outcome
    level = _LevelSet(p.over(p.region.fibre(outcome.point)), outcome.point, outcome.value, outcome.bound)
    outcome = _come_in(level, outcome, run)
    if outcome.point is not None:
        outcome = _step_off(level, outcome, outcome.point, run)
    if outcome.end is Termination.SOLVED and outcome.point is not None:
        outcome = _lift_numerators(level, outcome, outcome.point, run)
    if outcome.end is Termination.UNATTAINED and level.doubt:
        # An interior-point solver creeps up on such a supremum, but its dual converges.
        outcome = replace(outcome, value=outcome.bound)
    return outcome if outcome.end is Termination.SOLVED else replace(outcome, duals=None)


def keep_off_zero(p: Standard, outcome: Outcome, run: Run) -> Outcome:
    """Move a stationary point to one as good, or nearly, where no denominator is zero."""
    if outcome.point is None:
        return outcome
    level = _LevelSet(p.over(p.region.fibre(outcome.point)), outcome.point, outcome.value, outcome.value)
    moved = _step_off(level, outcome, outcome.point, run)
    return outcome if moved.point is None or moved is outcome else replace(outcome, point=moved.point, duals=None)


class _LevelSet:
    """A convex set of points that are nearly as good as `point`."""

    def __init__(self, p: Standard, point: Array, value: float, bound: float) -> None:
        self.p, self.point, self._value = p, point, value
        gap = (bound - value) / max(abs(value), 0.05)
        self.doubt = gap if 2 * _NEAR < gap < 5e-3 and not p.region.is_linear else 0.0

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
        ratios = np.clip(p.ratios(self.point), -1e9, 1e9)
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
        loose = escape(self.within(max(_LOOSE, 100 * self.doubt)))
        near = escape(self.within(max(_NEAR, self.doubt))) if loose.value > 0 else loose
        if not near.value > max(0.5 * loose.value, ZERO):
            return False, near if self.doubt and near.value > ZERO else loose
        exact = escape(self.within(0.0 if self.p.region.is_linear else 2e-8))
        return True, exact if exact.accurate and exact.value > 0.5 * near.value else near


def _come_in(level: _LevelSet, outcome: Outcome, run: Run) -> Outcome:
    """Deal with a point at or near infinity."""
    p, y = level.p, level.point
    used = arrays.used_columns(len(y), p.num, p.den.forms)
    if y[0] > _SUSPECT * np.abs(y[used]).max(initial=0.0):
        return replace(outcome, point=y / y[0])
    # An empty region has rays too, and far enough along one, any constraint seems to hold.
    inside = find_point(p, run)
    if inside.point is None:
        return inside
    total = arrays.combine(np.ones(p.count), p.den.forms)
    size = typical(p.region, total)
    t = np.eye(1, len(y) + 1, 1)[0]
    if y[0] > 0:
        farthest = run.pool.solve(level.within(_NEAR).section(total, size), -t, accuracy=1e-11)
        if total @ y <= 0 or -farthest.bound > max(0.01 * y[0] * size / (total @ y), ZERO):
            return replace(outcome, point=y / y[0])

    def nearest(region: Region) -> Solution:
        section = region.section(total, size).bounded(np.array([1]), 0.0, 1.0)
        return run.pool.solve(section, t, accuracy=1e-11)

    attained, found = level.compare(nearest)
    if found.value <= (1e-12 if p.region.is_linear else ZERO):
        point = inside.point + y * (total @ inside.point + size) / (_LOOSE * (total @ y))
    else:
        point = found.point[1:]
    if y[0] > 0 and level.within(100 * _LOOSE + 1e3 * level.doubt).violation(point / point[0]) > 1e-6:
        return replace(outcome, point=y / y[0], accurate=False)  # the solves above lost their way
    if attained:
        return replace(outcome, point=point / point[0])
    culprit = p.den.index[np.argmax(p.den.forms @ y)]
    note = "The supremum is approached only as the denominator {denominator} grows without limit."
    return replace(outcome, end=Termination.UNATTAINED, point=point / point[0], note=note, culprit=culprit)


def _step_off(level: _LevelSet, outcome: Outcome, point: Array, run: Run) -> Outcome:
    """Deal with a point where a denominator is zero, or nearly."""
    p = level.p
    if not (p.den.curvature == CONVEX).any() and all(
        (group.forms @ point > _SUSPECT).all() for group in (p.den, p.limit_den)
    ):
        return outcome
    forms, index = vanishing(p)
    if p.kind is Kind.SINGLE and p.den.curvature[0] == CONVEX and outcome.value > 1e-7:
        # A positive numerator with a finite ratio vouches for a convex denominator.
        forms = arrays.stack([forms, p.num], p.region.width)
        index = np.append(index, p.den.index)
    values = forms @ point
    if values.min(initial=1.0) > _SUSPECT:
        return outcome
    worst = int(np.argmin(values))
    if values[worst] > 100 * ZERO:
        lowest = run.pool.solve(level.within(_NEAR), -arrays.to_vector(forms, worst), accuracy=1e-11)
        if -lowest.bound > 0.01 * values[worst]:
            return outcome
    attained, found = level.compare(lambda region: raise_smallest(region, forms, run))
    if attained:
        return replace(outcome, point=found.point)
    if found.value > ZERO:
        point = found.point
    else:
        inside = find_point(p, run)
        if inside.point is None:
            return inside
        point = point + _NEAR * (inside.point - point)
    if outcome.end is Termination.UNATTAINED:
        return replace(outcome, point=point) if values[worst] <= ZERO else outcome
    note = "The supremum is approached only as the denominator {denominator} tends to zero."
    return replace(outcome, end=Termination.UNATTAINED, point=point, note=note, culprit=index[worst])


def _lift_numerators(level: _LevelSet, outcome: Outcome, point: Array, run: Run) -> Outcome:
    """A ratio over a convex denominator counts as 0 where it is negative. Prefer an optimum where none is."""
    p = level.p
    if p.kind is Kind.SINGLE or not ((p.den.curvature == CONVEX) & (p.num @ point < -ZERO)).any():
        return outcome
    found = run.pool.solve(level.within(2e-8), np.zeros(len(point)))
    return replace(outcome, point=found.point) if found.solved else outcome
