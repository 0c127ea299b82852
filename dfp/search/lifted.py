"""The lifted relaxation of several ratios over a box of denominators.

Let low_i <= d_i <= high_i, and let C be the cone over the node. The point y = z / d_i has d_i(y) = 1 and
n_i(y) = f_i, and can be written

    y = p / low_i + q / high_i,    z = p + q,    p, q in C.

Asking only that such p and q exist, for each ratio, is convex over any cone. It is exact when the box is a
point, and its error is the box's width times the distance between the ratios at p and at q. With low_i = 0
it reads y = p + q / high_i, z = q.

The model's columns are z, then p_0, q_0, p_1, ... Its rows are those that involve a ratio's column, the links
z = p + q, then d_i(y) = 1, then r_i <= n_i(y), then the rows of each copy.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone
from dfp.program.region import Duals, Region
from dfp.program.standard import Standard
from dfp.search.log_cuts import LogCuts

Rows = tuple[Array, Array, Array]  # data, indices, and the length of each row


class WorkingSet(NamedTuple):
    """The columns and the copies' rows in use, and a basis by keys that outlive a change of either."""

    columns: Array
    rows: Array
    basic_columns: Array
    tight_rows: Array


@dataclass(frozen=True, eq=False)
class Node:
    """A box: ranges for the denominators, the ratios and the integer columns."""

    low: Array
    high: Array
    ratio_low: Array
    ratio_high: Array
    integer_low: Array
    integer_high: Array
    working: WorkingSet | None = None  # the parent's, to start from
    depth: int = 0
    failures: int = 0  # poor solves in a row on this branch


class Template:
    """What all nodes share. A copy's rows are the box, the constraints, the bounds, and the ratios' ranges."""

    def __init__(self, p: Standard, keep_integers: bool) -> None:
        self.p = p
        region, width = p.region, p.region.width
        self.integers = np.flatnonzero(region.integer)
        self.whole = region.integer & keep_integers
        rows, cones = region.split(p.ratio_columns)
        self.outer, self.inner = region.keep(rows, cones), region.keep(~rows, ~cones)
        self.logs = LogCuts(p, self.outer)
        self.copied = arrays.used_columns(width, self.inner.rows, self.inner.conic, p.num, p.den.forms)
        self.copied[0] = False
        self._above, self._below = (
            np.flatnonzero(self.copied & (region.integer | (np.isfinite(end) & (end != 0))))
            for end in (region.lower, region.upper)
        )
        self.copied[0] = True
        self.num, self.den = p.num.toarray(), p.den.forms.toarray()
        blocks = [p.den.forms, -p.den.forms, self.inner.rows]
        blocks += [arrays.select(self._above, width), arrays.select(self._below, width, -1.0)]
        fixed = arrays.stack(blocks, width)
        # Store every row's constant term, even a zero, so that a node need only add to it.
        lacking = np.flatnonzero(~arrays.touches(fixed, np.arange(width) == 0))
        at = fixed.indptr[lacking]
        indptr = fixed.indptr + np.searchsorted(lacking, np.arange(len(fixed.indptr)))
        self._fixed = arrays.csr(np.insert(fixed.data, at, 0.0), np.insert(fixed.indices, at, 0), indptr, width)
        self._constant_at = np.flatnonzero(self._fixed.indices == 0)
        self.height = fixed.shape[0] + 2 * p.count
        self.equal = np.zeros(self.height, bool)
        self.equal[2 * p.count : 2 * p.count + len(self.inner.equal)] = self.inner.equal
        self.size = 2 * p.count * len(self._fixed.data)

    def region(self, node: Node) -> Region:
        p, region = self.p, self.p.region
        lower = np.concatenate([node.integer_low, np.maximum(region.lower[p.column], node.ratio_low)])
        upper = np.concatenate([node.integer_high, np.minimum(region.upper[p.column], node.ratio_high)])
        return region.bounded(np.concatenate([self.integers, p.column]), lower, upper)

    def rows(self, node: Node, region: Region) -> tuple[Matrix, Array]:
        """The rows that every copy obeys at a node, and which of them say anything."""
        k, fixed = self.p.count, self._fixed
        ends = np.concatenate([-region.lower[self._above], region.upper[self._below]])
        shifts = np.concatenate([-node.low, node.high, np.zeros(len(self.inner.equal)), ends])
        present = np.isfinite(shifts)
        present[len(shifts) - len(ends) :] &= ends != 0
        data = fixed.data.copy()
        data[self._constant_at] += np.where(present, shifts, 0.0)
        levels = np.concatenate([node.ratio_low, node.ratio_high])
        ranged = np.isfinite(levels)
        which = np.flatnonzero(ranged)
        ranges = (self.num[which % k] - levels[which, None] * self.den[which % k]) * np.where(which < k, 1, -1)[:, None]
        counts = np.zeros(2 * k, int)
        counts[which] = (ranges != 0).sum(axis=1)
        parts = [
            (data, fixed.indices, np.diff(fixed.indptr)),
            (ranges[ranges != 0], ranges.nonzero()[1], counts),
        ]
        return _assemble(parts, region.width), np.concatenate([present, ranged])


