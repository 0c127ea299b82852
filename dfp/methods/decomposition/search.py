"""Many small blocks tied by rows, solved by Lagrangian decomposition.

Each block's range is covered by boxes, each with a linear bound. For any multipliers y >= 0 on the rows,

    the optimum <= the sum over blocks of the most, over their boxes, of (objective + y @ rows).

The best multipliers are those of a linear program that mixes the boxes' corners, and its answer is a point. Boxes
that could still hold a better one are halved. If the gap stays open, some block mixes two distant boxes, and the
search branches between them. At most one block for each row does so, which is why hundreds of blocks need few nodes.
"""

from typing import NamedTuple

import numpy as np

from dfp._budget import current_budget
from dfp.methods.decomposition.covers import Blocks, Cover
from dfp.methods.decomposition.master import Mixture, best_mixture, corner_values
from dfp.program.arrays import Array, Matrix
from dfp.program.graph import Graph
from dfp.program.tolerances import SOLVER_NOISE, TINY
from dfp.search.local import LocalSearch
from dfp.search.state import NEGLIGIBLE_SHARE, SearchState
from dfp.search.tree import Expansion, explore
from dfp.verify import bounds
from dfp.verify.bounds import Bound
from dfp.verify.claim import Claim
from dfp.verify.solution import EMPTY_BOX

_MOST_ROUNDS = 80
_ERROR_SHARE = 0.2  # of the gap; once the boxes in use account for less, the rest is the mixing's


class _Lagrangian(NamedTuple):
    """The bound at some multipliers, and how much of it is lost if a block keeps to one of its boxes."""

    bound: Bound
    losses: Array


def decompose(graph: Graph, state: SearchState) -> Claim:
    with np.errstate(all="ignore"):
        blocks = Blocks(graph)
        root = blocks.first_cover()
        explore(root, _Search(blocks, root, state).expand, state, sum(part.nbytes for part in root))
    return state.claim()


class _Search:
    """Nodes are covers."""

    def __init__(self, blocks: Blocks, root: Cover, state: SearchState) -> None:
        self._blocks = blocks
        self._root = root
        self._state = state
        self._local = LocalSearch(blocks.graph, state)

    def expand(self, cover: Cover, bound: Bound) -> Expansion[Cover]:
        """Refine a cover until it is beaten, or until only a branch can help."""
        blocks = self._blocks
        state = self._state
        is_root = cover is self._root
        dropped = EMPTY_BOX  # the bound on the boxes that have been left out
        multipliers = None
        for _ in range(_MOST_ROUNDS):
            if len(np.unique(cover.block)) < blocks.count:
                return Expansion(dropped, [])
            points = blocks.corner_points(cover.lower, cover.upper)
            rows = blocks.row_entries(cover, points)
            mixture = best_mixture(blocks, cover, rows, multipliers, state)
            if isinstance(mixture, Bound):
                return Expansion(bounds.most([mixture, dropped]), [])
            multipliers = mixture.multipliers
            lagrangian = self._lagrangian(cover, rows, multipliers)
            bound = bounds.least(bound, bounds.most([lagrangian.bound, dropped]))
            self._offer(cover, points, mixture)
            if is_root:
                state.update_bound(bound)
            if bound.value <= state.cutoff:
                break
            # A box whose loss at these multipliers exceeds the gap holds nothing better.
            by_box = lagrangian.bound.value - lagrangian.losses
            keep = by_box > state.cutoff
            dropped = bounds.most([dropped, bounds.from_intervals(by_box[~keep].max(initial=-np.inf))])
            refined = self._refined(cover, points, mixture, lagrangian, keep)
            if len(refined) != 1:
                return Expansion(bound, refined, left_out=dropped)
            cover = refined[0]
            current_budget().check()
        return Expansion(bound, [])

    def _lagrangian(self, cover: Cover, rows: Matrix, multipliers: Array) -> _Lagrangian:
        blocks = self._blocks
        by_box = corner_values(cover, rows, multipliers).max(axis=1)
        by_block = np.full(blocks.count, -np.inf)
        np.maximum.at(by_block, cover.block, by_box)
        bound = bounds.from_lagrangian(
            blocks.graph.objective[0], multipliers, blocks.row_constants, blocks.equal, by_block
        )
        return _Lagrangian(bound, by_block[cover.block] - by_box)

    def _offer(self, cover: Cover, points: Array, mixture: Mixture) -> None:
        x = np.zeros(self._blocks.graph.size + 1)
        np.add.at(x, self._blocks.members[cover.block], np.einsum("bc,bcj->bj", mixture.weights, points))
        self._local.offer_rounded(x[:-1])

    def _refined(
        self, cover: Cover, points: Array, mixture: Mixture, lagrangian: _Lagrangian, keep: Array
    ) -> list[Cover]:
        """The kept boxes as one finer cover, or as two branches. None if no box can be halved."""
        state = self._state
        errors = self._blocks.errors(cover, points)
        weights = mixture.weights.sum(axis=1)
        in_use = weights > SOLVER_NOISE
        gap = 0.0 if state.point is None else lagrangian.bound.value - state.value
        is_fine = errors[in_use].sum() <= _ERROR_SHARE * gap
        branches = self._branch(cover, weights, keep) if is_fine else []
        if branches:
            return branches
        negligible = NEGLIGIBLE_SHARE * state.tolerance / self._blocks.count
        coarse = (errors > np.maximum(0.5 * lagrangian.losses, negligible)) | (in_use & is_fine)
        kept = cover.take(keep)
        finer = self._blocks.halved(kept, coarse[keep])
        if np.array_equal(finer.upper - finer.lower, kept.upper - kept.lower):
            return []
        return [finer]

    def _branch(self, cover: Cover, weights: Array, keep: Array) -> list[Cover]:
        """Part the boxes of the block whose mixture is spread most widely. None if each mixes only neighbours."""
        blocks = self._blocks
        used = weights > SOLVER_NOISE
        last_start = np.full(blocks.members.shape, -np.inf)
        first_end = np.full(blocks.members.shape, np.inf)
        np.maximum.at(last_start, cover.block[used], cover.lower[used])
        np.minimum.at(first_end, cover.block[used], cover.upper[used])
        distances = (last_start - first_end) / (blocks.upper - blocks.lower + TINY)
        block, j = np.unravel_index(np.argmax(distances), distances.shape)
        if not distances[block, j] > 0:
            return []
        own = cover.block == block
        middles = 0.5 * (cover.lower[:, j] + cover.upper[:, j])
        cut = np.clip(weights[own] @ middles[own], first_end[block, j], np.nextafter(last_start[block, j], -np.inf))
        below = middles <= cut
        return [cover.take(keep & (~own | below)), cover.take(keep & (~own | ~below))]
