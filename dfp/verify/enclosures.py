"""Bounds on an expression graph over boxes of its variables, many boxes at once.

Intervals carry the boxes forward through the layers. A linear bound then comes back through them: each node gives
way to a tangent or a secant, or for a product to McCormick's planes, on whichever side its weight calls for. That
bound is valid at whatever reference point the tangents are taken, and its error falls with the square of the box.
"""

from typing import NamedTuple

import numpy as np

from dfp.program.arrays import Array
from dfp.program.functions import LOG, Function
from dfp.program.graph import Forms, Graph, Layer, Operation
from dfp.program.tolerances import ACCUMULATED_ROUNDING, TINY
from dfp.verify.multipliers import Box

_HUGE = 1e100  # its power of 1.5 stands in for infinity, which a product with 0 would make NaN
Line = tuple[list[Array], Array]  # a slope for each argument, and an intercept


class Enclosure(NamedTuple):
    """The range of every column, and of each layer's arguments."""

    low: Array
    high: Array
    args: list[list[Box]]

    def take(self, boxes: Array) -> "Enclosure":
        args = [[(low[:, boxes], high[:, boxes]) for low, high in layer] for layer in self.args]
        return Enclosure(self.low[:, boxes], self.high[:, boxes], args)


def enclose(graph: Graph, lower: Array, upper: Array, known: Box | None = None) -> Enclosure:
    """Ranges for the feasible points of each box. `known` holds ranges of the columns that are proved already."""
    low, high = np.empty((2, graph.width, lower.shape[1]))
    low[0] = high[0] = 1.0
    low[1 : 1 + graph.size], high[1 : 1 + graph.size] = lower, upper
    args = []
    for layer in graph.layers:
        args.append([_within(span(forms, low, high), forms.low, forms.high) for forms in layer.args])
        ends = _range(layer, args[-1])
        ends = np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf)
        low[layer.nodes], high[layer.nodes] = (
            ends if known is None else _within(ends, *(end[layer.nodes, None] for end in known))
        )
    return Enclosure(low, high, args)


def span(forms: Forms, low: Array, high: Array) -> Box:
    """The range of affine forms over those of their columns."""
    low, high = _sums(forms.parts, low[forms.columns], high[forms.columns])
    return low + forms.constant, high + forms.constant


def slope_ranges(graph: Graph, enclosure: Enclosure) -> Box:
    """The range of the objective's slope in each variable."""
    low = np.repeat(graph.objective[:, None], enclosure.low.shape[1], axis=1)
    high = low.copy()
    for layer, args in zip(reversed(graph.layers), reversed(enclosure.args), strict=True):
        weights = low[layer.nodes], high[layer.nodes]
        for forms, partial in zip(layer.args, _partial_ranges(layer, args), strict=False):
            rising, falling = forms.parts
            least, most = _sums((rising.T, None if falling is None else falling.T), *_times(weights, partial))
            low[forms.columns] += least
            high[forms.columns] += most
    return low[1 : 1 + graph.size], high[1 : 1 + graph.size]


def linear_bound(
    graph: Graph, enclosure: Enclosure, reference: list[list[Array]], weights: Array
) -> tuple[Array, Array]:
    """A linear function above `weights @ v` on each box, and the weight that reached each column.

    The first has the constant in row 0, then a slope for each variable, then each node's share of the constant.
    """
    model, reached = weights.copy(), np.zeros_like(weights)
    for layer, ranges, at in zip(*map(reversed, (graph.layers, enclosure.args, reference)), strict=True):
        weight = reached[layer.nodes] = model[layer.nodes]
        slopes, intercept = _line(layer, ranges, at, weight > 0)
        if not np.isfinite(intercept).all():  # fall back on the node's range
            good = np.isfinite(intercept)
            intercept = np.where(
                good, intercept, np.where(weight > 0, enclosure.high[layer.nodes], enclosure.low[layer.nodes])
            )
            slopes, intercept = [np.where(good, slope, 0.0) for slope in slopes], np.where(weight == 0, 0.0, intercept)
        constant = weight * intercept
        for forms, slope in zip(layer.args[-len(slopes) :], slopes, strict=True):
            model[forms.columns] += forms.transposed @ (pulled := weight * slope)
            pulled *= forms.constant
            constant += pulled if len(pulled) == len(constant) else pulled.sum(axis=0)
        model[layer.nodes] = constant
    return model, reached


