"""The sign of each denominator, by the cheapest proof that works, and whether the curvatures then fit."""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from cvxpy.error import SolverError

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import AFFINE, CONCAVE, CONVEX, Flaw, RatioFault, Ratios
from dfp.program.region import Region
from dfp.program.standard import Denominators
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, INTERIOR_POINT_NOISE, ROUNDING, SOLVER_NOISE
from dfp.search.convex import maximise
from dfp.solvers.pool import Pool
from dfp.verify.box import proved_box, ranges
from dfp.verify.solution import Solution, Termination

_FEW_SOLVES = 3  # with more signs than this to prove, it pays to propagate the bounds first


class Proof(IntEnum):
    """How a denominator's sign is known."""

    NONE = 0
    EXPRESSION = 1
    BOUNDS = 2
    SOLVE = 3
    INTEGER_POINTS = 4
    ASSUMED = 5  # a concave denominator's domain
    EACH_SIDE = 6


@dataclass(frozen=True, eq=False)
class Signs:
    """One entry for each denominator."""

    sign: Array  # 0 where there is no proof
    floor: Array  # under the denominator's magnitude
    proof: Array

    def take(self, which: Array) -> "Signs":
        return Signs(self.sign[which], self.floor[which], self.proof[which])


def prove_signs(region: Region, den: Matrix, ratios: Ratios, push: Array, pool: Pool) -> Signs:
    """`den` holds the ratios' denominators, scaled, over the region's columns."""

    def fitting() -> Array:
        """On an empty region either sign is true, so take one that fits."""
        return np.where(ratios.den_sign, ratios.den_sign, np.where(fits(ratios, push, 1), 1, -1))

    if (region.lower > region.upper)[den.indices].any():
        return Signs(fitting(), np.zeros(len(ratios)), np.full(len(ratios), Proof.BOUNDS))
    low, high = ranges(den, (region.lower, region.upper))
    sign = np.where(low >= 0, 1, np.where(high <= 0, -1, 0))
    if ((low >= 0) & (high <= 0)).any():
        raise RatioFault(Flaw.ALWAYS_ZERO, ratios.index[np.argmax((low >= 0) & (high <= 0))])
    proof = np.where(ratios.den_sign != 0, Proof.EXPRESSION, np.where(sign != 0, Proof.BOUNDS, Proof.NONE))
    sign = np.where(ratios.den_sign != 0, ratios.den_sign, sign)
    floor = np.maximum(np.where(sign > 0, low, -high), 0.0) * (sign != 0)
    if np.count_nonzero(sign == 0) > _FEW_SOLVES:
        low, high = ranges(den, proved_box(region.relaxed()))
        clear = (sign == 0) & (ratios.den_curvature == AFFINE) & ((low > 0) != (high < 0))
        sign[clear], floor[clear], proof[clear] = np.sign(low[clear]), np.maximum(low, -high)[clear], Proof.BOUNDS
    unknown = np.flatnonzero(sign == 0)
    for i, if_empty in zip(unknown, fitting()[unknown] if len(unknown) else (), strict=True):
        form, curvature = arrays.to_vector(den, i), ratios.den_curvature[i]
        sign[i], floor[i], proof[i] = _by_solving(region, form, curvature, if_empty, pool)
    return Signs(sign, floor, proof)


def _by_solving(region: Region, form: Array, curvature: int, if_empty: int, pool: Pool) -> tuple[int, float, Proof]:
    stages = [(region.relaxed(), Proof.SOLVE)] + [(region, Proof.INTEGER_POINTS)] * region.has_integers
    if curvature == AFFINE and not region.is_linear:  # the linear rows alone are cheaper, and usually enough
        stages.insert(0, (region.relaxed().without_cones(), Proof.SOLVE))
    for where, proof in stages:
        for sign in (1, -1):
            if sign * curvature != CONCAVE and (floor := _floor(where, sign * form, pool)) is not None:
                return (sign, floor, proof) if floor < np.inf else (if_empty, 0.0, proof)
    return (1, 0.0, Proof.ASSUMED) if curvature == CONCAVE else (0, 0.0, Proof.NONE)


def _floor(region: Region, form: Array, pool: Pool) -> float | None:
    """A proved floor under a form, if that is at least 0. It is infinite if the region is empty."""
    try:
        found = _lowest(region, form, pool, capped=not region.is_linear)
    except SolverError:
        return None
    if found.end is not Termination.UNBOUNDED and found.bound <= found.noise:
        return -found.bound if found.bound < -found.noise else 0.0
    if not found.solved or found.value > INTERIOR_POINT_NOISE or region.has_integers:
        return None
    # At a zero where all of the form's terms are zero too, noise has nothing to be small beside. But a form is never
    # negative exactly if no multiple of a point makes it -1.
    with suppress(SolverError):
        if pool.solve(region.normalised(form, -1.0), np.zeros(region.width + 1)).end is Termination.INFEASIBLE:
            return 0.0
    return None


