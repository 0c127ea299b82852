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
    """A region with some limits written in, and what turns their rows' multipliers into the ratios' own."""

    region: Region
    constraint_den: Denominators  # of the ratios that were cleared
    signs: Signs  # of those denominators
    rows: Array  # where the limits now stand in the region
    columns: Array  # each one's ratio column in the program
    slopes: Matrix  # at a point, each row's derivative by its ratio
    pushes: Array  # the sign of that

    def ratio_duals(self, row_duals: Array, point: Array | None, width: int) -> Array:
        """Multipliers of the bounds on the ratio columns."""
        slopes = self.pushes * arrays.row_max(self.slopes) if point is None else self.slopes @ point
        return -np.bincount(self.columns, row_duals[self.rows] * slopes, width)


def clear_limits(region: Region, limits: Ratios, lower: Array, upper: Array, pool: Pool, alone: bool) -> list[Cleared]:
    """One region; or, if the problem's only ratio has a denominator of both signs, one for each side.

    `limits` is over the region's columns, and `lower` and `upper` are the constants.
    """
    den, sizes = normalise(limits.den)
    limits = replace(limits, num=arrays.scale_rows(limits.num, 1 / sizes), den=den)
    lower, upper = np.where(limits.up, lower, -np.inf), np.where(limits.down, upper, np.inf)
    for push, level in ((1, lower), (-1, upper)):
        _require_side(limits, push, level, limits.den_sign)
    none = np.zeros(0, int)
    done = Cleared(
        region,
        Denominators.none(region.width),
        Signs(none, none, none),
        none,
        none,
        arrays.empty(region.width),
        none,
    )
    waiting = np.ones(len(limits), bool)
    # One limit may be what proves the sign of another's denominator.
    while waiting.any():
        batch, low, high = limits.take(waiting), lower[waiting], upper[waiting]
        signs = prove_signs(done.region, batch.den, batch, batch.push, pool)
        known = signs.sign != 0
        if not known.any():
            if alone and len(batch) == 1 and batch.den_curvature[0] == batch.num_curvature[0] == AFFINE:
                sides = [Signs(np.array([s]), np.zeros(1), np.array([Proof.EACH_SIDE])) for s in (1, -1)]
                return [_write(done, batch, low, high, side) for side in sides]
            raise sign_fault(done.region, arrays.to_vector(batch.den), batch.den_curvature[0], batch.index[0], pool)
        done = _write(done, batch.take(known), low[known], high[known], signs.take(known))
        waiting[waiting] = ~known
    return [done]


def _require_side(limits: Ratios, push: int, level: Array, sign: Array) -> None:
    held = np.isfinite(level) & ((limits.num_curvature != AFFINE) | (limits.den_curvature != AFFINE))
    if held.any():
        require_fit(limits.take(held), np.full(held.sum(), push), sign[held], np.sign(level[held]))


def _write(done: Cleared, limits: Ratios, lower: Array, upper: Array, signs: Signs) -> Cleared:
    region, constraint_den = confine(done.region, limits.den, limits, signs)
    num = arrays.scale_rows(limits.num, signs.sign)
    # Under a positive floor, a numerator that is positive vouches for a convex denominator: 0 / 0 meets no floor.
    if (vouches := (constraint_den.curvature == CONVEX) & (lower > 0)).any():
        witness = constraint_den.witness + normalise(arrays.scale_rows(num, vouches))[0]
        constraint_den = replace(constraint_den, witness=arrays.without_zeros(witness))
    rows, columns, slopes, pushes = [done.rows], [done.columns], [done.slopes], [done.pushes]
    for push, level in ((1, lower), (-1, upper)):
        _require_side(limits, push, level, signs.sign)
        held = np.isfinite(level)
        wrong_side = held & (push * np.where(held, level, 0.0) * constraint_den.curvature < 0)
        wrong_side &= fits(limits, np.full(len(limits), push), signs.sign)
        if (beyond := wrong_side & (constraint_den.curvature == CONCAVE)).any():
            raise RatioFault(Flaw.NEGATIVE_NUMERATOR, limits.index[np.argmax(beyond)])
        # A negative floor on a ratio that the rules take to be nonnegative: leaving it out is a relaxation,
        # and the point or the path is checked against it as typed.
        held &= ~(wrong_side & (constraint_den.curvature == CONVEX))
        held &= (push > 0) | (lower != upper)
        if held.any():
            den = arrays.take(constraint_den.forms, held)
            cleared, sizes = normalise(push * (arrays.take(num, held) - arrays.scale_rows(den, level[held])))
            rows.append(len(region.equal) + np.arange(held.sum()))
            columns.append(limits.column[held])
            slopes.append(arrays.scale_rows(den, push / sizes))
            pushes.append(np.full(held.sum(), push))
            region = region.add_rows(cleared, (lower == upper)[held])
    pairs = zip(vars(done.signs).values(), vars(signs).values(), strict=True)
    return Cleared(
        region,
        done.constraint_den.join(constraint_den),
        Signs(*(np.concatenate(pair) for pair in pairs)),
        np.concatenate(rows),
        np.concatenate(columns),
        arrays.stack(slopes, region.width),
        np.concatenate(pushes),
    )
