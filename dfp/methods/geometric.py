"""Sums that are convex in the logarithms of their variables: one solve over exponential cones.

With x = exp(u), a term c x_j is exp(u_j + log c), and the logarithm of a sum of such terms is convex in u. That covers
an objective that gains the logarithms of single terms and loses those of sums, or that loses sums over single terms,
under rows that hold a sum below one term. A row of any other kind is left out, so the bound stands and the point is
checked.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from dfp._options import BRANCH_AND_BOUND, CONVEX, Options
from dfp.forms.conic.graph import FEW_VARIABLES, MOST_VARIABLES
from dfp.forms.graph.form import GraphForm
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone, Cones
from dfp.program.functions import LOG
from dfp.program.graph import Graph, Layer, Operation
from dfp.program.region import Region
from dfp.search.box_bounds import bound_at_root
from dfp.search.graph_paths import settle_paths
from dfp.search.local import LocalSearch
from dfp.search.state import SearchState
from dfp.verify import bounds
from dfp.verify.claim import Claim


def is_geometric(graph: Graph) -> bool:
    """Whether the objective is of that kind, with more variables than a search would take faster."""
    if graph.size <= FEW_VARIABLES or graph.integer.any() or (graph.lower < 0).any():
        return False
    if (graph.objective[1 : 1 + graph.size] > 0).any():
        return False
    return all(_is_geometric_layer(graph, layer) for layer in graph.layers if graph.objective[layer.nodes].any())


def _is_geometric_layer(graph: Graph, layer: Layer) -> bool:
    if layer.function is not LOG and layer.operation is not Operation.QUOTIENT:
        return False
    weights = graph.objective[layer.nodes]
    parts = [arrays.take(forms.matrix, weights != 0) for forms in layer.args]
    for part in parts:
        if (part.data <= 0).any() or (part.indices > graph.size).any() or not arrays.lengths(part).all():
            return False
    is_single = arrays.lengths(parts[-1]) == 1
    is_loss = weights[weights != 0] < 0
    if layer.function is LOG:
        return bool((is_single | is_loss).all())
    return bool((is_single & is_loss).all())


class _Model:
    """Columns (1, u, more), with a cone exp(exponent) <= column for each term of a sum."""

    def __init__(self, graph: Graph, implied: Matrix) -> None:
        self._graph = graph
        self._width = 1 + graph.size
        self._units = np.append(1.0, np.where(np.isfinite(graph.upper) & (graph.upper > 0), graph.upper, 1.0))
        self._cost: list[Matrix] = []
        self._rows: list[Matrix] = []
        self._exponents: list[Matrix] = []
        self._terms: list[Array] = []
        self._add_objective()
        self._add_rows(arrays.stack([graph.rows, -arrays.take(graph.rows, graph.equal), implied], graph.width))

    @property
    def cost(self) -> Array:
        return arrays.stack(self._cost, self._width).sum(axis=0)

    @property
    def region(self) -> Region:
        width = self._width
        terms = np.concatenate(self._terms)
        triples = [*self._exponents, arrays.constants(np.ones(len(terms)), width), arrays.select(terms, width)]
        rows = arrays.stack(self._rows, width)
        others = np.full(width - 1 - self._graph.size, np.inf)
        with np.errstate(divide="ignore"):
            lower = np.log(self._graph.lower / self._units[1:])
            upper = np.log(self._graph.upper / self._units[1:])
        return Region(
            rows=rows,
            equal=np.zeros(rows.shape[0], bool),
            conic=arrays.take(arrays.stack(triples, width), np.arange(3 * len(terms)).reshape(3, -1).T.ravel()),
            cones=Cones((Cone("exp", 3),) * len(terms)),
            lower=np.concatenate([[1.0], lower, -others]),
            upper=np.concatenate([[1.0], upper, others]),
            integer=np.zeros(width, bool),
        )

    def variables(self, point: Array) -> Array:
        return np.exp(point[1 : 1 + self._graph.size]) * self._units[1:]

    def _add_objective(self) -> None:
        graph = self._graph
        for layer in graph.layers:
            used = graph.objective[layer.nodes] != 0
            if not used.any():
                continue
            weights = graph.objective[layer.nodes[used]]
            sums = arrays.take(layer.args[0].matrix, used)
            if layer.operation is Operation.QUOTIENT:
                denominators = self._logs(arrays.take(layer.args[1].matrix, used))
                self._cost.append(-self._sums(arrays.scale_rows(sums, -weights), denominators))
            else:
                self._add_logarithms(sums, weights)
        losses = np.zeros(graph.width)
        losses[1 : 1 + graph.size] = -graph.objective[1 : 1 + graph.size]
        self._cost.append(-self._sums(arrays.from_vector(losses), None))

    def _add_logarithms(self, sums: Matrix, weights: Array) -> None:
        is_single = arrays.lengths(sums) == 1
        levels = arrays.select(self._new_columns(int((~is_single).sum())), self._width)
        self._cost.append(arrays.scale_rows(self._logs(arrays.take(sums, is_single)), weights[is_single]))
        self._cost.append(arrays.scale_rows(levels, weights[~is_single]))
        self._hold_below(arrays.take(sums, ~is_single), levels)

    def _add_rows(self, rows: Matrix) -> None:
        """Those that are linear, with one positive term and some negative ones."""
        graph = self._graph
        fits = (arrays.row_sum(rows, rows.data > 0) == 1) & (arrays.lengths(rows) > 1)
        rows = arrays.take(rows, fits & ~arrays.touches(rows, np.arange(graph.width) > graph.size))
        self._hold_below(_positive_part(-rows), self._logs(_positive_part(rows)))

    def _hold_below(self, sums: Matrix, logs: Matrix) -> None:
        """Each sum is at most the exponential of its row of `logs`."""
        total = self._sums(sums, logs)
        self._rows.append(arrays.constants(np.ones(total.shape[0]), self._width) - total)

    def _logs(self, forms: Matrix) -> Matrix:
        """The logarithm of each entry's term, as a row."""
        count = len(forms.data)
        data = np.column_stack([np.log(forms.data * self._units[forms.indices]), forms.indices > 0]).ravel()
        indices = np.column_stack([np.zeros(count, int), forms.indices]).ravel()
        return arrays.without_zeros(arrays.csr(data, indices, 2 * np.arange(count + 1), self._width))

    def _sums(self, sums: Matrix, over: Matrix | None) -> Matrix:
        """For each sum, a row that adds up columns above its terms over exp(over)."""
        columns = self._new_columns(len(sums.data))
        exponents = self._logs(sums)
        if over is not None:
            exponents = sp.csr_array(
                exponents - arrays.widen(arrays.take(over, arrays.row_of_entry(sums)), self._width)
            )
        self._exponents.append(exponents)
        self._terms.append(columns)
        return arrays.csr(np.ones(len(columns)), columns, sums.indptr, self._width)

    def _new_columns(self, count: int) -> Array:
        self._width += count
        return np.arange(self._width - count, self._width)


