"""How the search over several ratios splits a node.

A fractional integer column is split, unless the ratios account for nearly all of the gap. Otherwise take the
ratio whose overstatement costs the most. Its error is the width of its denominator's range times the spread of
the ratio between the two copies, so split whichever of the two is relatively larger. A range that reaches 0 or
infinity never shrinks to a point; once the search is cornered there, split the ratio instead.
"""

from dataclasses import replace

import numpy as np

from dfp.methods.lifted.node import Node
from dfp.methods.lifted.relaxation import Relaxed
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE
from dfp.program.standard import Standard
from dfp.program.tolerances import (
    DIRECT_SOLVE_TOL,
    INTEGRALITY_TOL,
    INTERIOR_POINT_NOISE,
    SIGN_ACCURACY,
    SMALL_VALUE,
    SOLVER_NOISE,
    TINY,
)
from dfp.search import integers
from dfp.verify.box import ranges, tighten_box

_MOST_FAILURES = 6  # in a row on one branch
_MOST_DEPTH_PER_RATIO = 200
_RATIO_SHARE = 0.9  # of the gap; if the ratios account for less, a fractional integer is split first
_SPREAD_WEIGHT = 0.3  # of a ratio's relative spread, against the logarithmic width of its denominator's range
_LEAST_RATIO_SIZE = 0.1

# A cut is this far from a range's middle towards the relaxation's point. That of a ratio leaves the rest on each side.
_TOWARDS_POINT = 0.8

# A range that reaches infinity is cut beyond the point and its lower end by these factors. One that reaches 0 is cut
# short of the point, within these shares of its upper end.
_BEYOND_POINT = 1.5
_BEYOND_LOW = 3
_SHORT_OF_POINT = 0.7
_SHARES_OF_HIGH = (0.05, 0.5)

# How far from 1 such a range is when the ratio is split too (in two of three steps), when always, and when no more.
_CORNER = 1e2
_DEEP_CORNER = 1e5
_REACH = 1e10


def split(problem: Standard, node: Node, relaxed: Relaxed, incumbent: float) -> list[Node]:
    """Children that cut off the relaxation's point; none if nothing is left to split."""
    if node.failures > _MOST_FAILURES:
        return []
    point = relaxed.solution.point
    values = point[problem.region.integer]
    d = problem.den.forms @ point
    actual = np.where(d > SOLVER_NOISE, problem.ratios(point), -np.inf)
    excess = _overstatement(problem, node, relaxed.ratios, actual)
    is_fractional = integers.fractionality(values).max(initial=0.0) > INTEGRALITY_TOL
    if is_fractional and np.maximum(excess, 0.0) @ relaxed.weights < _RATIO_SHARE * (
        relaxed.solution.value - incumbent
    ):
        return split_integers(node, values)
    i = int(np.argmax(excess * (relaxed.weights + INTERIOR_POINT_NOISE * relaxed.weights.max() + DIRECT_SOLVE_TOL)))
    is_exact = excess[i] <= DIRECT_SOLVE_TOL * max(abs(relaxed.ratios[i]), 1.0)
    if is_exact or node.depth > _MOST_DEPTH_PER_RATIO * problem.count:
        # What is left of the gap is the integers', or rounding.
        children = split_integers(node, values)
        return split_blindly(node) if node.failures and not children else children
    children = []
    if problem.den.curvature[i] == AFFINE and _prefers_ratio(node, i, relaxed, actual[i]):
        children = _split_ratio(node, i, relaxed.ratios[i], actual[i])
    return children or _split_denominator(node, i, d[i]) or split_integers(node, values)


def propagate(problem: Standard, node: Node) -> Node | None:
    """Tighten the box by the integer columns' bounds, and those by the box. None if nothing is left."""
    if not problem.region.has_integers:
        return node
    integer = problem.region.integer
    region = problem.region.bounded(integer, node.integer_low, node.integer_high)
    box = (region.lower, region.upper)
    least, most = ranges(problem.den.forms, box)
    if (least > node.high * (1 + DIRECT_SOLVE_TOL)).any() or (most < node.low * (1 - DIRECT_SOLVE_TOL)).any():
        return None
    lower, upper = tighten_box(problem.den.forms, node.low, node.high, box, integer)
    if (lower[integer] > upper[integer]).any():
        return None
    low = np.clip(least, node.low, node.high)
    high = np.clip(most, low, node.high)
    return replace(node, low=low, high=high, integer_low=lower[integer], integer_high=upper[integer])


