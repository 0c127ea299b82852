"""Is the supremum reached by a point where no denominator is zero?

A method works on the closure, so it may end on a ray, or where a denominator vanishes. No threshold can tell that
from a far or small optimum. So the first question is whether the region really has such an end near the point found:
an exact ray, or an exact zero. If not, the point stands.

If so, the optimum may still be attained elsewhere, which `level_sets` tests. For one linear ratio there is a proof:
the supremum q is unattained exactly if max n - q d is negative.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import CONVEX
from dfp.program.region import Region
from dfp.program.standard import Kind, Standard
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, FEASIBILITY_TOL, SMALL_VALUE, SOLVER_NOISE
from dfp.search.domain import Witnesses, find_point, raise_smallest, witnesses
from dfp.search.homogenisation import T_COLUMN, typical_size
from dfp.search.level_sets import LOOSE_MARGIN, NEAR_MARGIN, TIGHT_MARGIN, WIDENING, LevelSet, size_of
from dfp.search.state import SearchState
from dfp.verify.box import proved_box, ranges
from dfp.verify.claim import Claim
from dfp.verify.points import holds, vanish
from dfp.verify.polish import exact_vectors
from dfp.verify.solution import Solution, Termination

RUNS_OFF = "The {extremum} is approached only as the denominator {denominator} grows without limit."
TENDS_TO_ZERO = "The {extremum} is approached only as the denominator {denominator} tends to zero."

_LEAST_T = 0.1 * DIRECT_SOLVE_TOL  # below this, the t of a vertex is rounding


def settle(problem: Standard, claim: Claim, state: SearchState) -> Claim:
    """Turn a solved claim's point into a proper one, or find that the supremum is unattained."""
    if claim.end is not Termination.SOLVED or claim.point is None:
        return claim
    level_set = LevelSet(problem, claim.point, claim.value, claim.bound.value)
    claim = _from_infinity(level_set, claim, state)
    if claim.point is not None:
        claim = _from_zero(level_set, claim, claim.point, state)
    if claim.end is Termination.SOLVED and claim.point is not None:
        return _with_nonnegative_numerators(level_set, claim, claim.point, state)
    if claim.end is Termination.UNATTAINED and level_set.shortfall:
        # An interior-point solver creeps up on such a supremum, but its dual converges.
        claim = replace(claim, value=claim.bound.value)
    return replace(claim, duals=None)


def keep_off_zero(problem: Standard, claim: Claim, state: SearchState) -> Claim:
    """Move a stationary point to one as good, or nearly, where no denominator is zero."""
    if claim.point is None or claim.end is not Termination.STATIONARY:
        return claim
    level_set = LevelSet(problem, claim.point, claim.value, claim.value)
    moved = _from_zero(level_set, claim, claim.point, state)
    if moved.point is None or moved is claim:
        return claim
    return replace(claim, point=moved.point, duals=None)


def _unattained(claim: Claim, point: Array, end: Array | None, note: str, culprit: int) -> Claim:
    return replace(claim, end=Termination.UNATTAINED, point=point, note=note, culprit=culprit, path_end=end)


def _from_infinity(level_set: LevelSet, claim: Claim, state: SearchState) -> Claim:
    """Deal with a point at or near infinity."""
    problem = level_set.problem
    y = level_set.point
    if y[0] > SMALL_VALUE * np.abs(y).max():
        return claim if y[0] == 1 else replace(claim, point=y / y[0])
    used = arrays.used_columns(len(y), problem.num, problem.den.forms)
    ray = None
    if y[0] <= SMALL_VALUE * np.abs(y[used]).max(initial=0.0):
        ray = _ray_near(problem, y)
    if ray is None and y[0] > SOLVER_NOISE * np.abs(y).max():
        return replace(claim, point=y / y[0])
    # An empty region has rays too, and far enough along one, any constraint seems to hold.
    inside = find_point(problem, state)
    if inside.point is None:
        return inside
    if ray is None:
        return replace(claim, point=_proper(problem.region, y))
    if problem.kind is Kind.SINGLE and problem.region.is_linear:
        settled = _by_parametric(problem, claim, ray, state)
        if settled is not None:
            return settled
    return _along_ray(level_set, claim, ray, inside.point, state)


