"""The sign of each denominator, by the cheapest proof that works, and whether the curvatures then fit."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from dfp.algorithms.choice import CONVEX as CONVEX_SOLVE
from dfp.algorithms.choice import execute
from dfp.backends.solution import Termination
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import AFFINE, CONCAVE, CONVEX, Flaw, RatioFault, Ratios
from dfp.program.region import Region
from dfp.program.standard import Denominators, Standard
from dfp.search.run import Outcome, Run


class Proof(IntEnum):
    NONE = 0
    EXPRESSION = 1
    BOUNDS = 2
    SOLVE = 3
    INTEGER_POINTS = 4
    ASSUMED = 5  # a concave denominator's domain
    EACH_SIDE = 6


@dataclass(frozen=True, eq=False)
class Signs:
    sign: Array  # 0 where there is no proof
    floor: Array  # under the denominator's magnitude
    proof: Array

    def take(self, which: Array) -> "Signs":
        return Signs(self.sign[which], self.floor[which], self.proof[which])


def prove_signs(region: Region, den: Matrix, ratios: Ratios, push: Array, run: Run) -> Signs:
    """`den` holds the ratios' denominators, scaled, over the region's columns."""

    def fitting() -> Array:
        """On an empty region either sign is true, so take one that fits."""
        return np.where(ratios.den_sign, ratios.den_sign, np.where(fits(ratios, push, 1), 1, -1))

    if (region.lower > region.upper)[den.indices].any():
        return Signs(fitting(), np.zeros(len(ratios)), np.full(len(ratios), Proof.BOUNDS))
    low, high = region.interval(den)
    sign = np.where(low >= 0, 1, np.where(high <= 0, -1, 0))
    if ((low >= 0) & (high <= 0)).any():
        raise RatioFault(Flaw.ALWAYS_ZERO, ratios.index[np.argmax((low >= 0) & (high <= 0))])
    proof = np.where(ratios.den_sign != 0, Proof.EXPRESSION, np.where(sign != 0, Proof.BOUNDS, Proof.NONE))
    sign = np.where(ratios.den_sign != 0, ratios.den_sign, sign)
    floor = np.maximum(np.where(sign > 0, low, -high), 0.0) * (sign != 0)
    unknown = np.flatnonzero(sign == 0)
    for i, if_empty in zip(unknown, fitting()[unknown] if len(unknown) else (), strict=True):
        form, curvature = arrays.to_vector(den, i), ratios.den_curvature[i]
        sign[i], floor[i], proof[i] = _by_solving(region, form, curvature, if_empty, run)
    return Signs(sign, np.where(floor > 1e-9, floor, 0.0), proof)


def _by_solving(region: Region, form: Array, curvature: int, if_empty: int, run: Run) -> tuple[int, float, Proof]:
    stages = [(region.relaxed(), Proof.SOLVE)] + [(region, Proof.INTEGER_POINTS)] * region.has_integers
    if curvature == AFFINE and not region.is_linear:  # the linear rows alone are cheaper, and usually enough
        rows_only = region.relaxed().keep(np.ones(len(region.equal), bool), np.zeros(len(region.cones), bool))
        stages.insert(0, (rows_only, Proof.SOLVE))
    for where, proof in stages:
        for sign in (1, -1):
            if sign * curvature == CONCAVE:
                continue
            found = _lowest(where, sign * form, run)
            if found.end is Termination.INFEASIBLE:
                return if_empty, 0.0, proof
            if found.end is Termination.SOLVED and found.point is not None:
                size = float(np.abs(form) @ np.abs(found.point))
                noise = 1e-10 * size if where.is_linear else 1e-7 * max(size, 1.0)
                if -found.value >= -noise:
                    return sign, -found.bound if -found.bound > noise and found.accurate else 0.0, proof
    return (1, 0.0, Proof.ASSUMED) if curvature == CONCAVE else (0, 0.0, Proof.NONE)


def _lowest(region: Region, form: Array, run: Run, capped: bool = False) -> Outcome:
    """With `capped`, the larger of the form and -1 is minimised, so that there is a lowest point to find."""
    if not capped and region.is_linear:
        return execute(Standard.convex(region, -form), CONVEX_SOLVE, run.aside())
    level = np.eye(1, region.width + 1, region.width)[0]
    above = region.add_columns(np.array([-1.0]), np.array([np.inf]))
    above = above.add_rows(arrays.from_vector(level - np.append(form, 0.0)))
    found = execute(Standard.convex(above, -level), CONVEX_SOLVE, run.aside())
    return found if found.point is None else replace(found, point=found.point[:-1])


def sign_fault(region: Region, form: Array, curvature: int, index: int, run: Run) -> RatioFault:
    """The fault of a denominator with no sign, with feasible points that show it."""
    ends = (_lowest(region, sign * form, run, capped=True) for sign in ((1, -1) if curvature == AFFINE else (1,)))
    points = tuple(end.point for end in ends if end.point is not None)
    return RatioFault(Flaw.BOTH_SIGNS if curvature == AFFINE else Flaw.UNPROVED_SIGN, index, 1, points)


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
    return region, Denominators(forms, curvature, floor, ratios.index)


def _least_step(region: Region, form: Array) -> float:
    """A floor under the positive values of a form over integer columns, or 0 if none is found."""
    used = 1 + np.flatnonzero(form[1:])
    if not len(used) or not region.integer[used].all():
        return 0.0
    smallest = float(np.abs(form[used]).min())
    if abs(region.interval(arrays.from_vector(form))[0][0]) <= 1e-12:
        return smallest * (1 - 1e-9)
    multiples = np.outer(np.arange(1, 1001), form[used[:2000]] / smallest)
    for count in 1 + np.flatnonzero(np.abs(multiples - np.round(multiples)).max(axis=1) <= 1e-9)[:1]:
        step = smallest / count
        if np.allclose(form[used] / step, np.round(form[used] / step), rtol=0, atol=1e-9) and step > 1e-7:
            rest = form[0] / step % 1.0
            return float(step * (rest if 1e-9 < rest < 1 - 1e-9 else 1.0) * (1 - 1e-9))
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
