"""A region in the cones that solvers take."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone, Cones
from dfp.program.region import Duals, Region


class StandardCones:
    """A quadratic form becomes the rows of its factor, and a rotated cone (a, b, w) the cone (a + b, a - b, 2w)."""

    def __init__(self, region: Region) -> None:
        index, self.region = region.cone_rows, region
        self.map: Matrix | None = None
        if not (len(index.rotated) or index.with_forms):
            return
        height, first = len(index.owner), index.rotated
        diagonal = np.ones(height)
        diagonal[first + 1] = -1.0
        diagonal[index.tails] += (index.kinds == "rotated")[index.owner[index.tails]]
        turn = arrays.mixing(diagonal, first, 1.0)
        cones, blocks, start = [Cone("soc", c.size) if c.kind == "rotated" else c for c in region.cones], [], 0
        for i, rows, form in index.with_forms:
            factor = arrays.from_dense(diagonal[rows.start] * form.factor)
            blocks += [arrays.span(turn, start, rows.start), arrays.widen(factor, height, rows.start)]
            cones[i], start = Cone("soc", cones[i].size - len(form.matrix) + len(form.factor)), rows.stop
        self.map = arrays.stack([*blocks, arrays.span(turn, start, height)], height)
        self.region = replace(region, conic=arrays.product(self.map, region.conic), cones=Cones(cones))

    def cone_duals(self, duals: Array) -> Array:
        return duals if self.map is None else arrays.combine(duals, self.map)


class WithoutGeometric:
    """Each geometric cone as exponential ones: u >= |w|, u exp(r_i / u) <= a_i, and sum_i p_i r_i >= 0."""

    def __init__(self, region: Region) -> None:
        self._first, index = region, region.cone_rows
        geometric = index.kinds == "geometric"
        self._moved = geometric[index.owner]
        self._factors, self._tails = (rows[self._moved[rows]] for rows in (index.factors, index.tails))
        count, cones = len(self._factors), int(geometric.sum())
        free = np.full(count + cones, np.inf)
        wide = region.add_columns(-free, free)
        width, which = wide.width, (np.cumsum(geometric) - 1)[index.owner]
        r, u = region.width + np.arange(count), region.width + count + which
        triples = [
            arrays.select(r, width),
            arrays.select(u[self._factors], width),
            arrays.take(wide.conic, self._factors),
        ]
        conic = arrays.take(arrays.stack(triples, width), np.arange(3 * count).reshape(3, count).T.ravel())
        w, above = arrays.take(wide.conic, self._tails), arrays.select(u[self._tails], width)
        sums = sp.csr_array((index.exponents[self._factors], (which[self._factors], r)), shape=(cones, width))
        kept = wide.keep(np.ones(len(region.equal), bool), ~geometric)
        self.region = kept.add_rows(arrays.stack([above + w, above - w, sums], width)).add_cones(
            conic, (Cone("exp", 3),) * count
        )

    def duals(self, found: Duals) -> Duals:
        height, kept, count = len(self._first.equal), int((~self._moved).sum()), len(self._tails)
        cones = np.zeros(len(self._moved))
        cones[~self._moved], cones[self._factors] = found.cones[:kept], found.cones[kept + 2 :: 3]
        cones[self._tails] = found.rows[height : height + count] - found.rows[height + count : height + 2 * count]
        return found._replace(rows=found.rows[:height], cones=cones)
