"""Boxes that cover the range of each small block, with a linear bound on each."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.graph import Graph
from dfp.program.tolerances import ACCUMULATED_ROUNDING, DIRECT_SOLVE_TOL, TINY
from dfp.search.box_branching import cuts
from dfp.search.local_problem import doubling_lengths
from dfp.verify.box import cut_boxes
from dfp.verify.enclosures import enclose, linear_bound

_FIRST_SPLITS = 3


class Cover(NamedTuple):
    """A row for each box. A block with fewer variables than the largest has spare ones, fixed at 0."""

    block: Array
    lower: Array
    upper: Array
    heights: Array  # a bound on the objective and on each row that holds nodes, by corner

    def take(self, which: Array) -> "Cover":
        return Cover(*(part[which] for part in self))


def places_in_group(group: Array) -> Array:
    """Each item's place among those of its group."""
    order = np.argsort(group, kind="stable")
    places = np.empty(len(group), int)
    places[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return places


class Blocks:
    """The graph's variables, in blocks that no node ties together.

    The rows are those that hold nodes, with an equality as two, and then the linear ones.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        labels = graph.blocks(with_rows=False)
        names, owner = np.unique(labels[1 : 1 + graph.size], return_inverse=True)
        self.count = len(names)
        largest = np.bincount(owner).max()
        self.members = np.full((self.count, largest), graph.size)  # the spare variable comes after the last
        self.members[owner, places_in_group(owner)] = np.arange(graph.size)
        self.corners = np.array(list(itertools.product((0.0, 1.0), repeat=largest)))
        self.lower = self._by_member(graph.lower, 0.0)
        self.upper = self._by_member(graph.upper, 0.0)
        self._integer = self._by_member(graph.integer, 0).astype(bool)
        self._doubling_lengths = self._by_member(doubling_lengths(graph), 1.0)

        nodes = np.arange(1 + graph.size, graph.width)
        block_of_node = np.minimum(np.searchsorted(names, labels[nodes]), self.count - 1)
        self._sum_by_block = sp.csr_array(
            (np.ones(len(nodes)), (block_of_node, nodes)), shape=(self.count, graph.width)
        )

        nonlinear = arrays.take(graph.rows, ~graph.linear).toarray()
        linear = arrays.take(graph.rows, graph.linear)
        self._forms = np.vstack([graph.objective, nonlinear, -nonlinear[graph.equal[~graph.linear]]])
        self._linear = sp.csr_array(sp.hstack([linear[:, 1 : 1 + graph.size], sp.csr_array((linear.shape[0], 1))]))
        self.row_constants = np.concatenate([self._forms[1:, 0], arrays.constant_terms(linear)])
        self.equal = np.pad(graph.equal[graph.linear], (len(self._forms) - 1, 0))
        self._own_rows = self._rows_on_one_block(linear, graph.equal[graph.linear], owner)

    def first_cover(self) -> Cover:
        cover = self._bounded(np.arange(self.count), self.lower, self.upper)
        for _ in range(_FIRST_SPLITS):
            cover = self.halved(cover, np.ones(len(cover.block), bool))
        return cover

    def corner_points(self, lower: Array, upper: Array) -> Array:
        return lower[:, None] + (upper - lower)[:, None] * self.corners

    def halved(self, cover: Cover, which: Array) -> Cover:
        """With the masked boxes cut across their relatively widest variable."""
        lengths = self._doubling_lengths[cover.block] + cover.lower - self.lower[cover.block]
        widths = (cover.upper - cover.lower) / np.minimum(lengths, (self.upper - self.lower)[cover.block] + TINY)
        which = which & (widths.max(axis=1) > DIRECT_SOLVE_TOL)
        part = cover.take(which)
        variable = widths[which].argmax(axis=1)
        place = (np.arange(len(variable)), variable)
        below = part.upper.copy()
        above = part.lower.copy()
        integer = self._integer[part.block, variable]
        below[place], above[place] = cuts(above[place], below[place], lengths[which][place], integer)
        halves = self._bounded(np.tile(part.block, 2), np.vstack([part.lower, above]), np.vstack([below, part.upper]))
        return Cover(*(np.concatenate(pair) for pair in zip(cover.take(~which), halves, strict=True)))

    def row_entries(self, cover: Cover, points: Array) -> Matrix:
        """What each corner adds to each row."""
        boxes, corners, size = points.shape
        members = np.broadcast_to(self.members[cover.block][:, None], points.shape)
        indptr = size * np.arange(boxes * corners + 1)
        coordinates = arrays.csr(points.ravel(), members.ravel(), indptr, self.graph.size + 1)
        nonlinear = sp.csr_array(cover.heights[:, 1:].transpose(1, 0, 2).reshape(-1, boxes * corners))
        return sp.csr_array(sp.vstack([nonlinear, self._linear @ coordinates.T]))

    def errors(self, cover: Cover, points: Array) -> Array:
        """How far each box's bound is above the objective, at its corners and its middle."""
        heights = cover.heights[:, 0]
        worst = np.fmax(heights.mean(axis=1) - self._values(cover.block, points.mean(axis=1)), 0.0)
        for corner in range(len(self.corners)):
            worst = np.fmax(worst, heights[:, corner] - self._values(cover.block, points[:, corner]))
        return worst

    def _by_member(self, values: Array, spare: float) -> Array:
        return np.append(values, spare)[self.members]

    def _side_by_side(self, others: Array, block: Array, values: Array) -> Array:
        """Points of the graph that hold one box's values for each block, so that they share a pass through it."""
        turn = places_in_group(block)
        points = np.append(others, 0.0)[:, None].repeat(turn.max(initial=0) + 1, axis=1)
        points[self.members[block], turn[:, None]] = values
        return points[:-1]

    def _values(self, block: Array, x: Array) -> Array:
        """Each block's share of the objective at a point of its own."""
        graph = self.graph
        columns = graph.values(self._side_by_side(graph.lower, block, x))[0]
        of_nodes = self._sum_by_block @ np.nan_to_num(graph.objective[:, None] * columns)
        slopes = self._by_member(graph.objective[1 : 1 + graph.size], 0.0)[block]
        return of_nodes[block, places_in_group(block)] + (slopes * x).sum(axis=1)

    def _bounded(self, block: Array, lower: Array, upper: Array) -> Cover:
        graph = self.graph
        block, lower, upper = self._within_own_rows(block, lower, upper)
        turn = places_in_group(block)
        low = self._side_by_side(graph.lower, block, lower)
        high = self._side_by_side(graph.upper, block, upper)
        ranges = enclose(graph, low, high)
        reference = graph.values(0.5 * (low + high))[1]
        points = self.corner_points(lower, upper)
        heights = []
        for form in self._forms:
            model = linear_bound(graph, ranges, reference, form[:, None].repeat(low.shape[1], axis=1))[0]
            slopes = np.vstack([model[1 : 1 + graph.size], np.zeros(low.shape[1])])[self.members[block], turn[:, None]]
            heights.append((self._sum_by_block @ model)[block, turn, None] + np.einsum("bj,bcj->bc", slopes, points))
        return Cover(block, lower, upper, np.stack(heights, axis=1))

    def _rows_on_one_block(self, linear: Matrix, equal: Array, owner: Array) -> Array:
        """For each block, the linear rows on it alone, as slopes and then a constant."""
        rows = arrays.stack([linear, -arrays.take(linear, equal)], linear.shape[1])
        block_of_entry = np.append(-1, owner)[rows.indices]
        block = arrays.row_max(rows, block_of_entry).astype(int)
        elsewhere = (block_of_entry >= 0) & (block_of_entry != block.repeat(arrays.lengths(rows)))
        alone = (arrays.row_sum(rows, elsewhere) == 0) & (block >= 0)
        rows = arrays.take(rows, alone)
        block = block[alone]
        turn = places_in_group(block)
        row = arrays.row_of_entry(rows)
        table = np.zeros((self.count, turn.max(initial=-1) + 1, self.members.shape[1] + 1))
        table[block[row], turn[row], np.append(-1, places_in_group(owner))[rows.indices]] = rows.data
        return table

    def _within_own_rows(self, block: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The parts of the boxes that their blocks' own rows allow."""
        if not self._own_rows.shape[1]:
            return block, lower, upper
        slopes = self._own_rows[block, :, :-1]
        constants = self._own_rows[block, :, -1]
        tops = slopes * np.where(slopes > 0, upper[:, None], lower[:, None])
        room = tops.sum(axis=2) + constants + ACCUMULATED_ROUNDING * (np.abs(tops).sum(axis=2) + np.abs(constants))
        by_row = cut_boxes(lower[:, None], upper[:, None], slopes, room[..., None], self._integer[block, None])
        lower = by_row[0].max(axis=1)
        upper = by_row[1].min(axis=1)
        possible = (room >= 0).all(axis=1) & (lower <= upper).all(axis=1)
        return block[possible], lower[possible], upper[possible]
