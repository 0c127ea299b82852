"""Choose the units of the columns. A poor choice costs a retry, as every answer is checked.

Column scales minimise the squared logarithms of the scaled entries (Curtis and Reid), so they undo any change of
units exactly. A bound, or the constant of a row that has room at the origin, is only a limit: it counts for little,
and for nothing once the rest of the data shows it to be far.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region
from dfp.program.scaling import LEAVE, power_of_two
from dfp.program.tolerances import DIRECT_SOLVE_TOL, TINY
from dfp.verify.box import proved_box
from dfp.verify.multipliers import Box

_LIMIT_WEIGHT = 0.01
_TOWARDS_ONE = 1e-7  # decides a scale that nothing else does
_FAR = 10  # powers of two
_FIT_TOLERANCE = 1e-5


def scales_at(point: Array, region: Region, forms: Sequence[Matrix], usual: Array) -> Array:
    """The sizes of a point's entries. One near zero is as large as it can be without swamping a form or a cone."""
    matrix = arrays.stack([region.measured_conic, *forms], region.width)
    shares = (
        np.abs(matrix.data)
        / np.where((sizes := arrays.terms(matrix, point)) > 0, sizes, np.inf)[arrays.row_of_entry(matrix)]
    )
    scales = power_of_two(np.maximum(np.abs(point), np.minimum(usual, 1 / (arrays.column_max(matrix, shares) + TINY))))
    scales[region.integer] = scales[0] = 1.0
    return scales


def column_scales(region: Region, forms: Sequence[Matrix], pinned: Array) -> Array:
    """A typical size for each column. The `pinned` ones stay at 1."""
    fit = _Fit(region, forms, pinned)
    box: Box = region.lower, region.upper
    exponents = fit.solve(box)
    for turn in range(3):
        if not fit.drop_far_limits(exponents, box):
            break
        if turn == 0 and not np.greater(*(proved := proved_box(region))).any():
            box = proved
        exponents = fit.solve(box)
    with np.errstate(divide="ignore"):
        least, most = (
            np.log2(np.maximum(np.maximum(box[0], -box[1]), 0.0)),
            np.log2(np.maximum(-box[0], box[1]).clip(0)),
        )
    exponents = np.where(fit.free & (most > -np.inf), np.clip(exponents, least, np.maximum(most, least)), exponents)
    return 2.0 ** np.where(np.abs(exponents) > LEAVE, np.round(np.clip(exponents, -200, 200)), 0.0)


class _Fit:
    """Weighted least squares in the logarithms. Rows that can only be scaled together form a group."""

    def __init__(self, region: Region, forms: Sequence[Matrix], pinned: Array) -> None:
        index, width = region.cone_rows, region.width
        matrix = arrays.stack([region.measured_conic, region.rows, *forms], width)
        height = len(index.owner)
        opens = np.arange(matrix.shape[0]) >= height
        opens[np.concatenate([index.starts, index.rotated + 1, index.rotated + 2, index.exp + 2])] = True
        group, count = np.cumsum(opens) - 1, int(opens.sum())
        # For each rotated cone, log a + log b - 2 log w is not free.
        tied, ends = (group[index.rotated, None] + np.arange(3)).ravel(), 3 * np.arange(len(index.rotated) + 1)
        self._ties = arrays.csr(np.tile([1.0, 1.0, -2.0], len(index.rotated)), tied, ends, count)
        size, lengths = np.abs(matrix.data), arrays.lengths(matrix)
        self._logs = np.log2(np.maximum(size, TINY))
        constants = np.flatnonzero(matrix.indices == 0)
        rows = np.searchsorted(matrix.indptr, constants, "right") - 1
        # A constant term balances a whole row: anything from one of its terms to all of them.
        self._logs[constants] -= 0.5 * np.log2(np.maximum(lengths[rows] - 1, 1))
        self._weights = np.ones(len(size))
        if size.min(initial=1.0) <= 0.1 * DIRECT_SOLVE_TOL * size.max(initial=0.0):
            # An entry dwarfed in its column and in a long row is rounding noise.
            largest = np.minimum(
                arrays.row_max(matrix).repeat(lengths), arrays.column_max(matrix, size)[matrix.indices]
            )
            self._weights = (size > 0.1 * DIRECT_SOLVE_TOL * largest * (lengths > 3).repeat(lengths)).astype(float)
        unequal = np.zeros(matrix.shape[0], bool)
        unequal[height : height + len(region.equal)] = ~region.equal
        is_limit = unequal[rows] & (matrix.data[constants] > 0)
        self._limits, self._limit_groups = constants[is_limit], group[rows[is_limit]]
        self._weights[self._limits] *= _LIMIT_WEIGHT
        self._indices, self._indptr = matrix.indices, matrix.indptr[np.append(np.flatnonzero(opens), len(opens))]
        self.free = ~pinned & (np.arange(width) > 0)
        self._near = self.free.copy()  # the columns whose bounds still count

    def solve(self, box: Box) -> Array:
        free, ties, width = self.free, self._ties, len(self.free)
        pattern = arrays.csr(self._weights, self._indices, self._indptr, width)
        logs, transposed = arrays.csr(self._logs * self._weights, self._indices, self._indptr, width), pattern.T
        row_logs, row_count = logs @ np.ones(width), np.maximum(pattern @ np.ones(width), _LIMIT_WEIGHT)
        reach = _reach(box)
        pull = np.where((reach > 0) & self._near, _LIMIT_WEIGHT, 0.0)
        target, diagonal = (
            np.log2(np.where(reach > 0, reach, 1.0)),
            transposed @ np.ones(len(row_count)) + pull + _TOWARDS_ONE,
        )

        def through_rows(means: Array) -> Array:
            """What the rows' mean logarithms give back to the columns."""
            return transposed @ (means - arrays.combine(ties @ means, ties) / row_count if ties.shape[0] else means)

        def apply(x: Array) -> Array:
            x = x * free
            return free * (diagonal * x - through_rows(pattern @ x / row_count))

        wanted = free * (
            through_rows(row_logs / row_count) - np.bincount(self._indices, logs.data, width) + pull * target
        )
        normal = sp.linalg.LinearOperator((width, width), apply, dtype=float)
        jacobi = sp.linalg.LinearOperator((width, width), lambda x: x / diagonal, dtype=float)
        exponents, _ = sp.linalg.cg(normal, wanted, rtol=_FIT_TOLERANCE, maxiter=40, M=jacobi)
        self._means = (row_logs + pattern @ exponents) / row_count
        return exponents

    def drop_far_limits(self, exponents: Array, box: Box) -> bool:
        """Whether any limit lay far beyond these scales."""
        rows = self._limits[self._logs[self._limits] > self._means[self._limit_groups] + _FAR]
        bounds = self._near & (_reach(box) > 2.0 ** np.minimum(exponents + _FAR, 1000))
        found = bool(self._weights[rows].any() or bounds.any())
        self._weights[rows], self._near = 0.0, self._near & ~bounds
        return found


def _reach(box: Box) -> Array:
    ends = np.abs(np.stack(box))
    return np.where(np.isfinite(ends), ends, 0.0).max(axis=0)