def _positive_part(rows: Matrix) -> Matrix:
    return arrays.without_zeros(arrays.csr(np.maximum(rows.data, 0), rows.indices, rows.indptr, rows.shape[1]))


def _accepts(form: GraphForm, options: Options) -> Refusal | None:
    return needs(is_geometric(form.graph), "a sum that is convex in the logarithms of its variables")


def _run(form: GraphForm, state: SearchState, options: Options) -> Claim | None:
    graph = form.graph
    local = LocalSearch(graph, state)
    if graph.size > MOST_VARIABLES:  # something to show, should the solve be cut short
        state.update_bound(bound_at_root(graph))
        local.restart()
    model = _Model(graph, form.implied)
    with suppress(SolverError), np.errstate(over="ignore"):
        solution = state.pool.solve(model.region, model.cost, "main")
        if solution.solved:
            local.offer_rounded(model.variables(solution.point))
            # The bound covers the positive points, and so the others only as their limits.
            state.update_bound(bounds.scaled(solution.proof, 1.0, graph.objective[0]))
    if not state.is_proved:
        return None
    state.record_iteration(last=True)
    return state.claim() if form.is_regular else settle_paths(graph, state.claim(), state)


METHOD = Method(
    name="one solve in the logarithms of the variables",
    public_name=CONVEX,
    stands_in_for=(BRANCH_AND_BOUND,),
    guarantee=Guarantee.ONE_SOLVE,
    role=Role.TRIES,
    calls_solver=True,
    open_ended=True,
    form=GraphForm,
    accepts=_accepts,
    run=_run,
)
