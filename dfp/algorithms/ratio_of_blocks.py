"""One ratio whose parts are sums over small blocks, such as secret bits per joule, by Dinkelbach's method.

Each n - q d is such a sum again, which prices solve globally. Every point has n / d <= q + max(n - q d) / (least d).
"""

from dataclasses import replace

import numpy as np

from dfp.algorithms.prices import prices
from dfp.backends.solution import Termination
from dfp.certificates.enclosures import enclose
from dfp.program import arrays
from dfp.program.graph import Graph, Operation
from dfp.search.local import LocalSearch
from dfp.search.run import Outcome, Run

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


def ratio_of_blocks(graph: Graph, run: Run, local: LocalSearch) -> Outcome:
    floor = _parts(graph)[2]  # type: ignore[index]
    local.restart()
    for _ in range(_PATIENCE):
        before, q = run.value, run.value - graph.objective[0] if run.point is not None else 0.0
        inner = inner_graph(graph, q)
        assert inner is not None
        aside = Run(run.pool, lambda value: max(0.1 * abs(value), 0.3 * floor * run.tolerance))
        if (outcome := prices(inner, aside, LocalSearch(inner, aside))).point is None:
            return outcome
        local.offer(outcome.point[:, None])
        run.tighten(graph.objective[0] + q + max(outcome.bound, 0.0) / floor)
        run.step(last=(done := run.bound <= run.cutoff or run.value == before))
        if done:
            break
    return run.outcome(Termination.SOLVED)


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
