"""Many small blocks tied by rows, solved through prices on those rows.

Each block's range is covered by boxes, each with a linear bound. For any prices y >= 0 on the rows,

    the optimum <= the sum over blocks of the most, over their boxes, of (objective + y @ rows).

The best prices are the multipliers of a linear program that mixes the boxes' corners, and its answer is a point. Boxes
that could still hold a better one are halved. If the gap stays open, some block mixes two distant boxes, and the
search branches between them. At most one block for each row does so, which is why hundreds of blocks need few nodes.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.graph import Graph
from dfp.program.region import Region
from dfp.program.tolerances import ACCUMULATED_ROUNDING, DIRECT_SOLVE_TOL, INTEGRALITY_TOL, SOLVER_NOISE, TINY
from dfp.search.box_branching import cuts
from dfp.search.local import LocalSearch, knees
from dfp.search.state import INFEASIBLE, Claim, SearchState
from dfp.search.tree import explore
from dfp.verify.enclosures import enclose, linear_bound
from dfp.verify.solution import Termination

LARGEST_BLOCK = 3
_MOST_BENT_ROWS = 8
_ROUNDS = 80
_FIRST_SPLITS = 3
_ENTERING = 8  # corners of each block at a time


def has_small_blocks(graph: Graph) -> bool:
    sizes = np.bincount(graph.blocks(with_rows=False)[1 : 1 + graph.size])
    few_rows = (~graph.linear).sum() <= _MOST_BENT_ROWS and len(graph.pieces) == 1
    return bool(few_rows and sizes.max() <= LARGEST_BLOCK and np.count_nonzero(sizes) > 3)


class _Cover(NamedTuple):
    """A row for each box. A block with fewer variables than the largest has spare ones, fixed at 0."""

    block: Array
    lower: Array
    upper: Array
    heights: Array  # a bound on the objective and on each row that holds nodes, by corner

    def take(self, which: Array) -> "_Cover":
        return _Cover(*(part[which] for part in self))


def prices(graph: Graph, state: SearchState, local: LocalSearch) -> Claim:
    search = _Search(graph, state, local)
    with np.errstate(all="ignore"):
        root = search.root()
        explore(root, search.expand, state, sum(part.nbytes for part in root))
    return INFEASIBLE if state.point is None and state.bound == -np.inf else state.outcome(Termination.SOLVED)


def _worth(cover: _Cover, rows: sp.csr_array, prices: Array) -> Array:
    """What each corner of each box adds to the Lagrangian."""
    return cover.heights[:, 0] + (prices @ rows).reshape(len(cover.block), -1)


def _turns(block: Array) -> Array:
    """Each box's place among those of its block."""
    order, turn = np.argsort(block, kind="stable"), np.empty(len(block), int)
    turn[order] = np.arange(len(block)) - np.searchsorted(block[order], block[order])
    return turn


