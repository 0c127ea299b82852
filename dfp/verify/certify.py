"""From a solver's proposal to a checked solution, spending more on the multipliers only while they fall short."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, ROUNDING
from dfp.verify import bounds
from dfp.verify.box import proved_box
from dfp.verify.multipliers import Box, DualBound, dual_bound, farkas_bound
from dfp.verify.points import holds, is_ray, within_bounds
from dfp.verify.polish import exact_vectors, without_noise, without_residual
from dfp.verify.solution import Solution, Termination

# A solver's point is accurate if it is feasible to this: the certificate's tolerance, on both sides of a row.
POINT_TOL = 2 * CERTIFICATE_TOL

# The rounding of a bound and of the value that it is compared with.
_GAP_ROUNDING = 2 * ROUNDING

# A column is repaired if its charge uses up this share of the room that there is.
_REPAIR_SHARE = 0.1

# A scaled bound beyond this can turn noise into a charge that matters.
_FAR_BOUND = 100


class _Repair(NamedTuple):
    """One way to improve multipliers."""

    noise_share: float  # multipliers below this share of the largest are dropped first
    steps: int


_REPAIRS = (_Repair(0.0, 1), _Repair(0.0, 6), _Repair(CERTIFICATE_TOL, 3), _Repair(1e-5, 3))


class Checked(NamedTuple):
    """A solution, and a mask of the columns that keep its bound from its value."""

    solution: Solution
    faulty: Array


def optimum(
    region: Region, cost: Array, point: Array, duals: Duals, *, allowed: float, noise: Array | float, vertex: bool
) -> Checked:
    """What a point and multipliers prove.

    `allowed` is the error that would do, and `noise` is the solver's own in each entry of the point.
    """
    point = within_bounds(region, point)
    value = float(cost @ point)
    tolerance = DIRECT_SOLVE_TOL if vertex else CERTIFICATE_TOL

    def check(duals: Duals, box: Box | None) -> DualBound:
        return dual_bound(region, cost, duals, point, box, tolerance)

    def at_fault(bound: DualBound) -> Array:
        excess = bound.charges - bound.duals.bounds * point
        # Multipliers that fit the solver's own complementarity are not at fault, and no repair would help.
        far = excess > np.abs(bound.duals.bounds) * (1 + np.abs(point))
        matters = excess > _REPAIR_SHARE * allowed / np.sqrt(region.width)
        return matters & (far | ~np.isfinite(excess))

    best = check(duals, None)
    faulty = np.zeros(region.width, bool)
    if best.value - value > allowed + _GAP_ROUNDING * best.terms:
        best = _Repairer(region, cost, check, at_fault, enough=value + allowed).improve(best, level=value)
        faulty = at_fault(best)
    gap = max(abs(best.value - value) - _GAP_ROUNDING * best.terms, 0.0)
    solution = Solution(
        end=Termination.SOLVED,
        point=point,
        value=value,
        proof=bounds.from_multipliers(best.value + best.reserve),
        duals=best.duals,
        accurate=holds(region, point, POINT_TOL, noise),
        error=gap + _overshoot(region, point, best.duals),
        noise=best.terms * (_GAP_ROUNDING if vertex else CERTIFICATE_TOL),
    )
    return Checked(solution, faulty)


def emptiness(region: Region, duals: Duals) -> Solution | None:
    """The finding that the region is empty, if these multipliers or ones near them prove it."""

    def check(duals: Duals, box: Box | None) -> DualBound:
        return farkas_bound(region, duals, box)

    def at_fault(bound: DualBound) -> Array:
        far = bound.charges > _FAR_BOUND * np.abs(bound.duals.bounds)
        room = -bound.charges[bound.charges < 0].sum()
        return far & (bound.charges > _REPAIR_SHARE * room / region.width)

    best = check(duals, None)
    if not best.value < 0:
        repairer = _Repairer(region, np.zeros(region.width), check, at_fault, enough=np.nextafter(0.0, -1.0))
        best = repairer.improve(best, level=-np.inf)
    if best.value < 0:
        return Solution.empty(bounds.from_multipliers(-np.inf), best.duals)
    return None


def growth(region: Region, cost: Array, ray: Array) -> Solution | None:
    """The finding that the cost is unbounded, if this ray or one near it proves that."""
    for exact in exact_vectors(region, ray):
        if is_ray(region, cost, exact):
            return Solution(Termination.UNBOUNDED, exact / np.abs(exact).max(), np.inf, bounds.NO_BOUND)
    return None


def constant(region: Region, cost: Array) -> Solution:
    """A region with no variable is one point, or empty."""
    point = np.ones(1)
    if not holds(region, point, ROUNDING):
        return Solution.empty(bounds.from_evaluation(-np.inf))
    duals = Duals(np.zeros(len(region.equal)), np.zeros(region.conic.shape[0]), cost)
    return Solution(Termination.SOLVED, point, float(cost[0]), bounds.from_evaluation(cost[0]), duals)


def _overshoot(region: Region, point: Array, duals: Duals) -> float:
    """Where the point is outside, its value is too high by the breach at the multiplier's price."""
    total = np.minimum(duals.rows * (region.rows @ point), 0.0).sum()
    if region.cones:
        by_cone = np.bincount(region.cone_of_row, duals.cones * (region.conic @ point))
        total += np.minimum(by_cone, 0.0).sum()
    return -float(total)


class _Repairer(NamedTuple):
    """Moves multipliers until their bound is `enough`. Each trial passes `check`, so nothing here is trusted."""

    region: Region
    cost: Array
    check: Callable[[Duals, Box | None], DualBound]
    at_fault: Callable[[DualBound], Array]
    enough: float

    def improve(self, first: DualBound, level: float) -> DualBound:
        """Repair the multipliers, and price what is left over a propagated box of the points that reach `level`."""
        best = first
        box = None
        for repair in _REPAIRS:
            start = self._start(first, repair, box)
            trial, any_at_fault = self._remove_residuals(start, repair.steps, box)
            best = min(best, trial, key=lambda bound: bound.value)
            if best.value <= self.enough:
                break
            if box is None:
                box = self._box_above(level)
                if (box[0] > box[1]).any():
                    return best._replace(value=level, reserve=0.0)
            elif not any_at_fault:  # the gap is the solver's own
                break
        return best

    def _start(self, first: DualBound, repair: _Repair, box: Box | None) -> DualBound:
        if repair.noise_share:
            return self.check(without_noise(self.region, first.duals, repair.noise_share), box)
        if box is None:
            return first
        return self.check(first.duals, box)

    def _remove_residuals(self, last: DualBound, steps: int, box: Box | None) -> tuple[DualBound, bool]:
        """The best bound met while clearing the faulty columns, and whether any are left."""
        best = last
        columns = np.zeros(self.region.width, bool)
        while True:
            faulty = self.at_fault(last)
            faulty[0] = False
            if best.value <= self.enough or not faulty.any() or not steps:
                return best, bool(faulty.any())
            steps -= 1
            columns |= faulty
            last = self.check(without_residual(self.region, self.cost, last.duals, columns), box)
            best = min(best, last, key=lambda bound: bound.value)

    def _box_above(self, level: float) -> Box:
        if level == -np.inf:
            return proved_box(self.region)
        above = self.cost.copy()
        above[0] -= level
        return proved_box(self.region.add_rows(arrays.from_vector(above)))
