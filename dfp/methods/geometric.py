"""Sums that are convex in the logarithms of their variables: one solve over exponential cones.

With x = exp(u), a term c x_j is exp(u_j + log c), and the logarithm of a sum of such terms is convex in u. That covers
an objective that gains the logarithms of single terms and loses those of sums, or that loses sums over single terms,
under rows that hold a sum below one term. A row of any other kind is left out, so the bound stands and the point is
checked.
"""

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone, Cones
from dfp.program.functions import LOG
from dfp.program.graph import Graph, Operation
from dfp.program.region import Region
from dfp.search.local import LocalSearch
from dfp.search.state import SearchState


def is_geometric(graph: Graph) -> bool:
    if graph.integer.any() or (graph.lower < 0).any() or (graph.objective[1 : 1 + graph.size] > 0).any():
        return False
    for layer in graph.layers:
        if not (weights := graph.objective[layer.nodes]).any():
            continue
        parts = (
            [arrays.take(forms.matrix, weights != 0) for forms in layer.args[:2]]
            if len(weights) == layer.args[0].matrix.shape[0]
            else []
        )
        if not parts or any(
            (part.data <= 0).any() or (part.indices > graph.size).any() or not arrays.lengths(part).all()
            for part in parts
        ):
            return False
        single, gains = arrays.lengths(parts[-1]) == 1, weights[weights != 0] > 0
        if not (
            (layer.function is LOG and (single | ~gains).all())
            or (layer.operation is Operation.QUOTIENT and (single & ~gains).all())
        ):
            return False
    return True


def geometric(graph: Graph, implied: Matrix, state: SearchState, local: LocalSearch) -> None:
    """Offer the run the optimum and its bound. `implied` are more linear rows that hold at every feasible point."""
    model = _Model(graph)
    for layer in graph.layers:
        if (used := graph.objective[layer.nodes] != 0).any():
            weights, a = graph.objective[layer.nodes[used]], arrays.take(layer.args[0].matrix, used)
            if layer.operation is Operation.QUOTIENT:
                model.lose(arrays.scale_rows(a, -weights), model.logs(arrays.take(layer.args[1].matrix, used)))
            else:
                model.gain_logs(a, weights)
    model.lose(
        arrays.from_vector(-graph.objective * (np.arange(graph.width) > 0) * (np.arange(graph.width) <= graph.size)),
        None,
    )
    rows = arrays.stack([graph.rows, -arrays.take(graph.rows, graph.equal), implied], graph.width)
    fits = (arrays.row_sum(rows, rows.data > 0) == 1) & (arrays.lengths(rows) > 1)
    rows = arrays.take(rows, fits & ~arrays.touches(rows, np.arange(graph.width) > graph.size))
    sums, tops = (
        arrays.without_zeros(arrays.csr(np.maximum(sign * rows.data, 0), rows.indices, rows.indptr, graph.width))
        for sign in (-1, 1)
    )
    model.hold_below_one(sums, model.logs(tops))
    found = state.pool.solve(*model.finish(), "main")
    if found.solved:
        x = np.clip(np.exp(found.point[1 : 1 + graph.size]) * model.units[1:], graph.lower, graph.upper)
        local.offer(local.onto_rows(x, graph.lower < graph.upper)[:, None])
        # The bound covers the positive points, and so the others only as their limits.
        state.update_bound(found.bound + graph.objective[0])


class _Model:
    """Columns (1, u, more), with a cone exp(exponent) <= column for each term of a sum."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._width = graph, 1 + graph.size
        self.units = np.append(1.0, np.where(np.isfinite(graph.upper) & (graph.upper > 0), graph.upper, 1.0))
        self._cost: list[Matrix] = []
        self._rows: list[Matrix] = []
        self._exponents: list[Matrix] = []
        self._terms: list[Array] = []

    def logs(self, forms: Matrix) -> Matrix:
        """The logarithm of each entry's term, as a row."""
        count = len(forms.data)
        data = np.column_stack([np.log(forms.data * self.units[forms.indices]), forms.indices > 0]).ravel()
        indices = np.column_stack([np.zeros(count, int), forms.indices]).ravel()
        return arrays.without_zeros(arrays.csr(data, indices, 2 * np.arange(count + 1), self._width))

    def lose(self, sums: Matrix, over: Matrix | None) -> None:
        self._cost.append(-self._sums(sums, over))

    def gain_logs(self, sums: Matrix, weights: Array) -> None:
        single = arrays.lengths(sums) == 1
        levels = arrays.select(self._columns(int((~single).sum())), self._width)
        self._cost += [
            arrays.scale_rows(self.logs(arrays.take(sums, single)), weights[single]),
            arrays.scale_rows(levels, weights[~single]),
        ]
        self.hold_below_one(arrays.take(sums, ~single), levels)

    def hold_below_one(self, sums: Matrix, over: Matrix) -> None:
        total = self._sums(sums, over)
        self._rows.append(arrays.constants(np.ones(total.shape[0]), self._width) - total)

    def finish(self) -> tuple[Region, Array]:
        graph, width, terms = self._graph, self._width, np.concatenate(self._terms)
        triples = [*self._exponents, arrays.constants(np.ones(len(terms)), width), arrays.select(terms, width)]
        conic = arrays.take(arrays.stack(triples, width), np.arange(3 * len(terms)).reshape(3, -1).T.ravel())
        with np.errstate(divide="ignore"):
            lower, upper = (np.append(1.0, np.log(end / self.units[1:])) for end in (graph.lower, graph.upper))
        spare, rows = (0, width - len(lower)), arrays.stack(self._rows, width)
        ends = np.pad(lower, spare, constant_values=-np.inf), np.pad(upper, spare, constant_values=np.inf)
        region = Region(
            rows,
            np.zeros(rows.shape[0], bool),
            conic,
            Cones((Cone("exp", 3),) * len(terms)),
            *ends,
            np.zeros(width, bool),
        )
        return region, arrays.stack(self._cost, width).sum(axis=0)

    def _sums(self, sums: Matrix, over: Matrix | None) -> Matrix:
        """For each sum, a row that adds up columns above its terms over exp(over)."""
        columns, exponents = self._columns(len(sums.data)), self.logs(sums)
        if over is not None:
            exponents = sp.csr_array(
                exponents - arrays.widen(arrays.take(over, arrays.row_of_entry(sums)), self._width)
            )
        self._exponents.append(exponents)
        self._terms.append(columns)
        return arrays.csr(np.ones(len(columns)), columns, sums.indptr, self._width)

    def _columns(self, count: int) -> Array:
        self._width += count
        return np.arange(self._width - count, self._width)
