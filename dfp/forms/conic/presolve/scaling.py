"""Choose the units of the columns. A poor choice costs a retry, as every answer is checked.

Column scales minimise the squared logarithms of the scaled entries (Curtis and Reid), so they undo any change of
units exactly. A bound, or the constant of a row that has room at the origin, may never bind: it counts for little,
and for nothing once the rest of the data shows it to be far. The tail of a distribution has the largest
logarithms and matters the least, so where there is one, each entry counts by its size.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import ConeRows
from dfp.program.region import Region
from dfp.program.scaling import LEAVE, power_of_two
from dfp.program.tolerances import DATA_ROUNDING, TINY
from dfp.verify.box import proved_box
from dfp.verify.multipliers import Box

_SLACK_WEIGHT = 0.01  # of a bound or a constant that may never bind, beside a coefficient's 1
_TOWARDS_ONE = 1e-7  # the weight that decides a scale where nothing else does
_FAR_EXPONENT = 10  # a bound or constant this many powers of two beyond the fitted scales is left out
_TAIL_SHARE = 1e-6  # an entry this small beside its neighbours may be in a tail
_MAX_REFITS = 3
_MAX_EXPONENT = 200  # keeps the products of a few scales finite
_FIT_TOLERANCE = 1e-5
_MAX_FIT_ITERATIONS = 40


def scales_at(point: Array, region: Region, forms: Sequence[Matrix], usual: Array) -> Array:
    """The sizes of a point's entries. One near zero is as large as it can be without swamping a form or a cone."""
    matrix = arrays.stack([region.measured_conic, *forms], region.width)
    row_sizes = arrays.terms(matrix, point)
    shares = np.abs(matrix.data) / np.where(row_sizes > 0, row_sizes, np.inf)[arrays.row_of_entry(matrix)]
    swamping = 1 / (arrays.column_max(matrix, shares) + TINY)
    scales = power_of_two(np.maximum(np.abs(point), np.minimum(usual, swamping)))
    scales[region.integer] = 1.0
    scales[0] = 1.0
    return scales


def column_scales(region: Region, forms: Sequence[Matrix], pinned: Array) -> Array:
    """A typical size for each column. The `pinned` ones stay at 1."""
    fit = _Fit(region, forms, pinned)
    box: Box = (region.lower, region.upper)
    exponents = fit.solve(box)
    if fit.fade_tails(exponents):
        exponents = fit.solve(box)
    for refit in range(_MAX_REFITS):
        if not fit.drop_far_ends(exponents, box):
            break
        if refit == 0:  # the rows may imply nearer ends than those just dropped
            proved = proved_box(region)
            if not np.greater(*proved).any():
                box = proved
        exponents = fit.solve(box)
    exponents = np.where(fit.free, _within_box(exponents, box), exponents)
    rounded = np.round(np.clip(exponents, -_MAX_EXPONENT, _MAX_EXPONENT))
    return 2.0 ** np.where(np.abs(exponents) > LEAVE, rounded, 0.0)


def _within_box(exponents: Array, box: Box) -> Array:
    """The nearest exponents of sizes that the columns can take, unless they can only be zero."""
    lower, upper = box
    with np.errstate(divide="ignore"):
        least = np.log2(np.maximum(np.maximum(lower, -upper), 0.0))
        most = np.log2(np.maximum(np.maximum(-lower, upper), 0.0))
    return np.where(most > -np.inf, np.clip(exponents, least, np.maximum(most, least)), exponents)


