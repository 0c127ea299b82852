"""Rows on a single column, read as bounds on it.

The row a z + c >= 0 ends at z = -c / a, and that quotient carries the rounding of the data: n / 10 <= 0.3 ends at
2.9999999999999996. So an end is rounded outwards wherever its last digits would decide something: which whole numbers
are left, or whether anything is. Other ends stay as they are, so that a point on one still meets its row.
"""

from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.tolerances import ACCUMULATED_ROUNDING, ROUNDING, SOLVER_NOISE


class SingleRows(NamedTuple):
    """Some rows on a single column: slope * (z[column] - end) >= 0, or = 0."""

    rows: Array
    columns: Array
    slopes: Array
    ends: Array

    def take(self, which: Array) -> "SingleRows":
        """Those picked by a mask or by indices."""
        return SingleRows(self.rows[which], self.columns[which], self.slopes[which], self.ends[which])


class RowBounds(NamedTuple):
    """The bounds that some rows give, and the way back for their multipliers."""

    lower: Array
    upper: Array
    absorbed: Array  # a mask of the rows that the bounds now stand for
    lower_rows: SingleRows  # the row that sets each lower bound, where one does
    upper_rows: SingleRows

    def row_duals(self, bound_duals: Array) -> Array:
        """A multiplier for every row, from those of the bounds, which are positive at an upper bound."""
        duals = np.zeros(len(self.absorbed))
        for side, source in ((-1, self.lower_rows), (1, self.upper_rows)):
            prices = bound_duals[source.columns]
            duals[source.rows] -= np.where(side * prices > 0, prices, 0.0) / source.slopes
        return duals


def bounds_from_rows(
    rows: Matrix, equal: Array, lower: Array, upper: Array, integer: Array, *, prefer_last: bool
) -> RowBounds:
    """Tighten the bounds by each row that has one variable. Columns past the end of `lower` take no bounds.

    Of equally tight rows, an equality gets the multiplier, or else the first, or with `prefer_last` the last.
    """
    single = _single_rows(rows, len(lower))
    is_equality = equal[single.rows]
    rank = -single.rows if prefer_last else single.rows
    lower = lower.copy()
    upper = upper.copy()
    lower_rows = _tighten(lower, 1, single, is_equality, rank)
    upper_rows = _tighten(upper, -1, single, is_equality, rank)
    lower, upper = whole_ends(lower, upper, integer)
    only_just_cross = (lower > upper) & (lower - upper < ACCUMULATED_ROUNDING * np.abs(lower))
    upper[only_just_cross] = lower[only_just_cross]
    absorbed = np.zeros(len(equal), bool)
    absorbed[single.rows] = True
    return RowBounds(lower, upper, absorbed, lower_rows, upper_rows)


def whole_ends(lower: Array, upper: Array, integer: Array) -> tuple[Array, Array]:
    """The bounds, with those of the `integer` columns at the first and last whole numbers that they allow."""
    if integer.any():
        lower = np.where(integer, -_whole_part(-lower), lower)
        upper = np.where(integer, _whole_part(upper), upper)
    return lower + 0.0, upper + 0.0  # no negative zeros


def _whole_part(values: Array) -> Array:
    """The floor, but a value that is whole but for noise counts as whole."""
    nearest = np.round(values)
    with np.errstate(invalid="ignore"):
        is_whole = nearest - values <= np.maximum(SOLVER_NOISE, ROUNDING * np.abs(values))
    return np.where(is_whole, nearest, np.floor(values))


def _single_rows(rows: Matrix, width: int) -> SingleRows:
    """The rows whose only variable is among the first `width` columns."""
    row = arrays.row_of_entry(rows)
    varying = (rows.indices > 0) & (rows.data != 0)
    counts = np.bincount(row, varying, rows.shape[0])
    (entries,) = (varying & (counts[row] == 1) & (rows.indices < width)).nonzero()
    slopes = rows.data[entries]
    ends = -arrays.constant_terms(rows)[row[entries]] / slopes
    return SingleRows(row[entries], rows.indices[entries], slopes, ends)


def _tighten(bound: Array, sign: int, single: SingleRows, is_equality: Array, rank: Array) -> SingleRows:
    """Tighten the lower bounds in place, or the upper ones if `sign` is -1. Returns the row that sets each."""
    heights = sign * single.ends
    on_this_side = is_equality | (sign * single.slopes > 0)
    (which,) = (on_this_side & (heights >= sign * bound[single.columns])).nonzero()
    tightest_first = which[np.lexsort((rank[which], ~is_equality[which], -heights[which]))]
    _, firsts = np.unique(single.columns[tightest_first], return_index=True)
    chosen = single.take(tightest_first[firsts])
    bound[chosen.columns] = chosen.ends
    return chosen
