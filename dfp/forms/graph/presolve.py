"""Bounds on the variables of an expression graph, from its rows and from the best value known.

Ranges go forward through the layers and back through their inverses. What comes back is linear rows: a range on an
argument, or n - c d >= 0 for a range on a quotient. Linear programs over those rows close the ends that are left.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.graph import Graph, Layer, Operation
from dfp.program.region import Region
from dfp.program.tolerances import DIRECT_SOLVE_TOL, SOLVER_NOISE
from dfp.solvers.pool import Pool
from dfp.verify.box import proved_box, ranges
from dfp.verify.enclosures import enclose
from dfp.verify.multipliers import Box
from dfp.verify.solution import Termination

_MOST_SOLVES = 60


def tightened(graph: Graph, pool: Pool, cutoff: float = -np.inf) -> tuple[Graph, Matrix] | None:
    """The graph on a box that holds every feasible point as good as `cutoff`, and linear rows that hold there.

    None if there is no such point. The ranges of the layers' arguments are narrowed in place.
    """
    rows, equal, width = graph.rows, graph.equal, graph.width
    if cutoff > -np.inf:
        rows = arrays.stack([rows, arrays.from_dense(graph.pieces - cutoff * np.eye(1, width))], width)
        equal = np.pad(equal, (0, len(graph.pieces)))
    variables, known = slice(1, 1 + graph.size), (np.full(width, -np.inf), np.full(width, np.inf))
    known[0][variables], known[1][variables] = graph.lower, graph.upper
    integer, implied = np.pad(graph.integer, (1, width - 1 - graph.size)), arrays.empty(width)
    for _ in range(len(graph.layers) + 1):
        with np.errstate(all="ignore"):
            ends = enclose(graph, known[0][variables, None], known[1][variables, None], known)
            region = Region(rows, equal, arrays.empty(width), (), ends.low[:, 0], ends.high[:, 0], integer).add_rows(
                implied
            )
            known = proved_box(region, rounds=3)
            # Intervals are not rounded outwards, so ends that only just cross prove nothing.
            if (known[0] - known[1] > DIRECT_SOLVE_TOL * np.minimum(np.abs(known[0]), np.abs(known[1]))).any():
                return None
            known = np.minimum(*known), np.maximum(*known)
            region, before = replace(region, lower=known[0], upper=known[1]).relaxed(), implied.shape[0]
            pairs = zip(graph.layers, ends.args, strict=True)
            found = [
                part
                for layer, args in pairs
                for part in _implied(layer, args, known, (ends.low[:, 0], ends.high[:, 0]))
            ]
        implied = arrays.stack([implied, *found], width)
        if implied.shape[0] == before:
            break
    try:
        lower, upper = _by_solving(graph, region, pool, ask_if_empty=cutoff == -np.inf and implied.shape[0] > 0)
    except _Empty:
        return None
    return _without_idle_rows(replace(graph, lower=lower, upper=upper)), implied


def _without_idle_rows(graph: Graph) -> Graph:
    """Without the rows that the box now implies. The arguments' ranges came from those rows, so they are not used."""
    plain = replace(
        graph,
        layers=tuple(replace(layer, args=tuple(forms.unranged() for forms in layer.args)) for layer in graph.layers),
    )
    with np.errstate(all="ignore"):
        ends = enclose(plain, graph.lower[:, None], graph.upper[:, None])
        least = ranges(graph.rows, (ends.low[:, 0], ends.high[:, 0]))[0]
    kept = graph.equal | ~(least >= -SOLVER_NOISE * np.abs(arrays.constant_terms(graph.rows)))
    return replace(graph, rows=arrays.take(graph.rows, kept), equal=graph.equal[kept])


class _Empty(Exception):
    """The rows leave no point."""


def _implied(layer: Layer, args: list[Box], known: Box, forward: Box) -> list[Matrix]:
    """Rows for the ends of the layer's nodes that are tighter than its arguments make them."""
    low, high = (
        np.where(end[layer.nodes] != free[layer.nodes], end[layer.nodes], np.nan)
        for end, free in zip(known, forward, strict=True)
    )
    a, width = layer.args[0].matrix, len(known[0])
    if layer.operation in (Operation.QUOTIENT, Operation.LOG_RATIO):
        low, high = (low, high) if layer.operation is Operation.QUOTIENT else (np.expm1(low), np.expm1(high))
        scale, signs = layer.args[1].matrix, (args[1][0] >= 0)[:, 0] * 1.0 - (args[1][1] <= 0)[:, 0]
    elif layer.operation is Operation.LARGEST and layer.count == 1:
        low, high, scale, signs = np.full(a.shape[0], np.nan), high.repeat(a.shape[0]), None, np.ones(1)
    elif (function := layer.function) is not None and function.inverse is not None:
        low, high, scale, signs = function.inverse(low), function.inverse(high), None, np.ones(1)
        rising = function.slope(np.ones(1))[0] > 0
        low, high = (-high, high) if function.turn is not None else (low, high) if rising else (high, low)
    else:
        return []
    low, high = low - DIRECT_SOLVE_TOL * np.abs(low), high + DIRECT_SOLVE_TOL * np.abs(high)
    if scale is None:
        scale = arrays.constants(np.ones(a.shape[0]), width)
        forms = layer.args[0]
        forms.low, forms.high = np.fmax(forms.low, low[:, None]), np.fmin(forms.high, high[:, None])
    rows = []
    for side, end in ((1.0, low), (-1.0, high)):
        if (useful := np.isfinite(end) & (signs != 0)).any():
            rows.append(
                arrays.take(
                    arrays.scale_rows(a - arrays.scale_rows(scale, np.where(useful, end, 0.0)), side * signs * useful),
                    useful,
                )
            )
    return rows


def _by_solving(graph: Graph, region: Region, pool: Pool, ask_if_empty: bool) -> Box:
    """Close infinite ends of the variables, and find the sign of each denominator that intervals leave open."""
    budget = [_MOST_SOLVES if len(region.equal) else 0]

    def most(form: Array) -> float:
        budget[0] -= 1
        with suppress(SolverError):
            if budget[0] >= 0 and (found := pool.solve(region, form)).end is Termination.INFEASIBLE:
                raise _Empty
            return found.bound if budget[0] >= 0 else np.inf
        return np.inf

    if ask_if_empty:
        most(np.zeros(graph.width))
    lower, upper = (end[1 : 1 + graph.size].copy() for end in (region.lower, region.upper))
    for sign, bound in ((-1, lower), (1, upper)):
        for j in np.flatnonzero(np.isinf(bound))[:_MOST_SOLVES]:
            bound[j] = sign * most(sign * np.eye(1, graph.width, 1 + j)[0])
    with np.errstate(all="ignore"):
        ends = enclose(graph, lower[:, None], upper[:, None])
    for layer, args in zip(graph.layers, ends.args, strict=True):
        if layer.operation in (Operation.QUOTIENT, Operation.LOG_RATIO):
            for forms, (low, high) in zip(layer.args[1:], args[1:], strict=True):
                for i in np.flatnonzero((low <= 0) & (high >= 0))[:_MOST_SOLVES]:
                    forms.low[i] = max(forms.low[i, 0], -most(-arrays.to_vector(forms.matrix, i)))
                    if forms.low[i] < 0:
                        forms.high[i] = min(forms.high[i, 0], most(arrays.to_vector(forms.matrix, i)))
    return np.where(graph.integer, np.ceil(lower), lower), np.where(graph.integer, np.floor(upper), upper)