class _Search:
    """Nodes are covers."""

    def __init__(self, graph: Graph, state: SearchState, local: LocalSearch) -> None:
        self.graph, self.state, self.local, self.started = graph, state, local, False
        labels = graph.blocks(with_rows=False)
        names, owner = np.unique(labels[1 : 1 + graph.size], return_inverse=True)
        self.count, sizes, order = len(names), np.bincount(owner), np.argsort(owner, kind="stable")
        self.members = np.full((self.count, sizes.max()), graph.size)
        self.members[owner[order], np.arange(graph.size) - (sizes.cumsum() - sizes)[owner[order]]] = order
        self.corners = np.array(list(itertools.product((0.0, 1.0), repeat=sizes.max())))
        nodes = np.arange(1 + graph.size, graph.width)
        places = np.minimum(np.searchsorted(names, labels[nodes]), self.count - 1)
        self.by_block = sp.csr_array((np.ones(len(nodes)), (places, nodes)), shape=(self.count, graph.width))
        bent = arrays.take(graph.rows, ~graph.linear).toarray()
        self.forms = np.vstack([graph.objective, bent, -bent[graph.equal[~graph.linear]]])
        linear = arrays.take(graph.rows, graph.linear)
        self.linear = sp.csr_array(sp.hstack([linear[:, 1 : 1 + graph.size], sp.csr_array((linear.shape[0], 1))]))
        self.constants = np.concatenate([self.forms[1:, 0], arrays.constant_terms(linear)])
        self.equal = np.pad(graph.equal[graph.linear], (len(self.forms) - 1, 0))
        self.integer, self.knees = (
            np.append(graph.integer, False)[self.members],
            np.append(knees(graph), 1.0)[self.members],
        )
        self.start = np.append(graph.lower, 0.0)[self.members]
        self.own_rows = self._own_rows(linear, graph.equal[graph.linear], owner)

    def _own_rows(self, linear: Matrix, equal: Array, owner: Array) -> Array:
        """For each block, the linear rows on it alone, as slopes and then a constant."""
        rows, place = arrays.stack([linear, -arrays.take(linear, equal)], linear.shape[1]), _turns(owner)
        block_of = np.append(-1, owner)[rows.indices]
        block = arrays.row_max(rows, block_of).astype(int)
        alone = arrays.row_sum(rows, (block_of >= 0) & (block_of != block.repeat(arrays.lengths(rows)))) == 0
        rows, block = arrays.take(rows, alone & (block >= 0)), block[alone & (block >= 0)]
        turn, entry = _turns(block), arrays.row_of_entry(rows)
        table = np.zeros((self.count, turn.max(initial=-1) + 1, self.members.shape[1] + 1))
        table[block[entry], turn[entry], np.append(-1, place)[rows.indices]] = rows.data
        return table

    def root(self) -> _Cover:
        cover = self._bounded(np.arange(self.count), self.start, np.append(self.graph.upper, 0.0)[self.members])
        for _ in range(_FIRST_SPLITS):
            cover = self._halved(cover, np.ones(len(cover.block), bool))
        return cover

    def expand(self, cover: _Cover, bound: float) -> tuple[float, list[_Cover]]:
        state, dropped, multipliers = self.state, -np.inf, None
        is_root, self.started = not self.started, True
        for _ in range(_ROUNDS):
            if len(np.unique(cover.block)) < self.count:
                return dropped, []
            points = cover.lower[:, None] + (cover.upper - cover.lower)[:, None] * self.corners
            rows = self._rows(cover, points)
            if (mixed := self._mix_likely(cover, rows, multipliers)) is None:
                return dropped, []
            weights, multipliers = mixed
            worth = _worth(cover, rows, multipliers).max(axis=1)
            tops = np.full(self.count, -np.inf)
            np.maximum.at(tops, cover.block, worth)
            total = self.forms[0, 0] + multipliers @ self.constants + tops.sum()
            total += ACCUMULATED_ROUNDING * (np.abs(tops).sum() + np.abs(multipliers) @ np.abs(self.constants))
            bound = min(bound, total)
            x = np.zeros(self.graph.size + 1)
            np.add.at(x, self.members[cover.block], np.einsum("bc,bcj->bj", weights, points))
            self._offer(x[:-1])
            state.update_bound(max(bound, dropped, state.value) if is_root else np.inf)
            if bound <= state.cutoff:
                return max(bound, dropped), []
            # A box whose loss at these prices exceeds the gap holds nothing better.
            losses = tops[cover.block] - worth
            keep = total - losses > state.cutoff
            dropped = max(dropped, (total - losses)[~keep].max(initial=-np.inf))
            errors = self._errors(cover, points)
            in_use = weights.sum(axis=1) > SOLVER_NOISE
            small = errors[in_use].sum() <= 0.2 * (total - state.value if state.point is not None else 0.0)
            if small and (halves := self._branch(cover, weights.sum(axis=1), keep)):
                return max(bound, dropped), halves
            coarse = (errors > 0.5 * losses) & (errors > 0.02 * state.tolerance / self.count) | (in_use & small)
            before, cover = cover.take(keep), self._halved(cover.take(keep), coarse[keep])
            if np.array_equal(cover.upper - cover.lower, before.upper - before.lower):
                break
            state.pool.require_time()
        return max(bound, dropped), []

    def _offer(self, x: Array) -> None:
        graph = self.graph
        x = np.clip(np.where(graph.integer, np.round(x), x), graph.lower, graph.upper)
        self.local.offer(self.local.onto_rows(x, ~graph.integer)[:, None])

    def _within_own_rows(self, block: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The parts of the boxes that their blocks' own rows allow."""
        slopes, constants = self.own_rows[block, :, :-1], self.own_rows[block, :, -1]
        tops = slopes * np.where(slopes > 0, upper[:, None], lower[:, None])
        room = tops.sum(axis=2) + constants + ACCUMULATED_ROUNDING * (np.abs(tops).sum(axis=2) + np.abs(constants))
        reach = room[..., None] / np.abs(slopes)
        reach = np.where(self.integer[block, None], np.floor(reach + INTEGRALITY_TOL), reach)
        rise, fall = (np.where(sign * slopes > 0, reach, np.inf).min(axis=1, initial=np.inf) for sign in (-1, 1))
        lower, upper = np.maximum(lower, upper - fall), np.minimum(upper, lower + rise)
        possible = (room >= 0).all(axis=1) & (lower <= upper).all(axis=1)
        return block[possible], lower[possible], upper[possible]

    def _bounded(self, block: Array, lower: Array, upper: Array) -> _Cover:
        """Boxes of different blocks share a pass through the graph."""
        block, lower, upper = self._within_own_rows(block, lower, upper)
        graph, turn = self.graph, _turns(block)
        ends = [
            np.append(end, 0.0)[:, None].repeat(turn.max(initial=0) + 1, axis=1) for end in (graph.lower, graph.upper)
        ]
        places = self.members[block], turn[:, None]
        ends[0][places], ends[1][places] = lower, upper
        ranges = enclose(graph, ends[0][:-1], ends[1][:-1])
        reference = graph.values(0.5 * (ends[0] + ends[1])[:-1])[1]
        points, heights = lower[:, None] + (upper - lower)[:, None] * self.corners, []
        for form in self.forms:
            model = linear_bound(graph, ranges, reference, form[:, None].repeat(ends[0].shape[1], axis=1))[0]
            slopes = np.vstack([model[1 : 1 + graph.size], 0 * model[:1]])[places]
            heights.append((self.by_block @ model)[block, turn, None] + np.einsum("bj,bcj->bc", slopes, points))
        return _Cover(block, lower, upper, np.stack(heights, axis=1))

    def _halved(self, cover: _Cover, which: Array) -> _Cover:
        knee = self.knees[cover.block] + cover.lower - self.start[cover.block]
        whole = np.append(self.graph.upper - self.graph.lower, 0.0)[self.members[cover.block]] + TINY
        widths = (cover.upper - cover.lower) / np.minimum(knee, whole)
        which = which & (widths.max(axis=1) > DIRECT_SOLVE_TOL)
        part, j = cover.take(which), widths[which].argmax(axis=1)
        each, below, above = np.arange(len(j)), part.upper.copy(), part.lower.copy()
        below[each, j], above[each, j] = cuts(
            part.lower[each, j], part.upper[each, j], knee[which][each, j], self.integer[part.block, j]
        )
        new = self._bounded(np.tile(part.block, 2), np.vstack([part.lower, above]), np.vstack([below, part.upper]))
        return _Cover(*(np.concatenate(pair) for pair in zip(cover.take(~which), new, strict=True)))

    def _rows(self, cover: _Cover, points: Array) -> sp.csr_array:
        """What each corner adds to each row."""
        count = points.shape[0] * points.shape[1]
        members = np.broadcast_to(self.members[cover.block][:, None], points.shape)
        places = arrays.csr(
            points.ravel(), members.ravel(), points.shape[2] * np.arange(count + 1), self.graph.size + 1
        )
        bent = sp.csr_array(cover.heights[:, 1:].transpose(1, 0, 2).reshape(-1, count))
        return sp.csr_array(sp.vstack([bent, self.linear @ places.T]))

    def _mix_likely(self, cover: _Cover, rows: sp.csr_array, prices: Array | None) -> tuple[Array, Array] | None:
        """The best weights on the corners, and the rows' prices. None if no mixture keeps the rows.

        The corners that do best at the last prices come first, and others as they price in.
        """
        owner, heights = cover.block.repeat(len(self.corners)), cover.heights[:, 0].ravel()
        used, columns = np.full(len(owner), prices is None), sp.csc_array(rows)
        while True:
            if prices is not None:
                worth = _worth(cover, rows, prices).ravel()
                best = np.full(self.count, -np.inf)
                np.maximum.at(best, owner[used], worth[used])
                better = np.flatnonzero(worth > best[owner] + 0.01 * self.state.tolerance / self.count)
                if not len(better):
                    break
                better = better[np.argsort(-worth[better])]
                used[better[_turns(owner[better]) < _ENTERING]] = True
            while (mixed := self._mix(owner[used], heights[used], sp.csr_array(columns[:, used]))) is None:
                if used.all():
                    return None
                order = np.argsort(-worth)
                used[order[_turns(owner[order]) < 4 * np.bincount(owner[used]).max()]] = True
            weights, prices = np.zeros(len(owner)), mixed[1]
            weights[used] = mixed[0]
        return weights.reshape(-1, len(self.corners)), prices

    def _mix(self, owner: Array, heights: Array, rows: sp.csr_array) -> tuple[Array, Array] | None:
        count = len(owner)
        # Each block's weights add up to 1, so only differences within it matter, and they are what the solver must see.
        first = np.unique(owner, return_index=True)[1]
        shifted = sp.csr_array(rows - rows[:, first[owner]])
        sizes = arrays.row_max(shifted) + TINY**0.5
        sums = sp.csr_array((np.ones(count), (owner, np.arange(count))))
        constants = np.concatenate([(self.constants + rows[:, first].sum(axis=1)) / sizes, -np.ones(self.count)])
        matrix = sp.csr_array(
            sp.hstack([sp.csr_array(constants[:, None]), sp.vstack([arrays.scale_rows(shifted, 1 / sizes), sums])])
        )
        lower, upper = np.eye(1, count + 1)[0], np.append(1.0, np.full(count, np.inf))
        region = Region(
            matrix,
            np.append(self.equal, np.ones(self.count, bool)),
            arrays.empty(count + 1),
            (),
            lower,
            upper,
            lower < 0,
        )
        found = self.state.pool.solve(region, np.append(0.0, heights - heights[first[owner]]), "prices")
        if found.end is Termination.INFEASIBLE or found.duals is None:
            return None
        return found.point[1:], found.duals.rows[: len(sizes)] / sizes

    def _errors(self, cover: _Cover, points: Array) -> Array:
        """How far each box's bound is above the objective, at its corners and its middle."""
        worst = np.zeros(len(cover.block))
        for x, height in [
            *zip(points.swapaxes(0, 1), cover.heights[:, 0].T, strict=True),
            (points.mean(axis=1), cover.heights[:, 0].mean(axis=1)),
        ]:
            worst = np.fmax(worst, height - self._values(cover.block, x))
        return worst

    def _values(self, block: Array, x: Array) -> Array:
        graph, turn = self.graph, _turns(block)
        full = np.append(graph.lower, 0.0)[:, None].repeat(turn.max() + 1, axis=1)
        full[self.members[block], turn[:, None]] = x
        own = np.append(graph.objective[1 : 1 + graph.size], 0.0)[self.members[block]]
        return (self.by_block @ np.nan_to_num(graph.objective[:, None] * graph.values(full[:-1])[0]))[block, turn] + (
            own * x
        ).sum(axis=1)

    def _branch(self, cover: _Cover, weights: Array, keep: Array) -> list[_Cover]:
        """Part the boxes of the block whose mixture is spread most widely. None if each mixes only neighbours."""
        middles, whole = (
            0.5 * (cover.lower + cover.upper),
            np.append(self.graph.upper - self.graph.lower, 0.0)[self.members] + TINY,
        )
        starts, ends = np.full(self.members.shape, -np.inf), np.full(self.members.shape, np.inf)
        used = weights > SOLVER_NOISE
        np.maximum.at(starts, cover.block[used], cover.lower[used])
        np.minimum.at(ends, cover.block[used], cover.upper[used])
        block, j = np.unravel_index(np.argmax((starts - ends) / whole), starts.shape)
        if not starts[block, j] > ends[block, j]:
            return []
        mine = cover.block == block
        below = middles[:, j] <= np.clip(
            weights[mine] @ middles[mine, j], ends[block, j], np.nextafter(starts[block, j], -np.inf)
        )
        return [cover.take(keep & (~mine | side)) for side in (below, ~below)]
