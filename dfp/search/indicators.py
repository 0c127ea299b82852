"""Boolean columns that only switch others on, as in x <= U h with a cap on the sum of h.

Such an h costs nothing, and every other row would have it as small as it can be, which is x / U. So a node is solved
without these columns and their rows, a far smaller problem. If the rows then hold at h = x / U, as they nearly always
do, that is the node's own optimum.
"""

from dataclasses import replace

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.program.tolerances import SOLVER_NOISE
from dfp.verify.box import proved_box


class Indicators:
    """`columns` are the h. Bounds on them come and go as full-length vectors."""

    def __init__(self, p: Standard) -> None:
        self._p, region, rows = p, p.region, p.region.rows
        owner, width = arrays.row_of_entry(rows), region.width
        forms = p.num, p.den.forms, p.constraint_den.forms, p.constraint_den.witness, region.conic
        able = (
            region.integer
            & (region.lower == 0)
            & (region.upper == 1)
            & (p.cost == 0)
            & ~arrays.used_columns(width, *forms)
        )
        able[rows.indices[region.equal[owner]]] = False
        able &= np.bincount(rows.indices, rows.data > 0, width) == 1
        # Rows of two entries, h and an x >= 0, with no constant.
        h = np.flatnonzero(able[rows.indices] & (arrays.lengths(rows) == 2)[owner])
        x = 2 * rows.indptr[owner[h]] + 1 - h
        fits = (rows.indices[x] > 0) & ~region.integer[rows.indices[x]] & (region.lower[rows.indices[x]] == 0)
        h, x = h[fits & (rows.data[h] * rows.data[x] < 0)], x[fits & (rows.data[h] * rows.data[x] < 0)]
        caps = rows.data[h] > 0
        self.columns, self._x, self._caps = (
            rows.indices[h[caps]],
            rows.indices[x[caps]],
            -rows.data[h[caps]] / rows.data[x[caps]],
        )
        is_indicator = np.isin(np.arange(width), self.columns)
        floors = ~caps & is_indicator[rows.indices[h]]
        self._floors = rows.indices[h[floors]], rows.indices[x[floors]], -rows.data[h[floors]] / rows.data[x[floors]]
        self._kept, touched = ~is_indicator, arrays.touches(rows, is_indicator)
        self._rows = arrays.take(rows, touched)
        pure = arrays.take(rows, touched & ~arrays.touches(rows, self._kept & (np.arange(width) > 0)))
        self._counts = pure[:, self.columns].toarray(), arrays.constant_terms(pure)
        inner = region.keep(~touched, np.ones(len(region.cones), bool))
        # A cap that the other rows imply would only add a row to every node.
        self._needed = proved_box(inner, rounds=1)[1][self._x] > self._caps * (1 + SOLVER_NOISE)
        sizes = np.sqrt(np.bincount((conic := region.measured_conic).indices, conic.data**2, width))[self._x]
        # How much of the cones, such as a risk, each x makes up when its h is 1.
        self.weights = np.ones(width)
        self.weights[self.columns] = sizes * self._caps if sizes.all() else 1.0
        self._smaller = p.over(inner).on_columns(self._kept) if len(self.columns) else p

    def propagate(self, lower: Array, upper: Array) -> bool:
        """Switch off, in place, each h that the caps have no room for. False if those that are on break one."""
        table, constants = self._counts
        room = constants + table @ lower[self.columns]
        full = (room[:, None] + table < -SOLVER_NOISE).any(axis=0) & (lower[self.columns] == 0)
        upper[self.columns[full]] = 0.0
        return bool((room >= -SOLVER_NOISE).all())

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """With what the bounds of each h imply for its x."""
        lower, upper, (h, x, floors) = lower.copy(), upper.copy(), self._floors
        np.minimum.at(
            upper, self._x, np.where(upper[self.columns] > 0, np.where(self._needed, self._caps, np.inf), 0.0)
        )
        np.maximum.at(lower, x, floors * lower[h])
        return lower, upper

    def without(self, lower: Array, upper: Array) -> Standard:
        """The continuous problem on the other columns, within these bounds."""
        region: Region = self._smaller.region
        return self._smaller.over(
            replace(region, lower=lower[self._kept], upper=upper[self._kept], integer=np.zeros(region.width, bool))
        )

    def widen(self, vector: Array) -> Array:
        whole = np.zeros(len(self._kept))
        whole[self._kept] = vector
        return whole

    def fill(self, point: Array, lower: Array, whole: bool = False) -> Array | None:
        """The point with each h as small as it can be, or the least whole number. None if that breaks a row."""
        point, shares = point.copy(), point[self._x] / self._caps
        point[self.columns] = np.maximum(shares > SOLVER_NOISE if whole else shares, lower[self.columns])
        return point if (self._rows @ point >= -SOLVER_NOISE).all() else None
