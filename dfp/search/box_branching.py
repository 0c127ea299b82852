"""Where to split a box of the variables.

Each node's relaxation has an error, which its weight in the bound multiplies. That error is shared among the columns
of its arguments by how much each adds to their range, and so on down to the variables. The variable with the most is
cut at its middle, or nearer its lower end if a denominator or logarithm sees it over orders of magnitude.
"""

import numpy as np

from dfp.program.arrays import Array
from dfp.program.functions import LOG, Function
from dfp.program.graph import Graph, Layer, Operation
from dfp.program.tolerances import DIRECT_SOLVE_TOL, FEASIBILITY_TOL, TINY
from dfp.verify.enclosures import Enclosure
from dfp.verify.multipliers import Box

_TANGENT_SHARE = 0.1  # a tangent follows the reference point, so its error counts for less than a secant's
_LARGE = 1e30


def errors_by_variable(graph: Graph, ranges: Enclosure, weights: Array, slopes: Array) -> Array:
    widths = np.fmin(ranges.high - ranges.low, _LARGE)
    errors = np.zeros_like(widths)
    for layer, args in zip(reversed(graph.layers), reversed(ranges.args), strict=True):
        weight, inherited = weights[layer.nodes], errors[layer.nodes]
        shares = _errors(layer, args, weight, widths[layer.nodes])
        for forms, share, (low, high) in zip(layer.args, shares, args, strict=True):
            rising, falling = forms.parts
            sizes = rising if falling is None else rising + falling
            # What later nodes blame on this one's range goes to its arguments.
            blame = np.fmin(np.abs(weight) * share, _LARGE) * (weight != 0) + inherited * (high > low) / len(args)
            errors[forms.columns] += (sizes.T @ (blame / (sizes @ widths[forms.columns] + TINY))) * widths[
                forms.columns
            ]
    own = slice(1, 1 + graph.size)
    scores, scales = errors[own], np.fmin(graph.upper - graph.lower, _LARGE)[:, None] + TINY
    # With no error to blame, as where only whole numbers or a row are at fault, take the widest.
    scores += (FEASIBILITY_TOL * scores.max(axis=0, initial=0.0) + TINY) * widths[
        own
    ] / scales + FEASIBILITY_TOL * np.abs(slopes) * widths[own]
    return np.where(
        widths[own] > DIRECT_SOLVE_TOL * np.fmin(np.abs(ranges.low[own]), scales) + TINY,
        np.nan_to_num(scores, nan=_LARGE),
        0.0,
    )


def knees_in(graph: Graph, ranges: Enclosure) -> Array:
    """How far each variable must rise from its box's lower end to double such an argument."""
    rates = np.zeros_like(ranges.low)
    for layer, args in zip(graph.layers, ranges.args, strict=True):
        if layer.operation in (Operation.QUOTIENT, Operation.LOG_RATIO) or layer.function is LOG:
            forms, low = layer.args[layer.function is None], args[layer.function is None][0]
            rates[forms.columns] += (forms.parts[0] ** 2).T @ np.where(low > 0, low**-2.0, 0.0)
    return rates[1 : 1 + graph.size] ** -0.5


def cuts(lower: Array, upper: Array, knees: Array, integer: Array) -> Box:
    """The upper end of the lower half, and the lower end of the upper."""
    width = upper - lower
    cut = lower + width / (1 + np.sqrt(1 + width / knees))
    reach = 1 + np.abs(np.where(np.isfinite(lower), lower, upper))
    endless = np.where(np.isfinite(lower), lower + reach, np.where(np.isfinite(upper), upper - reach, 0.0))
    cut = np.where(np.isfinite(width), cut, endless)
    cut = np.where(integer, np.minimum(np.floor(cut), upper - 1), cut)
    return cut, cut + integer


def _errors(layer: Layer, args: list[Box], weight: Array, width: Array) -> list[Array]:
    """The relaxation's error for a unit of weight, as shares for each argument."""
    if layer.function is not None:
        return [_gap(layer.function, args[0], weight)]
    if layer.operation is Operation.LOG_RATIO:
        return [0 * width, _gap(LOG, args[1], -weight), _gap(LOG, args[2], weight)]
    spans = [high - low for low, high in args]
    if layer.operation is Operation.LARGEST:
        level = np.where(layer.ranked(args[0][0]) > 0, args[0][0], np.inf).min(axis=0)
        rivals = np.where(layer.ranked(args[0][1]) < 1, args[0][1], -np.inf).max(axis=0)
        return [0.25 * np.clip(np.minimum(args[0][1] - level, rivals - args[0][0]), 0.0, spans[0])]
    if layer.operation is Operation.PRODUCT:
        return [spans[0] * spans[1] / 8] * 2
    error = width * spans[1] / (2 * np.abs(args[1][0] + args[1][1]) + TINY)
    return [0.25 * error, 0.75 * error]


def _gap(function: Function, a: Box, weight: Array) -> Array:
    low, high = np.maximum(a[0], function.least), np.maximum(a[1], function.least)
    first, last = function.value(low), function.value(high)
    gaps = [np.abs(function.value(low + share * (high - low)) - first - share * (last - first)) for share in (0.1, 0.5)]
    return np.maximum(*gaps) * np.where(weight * function.curvature > 0, 1.0, _TANGENT_SHARE)
