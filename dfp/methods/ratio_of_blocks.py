"""One ratio whose parts are sums over small blocks, such as secret bits per joule, by Dinkelbach's method.

Each n - q d is such a sum again, which prices solve globally. Every point has n / d <= q + max(n - q d) / (least d).
"""

from dataclasses import replace

import numpy as np

from dfp.methods.prices import prices
from dfp.program import arrays
from dfp.program.graph import Graph, Operation
from dfp.search.local import LocalSearch
from dfp.search.state import Claim, SearchState
from dfp.verify.enclosures import enclose
from dfp.verify.solution import Termination

_PATIENCE = 30


def inner_graph(graph: Graph, q: float = 1.0) -> Graph | None:
    """The graph that maximises n - q d, if the objective is a constant plus n / d."""
    if (parts := _parts(graph)) is None:
        return None
    n, d, _ = parts
    used = graph.beneath(
        (n != 0) | (d != 0) | arrays.used_columns(graph.width, graph.rows) | (np.arange(graph.width) <= graph.size)
    )
    return replace(graph, objective=n - q * d).on_columns(used)


def ratio_of_blocks(graph: Graph, state: SearchState, local: LocalSearch) -> Claim:
    floor = _parts(graph)[2]  # type: ignore[index]
    local.restart()
    for _ in range(_PATIENCE):
        before, q = state.value, state.value - graph.objective[0] if state.point is not None else 0.0
        inner = inner_graph(graph, q)
        assert inner is not None
        aside = SearchState(state.pool, lambda value: max(0.1 * abs(value), 0.3 * floor * state.tolerance))
        if (outcome := prices(inner, aside, LocalSearch(inner, aside))).point is None:
            return outcome
        local.offer(outcome.point[:, None])
        state.update_bound(graph.objective[0] + q + max(outcome.bound, 0.0) / floor)
        state.record_iteration(last=(done := state.bound <= state.cutoff or state.value == before))
        if done:
            break
    return state.outcome(Termination.SOLVED)


def _parts(graph: Graph) -> tuple[np.ndarray, np.ndarray, float] | None:
    """n, d, and a positive floor under d."""
    (used,) = graph.objective[1:].nonzero()
    for number, layer in enumerate(graph.layers if len(used) == 1 else ()):
        if layer.operation is Operation.QUOTIENT and used[0] + 1 in layer.nodes:
            i = int(np.argmax(layer.nodes == used[0] + 1))
            with np.errstate(all="ignore"):
                floor = float(enclose(graph, graph.lower[:, None], graph.upper[:, None]).args[number][1][0][i, 0])
            n, d = (arrays.to_vector(forms.matrix, i) for forms in layer.args)
            return (graph.objective[used[0] + 1] * n, d, floor) if floor > 0 else None
    return None
