"""Boolean columns that only switch others on, as in x <= U h with a cap on the sum of h.

Such an h costs nothing, and every other row would have it as small as it can be, which is x / U. So a node is solved
without these columns and their rows, a far smaller problem. If the rows then hold at h = x / U, as they nearly always
do, that is the node's own optimum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.program.tolerances import INTEGRALITY_TOL, SOLVER_NOISE
from dfp.verify.box import proved_box, tighten_box
from dfp.verify.multipliers import Box


class _Links(NamedTuple):
    """Rows that compare a column x with a multiple of an indicator h."""

    h: Array
    x: Array
    factor: Array

    def take(self, which: Array) -> "_Links":
        return _Links(self.h[which], self.x[which], self.factor[which])


class Indicators:
    """`columns` are the h. Bounds on them come and go as full-length vectors."""

    def __init__(self, problem: Standard) -> None:
        region = problem.region
        links, is_cap = _links(region, _candidates(problem))
        self._caps = links.take(is_cap)
        self.columns = self._caps.h
        is_indicator = np.isin(np.arange(region.width), self.columns)
        self._floors = links.take(~is_cap & is_indicator[links.h])
        self._kept = ~is_indicator

        touched = arrays.touches(region.rows, is_indicator)
        self._rows = arrays.take(region.rows, touched)
        others = self._kept & (np.arange(region.width) > 0)
        self._counts = arrays.take(region.rows, touched & ~arrays.touches(region.rows, others))
        self._largest_counts = arrays.row_max(self._counts, np.abs(self._counts.data) * (self._counts.indices > 0))
        self._integer = region.integer

        inner = region.keep(~touched, np.ones(len(region.cones), bool))
        self._smaller = problem.over(inner).on_columns(self._kept) if len(self.columns) else problem
        # A cap that the other rows imply would only add a row to every node.
        needed = proved_box(inner, rounds=1)[1][self._caps.x] > self._caps.factor * (1 + SOLVER_NOISE)
        self._upper_if_on = np.where(needed, self._caps.factor, np.inf)

        # How much of the cones, such as a risk, each x makes up when its h is 1.
        conic = region.measured_conic
        sizes = np.sqrt(np.bincount(conic.indices, conic.data**2, region.width))[self._caps.x]
        self.weights = np.ones(region.width)
        if sizes.all():
            self.weights[self.columns] = sizes * self._caps.factor

    def propagate(self, lower: Array, upper: Array) -> Box:
        """With each h off that the caps have no room for. The ends cross if those that are on break one."""
        count = self._counts.shape[0]
        if not count or (self._counts @ lower >= self._largest_counts).all():  # there is room for any one more
            return lower, upper
        return tighten_box(self._counts, np.zeros(count), np.full(count, np.inf), (lower, upper), self._integer)

    def exclusive(self, lower: Array, upper: Array, column: int) -> Array:
        """The open h that share a cap with this one, if it has room for only one of them. Else none."""
        counts = self._counts
        rooms = counts @ lower
        for row in arrays.row_of_entry(counts)[counts.indices == column]:
            needs = -arrays.to_vector(counts, row) * (lower < upper)
            (members,) = (needs > 0).nonzero()
            if len(members) > 1 and 2 * needs[members].min() > rooms[row] + needs.max() * INTEGRALITY_TOL:
                return members
        return np.zeros(0, int)

    def bounds(self, lower: Array, upper: Array) -> Box:
        """With what the bounds of each h imply for its x."""
        lower = lower.copy()
        upper = upper.copy()
        np.minimum.at(upper, self._caps.x, np.where(upper[self.columns] > 0, self._upper_if_on, 0.0))
        np.maximum.at(lower, self._floors.x, self._floors.factor * lower[self._floors.h])
        return lower, upper

    def contains(self, lower: Array, upper: Array, point: Array) -> bool:
        """Whether the other columns of a point are within these bounds."""
        return bool(((lower <= point) & (point <= upper))[self._kept].all())

    def without(self, lower: Array, upper: Array) -> Standard:
        """The continuous problem on the other columns, within these bounds."""
        region = self._smaller.region
        continuous = np.zeros(region.width, bool)
        return self._smaller.over(replace(region, lower=lower[self._kept], upper=upper[self._kept], integer=continuous))

    def widen(self, vector: Array) -> Array:
        wide = np.zeros(len(self._kept))
        wide[self._kept] = vector
        return wide

    def fill(self, point: Array, lower: Array, *, whole: bool = False) -> Array | None:
        """The point with each h as small as it can be, or the least whole number. None if that breaks a row."""
        shares = point[self._caps.x] / self._caps.factor
        if whole:
            shares = np.where(shares > SOLVER_NOISE, 1.0, 0.0)
        point = point.copy()
        point[self.columns] = np.maximum(shares, lower[self.columns])
        if (self._rows @ point >= -SOLVER_NOISE).all():
            return point
        return None


def _candidates(problem: Standard) -> Array:
    """The boolean columns that stand only in inequalities, of which just one wants them large."""
    region = problem.region
    rows = region.rows
    elsewhere = arrays.used_columns(
        region.width,
        problem.num,
        problem.den.forms,
        problem.constraint_den.forms,
        problem.constraint_den.witness,
        region.conic,
        arrays.take(rows, region.equal),
    )
    boolean = region.integer & (region.lower == 0) & (region.upper == 1)
    wanted_once = np.bincount(rows.indices, rows.data > 0, region.width) == 1
    return boolean & (problem.cost == 0) & ~elsewhere & wanted_once


def _links(region: Region, candidates: Array) -> tuple[_Links, Array]:
    """The rows of two entries, a candidate and a continuous x >= 0; and which of them cap the x."""
    rows = region.rows
    owner = arrays.row_of_entry(rows)
    own = np.flatnonzero(candidates[rows.indices] & (arrays.lengths(rows) == 2)[owner])
    other = 2 * rows.indptr[owner[own]] + 1 - own
    x = rows.indices[other]
    fits = (x > 0) & ~region.integer[x] & (region.lower[x] == 0) & (rows.data[own] * rows.data[other] < 0)
    own = own[fits]
    other = other[fits]
    return _Links(rows.indices[own], rows.indices[other], -rows.data[own] / rows.data[other]), rows.data[own] > 0
