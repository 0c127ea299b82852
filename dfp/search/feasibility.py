"""Whether points of an expression graph are feasible, and the repair of one that nearly is."""

from collections.abc import Callable

import numpy as np

from dfp._budget import current_budget
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.derivatives import Derivatives
from dfp.program.graph import Graph
from dfp.program.tolerances import ACCUMULATED_ROUNDING, FEASIBILITY_TOL, ROUNDING, SIDE_MARGIN, SOLVER_NOISE, TINY
from dfp.search.local_problem import evaluation_work
from dfp.verify.polish import nearest_zero

_NEWTON_STEPS = 4
_FEW_ENTRIES = 50_000  # of a dense Jacobian


def feasible_values(graph: Graph, points: Array) -> Array:
    """The objective at points of the box, which are the columns. Minus infinity where one is not feasible."""
    with np.errstate(all="ignore"):
        columns, args = graph.values(points)
        feasible = np.isfinite(columns).all(axis=0)
        violation = np.zeros(points.shape[1])
        if len(graph.equal):
            slack = graph.rows @ columns
            breach = np.where(graph.equal[:, None], np.abs(slack), -slack)
            violation = (breach / (arrays.terms(graph.rows, columns) + TINY)).max(axis=0, initial=0.0)
            feasible &= violation <= SOLVER_NOISE
        feasible &= _keeps_sides(graph, columns, args, violation)
        return np.where(feasible, graph.objective @ columns, -np.inf)


def _keeps_sides(graph: Graph, columns: Array, args: list[list[Array]], violation: Array) -> Array:
    """Whether each denominator has its proved sign, and is off zero by more than the point's own violation."""
    kept = np.ones(columns.shape[1], bool)
    for layer, layer_args in zip(graph.layers, args, strict=True):
        place = layer.pole_place
        if place is None:
            continue
        forms = layer.args[place]
        values = layer_args[place]
        wrong = ((forms.low >= 0) & (values < 0)) | ((forms.high <= 0) & (values > 0))
        if forms.is_mixed or columns.min() < 0:  # else nothing cancels
            terms = forms.terms(np.abs(columns))
            wrong |= np.abs(values) <= (ROUNDING + SIDE_MARGIN * violation) * terms
            if (np.abs(values) <= FEASIBILITY_TOL * terms).any():  # the rounding of the nodes beneath it counts too
                wrong |= np.abs(values) <= ROUNDING * forms.terms(graph.terms(columns, args))
        kept &= ~wrong.any(axis=0)
    return kept


def onto_rows(graph: Graph, x: Array, units: Array, derivatives: Callable[[], Derivatives]) -> Array:
    """Newton's steps onto the rows that a solver left just broken. Integers and variables on a bound stay."""
    held = graph.equal
    if not len(held) or graph.integer.all():
        return x
    for _ in range(_NEWTON_STEPS):
        current_budget().spend(evaluation_work(graph, gradients=1))
        columns, args = graph.values(x[:, None])
        slack = graph.rows @ columns[:, 0]
        breach = np.where(graph.equal, np.abs(slack), -slack)
        broken = breach > ACCUMULATED_ROUNDING * arrays.terms(graph.rows, columns[:, 0])
        if not broken.any() or not np.isfinite(slack).all():
            break
        held = held | broken
        room = np.minimum(np.minimum(x - graph.lower, graph.upper - x), units) * ~graph.integer
        step = nearest_zero(_slopes(graph, held, args, derivatives), np.zeros(graph.size), room * units, -slack[held])
        x = np.clip(x + step, graph.lower, graph.upper)
    return x


def _slopes(graph: Graph, rows: Array, args: list[list[Array]], derivatives: Callable[[], Derivatives]) -> Matrix:
    """The gradients of the masked rows."""
    if rows.sum() * graph.width <= _FEW_ENTRIES:
        slopes = arrays.from_dense(graph.gradients(arrays.dense(arrays.take(graph.rows, rows)).T, args).T)
    else:
        sparse = derivatives()
        current_budget().spend(sparse.work)
        slopes = arrays.take(sparse.jacobian(sparse.at(args)), np.append(False, rows))
    return arrays.csr(np.nan_to_num(slopes.data), slopes.indices, slopes.indptr, graph.size)
