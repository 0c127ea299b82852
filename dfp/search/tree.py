"""The loop of a branch-and-bound search: best bound first, and depth first once memory is spoken for."""

import heapq
from collections.abc import Callable
from itertools import count
from typing import TypeVar

import numpy as np

from dfp.search.run import Outcome, Run

Node = TypeVar("Node")
MEMORY = 200e6  # bytes of open nodes, roughly


class Settled(Exception):
    """One node decided the whole problem."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


def explore(
    root: Node,
    expand: Callable[[Node, float], tuple[float, list[Node]]],
    run: Run,
    node_bytes: int,
    dive: bool = False,
) -> None:
    """Search until the run's bound meets its value, or no node is left.

    `expand(node, bound)` returns a bound on the node, and its children with the likeliest first. A node with
    no children keeps its bound in the result, so nothing is ever dropped without a proof. With `dive`, go
    deep until there is a feasible point.
    """
    run.pool.deadline = run.pool.search_deadline
    order = count()
    heap: list[tuple[float, int, Node]] = [(-run.bound, next(order), root)]
    stack: list[tuple[float, Node]] = []
    closed = -np.inf
    while heap or stack:
        if stack:
            bound, node = stack.pop()
        else:
            negated, _, node = heapq.heappop(heap)
            bound = -negated
        if bound <= run.cutoff:
            closed = max(closed, bound)
            continue
        found, children = expand(node, bound)
        bound = min(bound, found)
        if bound <= run.cutoff or not children:
            closed, children = max(closed, bound), []
        elif len(heap) * (node_bytes + 500) > MEMORY:
            stack += [(bound, child) for child in reversed(children)]
            children = []
        elif dive and run.point is None:
            stack.append((bound, children.pop(0)))
        for child in children:
            heapq.heappush(heap, (-bound, next(order), child))
        waiting = max(closed, -heap[0][0] if heap else -np.inf, *(entry[0] for entry in stack))
        run.tighten(max(waiting, run.value))
        done = run.bound <= run.cutoff or not (heap or stack)
        run.step(last=done)
        if done:
            return
    run.tighten(max(closed, run.value))