def _along_ray(level_set: LevelSet, claim: Claim, ray: Array, inside: Array, state: SearchState) -> Claim:
    """Test whether the good points run off along the ray, by the largest t = 1 / denominator among them."""
    problem = level_set.problem
    y = level_set.point
    total = arrays.combine(np.ones(problem.count), problem.den.forms)
    size = typical_size(problem.region, total)
    t = np.eye(1, len(y) + 1, 1)[0]
    if y[0] > 0:
        with suppress(SolverError):
            good = level_set.within(NEAR_MARGIN).normalised(total, size)
            farthest = state.pool.solve(good, -t, accuracy=DIRECT_SOLVE_TOL)
            if -farthest.bound > max(y[0] * size / (total @ y) / WIDENING, farthest.noise):
                return replace(claim, point=y / y[0])

    def nearest(region: Region) -> Solution:
        normalised = region.normalised(total, size).bounded(T_COLUMN, 0.0, 1.0)
        return state.pool.solve(normalised, t, accuracy=DIRECT_SOLVE_TOL)

    attained, solution = level_set.escape(nearest)
    point = solution.point[1:]
    if solution.value <= (_LEAST_T if problem.region.is_linear else SOLVER_NOISE):
        attained = False
        point = inside + y * (total @ inside + size) / (LOOSE_MARGIN * (total @ y))
    point = point / point[0]
    near_enough = level_set.within(WIDENING * LOOSE_MARGIN + level_set.shortfall / SMALL_VALUE).without_cones()
    if y[0] > 0 and not holds(near_enough, point, FEASIBILITY_TOL, FEASIBILITY_TOL):
        return replace(claim, point=y / y[0])  # the solves above lost their way
    if attained:
        return replace(claim, point=point)
    return _unattained(claim, point, ray, RUNS_OFF, problem.den.index[np.argmax(problem.den.forms @ ray)])


def _ray_near(problem: Standard, y: Array) -> Array | None:
    """An exact ray of the linear rows, near y, along which some denominator grows. The cones are checked as typed."""
    lower, upper = proved_box(problem.region)
    region = replace(problem.region.without_cones(), lower=np.minimum(lower, upper), upper=upper)
    varying = np.arange(len(y)) > 0
    denominators = problem.den.forms
    if problem.kind is Kind.GENERAL:  # the ratios' own columns, and those built on them, stay where they are
        region = region.keep(*region.split(arrays.used_columns(len(y), problem.num, denominators) & varying))
        region = region.keep(~region.split(problem.ratio_columns)[0], np.zeros(0, bool))
    for ray in exact_vectors(region, np.where(varying & ~problem.ratio_columns, y, 0.0)):
        grows = ((denominators @ ray > 0) & ~vanish(denominators, ray)).any()
        if grows and (problem.kind is not Kind.SINGLE or problem.d @ ray > 0.5 * (problem.d @ y)):
            return ray
    return None


def _proper(region: Region, y: Array) -> Array:
    """The point that y stands for. The solver has lost a t so small that only far constraints need it."""
    constants = arrays.constant_terms(region.rows)
    caps = (constants > 0) & ~region.equal
    ends = np.where(y > 0, region.upper, region.lower)[1:]
    with np.errstate(all="ignore"):
        for_rows = y[0] - (region.rows @ y)[caps] / constants[caps]
        for_bounds = (y[1:] / ends)[y[1:] * ends > 0]
    t = np.concatenate([for_rows, for_bounds]).max(initial=0.0)
    if t <= y[0] * (1 + SMALL_VALUE):
        t = y[0]
    if not t > 0:
        raise SolverError("The solver ended at infinity, where the constraints have no ray.")
    return np.append(1.0, y[1:] / t)


def _by_parametric(problem: Standard, claim: Claim, ray: Array, state: SearchState) -> Claim | None:
    """For one linear ratio: whether some point is as good as the ray. None if the solve does not tell."""
    q = float(problem.n @ ray / (problem.d @ ray))
    best = state.pool.solve(problem.region, problem.level_cost(q))
    if not best.solved or not problem.d @ best.point > 0 or vanish(problem.den.forms, best.point).any():
        return None
    terms = (np.abs(problem.n) + abs(q) * np.abs(problem.d)) @ np.abs(best.point)
    if best.value < -DIRECT_SOLVE_TOL * terms:
        if best.bound >= 0:
            return None
        growth = abs(best.value) / (LOOSE_MARGIN * size_of(q)) - problem.d @ best.point
        point = best.point + ray * max(growth, 0.0) / (problem.d @ ray)
        return replace(_unattained(claim, point, ray, RUNS_OFF, problem.den.index[0]), path_basis=best.proof.basis)
    y = claim.point
    is_worse = problem.ratios(best.point)[0] < claim.value - DIRECT_SOLVE_TOL * abs(claim.value)
    if is_worse and y is not None and y[0] > 0:
        return replace(claim, point=y / y[0])
    return replace(claim, point=best.point)


