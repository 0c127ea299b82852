"""The Charnes-Cooper transformation: one ratio in one solve.

A ratio of affine forms is the same at z and at any multiple y = t z. So maximise n @ y over the cone over the
region, with d @ y held constant, and read z = y / t. If the transformed multipliers are m, then those of the
ratio are m / d(z). A solution with t = 0 is a ray, which `attainment` resolves.

Where the optimum is known not to be zero, the numerator may be held instead, and the denominator minimised. That
turns a norm into a quadratic objective, and keeps a long sum of losses out of the rows.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import CONCAVE, CONVEX
from dfp.program.region import Duals, Region
from dfp.program.standard import Standard
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, INTERIOR_POINT_NOISE, SOLVER_NOISE
from dfp.search.domain import find_point, unbounded
from dfp.search.state import INFEASIBLE, Claim, SearchState
from dfp.solvers.active_set import is_least_norm
from dfp.solvers.quadratic import quadratic_cones
from dfp.verify.box import ranges
from dfp.verify.solution import Solution, Termination

UNBOUNDED_NOTE = "The ratio {ratio} has no limit."


def charnes_cooper(p: Standard, state: SearchState) -> Claim:
    if (outcome := _with_numerator_held(p, state) or _never_positive(p, state)) is not None:
        return outcome
    level = typical(p.region, p.d)
    found = solve_section(p, state, level)
    curvature, index = p.den.curvature[0], p.den.index[0]
    if found.end is Termination.INFEASIBLE:
        return _without_point(p, state)
    if curvature == CONCAVE and found.value > max(SOLVER_NOISE * level, found.error):
        inside = find_point(p, state)
        return inside if inside.point is None else Claim(Termination.WRONG_SIGN, culprit=index)
    if found.end is Termination.UNBOUNDED:
        return unbounded(p, state, found.point[1:], UNBOUNDED_NOTE, index)
    y, value, bound = found.point[1:], found.value / level, found.bound / level
    if curvature == CONVEX and value <= CERTIFICATE_TOL:
        # Slack in the denominator always reaches 0, so ask whether the numerator does.
        top = state.pool.solve(p.region, p.n, accuracy=DIRECT_SOLVE_TOL)
        if top.end is Termination.INFEASIBLE:
            return INFEASIBLE
        if top.bound < -top.noise:
            return Claim(Termination.WRONG_SIGN, bound=0.0, culprit=index)
        if top.value <= max(top.noise, top.error):
            y, value = top.point, 0.0
    return _finish(p, state, y, value, bound, found.duals)


def _with_numerator_held(p: Standard, state: SearchState) -> Claim | None:
    """The mirrored form, where it is the easier and proves the optimum."""
    region, curvature = p.region, p.den.curvature[0]
    least_norm = state.pool.name in (None, "CLARABEL") and (
        is_least_norm(region, -p.d) or len(quadratic_cones(region, -p.d)[0])
    )
    if not least_norm and not (region.is_linear and np.count_nonzero(p.d) > 100 + 2 * np.count_nonzero(p.n)):
        return None
    highest = ranges(p.num, (region.lower, region.upper))[1][0]
    sign = -1 if curvature != CONVEX and highest < 0 else 1
    if sign * curvature < 0 or (sign > 0 and highest <= 0):
        return None
    level = typical(region, p.n)
    try:
        found = state.pool.solve(region.normalised(sign * p.n, level), np.append(0.0, -sign * p.d), "mirrored section")
    except SolverError:
        return None
    if not (
        found.solved
        and found.accurate
        and sign * found.bound < 0
        and found.error < INTERIOR_POINT_NOISE * abs(found.value)
    ):
        return None
    value = -level / found.value
    return _finish(
        p, state, found.point[1:], value, -level / found.bound, found.duals and found.duals.times(abs(value))
    )


def _never_positive(p: Standard, state: SearchState) -> Claim | None:
    """Where the only cone is the denominator's norm, a linear program shows that the numerator stays negative."""
    if not is_least_norm(p.region, -p.d):
        return None
    with suppress(SolverError):
        if (top := state.pool.solve(p.region.without_cones(), p.n)).solved and top.bound < -top.noise:
            return Claim(Termination.WRONG_SIGN, bound=0.0, culprit=p.den.index[0])
    return None