def _lowest(region: Region, form: Array, pool: Pool, capped: bool) -> Solution:
    """With `capped`, the larger of the form and -1 is minimised, so that there is a lowest point to find."""
    width, cost = region.width, -form
    if capped:
        cost = -np.eye(1, width + 1, width)[0]
        region = region.add_columns(np.array([-1.0]), np.array([np.inf]))
        region = region.add_rows(arrays.from_vector(-cost - np.append(form, 0.0)))
    if not region.has_integers:
        found = pool.solve(region, cost, "main")
        return replace(found, point=found.point[:width])
    found = maximise(region, cost, pool)
    if not len(found.point):
        return found
    terms = float(np.abs(form) @ np.abs(found.point[:width]))
    noise = DIRECT_SOLVE_TOL * terms if region.is_linear else CERTIFICATE_TOL * max(terms, 1.0)
    return replace(found, point=found.point[:width], noise=noise)


def sign_fault(region: Region, form: Array, curvature: int, index: int, pool: Pool) -> Exception:
    """The fault of a denominator with no sign, with feasible points that show it."""
    points = []
    for sign in (1, -1) if curvature == AFFINE else (1,):
        found = _lowest(region, sign * form, pool, capped=True)
        if not (found.solved and found.accurate and -sign * form @ found.point > max(found.noise, 0.0)):
            return SolverError("The solver could neither prove a denominator's sign nor find a point against it.")
        points.append(found.point)
    return RatioFault(Flaw.BOTH_SIGNS if curvature == AFFINE else Flaw.UNPROVED_SIGN, index, 1, tuple(points))


def confine(region: Region, den: Matrix, ratios: Ratios, signs: Signs) -> tuple[Region, Denominators]:
    """The denominators made positive, and the region with whatever rows keep them so."""
    forms, curvature = arrays.scale_rows(den, signs.sign), ratios.den_curvature * signs.sign
    floor = np.where(curvature == CONCAVE, 0.0, signs.floor)
    needed = (curvature == CONCAVE) | (signs.proof >= Proof.INTEGER_POINTS)
    if region.has_integers:
        for i in np.flatnonzero((floor == 0) & (curvature == AFFINE)):
            floor[i] = _least_step(region, arrays.to_vector(forms, i))
            needed[i] |= floor[i] > 0
    if needed.any():
        region = region.add_rows(arrays.take(forms - arrays.constants(floor, region.width), needed))
    witness = arrays.without_zeros(arrays.scale_rows(forms, curvature != CONVEX)) if curvature.any() else forms
    return region, Denominators(forms, curvature, floor, ratios.index, witness)


def _least_step(region: Region, form: Array) -> float:
    """A floor under the positive values of a form over integer columns, or 0 if none is found."""
    used = 1 + np.flatnonzero(form[1:])
    if not len(used) or not region.integer[used].all():
        return 0.0
    smallest = float(np.abs(form[used]).min())
    if ranges(arrays.from_vector(form), (region.lower, region.upper))[0][0] == 0:
        return smallest * (1 - SOLVER_NOISE)

    def whole(x: Array) -> Array:
        return np.abs(x - np.round(x)) <= ROUNDING * np.abs(x)

    for count in 1 + np.flatnonzero(whole(np.outer(np.arange(1, 1001), form[used[:2000]] / smallest)).all(axis=1))[:1]:
        step = smallest / count
        if whole(form[used] / step).all():
            return float(step * (1.0 if whole(form[0] / step) else form[0] / step % 1.0) * (1 - SOLVER_NOISE))
    return 0.0


def fits(ratios: Ratios, push: Array, sign: Array | int, limit: Array | None = None) -> Array:
    """Whether each ratio follows the rules, pushed up (+1), down (-1) or both ways (0), given its sign.

    The rules also read through a minus sign: -a / b pushed up is a / b pushed down. A ratio held at a `limit`
    fits whenever clearing its denominator gives a convex constraint.
    """
    bend = sign * ratios.den_curvature
    usual = push * bend >= 0
    negative = np.where(ratios.num_sign != 0, sign * ratios.num_sign < 0, ratios.negated != (sign < 0))
    mirrored = negative if limit is None else push * limit * bend >= 0
    one_way = (push * sign * ratios.num_curvature != CONVEX) & (usual | mirrored)
    return np.where(push == 0, (ratios.num_curvature == AFFINE) & (bend == AFFINE), one_way)


def require_fit(ratios: Ratios, push: Array, sign: Array, limit: Array | None = None) -> None:
    """Raise for the first misfit. Where the sign is 0, either will do."""
    if not (ratios.num_curvature.any() or ratios.den_curvature.any()):
        return
    good = ((sign >= 0) & fits(ratios, push, 1, limit)) | ((sign <= 0) & fits(ratios, push, -1, limit))
    if not good.all():
        i = np.argmin(good)
        raise RatioFault(Flaw.CURVATURE, ratios.index[i], sign[i] or 1)
