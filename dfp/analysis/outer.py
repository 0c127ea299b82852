"""A monotone function around the objective, which changes its value but not its optimal point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.tree import Expression, children, nodes, substitute, varies
from dfp.program.tolerances import TINY

_JUMPS = (cp.floor, cp.ceil, cp.sign)
_FLAT = (cp.maximum, cp.minimum, *_JUMPS)


@dataclass(frozen=True, eq=False)
class Outer:
    """The objective is `function` with the core in place of `hole`."""

    function: Expression
    hole: cp.Variable
    direction: int  # +1 if increasing
    strict: bool  # whether it has no flat part
    continuous: bool

    def __call__(self, core: float) -> float:
        """NaN outside the function's domain."""
        with np.errstate(all="ignore"):
            self.hole.save_value(np.full(self.hole.shape, np.clip(core, -1 / TINY, 1 / TINY)))
            if any(np.max(c.expr.value) > 0 for c in self._domain):
                return np.nan
            self.hole.save_value(np.full(self.hole.shape, core))
            return float(np.asarray(self.function.value).item())

    @cached_property
    def _domain(self) -> list[cp.Constraint]:
        return [c for c in self.function.domain if isinstance(c, atoms.Inequality) and c.variables()]

    def poles(self, core: float) -> list[float]:
        """Which of 0, 1, -1 and `core` make the function divide by zero. A value that overflows is no pole."""
        found = []
        for place in (0.0, 1.0, -1.0, core):
            if np.isfinite(place) and np.isinf(self(place)):
                try:
                    with np.errstate(all="ignore", divide="raise"):
                        self.function.value  # noqa: B018
                except FloatingPointError:
                    found.append(place)
        return found

    def around(self, core: Expression) -> Expression:
        return substitute(self.function, {id(self.hole): cp.reshape(core, self.hole.shape, order="F")})

    def domain(self, core: Expression) -> list[cp.Constraint]:
        """The linear part of the function's domain, as constraints on the core."""
        linear = [c for c in self._domain if c.expr.is_affine()]
        return [substitute(c.expr, {id(self.hole): core}) <= 0 for c in linear]


def peel(objective: Expression, products: Sequence[Expression] = ()) -> tuple[Outer | None, Expression]:
    """Split off the longest chain of monotone scalar atoms that ends in a nonlinear one, over ratios or `products`."""
    if not any(atoms.is_quotient(n) or any(n is p for p in products) for n in nodes([objective], varies)):
        return None, objective
    node, direction = objective, 1
    core, core_direction = objective, 1
    while not atoms.is_quotient(node):
        moving = [i for i, arg in enumerate(children(node)) if varies(arg)]
        if len(moving) != 1 or node.args[moving[0]].size != 1:
            break
        if not (node.is_incr(moving[0]) or node.is_decr(moving[0])):
            break
        direction *= 1 if node.is_incr(moving[0]) else -1
        nonlinear, node = not atoms.is_linear_atom(node), node.args[moving[0]]
        if nonlinear:
            core, core_direction = node, direction
    if core is objective:
        return None, objective
    hole = cp.Variable(core.shape)
    function = substitute(objective, {id(core): hole})
    strict, continuous = (not any(isinstance(n, kinds) for n in nodes([function], varies)) for kinds in (_FLAT, _JUMPS))
    return Outer(function, hole, core_direction, strict, continuous), core
