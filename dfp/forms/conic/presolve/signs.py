"""The sign of each denominator, by the cheapest proof that works, and whether the curvatures then fit."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from cvxpy.error import SolverError

from dfp.forms.conic.presolve.floors import least_positive_value, minimise, proved_floor
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, CONCAVE, CONVEX, Flaw, RatioFault, Ratios
from dfp.program.region import Region
from dfp.program.standard import Denominators
from dfp.solvers.pool import Pool
from dfp.verify.box import proved_box, ranges
from dfp.verify.semidefinite import semidefinite_floor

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
        """Those picked by a mask or by indices."""
        return Signs(self.sign[which], self.floor[which], self.proof[which])

    def join(self, other: "Signs") -> "Signs":
        """These, then the others."""
        return Signs(
            sign=np.concatenate([self.sign, other.sign]),
            floor=np.concatenate([self.floor, other.floor]),
            proof=np.concatenate([self.proof, other.proof]),
        )


class _Sign(NamedTuple):
    """One entry of `Signs`."""

    sign: int
    floor: float
    proof: Proof


def prove_signs(region: Region, ratios: Ratios, push: Array, pool: Pool) -> Signs:
    """The signs of the denominators, which are scaled and over the region's columns."""
    if (region.lower > region.upper)[ratios.den.indices].any():
        return Signs(_fitting_signs(ratios, push), np.zeros(len(ratios)), np.full(len(ratios), Proof.BOUNDS))
    signs = _by_bounds(region, ratios)
    if len(region.cone_rows.psd):
        _fill_in_by_semidefinite_cones(signs, region, ratios)
    if np.count_nonzero(signs.sign == 0) > _FEW_SOLVES:
        _fill_in_by_propagation(signs, region, ratios)
    unknown = np.flatnonzero(signs.sign == 0)
    if not len(unknown):
        return signs
    if_empty = _fitting_signs(ratios, push)
    for i in unknown:
        form = arrays.to_vector(ratios.den, i)
        proved = _by_solving(region, form, ratios.den_curvature[i], if_empty[i], pool)
        signs.sign[i], signs.floor[i], signs.proof[i] = proved
    return signs


def _fitting_signs(ratios: Ratios, push: Array) -> Array:
    """On an empty region either sign is true, so take one that fits."""
    return np.where(ratios.den_sign, ratios.den_sign, np.where(fits(ratios, push, 1), 1, -1))


def _by_bounds(region: Region, ratios: Ratios) -> Signs:
    """What the expressions and the columns' bounds show."""
    low, high = ranges(ratios.den, (region.lower, region.upper))
    always_zero = (low >= 0) & (high <= 0)
    if always_zero.any():
        raise RatioFault(Flaw.ALWAYS_ZERO, ratios.index[np.argmax(always_zero)])
    by_expression = ratios.den_sign != 0
    sign = np.where(low >= 0, 1, np.where(high <= 0, -1, 0))
    proof = np.where(by_expression, Proof.EXPRESSION, np.where(sign != 0, Proof.BOUNDS, Proof.NONE))
    sign = np.where(by_expression, ratios.den_sign, sign)
    floor = np.maximum(np.where(sign > 0, low, -high), 0.0) * (sign != 0)
    return Signs(sign, floor, proof)


def _fill_in_by_semidefinite_cones(signs: Signs, region: Region, ratios: Ratios) -> None:
    """Add the signs of the affine denominators that keep clear of zero because their matrices are semidefinite."""
    for i in np.flatnonzero((signs.sign == 0) & (ratios.den_curvature == AFFINE)):
        form = arrays.to_vector(ratios.den, i)
        for sign in (1, -1):
            floor = semidefinite_floor(region, sign * form)
            if floor > 0:
                signs.sign[i] = sign
                signs.floor[i] = floor
                signs.proof[i] = Proof.BOUNDS
                break


def _fill_in_by_propagation(signs: Signs, region: Region, ratios: Ratios) -> None:
    """Add the signs of the affine denominators that keep clear of zero over the propagated box."""
    low, high = ranges(ratios.den, proved_box(region.relaxed()))
    clear = (signs.sign == 0) & (ratios.den_curvature == AFFINE) & ((low > 0) != (high < 0))
    signs.sign[clear] = np.sign(low[clear])
    signs.floor[clear] = np.maximum(low, -high)[clear]
    signs.proof[clear] = Proof.BOUNDS


