"""Which structure an expression graph has, and running the method for it."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.methods import choice
from dfp.methods.box_search import box_search
from dfp.methods.branch_and_bound import MOST_RATIOS
from dfp.methods.geometric import geometric, is_geometric
from dfp.methods.prices import LARGEST_BLOCK, has_small_blocks, prices
from dfp.methods.ratio_of_blocks import inner_graph, ratio_of_blocks
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.graph import Graph, Operation
from dfp.program.standard import Standard
from dfp.program.tolerances import CERTIFICATE_TOL
from dfp.search.boxes import bound_at_root
from dfp.search.local import LocalSearch
from dfp.search.state import Claim, SearchState
from dfp.verify.enclosures import enclose
from dfp.verify.solution import Termination

GEOMETRIC = "convex in the logarithms of the variables"
PRICED = "small blocks, tied by rows that are priced"
PRICED_RATIO = "one ratio of sums over small blocks, by Dinkelbach's method on priced rows"
APART = "independent blocks, each searched over boxes of its variables"
FEW = "few variables, searched over boxes"
LARGE = "too large to split or search; local optima from several starts, and a bound"
ALGORITHMS = {GEOMETRIC: choice.CONVEX, LARGE: choice.FIXED_POINT}
FEW_RATIOS = 6  # up to here the lifted search is a real alternative
_FEW_VARIABLES, _FEW_INTEGERS, _MOST_VARIABLES = 12, 32, 64
_MOST_ROWS = 20  # for a local search on the graph to beat the fixed point's convex solves
_STARTS = 12


def may_suit(p: Standard, size: int) -> bool:
    """A test on the standard form that spares dense linear sums the cost of a graph."""
    if (
        size <= max(3, p.count)
        or p.count > MOST_RATIOS
        or (p.count > 3 and arrays.lengths(p.den.forms).max() <= LARGEST_BLOCK + 1)
    ):
        return True
    return (not p.region.is_linear or p.region.has_integers) and size <= min(_MOST_VARIABLES, 6 * p.count)


def structure(graph: Graph, standard: Standard | None, nonconvex: bool, local_only: bool) -> str:
    """Empty if the standard form is the better."""
    size, boxed = graph.size, bool(np.isfinite(graph.upper - graph.lower).all())
    count = sum(len(layer.nodes) for layer in graph.layers) if standard is None else standard.count
    climbs = (size <= 100 or len(graph.equal) <= _MOST_ROWS) and len(graph.equal) * graph.width < arrays.MOST_DENSE
    regular = boxed and _denominators_keep_off_zero(graph)
    if not local_only and size > 3 and is_geometric(graph):
        return GEOMETRIC
    if not local_only and regular and has_small_blocks(graph):
        return PRICED
    if not local_only and regular and (inner := inner_graph(graph)) is not None and has_small_blocks(inner):
        return PRICED_RATIO
    if local_only or not climbs:
        return LARGE if climbs or standard is None else ""
    blocks = np.bincount(graph.blocks(with_rows=True)[1 : 1 + size])
    if (
        regular
        and np.count_nonzero(blocks) > 1
        and size > 4
        and blocks.max() <= _FEW_VARIABLES
        and len(graph.pieces) == 1
    ):
        return APART
    if standard is None:
        return FEW if size <= (_FEW_VARIABLES if nonconvex else _MOST_VARIABLES) else LARGE
    has_logs = any(layer.operation is Operation.LOG_RATIO for layer in graph.layers)
    if _denominators_keep_off_zero(graph) and (boxed or _loses_only(graph)):
        if size <= 3 or (size <= _FEW_VARIABLES and (size <= count or not standard.region.is_linear)):
            return FEW
        if boxed and graph.integer.all() and size <= max(_FEW_INTEGERS, min(count, _MOST_VARIABLES)):
            return FEW
        if size <= _MOST_VARIABLES and boxed and has_logs and size <= 2 * count:
            return FEW
    return LARGE if count > MOST_RATIOS and not choice.splits(standard) else ""


def _loses_only(graph: Graph) -> bool:
    """Whether the objective is minus a sum of squares or the like, so that any point bounds each term."""
    terms = [layer.nodes for layer in graph.layers if layer.function is not None and layer.function.turn == 0]
    return bool(
        (graph.objective[1:] <= 0).all()
        and np.isin(1 + np.flatnonzero(graph.objective[1:]), np.concatenate([[], *terms])).all()
    )


def _denominators_keep_off_zero(graph: Graph) -> bool:
    with np.errstate(all="ignore"):
        ranges = enclose(graph, graph.lower[:, None], graph.upper[:, None])
    pairs = zip(graph.layers, ranges.args, strict=True)
    below = [args[1] for layer, args in pairs if layer.operation in (Operation.QUOTIENT, Operation.LOG_RATIO)]
    return all(((low > 0) | (high < 0)).all() for low, high in below)


class Search:
    """`narrowed` gives the graph on a box around the points as good as a value, or None if there are none."""

    def __init__(
        self,
        graph: Graph,
        implied: Matrix,
        state: SearchState,
        starts: list[Array],
        narrowed: Callable[[Graph, float], Graph | None],
    ) -> None:
        self.graph, self.implied, self.state, self.narrowed = graph, implied, state, narrowed
        self.local = LocalSearch(graph, state)
        for x in starts:
            self.local.offer(np.clip(np.where(graph.integer, np.round(x), x), graph.lower, graph.upper)[:, None])
            if state.bound > state.cutoff:
                self.local.climb(x)

    def execute(self, kind: str, until: float, use_the_time: bool) -> Claim:
        graph, state, local = self.graph, self.state, self.local
        if kind == GEOMETRIC:
            if graph.size > _MOST_VARIABLES:  # something to show, should the solve be cut short
                state.update_bound(bound_at_root(self.graph))
                local.restart()
            with suppress(SolverError):
                geometric(graph, self.implied, state, local)
            kind = FEW if graph.size <= _MOST_VARIABLES else LARGE
        if state.bound <= state.cutoff:
            state.record_iteration(last=True)
            return state.outcome(Termination.SOLVED)
        if kind == LARGE:
            return self._restarts(use_the_time)
        if kind == FEW:
            return self._over_boxes(until)
        state.update_bound(bound_at_root(self.graph))
        outcome = (
            self._apart() if kind == APART else (prices if kind == PRICED else ratio_of_blocks)(graph, state, local)
        )
        if state.point is not None and graph.size <= 100:  # for more digits in the point
            local.climb(state.point)
        return outcome if state.point is None else state.outcome(Termination.SOLVED)

    def _over_boxes(self, until: float) -> Claim:
        graph, state = self.graph, self.state
        endless = not np.isfinite(graph.upper - graph.lower).all()
        for _ in range(_STARTS if endless else 1):
            self.local.restart()
        if endless and state.point is not None:
            # The best value so far bounds each term, and that may bound the variables.
            graph = self.narrowed(graph, state.value - state.tolerance) or graph
            self.local = LocalSearch(graph, state)
        if not np.isfinite(graph.upper - graph.lower).all():
            until = min(until, time.perf_counter() + 0.2)
        return box_search(graph, state, self.local, until)

    def _restarts(self, use_the_time: bool) -> Claim:
        state, local, started, improved = self.state, self.local, time.perf_counter(), 0
        state.update_bound(bound_at_root(self.graph))
        while True:
            before = state.cutoff
            local.restart()
            improved = local.starts if state.value > before else improved
            if use_the_time:
                done = local.starts - improved > max(_STARTS, 2 * self.graph.size)
            else:
                done = local.starts - improved >= _STARTS or (
                    time.perf_counter() - started > 0.5 and state.point is not None
                )
            # A limit ends the restarts and no more, as the point is stationary whenever it comes.
            done = (
                done
                or state.bound <= state.cutoff
                or (time.perf_counter() >= state.pool.deadline and state.point is not None)
            )
            state.record_iteration(last=done)
            if done:
                return state.outcome(
                    Termination.STATIONARY, "The best of several local optima, with no proof that it is global."
                )
            state.pool.require_time()

    def _apart(self) -> Claim:
        graph, state, labels = self.graph, self.state, self.graph.blocks(with_rows=True)
        self.local.restart()
        names, x, bound = np.unique(labels[1 : 1 + graph.size]), np.zeros(graph.size), graph.objective[0]
        share = max(state.tolerance, 0.0) / len(names)
        for name in names:
            part = graph.on_columns((labels == name) | (np.arange(graph.width) == 0))
            aside = SearchState(
                state.pool, (lambda _: share) if share else (lambda value: CERTIFICATE_TOL * abs(value))
            )
            part = replace(part, objective=np.append(0.0, part.objective[1:]))
            if (outcome := box_search(part, aside, LocalSearch(part, aside))).point is None:
                return outcome
            x[labels[1 : 1 + graph.size] == name], bound = outcome.point, bound + outcome.bound
        self.local.offer(x[:, None])
        state.update_bound(bound)
        state.record_iteration(last=True)
        return state.outcome(Termination.SOLVED)
