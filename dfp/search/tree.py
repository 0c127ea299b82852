"""The loop of a branch-and-bound search: best bound first, and depth first once memory is spoken for."""

import heapq
from collections.abc import Callable
from itertools import count
from typing import TypeVar

import numpy as np

from dfp.search.state import Claim, SearchState

Node = TypeVar("Node")
MEMORY = 200e6  # bytes of open nodes, roughly


class Settled(Exception):
    """One node decided the whole problem."""

    def __init__(self, outcome: Claim) -> None:
        self.outcome = outcome


def explore(
    root: Node,
    expand: Callable[[Node, float], tuple[float, list[Node]]],
    state: SearchState,
    node_bytes: int,
    dive: bool = False,
) -> None:
    """Search until the run's bound meets its value, or no node is left.

    `expand(node, bound)` returns a bound on the node, and its children with the likeliest first. A node with
    no children keeps its bound in the result, so nothing is ever dropped without a proof. With `dive`, go
    deep until there is a feasible point.
    """
    state.pool.deadline = state.pool.search_deadline
    order = count()
    heap: list[tuple[float, int, Node]] = [(-state.bound, next(order), root)]
    stack: list[tuple[float, Node]] = []
    closed = -np.inf
    while heap or stack:
        if stack:
            bound, node = stack.pop()
        else:
            negated, _, node = heapq.heappop(heap)
            bound = -negated
        if bound <= state.cutoff:
            closed = max(closed, bound)
            continue
        found, children = expand(node, bound)
        bound = min(bound, found)
        if bound <= state.cutoff or not children:
            closed, children = max(closed, bound), []
        elif len(heap) * (node_bytes + 500) > MEMORY:
            stack += [(bound, child) for child in reversed(children)]
            children = []
        elif dive and state.point is None:
            stack.append((bound, children.pop(0)))
        for child in children:
            heapq.heappush(heap, (-bound, next(order), child))
        waiting = max(closed, -heap[0][0] if heap else -np.inf, *(entry[0] for entry in stack))
        state.update_bound(max(waiting, state.value))
        done = state.bound <= state.cutoff or not (heap or stack)
        state.record_iteration(last=done)
        if done:
            return
    state.update_bound(max(closed, state.value))