def _by_solving(region: Region, form: Array, curvature: int, if_empty: int, pool: Pool) -> _Sign:
    """Look for a floor on either side, over ever tighter relaxations of the region."""
    signs = [sign for sign in (1, -1) if sign * curvature != CONCAVE]
    for relaxation in _relaxations(region, curvature):
        proof = Proof.INTEGER_POINTS if relaxation.has_integers else Proof.SOLVE
        for sign in signs:
            floor = proved_floor(relaxation, sign * form, pool)
            if floor == np.inf:
                return _Sign(if_empty, 0.0, proof)
            if floor >= 0:
                return _Sign(sign, floor, proof)
    if curvature == CONCAVE:
        return _Sign(1, 0.0, Proof.ASSUMED)
    return _Sign(0, 0.0, Proof.NONE)


def _relaxations(region: Region, curvature: int) -> list[Region]:
    """The regions over which to try for a floor, the cheapest first."""
    relaxations = []
    if curvature == AFFINE and not region.is_linear:  # the linear rows alone are usually enough
        relaxations.append(region.relaxed().without_cones())
    relaxations.append(region.relaxed())
    if region.has_integers:
        relaxations.append(region)
    return relaxations


def sign_fault(region: Region, ratios: Ratios, which: int, pool: Pool) -> Exception:
    """The fault of a denominator with no sign, with feasible points that show it."""
    form = arrays.to_vector(ratios.den, which)
    if ratios.den_curvature[which] == AFFINE:
        flaw = Flaw.BOTH_SIGNS
        refuted = [form, -form]
    else:
        flaw = Flaw.UNPROVED_SIGN
        refuted = [form]
    points = []
    for signed_form in refuted:
        lowest = minimise(region, signed_form, pool, capped=True)
        if not (lowest.solved and lowest.accurate and -signed_form @ lowest.point > max(lowest.noise, 0.0)):
            return SolverError("The solver could neither prove a denominator's sign nor find a point against it.")
        points.append(lowest.point)
    return RatioFault(flaw, ratios.index[which], points=tuple(points))


def confine(region: Region, ratios: Ratios, signs: Signs) -> tuple[Region, Denominators]:
    """The region with whatever rows keep the denominators on their sides, and the denominators made positive."""
    forms = arrays.scale_rows(ratios.den, signs.sign)
    curvature = ratios.den_curvature * signs.sign
    floor = np.where(curvature == CONCAVE, 0.0, signs.floor)
    needs_row = (curvature == CONCAVE) | (signs.proof >= Proof.INTEGER_POINTS)
    if region.has_integers:
        for i in np.flatnonzero((floor == 0) & (curvature == AFFINE)):
            floor[i] = least_positive_value(region, arrays.to_vector(forms, i))
            needs_row[i] |= floor[i] > 0
    if needs_row.any():
        region = region.add_rows(arrays.take(forms - arrays.constants(floor, region.width), needs_row))
    witness = forms
    if curvature.any():
        witness = arrays.without_zeros(arrays.scale_rows(forms, curvature != CONVEX))
    return region, Denominators(forms=forms, curvature=curvature, floor=floor, index=ratios.index, witness=witness)


def fits(ratios: Ratios, push: Array, sign: Array | int, level: Array | None = None) -> Array:
    """Whether each ratio follows the rules, pushed up (+1), down (-1) or both ways (0), given its sign.

    The rules also read through a minus sign: -a / b pushed up is a / b pushed down. A ratio constraint at a `level`
    fits whenever clearing its denominator gives a convex constraint.
    """
    den_curvature = sign * ratios.den_curvature
    usual = push * den_curvature >= 0
    if level is None:
        mirrored = np.where(ratios.num_sign != 0, sign * ratios.num_sign < 0, ratios.negated != (sign < 0))
    else:
        mirrored = push * level * den_curvature >= 0
    one_way = (push * sign * ratios.num_curvature != CONVEX) & (usual | mirrored)
    both_ways = (ratios.num_curvature == AFFINE) & (den_curvature == AFFINE)
    return np.where(push == 0, both_ways, one_way)


def require_fit(ratios: Ratios, push: Array, sign: Array, level: Array | None = None) -> None:
    """Raise for the first misfit. Where the sign is 0, either will do."""
    if not (ratios.num_curvature.any() or ratios.den_curvature.any()):
        return
    good = ((sign >= 0) & fits(ratios, push, 1, level)) | ((sign <= 0) & fits(ratios, push, -1, level))
    if not good.all():
        i = np.argmin(good)
        raise RatioFault(Flaw.CURVATURE, ratios.index[i], sign[i] or 1)
