"""How the search over several ratios splits a node.

A fractional integer column is split, unless the ratios account for nearly all of the gap. Otherwise take the
ratio whose overstatement costs the most. Its error is the width of its denominator's range times the spread of
the ratio between the two copies, so split whichever of the two is relatively larger. A range that reaches 0 or
infinity never shrinks to a point; once the search is cornered there, split the ratio instead.
"""

from dataclasses import replace

import numpy as np

from dfp.program import arrays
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
from dfp.search.lifted import Node
from dfp.search.relaxation import Relaxed

GIVE_UP = 6  # failed solves in a row on one branch
_TOWARDS_POINT = 0.8  # where to cut a range, between its middle and the relaxation's point
_SPREAD_WEIGHT = 0.3
_RATIO_SHARE = 0.9
# How far from 1 a range that reaches 0 or infinity is when the ratio is split too, when always, and when no more.
_CORNER, _DEEP_CORNER, _REACH = 1e2, 1e5, 1e10


def split(p: Standard, node: Node, relaxed: Relaxed, incumbent: float) -> list[Node]:
    """Children that cut off the relaxation's point; none if nothing is left to split."""
    point = relaxed.solution.point
    if node.failures > GIVE_UP:
        return []
    values = point[p.region.integer]
    d, claimed = p.den.forms @ point, relaxed.claimed
    ratios = np.where(d > SOLVER_NOISE, p.ratios(point), -np.inf)
    excess = np.minimum(np.where(p.exact, np.abs(claimed - ratios), claimed - ratios), 1 / INTERIOR_POINT_NOISE)
    excess[node.high - node.low <= SOLVER_NOISE * node.low] = 0.0
    fractional = np.abs(values - np.round(values)).max(initial=0.0) > INTEGRALITY_TOL
    if fractional and np.maximum(excess, 0.0) @ relaxed.prices < _RATIO_SHARE * (relaxed.solution.value - incumbent):
        return split_integers(node, values)
    i = int(np.argmax(excess * (relaxed.prices + INTERIOR_POINT_NOISE * relaxed.prices.max() + DIRECT_SOLVE_TOL)))
    if excess[i] <= DIRECT_SOLVE_TOL * max(abs(claimed[i]), 1.0) or node.depth > 200 * p.count:
        # Exact as far as the solver can tell; what is left of the gap is rounding.
        return split_integers(node, values) or (split_blindly(p, node) if node.failures else [])
    low, high = node.low[i], node.high[i]
    if low <= 0 or high == np.inf:
        cornered = p.den.curvature[i] == AFFINE and (high < 1 / _CORNER if low <= 0 else low > _CORNER)
        by_ratio = cornered and (node.depth % 3 > 0 or high < 1 / _DEEP_CORNER or low > _DEEP_CORNER)
    else:
        size = min(max(abs(ratios[i]), abs(claimed[i]), 0.1), 1 / TINY)
        by_ratio = (
            p.den.curvature[i] == AFFINE and np.log(high / low) < _SPREAD_WEIGHT * relaxed.spreads[i] / size < np.inf
        )
    halves = _split_ratio(node, i, claimed[i], ratios[i]) if by_ratio else []
    return halves or _split_denominator(p, node, i, d[i]) or split_integers(node, values)


def propagate(p: Standard, node: Node) -> Node | None:
    """Tighten the box by the integer columns' bounds, and those by the box. None if nothing is left."""
    whole = p.region.integer
    if not p.region.has_integers:
        return node
    region, forms = p.region.bounded(whole, node.integer_low, node.integer_high), p.den.forms
    least, most = region.interval(forms)
    if (least > node.high * (1 + DIRECT_SOLVE_TOL)).any() or (most < node.low * (1 - DIRECT_SOLVE_TOL)).any():
        return None
    entries = np.flatnonzero(whole[forms.indices] & (forms.data != 0))
    owner, columns, slopes = arrays.row_of_entry(forms)[entries], forms.indices[entries], forms.data[entries]
    # How many steps a column can take from the end where its denominator is least, and from the other end.
    rise = np.floor((node.high - least)[owner] / np.abs(slopes) + INTEGRALITY_TOL)
    fall = np.floor((most - node.low)[owner] / np.abs(slopes) + INTEGRALITY_TOL)
    lower, upper = region.lower.copy(), region.upper.copy()
    with np.errstate(invalid="ignore"):
        np.fmin.at(upper, columns, region.lower[columns] + np.where(slopes > 0, rise, fall))
        np.fmax.at(lower, columns, region.upper[columns] - np.where(slopes > 0, fall, rise))
    if (lower > upper).any():
        return None
    low = np.clip(least, node.low, node.high)
    high = np.clip(most, low, node.high)
    return replace(node, low=low, high=high, integer_low=lower[whole], integer_high=upper[whole])


def split_integers(node: Node, values: Array | None) -> list[Node]:
    halves = integers.split((node.integer_low, node.integer_high), values)
    return [replace(node, integer_low=low, integer_high=high) for low, high in halves]


def split_blindly(p: Standard, node: Node) -> list[Node]:
    """With no relaxation to go by, halve the widest range."""
    with np.errstate(divide="ignore"):
        i = int(np.argmax(node.high / node.low))
    if node.failures > GIVE_UP or node.high[i] <= node.low[i]:
        return []
    closed = 0 < node.low[i] < node.high[i] < np.inf
    return _split_denominator(p, node, i, np.sqrt(node.low[i] * node.high[i]) if closed else 1.0)


def _split_denominator(p: Standard, node: Node, i: int, at: float) -> list[Node]:
    low, high = node.low[i], node.high[i]
    if high == np.inf:
        cut = min(max(1.5 * at, 3 * low, SMALL_VALUE), 1000 * max(low, 1.0))
    elif low <= 0:
        cut = float(np.clip(0.7 * at, 0.05 * high, 0.5 * high))
    else:
        share = np.log(np.clip(at, low, high) / low) / np.log(high / low)
        cut = low * (high / low) ** (0.5 + _TOWARDS_POINT * (share - 0.5))
    if not (low > 0 or cut > 1 / _REACH) or not (high < np.inf or cut < _REACH):
        return []
    node = replace(node, depth=node.depth + 1)
    return [replace(node, high=_with(node.high, i, cut)), replace(node, low=_with(node.low, i, cut))]


def _split_ratio(node: Node, i: int, claimed: float, actual: float) -> list[Node]:
    low, high = node.ratio_low[i], node.ratio_high[i]
    actual = actual if np.isfinite(actual) else max(low, claimed - max(abs(claimed), 1.0))
    cut = 0.5 * (claimed + max(actual, low))
    if np.isfinite(high - low):
        if high - low <= SIGN_ACCURACY * max(abs(high), 1.0):
            return []
        cut = float(np.clip(cut, low + 0.2 * (high - low), high - 0.2 * (high - low)))
    node = replace(node, depth=node.depth + 1)
    return [
        replace(node, ratio_low=_with(node.ratio_low, i, cut)),
        replace(node, ratio_high=_with(node.ratio_high, i, cut)),
    ]


def _with(values: Array, i: int, value: float) -> Array:
    changed = values.copy()
    changed[i] = value
    return changed