def largest(slopes: Array, constants: Array, lower: Array, upper: Array) -> Array:
    """The most of a linear function over each box, rounded up. `constants` are added up along their first axis."""
    terms = slopes * np.where(slopes > 0, upper, np.where(slopes < 0, lower, 0.0))
    total = (
        terms.sum(axis=0)
        + constants.sum(axis=0)
        + ACCUMULATED_ROUNDING * (np.abs(terms).sum(axis=0) + np.abs(constants).sum(axis=0))
    )
    return np.fmin(total, np.inf)


def _sums(parts: tuple[Array, Array | None], low: Array, high: Array) -> Box:
    rising, falling = parts
    if endless := not np.isfinite(high - low).all():
        low, high = np.fmin(np.fmax(low, -(_HUGE**1.5)), _HUGE), np.fmax(np.fmin(high, _HUGE**1.5), -_HUGE)
    least, most = rising @ low, rising @ high
    if falling is not None:
        least, most = least - falling @ high, most - falling @ low
    return (
        (np.where(least < -_HUGE, -np.inf, least), np.where(most > _HUGE, np.inf, most)) if endless else (least, most)
    )


def _within(box: Box, low: Array, high: Array) -> Box:
    """A box that misses the range has no feasible point, so any ends will do for it."""
    return np.minimum(np.maximum(box[0], low), high), np.minimum(np.maximum(box[1], low), high)


def _times(a: Box, b: Box) -> Box:
    """A product of 0 and an infinite end counts as neither end."""
    p, q, r, s = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    return np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s))


def _reciprocal(b: Box) -> Box:
    crosses = (b[0] < 0) & (b[1] > 0)
    return np.where(crosses | (b[1] == 0), -np.inf, 1 / b[1]), np.where(crosses | (b[0] == 0), np.inf, 1 / b[0])


def _over(a: Box, b: Box) -> Box:
    if (b[0] > 0).all():
        return np.fmin(a[0] / b[0], a[0] / b[1]), np.fmax(a[1] / b[0], a[1] / b[1])
    return _times(a, _reciprocal(b))


def _on_domain(function: Function, a: Box) -> Box:
    return a if function.least < 0 else (np.maximum(a[0], 0.0), np.maximum(a[1], 0.0))


def _range(layer: Layer, args: list[Box]) -> Box:
    if (function := layer.function) is not None:
        low, high = _on_domain(function, args[0])
        ends = [function.value(low), function.value(high)]
        ends += [] if function.turn is None else [function.value(np.clip(function.turn, low, high))]
        return np.minimum.reduce(ends), np.maximum.reduce(ends)
    if layer.operation is Operation.LARGEST:
        low, high = (np.where((w := layer.ranked(end)) > 0, w * end, 0.0).sum(axis=0, keepdims=True) for end in args[0])
        return low, high
    if layer.operation is Operation.PRODUCT:
        return _times(*args)
    low, high = _over(args[0], args[1])
    return (
        (low, high)
        if layer.operation is Operation.QUOTIENT
        else (np.log1p(np.maximum(low, -1.0)), np.log1p(np.maximum(high, -1.0)))
    )


def _partial_ranges(layer: Layer, args: list[Box]) -> list[Box]:
    a = args[0]
    if (function := layer.function) is not None:
        slopes = [function.slope(end) for end in _on_domain(function, a)][:: function.curvature]
        return [(slopes[0], slopes[1])]
    if layer.operation is Operation.LARGEST:
        return [(np.zeros_like(a[0]), np.ones_like(a[0]))]
    if layer.operation is Operation.PRODUCT:
        return [args[1], a]
    b = args[1]
    if layer.operation is Operation.LOG_RATIO and (a[0] >= 0).all() and (b[0] > 0).all():
        return [(1 / args[2][1], 1 / args[2][0]), (-a[1] / (b[0] * (b[0] + a[1])), -a[0] / (b[1] * (b[1] + a[0])))]
    inverse = _reciprocal(args[-1])
    low, high = _times(_over(a, b), inverse)
    return [inverse, (-high, -low)]


