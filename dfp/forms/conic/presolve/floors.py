"""Floors under a denominator that its columns' bounds do not show: by a solve, or because it moves in whole steps."""

from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, INTERIOR_POINT_NOISE, ROUNDING, SOLVER_NOISE
from dfp.search.convex import maximise
from dfp.solvers.pool import Pool
from dfp.verify.box import ranges
from dfp.verify.solution import Solution, Termination

# A common step is looked for among this many divisions of the smallest coefficient, first on a sample of the others.
_MAX_DIVISIONS = 1000
_SAMPLE = 2000


def proved_floor(region: Region, form: Array, pool: Pool) -> float:
    """A lower bound on a form: inf if the region is empty, -inf if none is proved, and 0 if it is only noise."""
    capped = not region.is_linear
    try:
        lowest = minimise(region, form, pool, capped=capped)
    except SolverError:
        return -np.inf
    if lowest.end is Termination.UNBOUNDED:
        return -np.inf
    floor = -lowest.bound
    if floor > lowest.noise:
        return floor
    if floor >= -lowest.noise:
        return 0.0
    nearly_zero = lowest.solved and lowest.value <= INTERIOR_POINT_NOISE
    if nearly_zero and not region.has_integers and _never_negative(region, form, pool):
        return 0.0
    return -np.inf if capped else floor


def minimise(region: Region, form: Array, pool: Pool, *, capped: bool) -> Solution:
    """Maximise minus a form. With `capped` the form counts as -1 at least, so that there is a lowest point to find."""
    width = region.width
    cost = -form
    if capped:
        cost = -arrays.unit_vector(width + 1, width)
        region = region.add_columns(np.array([-1.0]), np.array([np.inf]))
        region = region.add_rows(arrays.from_vector(np.append(-form, 1.0)))
    if not region.has_integers:
        solution = pool.solve(region, cost, "main")
        return replace(solution, point=solution.point[:width])
    solution = maximise(region, cost, pool)
    if not len(solution.point):
        return solution
    point = solution.point[:width]
    terms = float(np.abs(form) @ np.abs(point))
    if region.is_linear:
        return replace(solution, point=point, noise=DIRECT_SOLVE_TOL * terms)
    return replace(solution, point=point, noise=CERTIFICATE_TOL * max(terms, 1.0))


def _never_negative(region: Region, form: Array, pool: Pool) -> bool:
    """Whether no multiple of a point makes the form -1.

    This decides a least value of zero where all of the form's terms are zero too, so that noise has nothing to be
    small beside.
    """
    try:
        solution = pool.solve(region.normalised(form, -1.0), np.zeros(region.width + 1))
    except SolverError:
        return False
    return solution.end is Termination.INFEASIBLE


def least_positive_value(region: Region, form: Array) -> float:
    """A floor under the positive values of a form over integer columns, or 0 if none is found."""
    used = 1 + np.flatnonzero(form[1:])
    if not len(used) or not region.integer[used].all():
        return 0.0
    low, _ = ranges(arrays.from_vector(form), (region.lower, region.upper))
    if low[0] == 0:  # to rise from there, some column must move by 1
        least = np.abs(form[used]).min()
    else:
        least = _common_step(form[used])
        if least and not _is_whole(form[0] / least):
            least *= form[0] / least % 1.0
    return float(least * (1 - SOLVER_NOISE))


def _common_step(coefficients: Array) -> float:
    """The largest number of which every coefficient is a whole multiple, or 0 if none is found."""
    smallest = float(np.abs(coefficients).min())
    divisions = np.arange(1, _MAX_DIVISIONS + 1)
    works = _is_whole(np.outer(divisions, coefficients[:_SAMPLE] / smallest)).all(axis=1)
    step = smallest / divisions[works.argmax()]
    if works.any() and _is_whole(coefficients / step).all():
        return step
    return 0.0


def _is_whole(values: Array) -> Array:
    return np.abs(values - np.round(values)) <= ROUNDING * np.abs(values)
