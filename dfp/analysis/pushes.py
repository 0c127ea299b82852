"""Which way the problem pushes each entry of each quotient.

An entry is pushed up if raising it can help the objective or a constraint. Pushes flow from the roots down:
through linear atoms entry by entry, by the signs of their coefficients, and through other atoms by DCP's
monotonicity. An entry that no push reaches is not used.

The push on a whole expression is a number: +1 for up, -1 for down, and 0 for both ways.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.jacobians import jacobians, left_product, pull_back
from dfp.analysis.tree import Expression, children, nodes, varies
from dfp.program import arrays
from dfp.program.arrays import Array


def bends_with(node: Expression, push: int) -> bool:
    """Whether the node has the curvature that DCP asks of an expression with this push."""
    return (push < 0 or node.is_concave()) and (push > 0 or node.is_convex())


class Masks(NamedTuple):
    """The entries that are pushed up, and those that are pushed down."""

    up: Array
    down: Array


class Pushes:
    """The pushes on some target nodes. They are worked out once, unless a parameter's sign can turn one."""

    def __init__(self, roots: list[tuple[Expression, int]], targets: list[Expression]) -> None:
        """`roots` come with their own push."""
        self._roots = roots
        self._targets = targets
        self._leads_to_target = {id(target) for target in targets}
        self._ancestors = []  # each after its arguments
        for node in nodes(root for root, _ in roots):
            if any(id(arg) in self._leads_to_target for arg in children(node)):
                self._leads_to_target.add(id(node))
                self._ancestors.append(node)
        self._depends_on_parameters = any(map(_has_parameter_as_factor, self._ancestors))
        self._masks: Masks | None = None

    def current(self) -> Masks:
        """The masks of all the targets end to end, at the parameters' present values."""
        if self._masks is None or self._depends_on_parameters:
            nothing = np.zeros(0, bool)
            masks = [Masks(nothing, nothing), *self.by_target()]
            up = np.concatenate([mask.up for mask in masks])
            down = np.concatenate([mask.down for mask in masks])
            self._masks = Masks(up, down)
        return self._masks

    def by_target(self) -> list[Masks]:
        """The masks of each target, at the parameters' present values."""
        masks: dict[int, Masks] = {}

        def add(node: Expression, new: Masks) -> None:
            old = masks.get(id(node), new)
            masks[id(node)] = Masks(old.up | new.up, old.down | new.down)

        for root, push in self._roots:
            add(root, Masks(np.full(root.size, push >= 0), np.full(root.size, push <= 0)))
        for node in reversed(self._ancestors):
            if id(node) in masks:
                for i, passed in _pass_down(node, masks[id(node)]).items():
                    add(node.args[i], passed)
        return [masks.get(id(target)) or _unused(target) for target in self._targets]


def _unused(node: Expression) -> Masks:
    return Masks(np.zeros(node.size, bool), np.zeros(node.size, bool))


def _has_parameter_as_factor(node: Expression) -> bool:
    if not isinstance(node, atoms.AffineAtom) or isinstance(node, atoms.Add):
        return False
    return any(not varies(arg) and arg.parameters() for arg in node.args)


def _pass_down(node: Expression, masks: Masks) -> dict[int, Masks]:
    """The pushes that a node passes to its arguments, by position."""
    if isinstance(node, cp.imag):
        either = masks.up | masks.down
        return {0: Masks(either, either)}
    if not atoms.is_linear_atom(node):
        return {i: _by_monotonicity(node, i, masks) for i in range(len(node.args))}
    if isinstance(node, (atoms.Add, atoms.Sum, *atoms.Selections)):  # no coefficient is negative
        up = pull_back(node, masks.up.astype(float))
        down = pull_back(node, masks.down.astype(float))
        return {i: Masks(up[i] > 0, down[i] > 0) for i in up}
    return {i: _by_coefficients(jacobian, masks) for i, jacobian in jacobians(node).items()}


def _by_coefficients(jacobian: Any, masks: Masks) -> Masks:
    """A positive coefficient passes a push on, and a negative one turns it round. A complex one does both."""
    coefficients = jacobian.data if sp.issparse(jacobian) else jacobian
    positive = coefficients.real > 0
    negative = coefficients.real < 0
    if np.iscomplexobj(coefficients):
        positive |= coefficients.imag != 0
        negative |= coefficients.imag != 0
    if sp.issparse(jacobian):
        positive = arrays.csr(positive, jacobian.indices, jacobian.indptr, jacobian.shape[1])
        negative = arrays.csr(negative, jacobian.indices, jacobian.indptr, jacobian.shape[1])
    up = masks.up.astype(float)
    down = masks.down.astype(float)
    raised = left_product(up, positive) + left_product(down, negative)
    lowered = left_product(down, positive) + left_product(up, negative)
    return Masks(raised > 0, lowered > 0)


def _by_monotonicity(node: Expression, position: int, masks: Masks) -> Masks:
    """An atom that is not elementwise passes a push on any of its entries to all those of its argument."""
    size = node.args[position].size
    if not isinstance(node, atoms.Elementwise) or size != node.size:
        masks = Masks(np.full(size, masks.up.any()), np.full(size, masks.down.any()))
    if node.is_incr(position):
        return masks
    if node.is_decr(position):
        return Masks(up=masks.down, down=masks.up)
    either = masks.up | masks.down
    return Masks(either, either)
