"""Take the user's units out of the problem.

Column scales minimise the squared logarithms of the scaled entries (Curtis and Reid), so they undo any change
of units exactly. Those near 1 are left at 1, since a solver copes with them better than a guess does. All
scales are powers of two and cost no rounding.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.presolve.cone_balance import ConeBalance
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region

_LEAVE = 5  # powers of two
_BOUND_WEIGHT = 0.01  # bounds are often far from where the answer is


def column_scales(region: Region, forms: Sequence[Matrix], pinned: Array) -> Array:
    """A typical size for each column. The `pinned` ones stay at 1."""
    width, balance = region.width, ConeBalance(region)
    matrix = arrays.stack([balance.rows, region.rows, *forms], width)
    others = 1 + balance.group.max(initial=-1) + np.arange(matrix.shape[0] - len(balance.group))
    group = np.concatenate([balance.group, others])
    count = int(group.max(initial=-1)) + 1
    size = np.abs(matrix.data)
    logs = np.log2(np.maximum(size, 1e-300))
    # A constant term balances a whole row: anything from one of its terms to all of them.
    lengths = arrays.lengths(matrix).repeat(arrays.lengths(matrix))
    logs -= 0.5 * np.log2(np.maximum(lengths - 1, 1)) * (matrix.indices == 0)
    # An entry dwarfed in its column and in a long row is rounding noise.
    largest = np.zeros(width)
    np.maximum.at(largest, matrix.indices, size)
    noise = 1e-12 * np.minimum(np.repeat(arrays.row_max(matrix), np.diff(matrix.indptr)), largest[matrix.indices])
    noise *= lengths > 3
    indptr = matrix.indptr[np.searchsorted(group, np.arange(count + 1))]
    pattern = arrays.csr((size > noise).astype(float), matrix.indices, indptr, width)
    logs = arrays.csr(logs * pattern.data, matrix.indices, indptr, width)
    ones = np.ones(width)
    row_logs, row_count = logs @ ones, np.maximum(pattern @ ones, 1.0)
    transposed = pattern.T
    column_logs, column_count = logs.T @ np.ones(count), transposed @ np.ones(count)
    ends = np.abs(np.stack([region.lower, region.upper]))
    reach = np.where(np.isfinite(ends), ends, 0.0).max(axis=0)
    pull = np.where((reach > 0) & ~pinned, _BOUND_WEIGHT, 0.0) + 1e-7
    target = np.log2(np.where(reach > 0, reach, 1.0))
    free = ~pinned
    free[0] = False

    ties = balance.ties(count)

    def through_rows(means: Array) -> Array:
        """What the rows' mean logarithms give back to the columns."""
        return transposed @ (means - arrays.combine(ties @ means, ties) / row_count)

    def apply(x: Array) -> Array:
        x = x * free
        return free * ((column_count + pull) * x - through_rows(pattern @ x / row_count))

    wanted = free * (through_rows(row_logs / row_count) - column_logs + pull * target)
    normal = sp.linalg.LinearOperator((width, width), apply, dtype=float)
    exponents, _ = sp.linalg.cg(normal, wanted, rtol=1e-5, maxiter=40, M=sp.diags_array(1 / (column_count + pull)))
    return 2.0 ** np.where(np.abs(exponents) > _LEAVE, np.round(np.clip(exponents, -200, 200)), 0.0)


def substitute(forms: Matrix, columns: Array, scales: Array) -> Matrix:
    """The forms in terms of x, where z[columns] = scales * x. They must use no other column."""
    place = np.zeros(forms.shape[1], np.int32)
    place[columns] = np.arange(len(columns))
    indices = place[forms.indices]
    return arrays.csr(forms.data * scales[indices], indices, forms.indptr, len(columns))


def normalise(forms: Matrix) -> tuple[Matrix, Array]:
    """Forms whose largest entry is near 1, and what each was divided by."""
    sizes = power_of_two(arrays.row_max(forms))
    return arrays.scale_rows(forms, 1 / sizes), sizes


def power_of_two(sizes: Array) -> Array:
    return 2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))


class Scaled(NamedTuple):
    region: Region
    row_sizes: Array
    cone_sizes: Array  # by row
    cone_map: Matrix | None  # applied to the conic rows before that

    def cone_duals(self, duals: Array) -> Array:
        duals = duals / self.cone_sizes
        return duals if self.cone_map is None else arrays.combine(duals, self.cone_map)


def rescale(region: Region, columns: Array, scales: Array) -> Scaled:
    """The region in terms of x, where z[columns] = scales * x, with rows of size about 1."""
    rows, conic = substitute(region.rows, columns, scales), substitute(region.conic, columns, scales)
    # A far right-hand side must not shrink the coefficients below the solver's notice.
    row_sizes = power_of_two(arrays.row_max(rows, np.abs(rows.data) * (rows.indices > 0)))
    conic, cone_map = ConeBalance(replace(region, conic=conic)).even_out(_LEAVE) or (conic, None)
    by_cone = np.zeros(len(region.cones))
    np.maximum.at(by_cone, region.cone_of_row, arrays.row_max(conic))
    by_cone[np.abs(np.log2(np.maximum(by_cone, 1e-300))) <= _LEAVE] = 1.0
    cone_sizes = power_of_two(by_cone)[region.cone_of_row]
    scaled = Region(
        arrays.scale_rows(rows, 1 / row_sizes),
        region.equal,
        arrays.scale_rows(conic, 1 / cone_sizes),
        region.cones,
        region.lower[columns] / scales,
        region.upper[columns] / scales,
        region.integer[columns],
    )
    return Scaled(scaled, row_sizes, cone_sizes, cone_map)
