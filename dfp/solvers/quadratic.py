"""Cones that only hold up a cost, given to a solver as a quadratic objective.

A column t that has a cost -c t, and appears only in a cone t b >= |w|^2 with b constant, is worth -(c / b) |w|^2. As a
quadratic objective that is solved faster than as a cone, and the minimiser has twice the digits. So is a norm,
t >= |w|, if it is the whole cost: its square has the same minimiser. The cone's multipliers follow from w.
"""

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region
from dfp.program.tolerances import TINY
from dfp.verify.solution import Proposal, Termination


def quadratic_cones(region: Region, cost: Array) -> tuple[Array, Array]:
    """The cones that can move into the objective, and the row of each that holds its t."""
    index, conic = region.cone_rows, region.conic
    if not (len(index.rotated) or (len(index.soc) and np.count_nonzero(cost[1:]) == 1)):
        return np.zeros(0, int), np.zeros(0, int)
    alone = (np.bincount(conic.indices, minlength=region.width) == 1) & (cost < 0) & ~region.integer
    alone &= (region.upper == np.inf) & (region.lower <= 0) & ~arrays.used_columns(region.width, region.rows)
    single = arrays.lengths(conic) == 1
    entry = np.minimum(conic.indptr[:-1], len(conic.data) - 1)
    positive = single & (conic.data[entry] > 0)
    is_t, is_constant = positive & alone[conic.indices[entry]], positive & (conic.indices[entry] == 0)
    a, b = index.rotated, index.rotated + 1
    rows = np.concatenate([a[is_t[a] & is_constant[b]], b[is_t[b] & is_constant[a]]])
    if np.count_nonzero(cost[1:]) == 1:
        rows = np.concatenate([rows, index.soc[is_t[index.soc]]])
    return index.owner[rows], rows


class QuadraticObjective:
    """Maximise cost @ z - z' hessian z / 2 over `region`, which has more columns than the first and fewer cones."""

    def __init__(self, region: Region, cost: Array, cones: Array, rows: Array) -> None:
        self._first, self._cones, self._rows = region, cones, rows
        index, conic = region.cone_rows, region.conic
        self._t, self._slopes = conic.indices[conic.indptr[rows]], conic.data[conic.indptr[rows]]
        self._prices, self._is_norm = -cost[self._t] / self._slopes, bool(index.kinds[cones[0]] == "soc")
        self._others = 2 * index.starts[cones] + 1 - rows
        self._b = np.ones(1) if self._is_norm else conic.data[conic.indptr[self._others]]
        self._weights = np.zeros(len(region.cones))
        self._weights[cones] = self._prices / self._b
        self._moved = self._weights[index.owner] > 0
        self._tails = index.tails[self._moved[index.tails]]
        w = arrays.take(conic, self._tails)
        # A row with several columns gets one of its own, or the Hessian would be dense.
        self._long = arrays.row_sum(w, w.indices > 0) > 1
        free = np.full(int(self._long.sum()), np.inf)
        wide = region.keep(np.ones(len(region.equal), bool), self._weights == 0).add_columns(-free, free)
        own = arrays.select(region.width + np.arange(len(free)), wide.width)
        w = arrays.widen(w, wide.width)
        self.region = wide.add_rows(arrays.take(w, self._long) - own, equal=True).bounded(self._t, 0.0, 0.0)
        order = np.argsort(np.argsort(self._long, kind="stable"))
        self._w = arrays.take(arrays.stack([arrays.take(w, ~self._long), own], wide.width), order)
        self._metric = self._weighted_metric()
        whole = sp.csr_array(self._w.T @ (self._metric @ self._w))
        self.cost = np.concatenate([cost, np.zeros(len(free))]) - 2 * arrays.to_vector(whole)
        self.cost[self._t], self.cost[0] = 0.0, cost[0] - whole[0, 0]
        self.hessian = 2 * whole[1:, 1:]

    def _weighted_metric(self) -> Matrix:
        index = self._first.cone_rows
        weights = self._weights[index.owner[self._tails]]
        diagonal = arrays.select(np.arange(len(weights)), len(weights), weights)
        blocks: list[Matrix] = []
        start = 0
        for i, rows, form in index.with_forms:
            if self._weights[i] > 0:
                at = int(np.searchsorted(self._tails, rows.start))
                block = arrays.widen(arrays.from_dense(self._weights[i] * form.matrix), len(weights), at)
                blocks, start = [*blocks, arrays.span(diagonal, start, at), block], at + len(form.matrix)
        return arrays.stack([*blocks, arrays.span(diagonal, start, len(weights))], len(weights))

    def restore(self, found: Proposal) -> Proposal:
        """A proposal for the first region."""
        region, index = self._first, self._first.cone_rows
        if found.point is None or found.end in (Termination.INFEASIBLE, Termination.UNBOUNDED):
            point, cones, factor = (
                None if found.point is None else found.point[: region.width],
                np.zeros(len(self._moved)),
                1.0,
            )
        else:
            point, cones = found.point[: region.width].copy(), np.zeros(len(self._moved))
            w = arrays.take(region.conic, self._tails) @ point
            squares = np.bincount(index.owner[self._tails], w * (self._metric @ w), len(region.cones))[self._cones]
            heights = np.maximum(squares, 0.0) / self._prices
            point[self._t] = (np.sqrt(heights) if self._is_norm else heights) / self._slopes
            factor = 0.5 / (np.sqrt(heights[0]) + TINY**0.5) if self._is_norm else 1.0
            u = self._w @ found.point
            cones[self._tails], cones[self._rows] = -2 * factor * (gradient := self._metric @ u), self._prices
            if not self._is_norm:
                cones[self._others] = (
                    np.bincount(index.owner[self._tails], u * gradient, len(region.cones))[self._cones] / self._b
                )
        bound = found.bound
        if bound is not None and self._is_norm:
            bound = -float(np.sqrt(max(-bound, 0.0) * self._prices[0]))
        if found.duals is None:
            return found._replace(point=point, bound=bound)
        cones[~self._moved] = factor * found.duals.cones
        duals = found.duals._replace(rows=factor * found.duals.rows[: len(region.equal)], cones=cones)
        return found._replace(point=point, duals=duals, bound=bound)
