"""From a solver's proposal to a checked solution, spending more on the multipliers only while they fall short."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, ROUNDING
from dfp.verify.box import proved_box
from dfp.verify.multipliers import Box, DualBound, dual_bound, farkas_bound
from dfp.verify.points import holds, is_ray, within_bounds
from dfp.verify.polish import exact_vectors, without_noise, without_residual
from dfp.verify.solution import EMPTY, Solution, Termination

# In turn: the share below which multipliers are dropped as noise, and how many repairs may follow.
_POLISHES = ((0.0, 1), (0.0, 6), (CERTIFICATE_TOL, 3), (1e-5, 3))
_FAR = 100  # a scaled bound beyond this can turn noise into a charge that matters


def optimum(
    region: Region,
    cost: Array,
    point: Array,
    duals: Duals,
    wanted: Callable[[float], float],
    noise: Array | float,
    vertex: bool,
) -> tuple[Solution, Array]:
    """What a point and multipliers prove, and a mask of the columns that keep the bound from the value.

    `wanted` gives the error that would do at a value, and `noise` is the solver's own in each entry of the point.
    """
    point = within_bounds(region, point)
    value, tolerance = float(cost @ point), DIRECT_SOLVE_TOL if vertex else CERTIFICATE_TOL
    allowed = wanted(value)

    def check(duals: Duals, box: Box | None) -> DualBound:
        return dual_bound(region, cost, duals, point, box, tolerance)

    def loose(bound: DualBound) -> Array:
        excess = bound.charges - bound.duals.bounds * point
        # Multipliers that fit the solver's own complementarity are not at fault, and no repair would help.
        far = excess > np.abs(bound.duals.bounds) * (1 + np.abs(point))
        return (excess > 0.1 * allowed / np.sqrt(region.width)) & (far | ~np.isfinite(excess))

    best = check(duals, None)
    faulty = np.zeros(region.width, bool)
    if best.value - value > allowed + 2 * ROUNDING * best.terms:
        best = _improved(region, cost, best, check, loose, value, value + allowed)
        faulty = loose(best)
    duals, slack = best.duals, region.rows @ point
    # Where the point is outside, its value is too high by the breach at the multiplier's price.
    overshoot = np.minimum(duals.rows * slack, 0.0).sum()
    if region.cones:
        overshoot += np.minimum(np.bincount(region.cone_of_row, duals.cones * (region.conic @ point)), 0.0).sum()
    error = max(abs(best.value - value) - 2 * ROUNDING * best.terms, 0.0) - float(overshoot)
    accurate = holds(region, point, 2 * CERTIFICATE_TOL, noise)
    size = best.terms * (2 * ROUNDING if vertex else CERTIFICATE_TOL)
    return Solution(Termination.SOLVED, point, value, best.value, duals, accurate, error, size), faulty


def emptiness(region: Region, duals: Duals) -> Solution | None:
    """The verdict that the region is empty, if these multipliers or ones near them prove it."""

    def check(duals: Duals, box: Box | None) -> DualBound:
        return farkas_bound(region, duals, box)

    def loose(bound: DualBound) -> Array:
        far = bound.charges > _FAR * np.abs(bound.duals.bounds)
        return far & (bound.charges > -0.1 * bound.charges[bound.charges < 0].sum() / region.width)

    best = check(duals, None)
    if not best.value < 0:
        best = _improved(region, np.zeros(region.width), best, check, loose, None, np.nextafter(0.0, -1.0))
    return replace(EMPTY, duals=best.duals) if best.value < 0 else None


def growth(region: Region, cost: Array, ray: Array) -> Solution | None:
    """The verdict that the cost is unbounded, if this ray or one near it proves that."""
    for exact in exact_vectors(region, ray):
        if is_ray(region, cost, exact):
            return Solution(Termination.UNBOUNDED, exact / np.abs(exact).max(), np.inf, np.inf)
    return None


def _improved(
    region: Region,
    cost: Array,
    first: DualBound,
    check: Callable[[Duals, Box | None], DualBound],
    loose: Callable[[DualBound], Array],
    level: float | None,
    enough: float,
) -> DualBound:
    """Repair the multipliers; and price what is left over a propagated box, of the points that reach `level`."""
    best, box = first, None
    for cut, repairs in _POLISHES:
        last = (
            check(without_noise(region, first.duals, cut), box)
            if cut
            else first
            if box is None
            else check(first.duals, box)
        )
        columns = np.zeros(region.width, bool)
        for turn in range(repairs + 1):
            best = min(best, last, key=lambda bound: bound.value)
            faulty = loose(last)
            faulty[0] = False
            if best.value <= enough:
                return best
            if not faulty.any() or turn == repairs:
                break
            last = check(without_residual(region, cost, last.duals, columns := columns | faulty), box)
        if box is None:
            above = [] if level is None else [arrays.from_vector(cost - level * np.eye(1, region.width)[0])]
            box = proved_box(region.add_rows(*above) if above else region)
            if (box[0] > box[1]).any():
                return best._replace(value=-np.inf if level is None else level)
        elif not faulty.any():  # the gap is the solver's own
            break
    return best
