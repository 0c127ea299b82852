"""Which way the problem pushes each entry of each quotient.

An entry is pushed up if raising it can help the objective or a constraint. Pushes flow from the roots down:
through linear atoms entry by entry, by the signs of their coefficients, and through other atoms by DCP's
monotonicity. An entry that no push reaches is not used.
"""

import numpy as np

from dfp.analysis import atoms
from dfp.analysis.linear import pull_back
from dfp.analysis.tree import Expression, children, nodes
from dfp.program.arrays import Array


def bends_with(node: Expression, push: int) -> bool:
    """Whether DCP lets the node be pushed up (+1), down (-1) or both ways (0)."""
    return (push < 0 or node.is_concave()) and (push > 0 or node.is_convex())


class Pushes:
    """Worked out once, unless a parameter's sign can turn one."""

    def __init__(self, roots: list[tuple[Expression, int]], targets: list[Expression]) -> None:
        """`roots` come with their own push: +1, -1, or 0 for both ways."""
        self._roots, self._targets = roots, targets
        self._above = {id(target) for target in targets}
        self._order = []
        for node in nodes(root for root, _ in roots):
            if any(id(arg) in self._above for arg in children(node)):
                self._above.add(id(node))
                self._order.append(node)
        self._fixed: tuple[Array, Array] | None = None
        self._parametric = any(
            arg.is_constant() and arg.parameters()
            for node in self._order
            if isinstance(node, atoms.AffineAtom) and not isinstance(node, atoms.Add)
            for arg in node.args
        )

    def current(self) -> tuple[Array, Array]:
        """Masks of the entries pushed up and pushed down, at the parameters' present values."""
        if self._fixed is None or self._parametric:
            self._fixed = self._propagate()
        return self._fixed

    def _propagate(self) -> tuple[Array, Array]:
        pushes: dict[int, Array] = {}

        def add(node: Expression, up: Array, down: Array) -> None:
            if id(node) in self._above:
                pushes[id(node)] = pushes.get(id(node), False) | (np.array([up, down]) > 0)

        for root, push in self._roots:
            add(root, np.full(root.size, push >= 0), np.full(root.size, push <= 0))
        for node in reversed(self._order):
            up, down = pushes[id(node)].astype(float)
            if atoms.is_linear_atom(node):
                along = [pull_back(node, side, lambda c: c.real > 0) for side in (up, down)]
                against = [pull_back(node, side, lambda c: c.real < 0) for side in (up, down)]
                for i in along[0]:
                    add(node.args[i], along[0][i] + against[1][i], along[1][i] + against[0][i])
                continue
            for i, arg in enumerate(node.args):
                aligned = isinstance(node, atoms.Elementwise) and arg.size == node.size
                rise, fall = (side if aligned else np.full(arg.size, side.max()) for side in (up, down))
                if node.is_incr(i):
                    add(arg, rise, fall)
                else:
                    add(arg, *((fall, rise) if node.is_decr(i) else (rise + fall, rise + fall)))
        found = [pushes.get(id(target), np.zeros((2, target.size), bool)) for target in self._targets]
        up, down = np.concatenate([np.zeros((2, 0), bool), *found], axis=1)
        return up, down
