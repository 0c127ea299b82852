"""A monotone function around the objective, which changes its value but not its optimal point."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from dfp.rules import atoms
from dfp.rules.tree import Expression, children, nodes, substitute, varies


@dataclass(frozen=True, eq=False)
class Outer:
    """The objective is `function` with the core in place of `hole`."""

    function: Expression
    hole: cp.Variable
    direction: int  # +1 if increasing

    def __call__(self, core: float) -> float:
        """NaN outside the function's domain."""
        with np.errstate(all="ignore"):
            self.hole.save_value(np.full(self.hole.shape, np.clip(core, -1e300, 1e300)))
            if any(np.max(c.expr.value) > 0 for c in self._domain):
                return np.nan
            self.hole.save_value(np.full(self.hole.shape, core))
            return float(np.asarray(self.function.value).item())

    @cached_property
    def _domain(self) -> list[cp.Constraint]:
        return [c for c in self.function.domain if isinstance(c, atoms.Inequality) and c.variables()]

    def slope(self, core: float, unit: float) -> float:
        """The magnitude of the derivative."""
        step = 1e-6 * max(abs(core), 1e-6 * unit)
        return abs(self(core + step) - self(core - step)) / (2 * step)

    def around(self, core: Expression) -> Expression:
        return substitute(self.function, {id(self.hole): cp.reshape(core, self.hole.shape, order="F")})

    def domain(self, core: Expression) -> list[cp.Constraint]:
        """The linear part of the function's domain, as constraints on the core."""
        linear = [c for c in self._domain if c.expr.is_affine()]
        return [substitute(c.expr, {id(self.hole): core}) <= 0 for c in linear]


def peel(objective: Expression) -> tuple[Outer | None, Expression]:
    """Split off the longest chain of monotone scalar atoms above the quotients that ends in a nonlinear one."""
    if not any(map(atoms.is_quotient, nodes([objective], varies))):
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
    return Outer(substitute(objective, {id(core): hole}), hole, core_direction), core