class _Fit:
    """Weighted least squares in the logarithms. Rows that can only be scaled together form a group."""

    def __init__(self, region: Region, forms: Sequence[Matrix], pinned: Array) -> None:
        index = region.cone_rows
        matrix = arrays.stack([region.measured_conic, region.rows, *forms], region.width)
        first_linear = len(index.owner)
        opens_group = np.arange(matrix.shape[0]) >= first_linear
        opens_group[np.concatenate([index.starts, index.rotated + 1, index.rotated + 2, index.exp + 2])] = True
        group = np.cumsum(opens_group) - 1
        self._ties = _rotated_ties(index, group, int(opens_group.sum()))
        self._indices = matrix.indices
        self._indptr = matrix.indptr[np.append(np.flatnonzero(opens_group), len(opens_group))]

        sizes = np.abs(matrix.data)
        constants = np.flatnonzero(matrix.indices == 0)
        constant_rows = np.searchsorted(matrix.indptr, constants, "right") - 1
        self._logs = np.log2(np.maximum(sizes, TINY))
        # A constant term balances a whole row: anything from one of its terms to all of them.
        self._logs[constants] -= 0.5 * np.log2(np.maximum(arrays.lengths(matrix)[constant_rows] - 1, 1))

        is_inequality = np.zeros(matrix.shape[0], bool)
        is_inequality[first_linear : first_linear + len(region.equal)] = ~region.equal
        has_room = is_inequality[constant_rows] & (matrix.data[constants] > 0)
        self._slack_entries = constants[has_room]
        self._slack_groups = group[constant_rows[has_room]]
        self._shares = _shares_of_neighbours(matrix, sizes)
        self._weights = (self._shares > DATA_ROUNDING).astype(float)
        self._weights[self._slack_entries] *= _SLACK_WEIGHT

        self.free = ~pinned & (np.arange(region.width) > 0)
        self._heeds_bounds = self.free.copy()
        self._group_means = np.zeros(0)  # of the scaled entries' logarithms, after the last solve

    def solve(self, box: Box) -> Array:
        """The columns' exponents, by conjugate gradients on the normal equations with the groups' own eliminated."""
        free = self.free
        width = len(free)
        weights = arrays.csr(self._weights, self._indices, self._indptr, width)
        logs = arrays.csr(self._logs * self._weights, self._indices, self._indptr, width)
        transposed = arrays.transposed(weights)
        group_logs = logs @ np.ones(width)
        group_weights = np.maximum(weights @ np.ones(width), _SLACK_WEIGHT)
        reach = _reach(box)
        bound_weights = np.where((reach > 0) & self._heeds_bounds, _SLACK_WEIGHT, 0.0)
        bound_logs = np.log2(np.where(reach > 0, reach, 1.0))
        diagonal = transposed @ np.ones(len(group_weights)) + bound_weights + _TOWARDS_ONE

        def through_groups(means: Array) -> Array:
            """What the groups' mean logarithms give back to the columns."""
            if self._ties.shape[0]:
                means = means - arrays.combine(self._ties @ means, self._ties) / group_weights
            return transposed @ means

        def times_normal(vector: Array) -> Array:
            vector = vector * free
            return free * (diagonal * vector - through_groups(weights @ vector / group_weights))

        column_logs = np.bincount(self._indices, logs.data, width)
        target = free * (through_groups(group_logs / group_weights) - column_logs + bound_weights * bound_logs)
        normal = sp.linalg.LinearOperator((width, width), times_normal, dtype=float)
        jacobi = sp.linalg.LinearOperator((width, width), lambda vector: vector / diagonal, dtype=float)
        exponents, _ = sp.linalg.cg(normal, target, rtol=_FIT_TOLERANCE, maxiter=_MAX_FIT_ITERATIONS, M=jacobi)
        self._group_means = (group_logs + weights @ exponents) / group_weights
        return exponents

    def fade_tails(self, exponents: Array) -> bool:
        """Weigh entries by their shares, if they taper off into noise in a way that no units explain. False if not."""
        is_noise = self._shares <= DATA_ROUNDING
        if not is_noise.any():
            return False
        is_slope = self._indices > 0
        scaled = self._logs + exponents[self._indices] - self._group_means.repeat(np.diff(self._indptr))
        if not (is_slope & ~is_noise & (self._shares < _TAIL_SHARE) & (scaled < -_FAR_EXPONENT)).any():
            return False
        self._weights[is_slope] *= self._shares[is_slope]
        return True

    def drop_far_ends(self, exponents: Array, box: Box) -> bool:
        """Leave out the bounds, and the constants with room, that lie far beyond these scales. False if none does."""
        is_far = self._logs[self._slack_entries] > self._group_means[self._slack_groups] + _FAR_EXPONENT
        far_entries = self._slack_entries[is_far]
        far_bounds = self._heeds_bounds & (np.log2(_reach(box) + TINY) > exponents + _FAR_EXPONENT)
        dropped = bool(self._weights[far_entries].any() or far_bounds.any())
        self._weights[far_entries] = 0.0
        self._heeds_bounds &= ~far_bounds
        return dropped


def _rotated_ties(index: ConeRows, group: Array, group_count: int) -> Matrix:
    """For each rotated cone, the form log a + log b - 2 log w over the groups, which scaling its rows cannot change."""
    count = len(index.rotated)
    groups = (group[index.rotated, None] + np.arange(3)).ravel()
    return arrays.csr(np.tile([1.0, 1.0, -2.0], count), groups, 3 * np.arange(count + 1), group_count)


def _shares_of_neighbours(matrix: Matrix, sizes: Array) -> Array:
    """Each entry over the largest in its row or that in its column, whichever is less.

    A share at the level of rounding marks noise. All are 1 if there can be none, and in a short row.
    """
    if sizes.min(initial=1.0) > DATA_ROUNDING * sizes.max(initial=0.0):
        return np.ones(len(sizes))
    lengths = arrays.lengths(matrix)
    neighbours = np.minimum(arrays.row_max(matrix).repeat(lengths), arrays.column_max(matrix, sizes)[matrix.indices])
    in_long_row = (lengths > 3).repeat(lengths)
    return np.where(in_long_row | (sizes == 0), sizes / (neighbours + TINY), 1.0)


def _reach(box: Box) -> Array:
    """The larger magnitude among each column's finite ends, or 0."""
    ends = np.abs(np.stack(box))
    return np.where(np.isfinite(ends), ends, 0.0).max(axis=0)
