"""One ratio whose parts are sums over small blocks, such as secret bits per joule, by Dinkelbach's method.

Each n - q d is such a sum again, which decomposition solves globally.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfp._options import BRANCH_AND_BOUND, Options
from dfp.forms.graph.form import GraphForm
from dfp.methods.decomposition.method import has_small_blocks
from dfp.methods.decomposition.search import decompose
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.graph import Graph, Operation
from dfp.search.box_bounds import bound_at_root
from dfp.search.dinkelbach import iterate
from dfp.search.local import LocalSearch, polish_incumbent
from dfp.search.state import SearchState
from dfp.verify import bounds
from dfp.verify.claim import Claim

# A subproblem is solved to this share of its value, or at the root to the second share of the allowed gap.
_SUBPROBLEM_GAP = 0.1
_GAP_SHARE = 0.3


class _Ratio(NamedTuple):
    """The objective is a constant plus n / d, with d >= floor > 0."""

    n: Array
    d: Array
    floor: float

    def parametric(self, graph: Graph, level: float) -> Graph:
        """The graph that maximises n - level * d."""
        in_use = (self.n != 0) | (self.d != 0) | arrays.used_columns(graph.width, graph.rows)
        in_use[: 1 + graph.size] = True
        return replace(graph, objective=self.n - level * self.d).on_columns(graph.beneath(in_use))


def _only_ratio(form: GraphForm) -> _Ratio | None:
    graph = form.graph
    used = 1 + np.flatnonzero(graph.objective[1:])
    if len(used) != 1:
        return None
    for layer, args in zip(graph.layers, form.ranges.args, strict=True):
        if layer.operation is Operation.QUOTIENT and used[0] in layer.nodes:
            i = int(np.argmax(layer.nodes == used[0]))
            n, d = (arrays.to_vector(forms.matrix, i) for forms in layer.args)
            floor = float(args[1][0][i, 0])
            return _Ratio(graph.objective[used[0]] * n, d, floor) if floor > 0 else None
    return None


class _Subproblems:
    """For Dinkelbach's loop."""

    def __init__(self, graph: Graph, ratio: _Ratio, state: SearchState) -> None:
        self._graph = graph
        self._ratio = ratio
        self._state = state
        self._local = LocalSearch(graph, state)
        self._local.restart()

    def next_level(self) -> float:
        if self._state.point is None:
            return 0.0
        return self._state.value - self._graph.objective[0]

    def solve_at(self, level: float) -> Claim | None:
        state = self._state
        before = state.value
        least_gap = _GAP_SHARE * self._ratio.floor * state.tolerance
        inner = state.for_subproblem(lambda value: max(_SUBPROBLEM_GAP * abs(value), least_gap))
        claim = decompose(self._ratio.parametric(self._graph, level), inner)
        if inner.is_empty:
            return claim
        if claim.point is not None:
            self._local.offer(claim.point[:, None])
        on_ratio = bounds.from_parametric(level, claim.bound, self._ratio.floor)
        state.update_bound(bounds.scaled(on_ratio, 1.0, self._graph.objective[0]))
        if state.is_proved or state.value == before:
            return state.claim()
        return None


def _accepts(form: GraphForm, options: Options) -> Refusal | None:
    ratio = _only_ratio(form) if form.is_regular else None
    fits = ratio is not None and has_small_blocks(ratio.parametric(form.graph, 1.0))
    return needs(fits, "one ratio of sums over many small blocks")


def _run(form: GraphForm, state: SearchState, options: Options) -> Claim:
    ratio = _only_ratio(form)
    assert ratio is not None
    state.update_bound(bound_at_root(form.graph))
    claim = iterate(_Subproblems(form.graph, ratio, state), state)
    if claim is not None and claim.point is None:
        return claim
    polish_incumbent(form.graph, state)
    return state.claim()


METHOD = Method(
    name="Dinkelbach's method, with each step decomposed into small blocks whose shared rows are priced",
    public_name=BRANCH_AND_BOUND,
    guarantee=Guarantee.SEARCH,
    role=Role.TRIES,
    open_ended=True,
    form=GraphForm,
    accepts=_accepts,
    run=_run,
)