def split_integers(node: Node, values: Array | None) -> list[Node]:
    halves = integers.split((node.integer_low, node.integer_high), values)
    return [replace(node, integer_low=low, integer_high=high) for low, high in halves]


def split_blindly(node: Node) -> list[Node]:
    """With no relaxation to go by, halve the widest range."""
    with np.errstate(divide="ignore"):
        i = int(np.argmax(node.high / node.low))
    if node.failures > _MOST_FAILURES or node.high[i] <= node.low[i]:
        return []
    if node.low[i] > 0 and node.high[i] < np.inf:
        return _split_denominator(node, i, np.sqrt(node.low[i] * node.high[i]))
    return _split_denominator(node, i, 1.0)


def _overstatement(problem: Standard, node: Node, relaxed: Array, actual: Array) -> Array:
    """How far the relaxation's ratios are above the true ones. 0 where the denominator is as good as fixed."""
    excess = np.where(problem.exact, np.abs(relaxed - actual), relaxed - actual)
    excess = np.minimum(excess, 1 / INTERIOR_POINT_NOISE)
    excess[node.high - node.low <= SOLVER_NOISE * node.low] = 0.0
    return excess


def _prefers_ratio(node: Node, i: int, relaxed: Relaxed, actual: float) -> bool:
    low = node.low[i]
    high = node.high[i]
    if low > 0 and high < np.inf:
        size = min(max(abs(actual), abs(relaxed.ratios[i]), _LEAST_RATIO_SIZE), 1 / TINY)
        return bool(np.log(high / low) < _SPREAD_WEIGHT * relaxed.spreads[i] / size < np.inf)
    distance = low if low > 0 else 1 / high
    return bool(distance > _DEEP_CORNER or (distance > _CORNER and node.depth % 3 > 0))


def _split_denominator(node: Node, i: int, at: float) -> list[Node]:
    low = node.low[i]
    high = node.high[i]
    if high == np.inf:
        cut = min(max(_BEYOND_POINT * at, _BEYOND_LOW * low, SMALL_VALUE), max(low, 1.0) / SMALL_VALUE)
    elif low <= 0:
        cut = float(np.clip(_SHORT_OF_POINT * at, *(share * high for share in _SHARES_OF_HIGH)))
    else:
        share = np.log(np.clip(at, low, high) / low) / np.log(high / low)
        cut = low * (high / low) ** (0.5 + _TOWARDS_POINT * (share - 0.5))
    if (low <= 0 and cut <= 1 / _REACH) or (high == np.inf and cut >= _REACH):
        return []
    node = replace(node, depth=node.depth + 1)
    return [replace(node, high=_with_entry(node.high, i, cut)), replace(node, low=_with_entry(node.low, i, cut))]


def _split_ratio(node: Node, i: int, relaxed: float, actual: float) -> list[Node]:
    low = node.ratio_low[i]
    high = node.ratio_high[i]
    if not np.isfinite(actual):
        actual = relaxed - max(abs(relaxed), 1.0)
    cut = 0.5 * (relaxed + max(actual, low))
    if np.isfinite(high - low):
        if high - low <= SIGN_ACCURACY * max(abs(high), 1.0):
            return []
        room = (1 - _TOWARDS_POINT) * (high - low)
        cut = float(np.clip(cut, low + room, high - room))
    node = replace(node, depth=node.depth + 1)
    above = replace(node, ratio_low=_with_entry(node.ratio_low, i, cut))
    below = replace(node, ratio_high=_with_entry(node.ratio_high, i, cut))
    return [above, below]


def _with_entry(values: Array, i: int, value: float) -> Array:
    changed = values.copy()
    changed[i] = value
    return changed