class Lifted:
    """The relaxation at one node, on the masked columns, and on the masked rows of each copy."""

    def __init__(
        self, template: Template, node: Node, region: Region, matrix: Matrix, columns: Array, rows: Array
    ) -> None:
        p, k, outer = template.p, template.p.count, template.outer
        self._template, self._matrix, self.which = template, matrix, np.flatnonzero(rows)
        self.own, self._copied = np.flatnonzero(columns), np.flatnonzero(columns & template.copied)
        own, size = len(self.own), len(self._copied)
        width = own + 2 * k * size
        # Where each of the problem's columns is in z, and within a copy; and where each copy starts.
        self._place, self._copy_place = np.cumsum(columns) - 1, np.full(len(columns), -1)
        self._copy_place[self._copied] = np.arange(size)
        self._starts = own + size * np.arange(2 * k)
        self._scales = np.column_stack([1 / np.where(node.low > 0, node.low, 1.0), 1 / node.high])
        self._first = len(outer.equal) + k * size  # the first row of d_i(y) = 1
        self._cut = template.logs.usable(node.low, node.high)

        spots = (self._starts[:, None] + np.arange(size)).reshape(k, 2, size)
        copy, row = np.divmod(self.which, template.height)
        blocks = [
            self._on_z(outer.rows),
            self._links(spots, node.low > 0),
            self._ratio_rows(spots),
            _copy_rows(matrix, self._copy_place, row, self._starts[copy]),
        ]
        equal = np.concatenate([outer.equal, np.ones(k * size + k, bool), p.exact, template.equal[row]])
        conic, cones = self._cones(node)
        integer = np.concatenate([template.whole[self.own], np.zeros(width - own, bool)])
        self.region = Region(
            _assemble(blocks, width), equal, _assemble(conic, width), cones, *self._bounds(region), integer
        )
        self.cost = np.concatenate([p.cost[self.own], np.zeros(width - own)])

    def _on_z(self, forms: Matrix) -> Rows:
        return forms.data, self._place[forms.indices], np.diff(forms.indptr)

    def _links(self, spots: Array, solid: Array) -> Rows:
        """z = p + q, or z = q where low_i = 0. `spots` are the columns of each p and q."""
        k, _, size = spots.shape
        columns, data = np.empty((k, size, 3), int), np.ones((k, size, 3))
        columns[..., 0], columns[..., 1:] = self._place[self._copied], spots.transpose(0, 2, 1)
        data[..., 0], data[..., 1] = -1.0, solid[:, None]
        return data.ravel(), columns.ravel(), np.full(k * size, 3)

    def _ratio_rows(self, spots: Array) -> Rows:
        """d_i(y) = 1 for each i, then r_i <= n_i(y)."""
        template, k = self._template, len(spots)
        at_y = np.stack([template.den, template.num])[:, :, None, self._copied] * self._scales[:, :, None]
        data = np.column_stack([-np.ones(2 * k), at_y.reshape(2 * k, -1)])
        less = np.concatenate([np.zeros(k, int), self._place[template.p.column]])
        columns = np.column_stack([less, np.tile(spots.reshape(k, -1), (2, 1))])
        return data[data != 0], columns[data != 0], np.count_nonzero(data, axis=1)

    def _cones(self, node: Node) -> tuple[list[Rows], tuple[Cone, ...]]:
        """The cuts on logarithms, the cones over the ratios' columns, then those of each copy."""
        template, copies = self._template, len(self._starts)
        outer, inner = template.outer, template.inner
        cuts, cut_cones = template.logs.cones(node.low, node.high) if outer.cones else (outer.conic, ())
        blocks = [self._on_z(cuts), self._on_z(outer.conic)]
        if height := inner.conic.shape[0]:
            every = np.tile(np.arange(height), copies)
            blocks.append(_copy_rows(inner.conic, self._copy_place, every, np.repeat(self._starts, height)))
        return blocks, cut_cones + outer.cones + inner.cones * copies

    def _bounds(self, region: Region) -> tuple[Array, Array]:
        """The node's own on z. A copy lies in a cone, so it keeps only the signs."""
        template, copies = self._template, len(self._starts)
        lower, upper = region.lower[self.own], region.upper[self.own]
        if not region.is_linear:
            # The copies imply these bounds, and an interior-point method suffers from the repetition.
            implied = (template.copied & ~template.whole)[self.own] & (self.own > 0)
            lower, upper = np.where(implied, -np.inf, lower), np.where(implied, np.inf, upper)
        return (
            np.concatenate([lower, *[np.where(region.lower[self._copied] >= 0, 0.0, -np.inf)] * copies]),
            np.concatenate([upper, *[np.where(region.upper[self._copied] <= 0, 0.0, np.inf)] * copies]),
        )

    def point(self, solution: Array) -> Array:
        point = np.zeros(self._matrix.shape[1])
        point[self.own] = solution[: len(self.own)]
        return point

    def copies(self, solution: Array) -> Array:
        """p_0, q_0, p_1, ... as the columns of a matrix."""
        copies = np.zeros((self._matrix.shape[1], self._scales.size))
        copies[self._copied] = solution[len(self.own) :].reshape(self._scales.size, -1).T
        return copies

    def claims(self, point: Array, duals: Duals | None) -> tuple[Array, Array]:
        """What the relaxation takes each ratio to be, and what one unit of it is worth."""
        p, logs = self._template.p, self._template.logs
        claimed = point[p.column]
        if duals is None:
            return claimed, np.ones(p.count)
        prices = np.abs(duals.rows[self._first + p.count : self._first + 2 * p.count])
        levels, slopes = (part[self._cut] for part in logs.claims(point))
        cut, worth = logs.ratio[self._cut], slopes * np.abs(duals.cones[: 3 * len(slopes) : 3])
        # Where the cut holds the logarithm down, the ratio's own column is slack.
        claimed[cut] = np.where(worth > prices[cut], levels, claimed[cut])
        return claimed, prices + np.bincount(cut, worth, p.count)

    def column_gains(self, multipliers: Array) -> Array:
        """For each column j, the sum over i of the larger of its reduced costs in p_i and in q_i."""
        template, k = self._template, self._template.p.count
        by_copy = np.zeros(2 * k * template.height)
        by_copy[self.which] = multipliers[self._first + 2 * k :]
        reduced = arrays.combine_each(by_copy.reshape(2 * k, -1), self._matrix).reshape(k, 2, -1)
        at_y = multipliers[self._first : self._first + 2 * k, None]
        through = at_y[:k] * template.den + at_y[k:] * template.num
        return (reduced + self._scales[:, :, None] * through[:, None]).max(axis=1).sum(axis=0)

    def keys(self) -> tuple[Array, Array]:
        """Names for the model's columns and rows that do not depend on which are present."""
        k, width = self._template.p.count, self._matrix.shape[1]
        copies = (width * np.arange(1, 2 * k + 1)[:, None] + self._copied).ravel()
        start = 2 * k * self._template.height
        others = start + (k + 1) * width + np.arange(2 * k + len(self._template.outer.equal))
        rows = [others[2 * k :], start + copies[: k * len(self._copied)], others[: 2 * k], self.which]
        return np.concatenate([self.own, copies]), np.concatenate(rows)


def _copy_rows(matrix: Matrix, place: Array, rows: Array, starts: Array) -> Rows:
    """The given rows, on the columns that have a place, each moved right by its start."""
    kept = np.flatnonzero(place[matrix.indices] >= 0)
    indptr = np.searchsorted(kept, matrix.indptr)
    counts = indptr[rows + 1] - indptr[rows]
    entries = kept[np.arange(counts.sum()) + np.repeat(indptr[rows] - np.cumsum(counts) + counts, counts)]
    return matrix.data[entries], place[matrix.indices[entries]] + np.repeat(starts, counts), counts


def _assemble(parts: list[Rows], width: int) -> Matrix:
    data, indices, counts = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    return arrays.csr(data, indices, np.concatenate([[0], np.cumsum(counts)]), width)
