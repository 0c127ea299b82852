"""The tree of a branch-and-bound search: best bound first, and depth first once memory is spoken for."""

import heapq
from collections.abc import Callable
from itertools import count
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dfp._budget import current_budget
from dfp.search.state import SearchState
from dfp.verify import bounds
from dfp.verify.bounds import Bound
from dfp.verify.claim import Claim

Node = TypeVar("Node")

MEMORY = 200e6  # bytes of open nodes, roughly
_NODE_OVERHEAD = 500  # bytes


class Settled(Exception):
    """One node decided the whole problem."""

    def __init__(self, claim: Claim) -> None:
        self.claim = claim


class Expansion(NamedTuple, Generic[Node]):
    """A bound on a node, and its children with the likeliest first. With none, the node is a leaf."""

    bound: Bound
    children: list[Node]
    left_out: Bound = bounds.NO_LEAVES  # on the part of the node that no child covers


class Tree(Generic[Node]):
    """The open nodes and the leaves. Every node keeps its bound, so nothing is ever dropped without a proof."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Bound, int, Node]] = []
        self._stack: list[tuple[Bound, Node]] = []
        self._order = count()
        self._bytes = 0
        self._leaves = bounds.NO_LEAVES

    def __bool__(self) -> bool:
        return bool(self._heap or self._stack)

    @property
    def is_full(self) -> bool:
        return self._bytes > MEMORY

    @property
    def bound(self) -> Bound:
        """The most over the leaves and the open nodes."""
        open_bounds = [bound for bound, _ in self._stack]
        if self._heap:
            open_bounds.append(self._heap[0][2])
        return bounds.most([self._leaves, *open_bounds])

    def push(self, node: Node, bound: Bound, size: int, *, next_in_line: bool = False) -> None:
        """Add an open node of `size` bytes."""
        # The result rests on an open node's basis too, though only the highest gives its value.
        self._leaves = bounds.resting_on(self._leaves, bound.basis)
        if next_in_line or self.is_full:
            self._stack.append((bound, node))
            return
        size += _NODE_OVERHEAD
        self._bytes += size
        heapq.heappush(self._heap, (-bound.value, next(self._order), bound, size, node))

    def pop(self) -> tuple[Bound, Node]:
        if self._stack:
            return self._stack.pop()
        _, _, bound, size, node = heapq.heappop(self._heap)
        self._bytes -= size
        return bound, node

    def add_leaf(self, bound: Bound) -> None:
        self._leaves = bounds.most([self._leaves, bound])


def explore(
    root: Node,
    expand: Callable[[Node, Bound], Expansion[Node]],
    state: SearchState,
    node_bytes: int,
    *,
    dive: bool = False,
) -> None:
    """Search until the bound meets the incumbent, or no node is left. With `dive`, go deep until there is a point."""
    tree: Tree[Node] = Tree()
    tree.push(root, state.bound, node_bytes)
    with current_budget().searching():
        while tree:
            bound, node = tree.pop()
            if bound.value <= state.cutoff:
                tree.add_leaf(bound)
                continue
            expansion = expand(node, bound)
            bound = bounds.least(bound, expansion.bound)
            tree.add_leaf(expansion.left_out)
            if bound.value <= state.cutoff or not expansion.children:
                tree.add_leaf(bound)
            else:
                _add_children(tree, expansion.children, bound, node_bytes, dive=dive and state.value == -np.inf)
            state.update_bound(tree.bound)
            done = state.is_proved or not tree
            state.record_iteration(last=done)
            if done:
                return
    state.update_bound(tree.bound)


def _add_children(tree: Tree[Node], children: list[Node], bound: Bound, size: int, *, dive: bool) -> None:
    if tree.is_full:
        for child in reversed(children):
            tree.push(child, bound, size, next_in_line=True)
        return
    tree.push(children[0], bound, size, next_in_line=dive)
    for child in children[1:]:
        tree.push(child, bound, size)
