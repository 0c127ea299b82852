"""A monotone function around the objective, which changes its value but not its optimal point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.tree import Expression, nodes, substitute, varies, varying_positions

_JUMPING_ATOMS = (cp.floor, cp.ceil, cp.sign)
_FLAT_ATOMS = (cp.maximum, cp.minimum, *_JUMPING_ATOMS)
_FINITE_INFINITY = 1e300  # an infinite core would make NaN of the domain's constraints
_USUAL_POLES = (0.0, 1.0, -1.0)


@dataclass(frozen=True, eq=False)
class Outer:
    """The objective is `function` with the core in place of `hole`."""

    function: Expression
    hole: cp.Variable
    direction: int  # +1 if increasing
    strict: bool  # whether it has no flat part
    continuous: bool

    def __call__(self, core: float) -> float:
        """The function's value, or NaN outside its domain."""
        with np.errstate(all="ignore"):
            self._fill(np.clip(core, -_FINITE_INFINITY, _FINITE_INFINITY))
            if any(np.max(constraint.expr.value) > 0 for constraint in self._domain):
                return np.nan
            return self._value_at(core)

    def poles(self, core: float) -> list[float]:
        """Which of 0, 1, -1 and `core` make the function divide by zero. A value that overflows is no pole."""
        return [place for place in (*_USUAL_POLES, core) if self._is_pole(place)]

    def around(self, core: Expression) -> Expression:
        """The function of another core."""
        return substitute(self.function, {id(self.hole): cp.reshape(core, self.hole.shape, order="F")})

    def domain(self, core: Expression) -> list[cp.Constraint]:
        """The linear part of the function's domain, as constraints on the core."""
        linear = [constraint.expr for constraint in self._domain if constraint.expr.is_affine()]
        return [substitute(excess, {id(self.hole): core}) <= 0 for excess in linear]

    @cached_property
    def _domain(self) -> list[cp.Constraint]:
        inequalities = [constraint for constraint in self.function.domain if isinstance(constraint, atoms.Inequality)]
        return [constraint for constraint in inequalities if constraint.variables()]

    def _fill(self, core: float) -> None:
        self.hole.save_value(np.full(self.hole.shape, core))

    def _value_at(self, core: float) -> float:
        self._fill(core)
        return float(np.asarray(self.function.value).item())

    def _is_pole(self, place: float) -> bool:
        if not np.isfinite(place) or not np.isinf(self(place)):
            return False
        try:
            with np.errstate(all="ignore", divide="raise"):
                self._value_at(place)
        except FloatingPointError:
            return True
        return False


class Peeled(NamedTuple):
    """An objective as a monotone function, or None, of a core."""

    outer: Outer | None
    core: Expression


def peel(objective: Expression, products: Sequence[Expression] = ()) -> Peeled:
    """Split off the longest chain of monotone scalar atoms that ends in a nonlinear one, over ratios or `products`."""
    core, direction = _innermost_core(objective)
    if core is objective:
        return Peeled(None, objective)
    product_ids = set(map(id, products))
    if not any(atoms.is_quotient(node) or id(node) in product_ids for node in nodes([objective], varies)):
        return Peeled(None, objective)
    hole = cp.Variable(core.shape)
    function = substitute(objective, {id(core): hole})
    chain = list(nodes([function], varies))
    strict = not any(isinstance(node, _FLAT_ATOMS) for node in chain)
    continuous = not any(isinstance(node, _JUMPING_ATOMS) for node in chain)
    return Peeled(Outer(function, hole, direction, strict, continuous), core)


def monotone_position(node: Expression) -> int | None:
    """The position of the atom's only argument that varies, if the atom is monotone in it and is no quotient."""
    positions = varying_positions(node)
    if len(positions) != 1 or atoms.is_quotient(node):
        return None
    if node.is_incr(positions[0]) or node.is_decr(positions[0]):
        return positions[0]
    return None


def _innermost_core(objective: Expression) -> tuple[Expression, int]:
    """The argument of the chain's last nonlinear atom, and +1 if the objective increases with it, or else -1."""
    node = core = objective
    direction = core_direction = 1
    while True:
        position = monotone_position(node)
        if position is None or node.args[position].size != 1:
            return core, core_direction
        if not node.is_incr(position):
            direction = -direction
        if not atoms.is_linear_atom(node):
            core = node.args[position]
            core_direction = direction
        node = node.args[position]
