"""Ratios that are only compared with constants become rows: n / d >= c is n - c d >= 0, once d > 0."""

from dataclasses import dataclass, replace

import numpy as np

from dfp.forms.conic.presolve.signs import Proof, Signs, confine, fits, prove_signs, require_fit, sign_fault
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import AFFINE, CONCAVE, CONVEX, Flaw, RatioFault, Ratios
from dfp.program.region import Region
from dfp.program.scaling import normalise
from dfp.program.standard import Denominators
from dfp.solvers.pool import Pool


@dataclass(frozen=True, eq=False)
class Cleared:
    """A region with ratio constraints written in, and what turns their rows' multipliers into the ratios' own."""

    region: Region
    constraint_den: Denominators  # of the ratios that were cleared
    signs: Signs  # of those denominators
    rows: Array  # where the constraints now stand in the region
    columns: Array  # each one's ratio column in the program
    slopes: Matrix  # at a point, each row's derivative by its ratio
    pushes: Array  # the sign of that

    @staticmethod
    def nothing(region: Region) -> "Cleared":
        """The region with no ratio constraint written in."""
        none = np.zeros(0, int)
        return Cleared(
            region=region,
            constraint_den=Denominators.none(region.width),
            signs=Signs(sign=none, floor=none, proof=none),
            rows=none,
            columns=none,
            slopes=arrays.empty(region.width),
            pushes=none,
        )

    def ratio_duals(self, row_duals: Array, point: Array | None, width: int) -> Array:
        """Multipliers of the bounds on the ratio columns: at a point, or else at a typical denominator."""
        slopes = self.pushes * arrays.row_max(self.slopes) if point is None else self.slopes @ point
        return -np.bincount(self.columns, row_duals[self.rows] * slopes, width).astype(float)


def clear_denominators(
    region: Region, ratios: Ratios, lower: Array, upper: Array, pool: Pool, *, alone: bool
) -> list[Cleared]:
    """The region with lower <= ratios <= upper written in, for ratios over its columns.

    If the objective has no ratio (`alone`), and the last denominator takes both signs, there is a region for each side.
    """
    cleared = Cleared.nothing(region)
    if not len(ratios):
        return [cleared]
    den, sizes = normalise(ratios.den)
    ratios = replace(ratios, num=arrays.scale_rows(ratios.num, 1 / sizes), den=den)
    lower = np.where(ratios.up, lower, -np.inf)
    upper = np.where(ratios.down, upper, np.inf)
    _require_convex(ratios, 1, lower, ratios.den_sign)
    _require_convex(ratios, -1, upper, ratios.den_sign)
    # One constraint may be what proves the sign of another's denominator.
    while True:
        signs = prove_signs(cleared.region, ratios, ratios.push, pool)
        known = signs.sign != 0
        if known.all():
            return [_write(cleared, ratios, lower, upper, signs)]
        if not known.any():
            break
        cleared = _write(cleared, ratios.take(known), lower[known], upper[known], signs.take(known))
        ratios = ratios.take(~known)
        lower = lower[~known]
        upper = upper[~known]
    if alone and len(ratios) == 1 and ratios.den_curvature[0] == ratios.num_curvature[0] == AFFINE:
        sides = [Signs(np.array([sign]), np.zeros(1), np.array([Proof.EACH_SIDE])) for sign in (1, -1)]
        return [_write(cleared, ratios, lower, upper, side) for side in sides]
    raise sign_fault(cleared.region, ratios, 0, pool)


def _require_convex(ratios: Ratios, push: int, level: Array, sign: Array) -> None:
    """Raise unless the floors (push +1) or the ceilings (-1) are convex constraints once they are cleared."""
    curved = np.isfinite(level) & ((ratios.num_curvature != AFFINE) | (ratios.den_curvature != AFFINE))
    if curved.any():
        require_fit(ratios.take(curved), np.full(curved.sum(), push), sign[curved], np.sign(level[curved]))


def _write(cleared: Cleared, ratios: Ratios, lower: Array, upper: Array, signs: Signs) -> Cleared:
    """Add the constraints on ratios whose denominators have these signs."""
    region, den = confine(cleared.region, ratios, signs)
    num = arrays.scale_rows(ratios.num, signs.sign)
    # Under a positive floor, a numerator that is positive vouches for a convex denominator: 0 / 0 meets no floor.
    vouches = (den.curvature == CONVEX) & (lower > 0)
    if vouches.any():
        witness, _ = normalise(arrays.scale_rows(num, vouches))
        den = replace(den, witness=arrays.without_zeros(den.witness + witness))
    cleared = replace(
        cleared, region=region, constraint_den=cleared.constraint_den.join(den), signs=cleared.signs.join(signs)
    )
    equal = lower == upper
    for push, level in ((1, lower), (-1, upper)):
        _require_convex(ratios, push, level, signs.sign)
        needed = _needs_row(ratios, push, level, signs.sign)
        if push < 0:
            needed &= ~equal  # an equality is written once, as a floor
        if not needed.any():
            continue
        forms = arrays.take(den.forms, needed)
        rows, sizes = normalise(push * (arrays.take(num, needed) - arrays.scale_rows(forms, level[needed])))
        cleared = replace(
            cleared,
            region=cleared.region.add_rows(rows, equal[needed]),
            rows=np.concatenate([cleared.rows, len(cleared.region.equal) + np.arange(len(sizes))]),
            columns=np.concatenate([cleared.columns, ratios.column[needed]]),
            slopes=arrays.stack([cleared.slopes, arrays.scale_rows(forms, push / sizes)], region.width),
            pushes=np.concatenate([cleared.pushes, np.full(len(sizes), push)]),
        )
    return cleared


def _needs_row(ratios: Ratios, push: int, level: Array, sign: Array) -> Array:
    """Which floors, or ceilings, become rows. Raises for one on the wrong side of zero over a concave denominator."""
    finite = np.isfinite(level)
    curvature = ratios.den_curvature * sign
    wrong_side = finite & (push * np.where(finite, level, 0.0) * curvature < 0)
    wrong_side &= fits(ratios, np.full(len(ratios), push), sign)
    needs_negative = wrong_side & (curvature == CONCAVE)
    if needs_negative.any():
        raise RatioFault(Flaw.NEGATIVE_NUMERATOR, ratios.index[np.argmax(needs_negative)])
    # A negative floor on a ratio that the rules take to be nonnegative: leaving it out is a relaxation,
    # and the point or the path is checked against it as typed.
    return finite & ~(wrong_side & (curvature == CONVEX))
