"""Is the best ratio where the function around it is infinite, as at the zero under a logarithm?

If that infinity is the best that the objective can be, the problem is unbounded. If it is the worst, no point has a
value.
"""

import numpy as np

from dfp.analysis.messages.printing import show
from dfp.analysis.model import Model
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.standard import Kind, Standard
from dfp.program.tolerances import INTERIOR_POINT_NOISE
from dfp.search.domain import where_positive, witnesses
from dfp.solvers.pool import Pool
from dfp.verify import bounds
from dfp.verify.claim import Claim
from dfp.verify.polish import exact_vectors
from dfp.verify.solution import Termination
from dfp.verify.units import Units

_NEAR_POLE = 1e-5  # a scaled ratio this near is worth the question

_UNDEFINED = "The objective is undefined at every feasible point."


def at_outer_pole(model: Model, problem: Standard, units: Units, claim: Claim, pool: Pool) -> Claim | None:
    """The claim that follows from such a pole, if there is one."""
    assert model.outer is not None
    assert claim.point is not None
    for core in model.outer.poles(units.core(claim.value)):
        level = units.value_of_core(core)
        if abs(level - claim.value) > _NEAR_POLE:
            continue
        above = _above(problem, level)
        if model.sense * model.outer(core) < 0:
            return _undefined(problem, claim, level, above, pool)
        path = _path_to_pole(problem, claim, claim.point, above, pool)
        if path is None:
            return None
        note = f"The ratio can tend to a pole of {show(model.objective.expr)}."
        return Claim(Termination.OUTER_POLE, path[0], claim.value, note=note, path_end=path[1])
    return None


def _above(problem: Standard, level: float) -> Matrix:
    """The forms that are positive where the objective is above a level."""
    if problem.kind in (Kind.SINGLE, Kind.MAX_MIN):
        return problem.level_rows(level - problem.shift)
    cost = problem.cost.copy()
    cost[0] -= level
    return arrays.from_vector(cost)


def _undefined(problem: Standard, claim: Claim, level: float, above: Matrix, pool: Pool) -> Claim | None:
    if claim.bound.value <= level:
        return Claim.infeasible(bounds.no_point(claim.bound), _UNDEFINED)
    region = problem.region
    if problem.kind is Kind.GENERAL or (region.has_integers and not pool.takes_integers(region)):
        return None
    inside = where_positive(region, arrays.stack([above, witnesses(problem).forms], region.width), pool)
    if inside.point is None:
        return Claim.infeasible(inside.bound, _UNDEFINED)
    return None


def _path_to_pole(
    problem: Standard, claim: Claim, point: Array, above: Matrix, pool: Pool
) -> tuple[Array, Array] | None:
    """A point with a value, and an end at the pole."""
    if claim.end is Termination.UNATTAINED and claim.path_end is not None:
        return point, claim.path_end
    region = problem.region.with_integers_fixed(point)
    distances = np.abs(above @ point)
    tight = arrays.take(above, distances <= distances.min() + INTERIOR_POINT_NOISE)
    end = next(exact_vectors(region.without_cones(), point, tight), None)
    start = where_positive(region, arrays.stack([-tight, witnesses(problem).forms], region.width), pool).point
    if start is None or end is None:
        return None
    return start, end