def _finish(p: Standard, state: SearchState, y: Array, value: float, bound: float, duals: Duals | None) -> Claim:
    if p.n[0] == 0 and p.d[0] == 0 and p.region.is_cone:
        y[0] = 1.0  # t appears nowhere, so any value will do
    if y[0] > 0:
        state.update_incumbent(y / y[0], value)
    state.update_bound(bound)
    state.record_iteration(last=True)
    return Claim(
        Termination.SOLVED,
        y,
        value,
        bound,
        section_duals(p.region, duals, p.n - value * p.d) if state.wants_duals else None,
        np.ones(1),
    )


def solve_section(p: Standard, state: SearchState, level: float, *, rays_only: bool = False) -> Solution:
    section = p.region.normalised(p.d, level)
    if rays_only:
        section = section.bounded(np.array([1]), 0.0, 0.0)
    return state.pool.solve(section, np.concatenate([[0.0], p.n]), "section")


def section_duals(region: Region, duals: Duals | None, gradient: Array) -> Duals | None:
    """Multipliers on `region` from those on a section of its hull, where bounds had become rows."""
    if duals is None:
        return None
    rows, cones, _ = duals.within(region)
    return Duals(rows, cones, region.reduced_costs(gradient, rows, cones))


def typical(region: Region, form: Array) -> float:
    """The size of a form at a point with entries near 1. Normalising to this keeps y and t near 1 too."""
    return float(np.abs(form) @ np.abs(np.clip(1.0, region.lower, region.upper))) or 1.0


def homogenise(p: Standard, level: float, inner: Array | None = None) -> Standard:
    """The same ratios over a section of the hull, where the denominators add up to `level`.

    Only the columns masked by `inner` are scaled by t. The others must share no constraint with them.
    """
    region, width = p.region, p.region.width + 1
    total = arrays.combine(np.ones(p.count), p.den.forms)
    if inner is None:
        section = region.normalised(total, level)
    else:
        outer = ~inner
        outer[0] = False
        rows, cones = region.split(outer)
        scaled = region.keep(~rows, ~cones).bounded(outer, -np.inf, np.inf)
        rest = region.keep(rows, cones)
        section = (
            scaled.normalised(total, level)
            .bounded(1 + np.flatnonzero(outer), region.lower[outer], region.upper[outer])
            .add_rows(_make_room(rest.rows), rest.equal)
            .add_cones(_make_room(rest.conic), rest.cones)
        )
    den, constraint_den = (
        replace(group.widened(width, 1), floor=0 * group.floor) for group in (p.den, p.constraint_den)
    )
    return replace(
        p,
        region=section,
        cost=np.insert(p.cost, 1, 0.0),
        num=arrays.widen(p.num, width, 1),
        root=arrays.widen(p.root, width, 1),
        den=den,
        constraint_den=constraint_den,
        column=p.column + 1,
    )


def _make_room(forms: Matrix) -> Matrix:
    """Forms that keep their constant term, with a column for t inserted."""
    return arrays.csr(forms.data, forms.indices + (forms.indices > 0), forms.indptr, forms.shape[1] + 1)


def _without_point(p: Standard, state: SearchState) -> Claim:
    """The section is empty: so is the region, or else the denominator is zero all over it."""
    found = find_point(p, state)
    if found.point is None:
        return found
    if p.den.floor[0] > 0 or p.den.has_witness[0]:
        raise SolverError("The solver contradicted itself on whether the problem is feasible.")
    return Claim(Termination.ZERO_DENOMINATOR, bound=-np.inf, culprit=p.den.index[0])
