"""Walks over expression trees. They use no recursion, and visit a shared node once."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis.atoms import Atom

Expression: TypeAlias = cp.Expression


def children(node: Expression) -> list[Expression]:
    # What lies inside `partial_optimize` or `indicator` is CVXPY's business.
    return node.args if isinstance(node, Atom) else []


def nodes(roots: Iterable[Expression], enter: Callable[[Expression], bool] | None = None) -> Iterator[Expression]:
    """Every node, each after its arguments. Those of a node that `enter` rejects are skipped."""
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            if enter is None or enter(node):
                stack += [(arg, False) for arg in reversed(children(node))]


def transform(
    root: Expression,
    change: Callable[[Expression, Expression], Expression],
    done: dict[int, Expression] | None = None,
    enter: Callable[[Expression], bool] | None = None,
) -> Expression:
    """Rebuild a tree from its leaves up, by `change(node with new arguments, old node)`.

    Nodes that nothing changed are shared with the old tree. `done` maps ids to results already known.
    """
    known = {} if done is None else done
    for node in nodes([root], lambda node: id(node) not in known and (enter is None or enter(node))):
        if id(node) not in known:
            args = [known.get(id(arg), arg) for arg in children(node)]
            unchanged = all(new is old for new, old in zip(args, children(node), strict=True))
            known[id(node)] = change(node if unchanged else _copy(node, args), node)
    return known[id(root)]


def _copy(node: Expression, args: list[Expression]) -> Expression:
    # A support function's own `copy` forgets its set.
    return type(node)(*args, node._parent) if type(node).__name__ == "SuppFuncAtom" else node.copy(args)


def substitute(root: Expression, replacements: dict[int, Expression]) -> Expression:
    """The tree with some nodes, given by `id`, replaced."""
    return transform(root, lambda node, _: node, dict(replacements))


def same(a: Expression, b: Expression) -> bool:
    """Whether two trees are alike node for node, as when one expression was typed twice."""
    pairs = [(a, b)]
    while pairs:
        a, b = pairs.pop()
        if a is b:
            continue
        if type(a) is not type(b) or a.shape != b.shape or len(children(a)) != len(children(b)):
            return False
        if isinstance(a, cp.Constant):
            if sp.issparse(a.value) != sp.issparse(b.value) or abs(a.value - b.value).max() != 0:
                return False
        elif not children(a) or _data(a) != _data(b):
            return False
        pairs += zip(children(a), children(b), strict=True)
    return True


def _data(node: Expression) -> list[object]:
    """What an atom holds besides its arguments, in a form that compares."""

    def plain(item: object) -> object:
        if isinstance(item, (list, tuple)):
            return [plain(part) for part in item]
        item = item.value if isinstance(item, cp.Constant) else id(item) if isinstance(item, cp.Expression) else item
        return item.tolist() if isinstance(item, np.ndarray) else item

    return [plain(item) for item in node.get_data() or ()]


def varies(node: Expression) -> bool:
    return not node.is_constant()


def flat(node: Expression) -> Expression:
    return node if node.ndim == 1 else cp.reshape(node, (node.size,), order="F")
