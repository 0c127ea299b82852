"""Cones that only hold up a cost, given to a solver as a quadratic objective.

A column t that has a cost -c t, and appears only in a cone t b >= |w|^2 with b constant, is worth -(c / b) |w|^2. As a
quadratic objective that is solved faster than as a cone, and the minimiser has twice the digits. So is a norm,
t >= |w|, if it is the whole cost: its square has the same minimiser. The cone's multipliers follow from w.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region
from dfp.program.tolerances import TINY
from dfp.verify.solution import Proposal, Termination


class QuadraticCones(NamedTuple):
    """The cones that can move into the objective."""

    cones: Array
    t_rows: Array  # the row of each that holds its t


def quadratic_cones(region: Region, cost: Array) -> QuadraticCones:
    """Find the cones whose t has a cost, and stands nowhere else."""
    index = region.cone_rows
    conic = region.conic
    norm_may_move = len(index.soc) and np.count_nonzero(cost[1:]) == 1
    if not (len(index.rotated) or norm_may_move):
        return QuadraticCones(np.zeros(0, int), np.zeros(0, int))
    alone = (np.bincount(conic.indices, minlength=region.width) == 1) & (cost < 0) & ~region.integer
    alone &= (region.upper == np.inf) & (region.lower <= 0) & ~arrays.used_columns(region.width, region.rows)
    first_entry = np.minimum(conic.indptr[:-1], len(conic.data) - 1)
    one_positive_entry = (arrays.lengths(conic) == 1) & (conic.data[first_entry] > 0)
    is_t = one_positive_entry & alone[conic.indices[first_entry]]
    is_constant = one_positive_entry & (conic.indices[first_entry] == 0)
    first = index.rotated
    second = index.rotated + 1
    rows = [first[is_t[first] & is_constant[second]], second[is_t[second] & is_constant[first]]]
    if norm_may_move:
        rows.append(index.soc[is_t[index.soc]])
    t_rows = np.concatenate(rows)
    return QuadraticCones(index.owner[t_rows], t_rows)


class QuadraticObjective:
    """Maximise cost @ z - z' hessian z / 2 over `region`, which has more columns than the original and fewer cones."""

    def __init__(self, region: Region, cost: Array, movable: QuadraticCones) -> None:
        index = region.cone_rows
        conic = region.conic
        self._original = region
        self._cones, self._t_rows = movable
        self._is_norm = bool(index.kinds[self._cones[0]] == "soc")

        t_entries = conic.indptr[self._t_rows]
        self._t_columns = conic.indices[t_entries]
        self._t_slopes = conic.data[t_entries]
        self._prices = -cost[self._t_columns] / self._t_slopes
        self._b_rows = 2 * index.starts[self._cones] + 1 - self._t_rows  # the other of each cone's first two
        self._b_values = np.ones(1) if self._is_norm else conic.data[conic.indptr[self._b_rows]]

        weights = np.zeros(len(region.cones))  # of each cone's |w|^2 in the objective
        weights[self._cones] = self._prices / self._b_values
        self._moved_rows = weights[index.owner] > 0
        self._tail_rows = index.tails[self._moved_rows[index.tails]]
        self._metric = self._weighted_metric(weights)

        without_cones = region.keep(np.ones(len(region.equal), bool), weights == 0)
        lifted, self._tails = _with_short_rows(without_cones, arrays.take(conic, self._tail_rows))
        self.region = lifted.bounded(self._t_columns, 0.0, 0.0)

        gram = sp.csr_array(self._tails.T @ (self._metric @ self._tails))
        self.hessian = 2 * gram[1:, 1:]
        self.cost = np.concatenate([cost, np.zeros(lifted.width - region.width)]) - 2 * arrays.to_vector(gram)
        self.cost[self._t_columns] = 0.0
        self.cost[0] = cost[0] - gram[0, 0]

    def restore(self, proposal: Proposal) -> Proposal:
        """A proposal for the original region."""
        point = proposal.point
        cones = np.zeros(len(self._moved_rows))
        factor = 1.0  # the original multipliers over the solver's
        if point is not None:
            lifted_point = point
            point = point[: self._original.width].copy()
            if proposal.end not in (Termination.INFEASIBLE, Termination.UNBOUNDED):
                factor = self._fill_in_t(point)
                cones = self._moved_duals(lifted_point, factor)
        bound = proposal.bound
        if bound is not None and self._is_norm:
            bound = -float(np.sqrt(max(-bound, 0.0) * self._prices[0]))
        duals = proposal.duals
        if duals is not None:
            cones[~self._moved_rows] = factor * duals.cones
            duals = duals._replace(rows=factor * duals.rows[: len(self._original.equal)], cones=cones)
        return proposal._replace(point=point, duals=duals, bound=bound)

    def _weighted_metric(self, weights: Array) -> Matrix:
        """The block-diagonal M for which w' M w, over all the moved tails, is the weighted sum of their squares."""
        index = self._original.cone_rows
        size = len(self._tail_rows)
        diagonal = arrays.select(np.arange(size), size, weights[index.owner[self._tail_rows]])
        blocks = []
        done = 0
        for i, rows, form in index.with_forms:
            if weights[i] > 0:
                start = int(np.searchsorted(self._tail_rows, rows.start))
                blocks.append(arrays.span(diagonal, done, start))
                blocks.append(arrays.widen(arrays.from_dense(weights[i] * form.matrix), size, shift=start))
                done = start + len(form.matrix)
        blocks.append(arrays.span(diagonal, done, size))
        return arrays.stack(blocks, size)

    def _sum_by_cone(self, values: Array) -> Array:
        """For each moved cone, the sum of the values given for its tail."""
        index = self._original.cone_rows
        return np.bincount(index.owner[self._tail_rows], values, len(index.cones))[self._cones]

    def _fill_in_t(self, point: Array) -> float:
        """Put each t on its cone, in place. Returns the slope of the original cost by the solver's."""
        tails = arrays.take(self._original.conic, self._tail_rows) @ point
        squares = np.maximum(self._sum_by_cone(tails * (self._metric @ tails)), 0.0) / self._prices
        if not self._is_norm:
            point[self._t_columns] = squares / self._t_slopes
            return 1.0
        point[self._t_columns] = np.sqrt(squares) / self._t_slopes
        return 0.5 / (np.sqrt(squares[0]) + TINY**0.5)

    def _moved_duals(self, lifted_point: Array, factor: float) -> Array:
        """The multipliers of the moved cones, from the objective's gradient. Those of the others are left at 0."""
        tails = self._tails @ lifted_point
        gradient = self._metric @ tails
        cones = np.zeros(len(self._moved_rows))
        cones[self._tail_rows] = -2 * factor * gradient
        cones[self._t_rows] = self._prices
        if not self._is_norm:
            cones[self._b_rows] = self._sum_by_cone(tails * gradient) / self._b_values
        return cones


def _with_short_rows(region: Region, forms: Matrix) -> tuple[Region, Matrix]:
    """The region with a new column equal to each form that has several, and the forms in terms of those.

    Without this the Hessian would be dense.
    """
    is_long = arrays.variable_counts(forms) > 1
    infinite = np.full(int(is_long.sum()), np.inf)
    wide = region.add_columns(-infinite, infinite)
    new_columns = arrays.select(np.arange(region.width, wide.width), wide.width)
    forms = arrays.widen(forms, wide.width)
    lifted = wide.add_rows(arrays.take(forms, is_long) - new_columns, equal=True)
    short_first = arrays.stack([arrays.take(forms, ~is_long), new_columns], wide.width)
    return lifted, arrays.take(short_first, np.argsort(np.argsort(is_long, kind="stable")))
