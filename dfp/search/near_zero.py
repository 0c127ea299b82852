"""A second look at one ratio over cones, among the points where its denominator is small.

Multipliers show that n - q d is at most some residual, and so that the ratio is at most q plus that residual over d.
Where n and d vanish together, that says nothing of the points near their zero. A solver passes them over if a point
far from it is nearly as good, so they get a solve of their own.
"""

import numpy as np
from cvxpy.error import SolverError

from dfp.program.standard import Kind, Standard
from dfp.program.tolerances import INTERIOR_POINT_NOISE, SMALL_VALUE
from dfp.search.homogenisation import T_COLUMN, typical_size
from dfp.search.level_sets import size_of
from dfp.search.state import SearchState
from dfp.solvers.pool import Pool
from dfp.verify.box import proved_box, ranges
from dfp.verify.claim import Claim
from dfp.verify.solution import Solution, Termination

_SMALL_SHARE = 1e-4  # of the denominator at the point found
_TRIES = 2

_UNDECIDED = "Points where the denominator {denominator} is near zero may be better. Give it a positive floor."


def with_small_denominators(problem: Standard, claim: Claim, state: SearchState) -> Claim:
    """The claim if those points bear it out, a better one from among them, or else one with no bound."""
    y = claim.point
    if claim.end is not Termination.SOLVED or y is None or not _may_tend_to_zero_over_zero(problem):
        return claim
    size = float(size_of(claim.value))
    enough = claim.value + max(state.tolerance_at(claim.value), INTERIOR_POINT_NOISE * size)
    is_far_from_zero = problem.d @ y > SMALL_VALUE * y[0] > 0
    if claim.bound.value > enough or not is_far_from_zero:
        return claim
    near = _best_below(problem, _SMALL_SHARE * problem.d @ y / y[0])
    if near is None or near.bound <= enough or near.value < claim.value - SMALL_VALUE * size:
        return claim
    if near.value - near.error > enough:
        return Claim(Termination.SOLVED, near.point[1:], near.value, near.proof)
    return Claim(Termination.STATIONARY, y / y[0], claim.value, note=_UNDECIDED, culprit=problem.den.index[0])


def _best_below(problem: Standard, cap: float) -> Solution | None:
    """The best ratio whose denominator is at most `cap`, by Charnes-Cooper. None if there is no answer."""
    level = typical_size(problem.region, problem.d)
    least_t = max(level / cap, 1 / _SMALL_SHARE)
    region = problem.region.normalised(problem.d, level).bounded(T_COLUMN, least_t, np.inf)
    try:
        # A solver that the user names may be of first order, and would not finish this.
        solution = Pool().solve(region, np.concatenate(([0.0], problem.n)), tries=_TRIES)
    except SolverError:
        return None
    return solution.times(1 / level) if solution.solved else None


def _may_tend_to_zero_over_zero(problem: Standard) -> bool:
    """Over cones with no constant terms, as under a norm, the ratio is the same at every scale."""
    region = problem.region
    if problem.kind is not Kind.SINGLE or problem.den.floor[0] > 0 or region.has_integers:
        return False
    if region.is_linear or region.conic.indices.all():
        return False
    box = proved_box(region)
    return bool(ranges(problem.num, box)[1][0] >= 0 >= ranges(problem.den.forms, box)[0][0])
