"""The master problem: a linear program that mixes the corners of each block's boxes, subject to the shared rows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.methods.decomposition.covers import Blocks, Cover, places_in_group
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region
from dfp.program.tolerances import SOLVER_NOISE, TINY
from dfp.search.state import NEGLIGIBLE_SHARE, SearchState
from dfp.verify.bounds import NO_BOUND, Bound
from dfp.verify.solution import EMPTY_BOX, Termination

_ENTERING = 8  # corners of each block at a time
_GROWTH = 4  # in the corners of each block, while no mixture keeps the rows


class Mixture(NamedTuple):
    """A weight for each corner, and the multipliers of the shared rows."""

    weights: Array
    multipliers: Array


def corner_values(cover: Cover, rows: Matrix, multipliers: Array) -> Array:
    """What each corner of each box adds to the Lagrangian."""
    return cover.heights[:, 0] + (multipliers @ rows).reshape(len(cover.block), -1)


def best_mixture(
    blocks: Blocks, cover: Cover, rows: Matrix, multipliers: Array | None, state: SearchState
) -> Mixture | Bound:
    """The optimum, or the proof that no mixture keeps the rows.

    The corners that do best at the last multipliers come first, and others as they price in.
    """
    owner = cover.block.repeat(len(blocks.corners))
    heights = cover.heights[:, 0].ravel()
    columns = sp.csc_array(rows)
    possible = heights > -np.inf  # elsewhere the objective has no value
    if len(np.unique(owner[possible])) < blocks.count:
        return EMPTY_BOX
    used = possible & (multipliers is None)
    values = heights
    weights = np.zeros(len(owner))
    while True:
        if multipliers is not None:
            values = corner_values(cover, rows, multipliers).ravel()
            entering = _entering(owner, values, used, NEGLIGIBLE_SHARE * state.tolerance / blocks.count)
            if not len(entering):
                return Mixture(weights.reshape(len(cover.block), -1), multipliers)
            used[entering] = True
        mixture = _solve(blocks, owner[used], heights[used], sp.csr_array(columns[:, used]), state)
        while isinstance(mixture, Bound):
            if used[possible].all():
                return mixture
            count = _GROWTH * np.bincount(owner[used]).max()
            used[_best_of_each(owner, values, np.flatnonzero(possible), count)] = True
            mixture = _solve(blocks, owner[used], heights[used], sp.csr_array(columns[:, used]), state)
        weights = np.zeros(len(owner))
        weights[used] = mixture.weights
        multipliers = mixture.multipliers


def _entering(owner: Array, values: Array, used: Array, negligible: float) -> Array:
    best = np.full(owner.max() + 1, -np.inf)
    np.maximum.at(best, owner[used], values[used])
    return _best_of_each(owner, values, np.flatnonzero(values > best[owner] + negligible), _ENTERING)


def _best_of_each(owner: Array, values: Array, corners: Array, count: int) -> Array:
    corners = corners[np.argsort(-values[corners])]
    return corners[places_in_group(owner[corners]) < count]


def _solve(blocks: Blocks, owner: Array, heights: Array, rows: Matrix, state: SearchState) -> Mixture | Bound:
    count = len(owner)
    # Each block's weights add up to 1, so only differences within it matter, and they are what the solver must see.
    first = np.unique(owner, return_index=True)[1]
    differences = sp.csr_array(rows - rows[:, first[owner]])
    sizes = arrays.row_max(differences) + TINY**0.5
    sums = sp.csr_array((np.ones(count), (owner, np.arange(count))))
    differences, allowance = _without_noise(arrays.scale_rows(differences, 1 / sizes), blocks.equal)
    constants = (blocks.row_constants + rows[:, first].sum(axis=1)) / sizes + allowance
    constants = np.concatenate([constants, -np.ones(blocks.count)])
    slopes = sp.vstack([differences, sums])
    region = Region(
        rows=sp.csr_array(sp.hstack([sp.csr_array(constants[:, None]), slopes])),
        equal=np.append(blocks.equal, np.ones(blocks.count, bool)),
        conic=arrays.empty(count + 1),
        cones=(),
        lower=np.append(1.0, np.zeros(count)),
        upper=np.append(1.0, np.full(count, np.inf)),
        integer=np.zeros(count + 1, bool),
    )
    solution = state.pool.solve(region, np.append(0.0, heights - heights[first[owner]]), "master")
    if solution.end is Termination.INFEASIBLE:
        return solution.proof
    if solution.duals is None:
        return NO_BOUND
    return Mixture(solution.point[1:], solution.duals.rows[: len(sizes)] / sizes)


def _without_noise(rows: Matrix, equal: Array) -> tuple[Matrix, Array]:
    """Inequalities without their tiny entries, and the most that those could add to each, as no weight passes 1.

    Boxes are widened for rounding, which leaves such entries. They mislead the solver's scaling.
    """
    is_noise = (np.abs(rows.data) < SOLVER_NOISE) & ~equal[arrays.row_of_entry(rows)]
    kept = arrays.csr(rows.data * ~is_noise, rows.indices, rows.indptr, rows.shape[1])
    return arrays.without_zeros(kept), arrays.row_sum(rows, np.maximum(rows.data, 0.0) * is_noise)
