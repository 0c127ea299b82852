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

_ROUNDS = 8


def proved_box(region: Region, rounds: int = _ROUNDS) -> Box:
    """Lower and upper ends for every column. They cross if that shows the region to be empty."""
    lower, upper = region.lower, region.upper
    forms = arrays.without_zeros(arrays.stack([region.rows, region.conic], region.width))
    least, most = np.zeros(len(region.equal)), np.where(region.equal, 0.0, np.inf)
    for _ in range(rounds):
        with np.errstate(all="ignore"):
            low, high = _cone_ranges(region, (lower, upper))
            box = _tightened(forms, np.concatenate([least, low]), np.concatenate([most, high]), (lower, upper))
            if region.has_integers:
                box = (
                    np.where(region.integer, np.ceil(box[0] - INTEGRALITY_TOL), box[0]),
                    np.where(region.integer, np.floor(box[1] + INTEGRALITY_TOL), box[1]),
                )
            widths = upper - lower, box[1] - box[0]
        moved = (np.isinf(lower) != np.isinf(box[0])) | (np.isinf(upper) != np.isinf(box[1]))
        lower, upper = box
        if (lower > upper).any() or not (moved | (widths[1] < 0.5 * widths[0])).any():
            break
    return lower, upper


def ranges(forms: Matrix, box: Box) -> Box:
    """The least and the most of each form over a box. An end that is only the rounding of its terms is 0."""
    ends = []
    for near, far in (box, box[::-1]):
        terms = forms.data * np.where(
            forms.data > 0, near[forms.indices], np.where(forms.data < 0, far[forms.indices], 0)
        )
        with np.errstate(invalid="ignore"):
            total = arrays.row_sum(forms, terms)
        ends.append(np.where(np.abs(total) < ROUNDING * arrays.row_sum(forms, np.abs(terms)), 0.0, total))
    return ends[0], ends[1]


def _tightened(forms: Matrix, least: Array, most: Array, box: Box) -> Box:
    """The box, given that least <= forms @ z <= most."""
    lower, upper = box[0].copy(), box[1].copy()
    for sign, level in ((1.0, least), (-1.0, -most)):
        part = arrays.take(forms, binding := np.isfinite(level))
        data, columns, owner = sign * part.data, part.indices, arrays.row_of_entry(part)
        tops = data * np.where(data > 0, upper[columns], lower[columns])
        endless = ~np.isfinite(tops)
        tops[endless] = 0.0
        count = len(level := level[binding])
        room = (
            np.bincount(owner, tops, count) - level + ROUNDING * (np.bincount(owner, np.abs(tops), count) + abs(level))
        )
        ends = (tops - room[owner]) / data
        usable = (np.bincount(owner, endless, count)[owner] == endless) & (columns > 0) & np.isfinite(ends)
        np.maximum.at(lower, columns[usable & (data > 0)], ends[usable & (data > 0)])
        np.minimum.at(upper, columns[usable & (data < 0)], ends[usable & (data < 0)])
    return lower, upper


def _cone_ranges(region: Region, box: Box) -> Box:
    """What the cones imply for each of their rows."""
    if region.is_linear:
        return np.zeros(0), np.zeros(0)
    index, (low, high) = region.cone_rows, ranges(region.conic, box)
    least, most = np.full(len(low), -np.inf), np.full(len(low), np.inf)
    least[index.nonnegative] = 0.0
    high = np.where(least == 0, np.maximum(high, 0.0), high)
    most[index.tails] = index.products(high)[index.owner[index.tails]] * (1 + DIRECT_SOLVE_TOL)
    lengths = index.lengths(np.maximum(np.maximum(low, -high), 0.0))
    for i, rows, _ in index.with_forms:
        most[rows], lengths[i] = np.inf, 0.0
    least[index.tails] = -most[index.tails]
    least[index.soc] = lengths[index.owner[index.soc]] * (1 - DIRECT_SOLVE_TOL)
    for this, other in ((index.rotated, index.rotated + 1), (index.rotated + 1, index.rotated)):
        least[this] = np.fmax(lengths[index.owner[this]] ** 2 / high[other] * (1 - DIRECT_SOLVE_TOL), 0.0)
    x = index.exp[(low[index.exp + 1] == high[index.exp + 1]) & (low[index.exp + 1] > 0)]
    least[x + 2] = low[x + 1] * np.exp(low[x] / low[x + 1]) * (1 - DIRECT_SOLVE_TOL)
    most[x] = low[x + 1] * (np.log(high[x + 2] / low[x + 1]) + DIRECT_SOLVE_TOL)
    return least, most