def _line(layer: Layer, ranges: list[Box], at: list[Array], above: Array) -> Line:
    """A linear function of the layer's last arguments that lies above it, or below. NaN where there is none."""
    if layer.function is not None:
        slope, intercept = _function_line(layer.function, ranges[0], at[0], above)
        return [slope], intercept
    if layer.operation is Operation.LOG_RATIO:
        (down, less), (up, more) = (
            _function_line(LOG, ranges[1], at[1], ~above),
            _function_line(LOG, ranges[2], at[2], above),
        )
        return [-down, up], np.where(ranges[1][0] >= 0, more - less, np.nan)
    if layer.operation is Operation.LARGEST:
        return _largest_line(layer, ranges[0], at[0], above)
    if layer.operation is Operation.PRODUCT:
        return _product_line(ranges[0], ranges[1], at[0], at[1], above)
    # With q = a / b, a plane on the other side of the product q b = a, solved for q.
    (along_q, along_b), intercept = _product_line(
        _over(*ranges), ranges[1], at[0] / at[1], at[1], above != (ranges[1][0] > 0)
    )
    one_sign = (ranges[1][0] > 0) | (ranges[1][1] < 0)
    return [1 / along_q, -along_b / along_q], np.where(one_sign, -intercept / along_q, np.nan)


def _function_line(function: Function, a: Box, at: Array, above: Array) -> tuple[Array, Array]:
    low, high = _on_domain(function, a)
    by_secant = above == (function.curvature > 0)

    def tangent() -> tuple[Array, Array]:
        place = np.minimum(np.maximum(at, low), high)
        place = place if function.least < 0 else np.where(place > 0, place, 0.01 * high)
        return (slope := function.slope(place)), function.value(place) - slope * place

    def secant() -> tuple[Array, Array]:
        start = function.value(low)
        return (slope := (function.value(high) - start) / (high - low + TINY)), start - slope * low

    if not by_secant.any() or by_secant.all():
        return secant() if by_secant.any() else tangent()
    slope, intercept = np.where(by_secant, secant(), tangent())
    return slope, intercept


def _product_line(a: Box, b: Box, at_a: Array, at_b: Array, above: Array) -> Line:
    """A mean of the two planes a b' + a' b - a' b' on that side, weighted towards the nearer at the reference."""
    corners = (np.where(above, a[1], a[0]), b[0]), (np.where(above, a[0], a[1]), b[1])
    first, second = (np.abs((at_a - u) * (at_b - v)) for u, v in corners)
    share = np.clip(np.nan_to_num((second + TINY) / (first + second + 2 * TINY), nan=0.5), 0.0, 1.0)
    (u, v), (s, t) = corners
    return [share * v + (1 - share) * t, share * u + (1 - share) * s], -share * u * v - (1 - share) * s * t


def _largest_line(layer: Layer, a: Box, at: Array, above: Array) -> Line:
    """Below: any choice of entries. Above: k t + the sum of max(a_i - t, 0) for any t, with a secant for each term."""
    weights = layer.ranked(at)
    inside = np.where(weights > 0, at, np.inf).min(axis=0)
    level = (
        0.5 * (inside + np.where(weights < 1, at, -np.inf).max(axis=0, initial=-_HUGE))
        if layer.count < len(at)
        else inside
    )
    start, end = np.maximum(a[0] - level, 0.0), np.maximum(a[1] - level, 0.0)
    slopes = (end - start) / (a[1] - a[0] + TINY)
    intercept = layer.count * level + (start - slopes * a[0]).sum(axis=0)
    return [np.where(above, slopes, weights)], np.where(above, intercept, 0.0)