def _from_zero(level_set: LevelSet, claim: Claim, point: Array, state: SearchState) -> Claim:
    """Deal with a point where a denominator is zero, or nearly."""
    problem = level_set.problem
    groups = [group for group in (problem.den, problem.constraint_den) if len(group.index)]
    if all(group.floor.min() > 0 for group in groups):
        return claim
    if all((group.witness @ point).min() > SMALL_VALUE for group in groups):
        return claim
    forms, index = _witnesses(problem, claim.value)
    values = forms @ point
    if values.min(initial=1.0) > SMALL_VALUE:
        return claim
    if values.min() > 0 and _loses_at_zero(problem):
        return claim
    worst = int(np.argmin(values))
    form = arrays.span(forms, worst, worst + 1)
    end = next(exact_vectors(problem.region.without_cones(), point, form), None)
    probed = claim
    if claim.end is Termination.SOLVED and not problem.region.is_linear:
        probed = replace(claim, path_end=end)  # the solver may have stopped short on its way there
    if values[worst] > 0 and (end is None or _stays_positive(level_set, form, values[worst], state)):
        return probed
    moved = _away_from_zero(level_set, probed, point, forms, state)
    if moved.end is not Termination.UNATTAINED or moved.point is None:
        return moved
    if claim.end is Termination.UNATTAINED:  # along a ray already
        return moved if values[worst] <= SOLVER_NOISE else claim
    return _unattained(claim, moved.point, end, TENDS_TO_ZERO, index[worst])


def _loses_at_zero(problem: Standard) -> bool:
    """Whether the only denominator is under a numerator that stays negative, so that its zero is worst of all."""
    if problem.kind is not Kind.SINGLE or len(problem.constraint_den.index):
        return False
    _, highest = ranges(problem.num, proved_box(problem.region))
    return bool(highest[0] < 0)


def _stays_positive(level_set: LevelSet, form: Matrix, value: float, state: SearchState) -> bool:
    """Whether a small denominator is about as large at every good point."""
    if value <= CERTIFICATE_TOL:
        return False
    try:
        lowest = state.pool.solve(level_set.within(NEAR_MARGIN), -arrays.to_vector(form), accuracy=DIRECT_SOLVE_TOL)
    except SolverError:
        return False
    return -lowest.bound > value / WIDENING


def _away_from_zero(level_set: LevelSet, claim: Claim, point: Array, forms: Matrix, state: SearchState) -> Claim:
    """The claim at a good point where the forms are positive. It is UNATTAINED if they shrink with the margin."""
    is_linear = level_set.problem.region.is_linear
    attained, solution = level_set.escape(lambda region: raise_smallest(region, forms, state.pool))
    if attained and (is_linear or solution.value > SOLVER_NOISE):
        return replace(claim, point=solution.point)
    if solution.value > (SOLVER_NOISE if is_linear else CERTIFICATE_TOL):
        return replace(claim, end=Termination.UNATTAINED, point=solution.point)
    inside = find_point(level_set.problem, state)
    if inside.point is None:
        return inside
    return replace(claim, end=Termination.UNATTAINED, point=point + NEAR_MARGIN * (inside.point - point))


def _witnesses(problem: Standard, value: float) -> Witnesses:
    """For one ratio with a positive value, the numerator vouches for a convex denominator too."""
    usual = witnesses(problem)
    den = problem.den
    if problem.kind is Kind.SINGLE and den.curvature[0] == CONVEX and den.floor[0] <= 0 and value > CERTIFICATE_TOL:
        return Witnesses(
            arrays.stack([usual.forms, problem.num], problem.region.width), np.append(usual.ratios, den.index)
        )
    return usual


def _with_nonnegative_numerators(level_set: LevelSet, claim: Claim, point: Array, state: SearchState) -> Claim:
    """A ratio over a convex denominator counts as 0 where it is negative. Prefer an optimum where none is."""
    problem = level_set.problem
    if problem.kind is Kind.SINGLE:
        return claim
    if not ((problem.den.curvature == CONVEX) & (problem.num @ point < -SOLVER_NOISE)).any():
        return claim
    other = state.pool.solve(level_set.within(TIGHT_MARGIN), np.zeros(len(point)))
    if other.solved:
        return replace(claim, point=other.point)
    return claim
