"""A box that holds a region, by propagating bounds through its rows and cones.

A row sum_j a_j z_j >= l bounds each z_j by the most that the other terms can add. A cone bounds some of its rows by
the ranges of the others. Every step is rounded outwards.
"""

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region
from dfp.program.tolerances import DIRECT_SOLVE_TOL, INTEGRALITY_TOL, ROUNDING
from dfp.verify.multipliers import Box

_MAX_ROUNDS = 8


def proved_box(region: Region, rounds: int = _MAX_ROUNDS) -> Box:
    """Lower and upper ends for every column. They cross if that shows the region to be empty."""
    forms = arrays.without_zeros(arrays.stack([region.rows, region.conic], region.width))
    row_least = np.zeros(len(region.equal))
    row_most = np.where(region.equal, 0.0, np.inf)
    integer = region.integer if region.has_integers else None
    box = (region.lower, region.upper)
    with np.errstate(all="ignore"):
        for _ in range(rounds):
            cone_least, cone_most = _cone_ranges(region, box)
            least = np.concatenate([row_least, cone_least])
            most = np.concatenate([row_most, cone_most])
            previous = box
            box = tighten_box(forms, least, most, previous, integer)
            if np.greater(*box).any() or not _much_smaller(box, previous):
                break
    return box


def ranges(forms: Matrix, box: Box) -> Box:
    """The least and the most of each form over a box. An end that is only the rounding of its terms is 0."""
    lower, upper = box
    return _at_corner(forms, lower, upper), _at_corner(forms, upper, lower)


def tighten_box(forms: Matrix, least: Array, most: Array, box: Box, integer: Array | None = None) -> Box:
    """The box after one pass over least <= forms @ z <= most, with whole ends in the `integer` columns.

    Column 0 is the constant, and keeps its ends. The ends cross if the pass shows that there is no such point.
    """
    lower = box[0].copy()
    upper = box[1].copy()
    with np.errstate(all="ignore"):
        _propagate(forms, 1.0, least, lower, upper)
        _propagate(forms, -1.0, -most, lower, upper)
    if integer is None:
        return lower, upper
    lower = np.where(integer, np.ceil(lower - INTEGRALITY_TOL), lower)
    upper = np.where(integer, np.floor(upper + INTEGRALITY_TOL), upper)
    return lower, upper


def cut_boxes(lower: Array, upper: Array, slopes: Array, room: Array, integer: Array) -> Box:
    """The part of each box where a linear function is within `room` of its most.

    All the arrays broadcast together, entry by entry. An integer variable's ends must be whole.
    """
    with np.errstate(all="ignore"):
        reach = np.maximum(room, 0.0) / np.abs(slopes)
        reach = np.where(integer, np.floor(reach + INTEGRALITY_TOL), reach * (1 + DIRECT_SOLVE_TOL))
        cut_lower = np.where(slopes > 0, np.fmax(lower, upper - reach), lower)
        cut_upper = np.where(slopes < 0, np.fmin(upper, lower + reach), upper)
    return cut_lower, cut_upper


def _much_smaller(box: Box, previous: Box) -> bool:
    """Whether an end has become finite or a width has halved, so that another round may pay."""
    lower, upper = box
    old_lower, old_upper = previous
    closed = (np.isinf(lower) != np.isinf(old_lower)) | (np.isinf(upper) != np.isinf(old_upper))
    halved = upper - lower < 0.5 * (old_upper - old_lower)
    return bool((closed | halved).any())


def _at_corner(forms: Matrix, if_rising: Array, if_falling: Array) -> Array:
    """Each form's value with every column at the end that the sign of its coefficient picks."""
    columns = forms.indices
    ends = np.where(forms.data > 0, if_rising[columns], np.where(forms.data < 0, if_falling[columns], 0))
    terms = forms.data * ends
    with np.errstate(invalid="ignore"):
        total = arrays.row_sum(forms, terms)
    cancelled = np.abs(total) < ROUNDING * arrays.row_sum(forms, np.abs(terms))
    return np.where(cancelled, 0.0, total)


def _propagate(forms: Matrix, sign: float, level: Array, lower: Array, upper: Array) -> None:
    """Tighten `lower` and `upper` in place, given that sign * forms @ z >= level."""
    binding = np.isfinite(level)
    if not binding.any():
        return
    forms = arrays.take(forms, binding)
    level = level[binding]
    count = len(level)
    slopes = sign * forms.data
    columns = forms.indices
    row = arrays.row_of_entry(forms)

    tops = slopes * np.where(slopes > 0, upper[columns], lower[columns])
    infinite = ~np.isfinite(tops)
    tops[infinite] = 0.0
    rounding = ROUNDING * (np.bincount(row, np.abs(tops), count) + abs(level))
    room = np.bincount(row, tops, count) - level + rounding
    ends = (tops - room[row]) / slopes

    others_finite = np.bincount(row, infinite, count)[row] == infinite
    usable = others_finite & (columns > 0) & np.isfinite(ends)
    rising = usable & (slopes > 0)
    falling = usable & (slopes < 0)
    np.maximum.at(lower, columns[rising], ends[rising])
    np.minimum.at(upper, columns[falling], ends[falling])


def _cone_ranges(region: Region, box: Box) -> Box:
    """What the cones imply for each of their rows."""
    if region.is_linear:
        return np.zeros(0), np.zeros(0)
    index = region.cone_rows
    low, high = ranges(region.conic, box)
    least = np.full(len(low), -np.inf)
    most = np.full(len(low), np.inf)
    least[index.nonnegative] = 0.0
    high = np.where(least == 0, np.maximum(high, 0.0), high)

    # In a product of powers >= |w|, the product at its most caps w, and w at its shortest holds up the factors.
    most[index.tails] = index.products(high)[index.owner[index.tails]] * (1 + DIRECT_SOLVE_TOL)
    shortest = index.lengths(np.maximum(np.maximum(low, -high), 0.0))
    for i, rows, _ in index.with_forms:
        most[rows] = np.inf
        shortest[i] = 0.0
    least[index.tails] = -most[index.tails]
    least[index.soc] = shortest[index.owner[index.soc]] * (1 - DIRECT_SOLVE_TOL)
    for factor, other in ((index.rotated, index.rotated + 1), (index.rotated + 1, index.rotated)):
        floor = shortest[index.owner[factor]] ** 2 / high[other]
        least[factor] = np.fmax(floor * (1 - DIRECT_SOLVE_TOL), 0.0)

    # In y exp(x / y) <= z with a constant y, x and z bound each other.
    y_rows = index.exp + 1
    x_rows = index.exp[(low[y_rows] == high[y_rows]) & (low[y_rows] > 0)]
    scale = low[x_rows + 1]
    least[x_rows + 2] = scale * np.exp(low[x_rows] / scale) * (1 - DIRECT_SOLVE_TOL)
    most[x_rows] = scale * (np.log(high[x_rows + 2] / scale) + DIRECT_SOLVE_TOL)
    return least, most
