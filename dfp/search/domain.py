"""Points where no denominator is zero, which are the only ones that count."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import CONVEX
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.program.tolerances import GUIDE_ACCURACY, INTERIOR_POINT_NOISE, SIGN_ACCURACY, SOLVER_NOISE
from dfp.search.integers import integer_search
from dfp.search.state import INFEASIBLE, Claim, SearchState
from dfp.verify.solution import Solution, Termination

_PRESSURE = 1e-2  # a cost this light presses a convex form down onto its function, and lets other columns roam


def vanishing(p: Standard) -> tuple[Matrix, Array]:
    """Forms that must be positive for no denominator to be zero, and whose they are."""
    masks = [(group, (group.floor <= 0) & group.has_witness) for group in (p.den, p.constraint_den)]
    forms = arrays.stack([arrays.take(group.witness, mask) for group, mask in masks], p.region.width)
    return forms, np.concatenate([group.index[mask] for group, mask in masks])


def raise_smallest(region: Region, forms: Matrix, state: SearchState) -> Solution:
    """Maximise the smallest of some forms, up to 1."""
    count, width = forms.shape[0], region.width + 1
    wide = region.add_columns(np.array([-np.inf]), np.ones(1))
    rows = arrays.widen(forms, width) - arrays.select(np.full(count, width - 1), width)
    found = state.pool.solve(wide.add_rows(rows), np.eye(1, width, width - 1)[0], accuracy=SIGN_ACCURACY)
    return replace(found, point=found.point[: width - 1])


def where_positive(region: Region, forms: Matrix, state: SearchState) -> Claim:
    """A point where all the forms are positive, or a proof that there is none, with the least form as its culprit.

    A small maximum proves nothing, as the forms may be in small units. But they can be positive exactly if some
    multiple of a point makes each at least 1, and the emptiness of that set has a certificate with no units.
    """
    found = raise_smallest(region, forms, state)
    if not len(found.point):
        return INFEASIBLE
    if found.value > (SOLVER_NOISE if region.is_linear else INTERIOR_POINT_NOISE):
        return Claim(Termination.SOLVED, found.point, 0.0, 0.0)
    nowhere = Claim(Termination.ZERO_DENOMINATOR, bound=-np.inf, culprit=int(np.argmin(forms @ found.point)))
    if found.bound <= (SOLVER_NOISE if region.has_integers else 0.0):
        return nowhere
    with suppress(SolverError):
        homogenised = region.homogenised
        rows = arrays.widen(forms, homogenised.width, 1) - arrays.constants(np.ones(forms.shape[0]), homogenised.width)
        scaled = state.pool.solve(homogenised.add_rows(rows), np.zeros(homogenised.width))
        if scaled.end is Termination.INFEASIBLE:
            return nowhere
        if scaled.accurate and found.value > found.error:
            return Claim(Termination.SOLVED, found.point, 0.0, 0.0)
        if scaled.accurate and region.is_linear and not region.has_integers:
            return Claim(Termination.SOLVED, (y := found.point + scaled.point[1:]) / y[0], 0.0, 0.0)
    if found.bound <= found.noise:
        return nowhere
    raise SolverError("The solver could not tell whether a denominator is always zero.")


def find_point(p: Standard, state: SearchState) -> Claim:
    """A point well inside the domain, integers included, or the reason why there is none."""
    if p.region.has_integers and not state.pool.takes_integers(p.region):
        return integer_search(p, state.for_subproblem(), find_point)
    forms, index = vanishing(p)
    found = where_positive(p.region, forms, state)
    return found if found.culprit < 0 else replace(found, culprit=index[found.culprit])


def unbounded(p: Standard, state: SearchState, end: Array, note: str, culprit: int = -1) -> Claim:
    """A ray or a pole, `end`, proves nothing until some point is feasible."""
    found = find_point(p, state)
    if found.end is not Termination.SOLVED:
        return found
    for i in np.flatnonzero((p.den.curvature == CONVEX) & (p.den.floor <= 0)) if not p.region.has_integers else ():
        if convex_is_zero(p.region, arrays.to_vector(p.den.forms, i), state):
            return Claim(Termination.ZERO_DENOMINATOR, bound=-np.inf, culprit=p.den.index[i])
    return Claim(Termination.UNBOUNDED, found.point, np.inf, note=note, culprit=culprit, path_end=end)


def convex_is_zero(region: Region, form: Array, state: SearchState) -> bool:
    """Whether a convex function that is never negative is zero all over a region.

    It is if it is zero at one point of the relative interior, such as the mean of the ends of some random directions.
    """
    lowest = state.pool.solve(region, -form, accuracy=SOLVER_NOISE)
    if not lowest.solved or -lowest.bound > lowest.noise:
        return False
    columns, centre = np.arange(1, region.width), lowest.point[1:]
    reach = 1 + np.abs(centre)
    near = region.bounded(
        columns, np.maximum(region.lower[1:], centre - reach), np.minimum(region.upper[1:], centre + reach)
    )
    for direction in np.random.default_rng(0).standard_normal((3, region.width)) * (form == 0):
        for sign in (1, -1):
            end = state.pool.solve(near, sign * direction - _PRESSURE * form, accuracy=GUIDE_ACCURACY)
            if not end.solved or _PRESSURE * form @ end.point > INTERIOR_POINT_NOISE:
                return False
    return True
