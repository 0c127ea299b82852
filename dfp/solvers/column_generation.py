"""A conic problem whose columns mostly end at zero, as a portfolio's do, solved on those that matter.

Begin with the last answer's columns, or the most promising. Solve with the rest at zero, price those with the
multipliers, and add the best. A quadratic form shrinks with the columns, and with it the cube of the solver's work.
"""

import time

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.cones import Cones
from dfp.program.region import Duals, Region
from dfp.program.tolerances import GUIDE_ACCURACY, TINY
from dfp.solvers.recovery import Backend
from dfp.verify.solution import Proposal, Termination

_FIRST = 30  # columns to begin with


def optional_columns(region: Region) -> Array:
    """Those that rest on a bound of zero, and stand in no cone but under a norm."""
    return (region.lower == 0) & ~arrays.used_columns(
        region.width, arrays.take(region.conic, region.cone_rows.outside_norms)
    )


def has_many_columns(region: Region) -> bool:
    """Whether there are many such columns, under few cones."""
    if region.is_linear or region.width < 2 * _FIRST or 10 * len(region.cones) > region.width:
        return False
    return bool(2 * optional_columns(region).sum() > region.width)


class ColumnGeneration:
    """A `Backend` around another."""

    efforts = ((0, False),)

    def __init__(self, inner: Backend) -> None:
        self._inner, self.name, self.exact = inner, inner.name, False
        self._support = np.zeros(0, bool)

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal:
        optional, possible = optional_columns(region), region.upper > 0
        warm = len(self._support) == region.width
        active = ~optional | (self._support & possible if warm else _most_promising(region, cost, optional & possible))
        while True:
            part = _Restriction(region, active)
            found = self._inner.propose(part.region, cost[active], deadline, effort)
            absent = ~active & possible
            if found.point is None or found.duals is None or found.end is not Termination.SOLVED:
                if found.end is not Termination.INFEASIBLE or time.perf_counter() >= deadline:
                    return Proposal(None, found.status)
                if not absent.any():
                    return found._replace(point=None, duals=found.duals and part.duals(found.duals))
                active |= _most_promising(region, cost, absent, max(_FIRST, int(active.sum())))
                continue
            duals = part.duals(found.duals)
            gains = region.reduced_costs(cost, duals.rows, duals.cones) * absent
            entering = np.flatnonzero(gains > 0)
            if not len(entering):
                point = np.zeros(region.width)
                point[active] = found.point
                used = np.abs(point) > GUIDE_ACCURACY * np.abs(point[optional]).max(initial=0.0)
                # A few spare columns cost less than a second solve.
                self._support = used | self._support if warm and (used | self._support).sum() <= 2 * _FIRST else used
                return found._replace(point=point, duals=duals)
            # Where nearly all of the columns are in use, the answer is dense, and small steps would only add solves.
            in_use = int((np.abs(found.point) > GUIDE_ACCURACY * np.abs(found.point).max()).sum())
            count = max(_FIRST // 2, int(active.sum()) * (3 if 10 * in_use > 9 * active.sum() and not warm else 1) // 2)
            active[entering[np.argsort(-gains[entering])[:count]]] = True
            # Sparse cones cost little with every column, and dense ones little more once half are in.
            if active.sum() > (possible.sum() // 2 if region.cone_rows.with_forms else 6 * _FIRST):
                active |= possible


def _most_promising(region: Region, cost: Array, among: Array, count: int = _FIRST) -> Array:
    """By what a column earns over its size under the norms; and the columns that loosen many rows, as a scale does."""
    rows, conic = region.rows, region.measured_conic
    needs = arrays.constant_terms(rows)
    earns = cost + arrays.combine(np.where(region.equal, -np.sign(needs), needs < 0), rows)
    sizes = np.sqrt(np.bincount(conic.indices, conic.data**2, region.width))
    scores = np.where(
        among, earns / (sizes + np.median(sizes[among]) * GUIDE_ACCURACY + TINY**0.5) if among.any() else 0.0, -np.inf
    )
    chosen = among & (np.bincount(rows.indices, minlength=region.width) > _FIRST) & (sizes == 0)
    chosen[np.argsort(-scores)[:count]] = True
    return among & (chosen | ((sizes == 0) & (among.sum() > 10 * (among & (sizes == 0)).sum())))


class _Restriction:
    """The region on some columns, without the rows that then say nothing."""

    def __init__(self, region: Region, active: Array) -> None:
        self._first, index, width = region, region.cone_rows, int(active.sum())
        lower, upper = region.lower[active], region.upper[active]
        rows, conic = arrays.on_columns(region.rows, active), arrays.on_columns(region.conic, active)
        can_fall = np.where(rows.data > 0, lower[rows.indices] < 0, upper[rows.indices] > 0)
        self._rows = (arrays.row_sum(rows, can_fall) > 0) | (region.equal & (arrays.lengths(rows) > 0))
        self._conic = np.ones(conic.shape[0], bool)
        self._conic[index.tails] = (arrays.lengths(conic) > 0)[index.tails]
        self._conic[index.starts + index.sizes - 1] = True  # no cone goes without a w
        sizes = np.bincount(index.owner, self._conic, len(region.cones)).astype(int).tolist()
        cones = [cone._replace(size=size) for cone, size in zip(region.cones, sizes, strict=True)]
        for i, tail, form in index.with_forms:
            cones[i] = cones[i]._replace(form=form.part(self._conic[tail]))
        self.region = Region(
            arrays.take(rows, self._rows),
            region.equal[self._rows],
            arrays.take(conic, self._conic),
            Cones(cones),
            lower,
            upper,
            np.zeros(width, bool),
        )

    def duals(self, found: Duals) -> Duals:
        rows, cones = np.zeros(len(self._rows)), np.zeros(len(self._conic))
        rows[self._rows], cones[self._conic] = found.rows, found.cones
        for i, tail, form in self._first.cone_rows.with_forms:
            # The multiplier is S u, and u is zero where the columns are.
            part, kept = self.region.cones[i].form, self._conic[tail]
            assert part is not None
            cones[tail] = part.solve(cones[tail][kept]) @ form.matrix[kept]
        return found._replace(rows=rows, cones=cones)
