"""A region in the cones that solvers take."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone, Cones
from dfp.program.region import Duals, Region
from dfp.verify.solution import Proposal


class StandardCones:
    """A quadratic form becomes the rows of its factor, and a rotated cone (a, b, w) the cone (a + b, a - b, 2w)."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.map: Matrix | None = None  # from the original conic rows to the new ones
        index = region.cone_rows
        if not (len(index.rotated) or index.with_forms):
            return
        height = len(index.owner)
        diagonal = np.ones(height)
        diagonal[index.rotated + 1] = -1.0
        diagonal[index.tails] += (index.kinds == "rotated")[index.owner[index.tails]]
        rotation = arrays.mixing(diagonal, index.rotated, 1.0)
        cones = [Cone("soc", cone.size) if cone.kind == "rotated" else cone for cone in region.cones]
        blocks = []
        done = 0
        for i, rows, form in index.with_forms:
            factor = arrays.from_dense(diagonal[rows.start] * form.factor)
            blocks.append(arrays.span(rotation, done, rows.start))
            blocks.append(arrays.widen(factor, height, shift=rows.start))
            cones[i] = Cone("soc", cones[i].size - len(form.matrix) + len(form.factor))
            done = rows.stop
        blocks.append(arrays.span(rotation, done, height))
        self.map = arrays.stack(blocks, height)
        self.region = replace(region, conic=arrays.product(self.map, region.conic), cones=Cones(cones))

    def cone_duals(self, duals: Array) -> Array:
        """The multipliers of the original cones."""
        if self.map is None:
            return duals
        return arrays.combine(duals, self.map)


class WithoutGeometric:
    """Each geometric cone as exponential ones: u >= |w|, u exp(r_i / u) <= a_i, and sum_i p_i r_i >= 0.

    The new columns are every r, then every u.
    """

    def __init__(self, region: Region, cost: Array) -> None:
        index = region.cone_rows
        geometric = index.kinds == "geometric"
        self._original = region
        self._moved_rows = geometric[index.owner]
        self._factor_rows = index.factors[self._moved_rows[index.factors]]
        self._tail_rows = index.tails[self._moved_rows[index.tails]]
        factor_count = len(self._factor_rows)
        cone_count = int(geometric.sum())

        infinite = np.full(factor_count + cone_count, np.inf)
        wide = region.add_columns(-infinite, infinite)
        width = wide.width
        cone_of_row = (np.cumsum(geometric) - 1)[index.owner]
        r_columns = region.width + np.arange(factor_count)
        u_of_row = region.width + factor_count + cone_of_row

        by_role = [
            arrays.select(r_columns, width),
            arrays.select(u_of_row[self._factor_rows], width),
            arrays.take(wide.conic, self._factor_rows),
        ]
        interleaved = np.arange(3 * factor_count).reshape(3, factor_count).T.ravel()
        conic = arrays.take(arrays.stack(by_role, width), interleaved)

        tails = arrays.take(wide.conic, self._tail_rows)
        caps = arrays.select(u_of_row[self._tail_rows], width)
        places = (cone_of_row[self._factor_rows], r_columns)
        sums = sp.csr_array((index.exponents[self._factor_rows], places), shape=(cone_count, width))
        rows = arrays.stack([caps + tails, caps - tails, sums], width)

        rest = wide.keep(np.ones(len(region.equal), bool), ~geometric)
        self.region = rest.add_rows(rows).add_cones(conic, (Cone("exp", 3),) * factor_count)
        self.cost = np.pad(cost, (0, width - region.width))

    def restore(self, proposal: Proposal) -> Proposal:
        """A proposal for the original region."""
        if proposal.point is not None:
            proposal = proposal._replace(point=proposal.point[: self._original.width])
        if proposal.duals is not None:
            proposal = proposal._replace(duals=self._original_duals(proposal.duals))
        return proposal

    def _original_duals(self, duals: Duals) -> Duals:
        """Each a_i has the multiplier of its exponential cone's last row, and w the difference of those of u +- w."""
        height = len(self._original.equal)
        kept = int((~self._moved_rows).sum())
        plus, minus = duals.rows[height : height + 2 * len(self._tail_rows)].reshape(2, -1)
        cones = np.zeros(len(self._moved_rows))
        cones[~self._moved_rows] = duals.cones[:kept]
        cones[self._factor_rows] = duals.cones[kept + 2 :: 3]
        cones[self._tail_rows] = plus - minus
        return duals._replace(rows=duals.rows[:height], cones=cones)
