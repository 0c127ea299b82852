"""The sign of an expression, from its form, the bounds on its variables, and the constraints."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.linear import value_of
from dfp.analysis.tree import Expression, nodes, same, transform, varies
from dfp.program.functions import is_even_power

Prover = Callable[[Expression, list[cp.Constraint]], int]  # the sign of a DCP expression under these, or 0
_HUGE = 1e50  # its square stands in for infinity, which a product with 0 would make NaN


def declared_sign(node: Expression) -> int:
    return 1 if node.is_nonneg() else -1 if node.is_nonpos() else 0


def _enclose(node: Expression, old: Expression) -> Expression:
    """A variable with the bounds of a monotone atom, where CVXPY may know none, or of a product with 0 * inf."""
    moving = (
        [i for i, arg in enumerate(node.args) if varies(arg)]
        if isinstance(node, (atoms.AffineAtom, atoms.Elementwise, atoms.AxisAtom))
        else []
    )
    if len(moving) != 1 or any(arg.is_complex() for arg in node.args):
        return node
    i = moving[0]
    low, high = (np.broadcast_to(end, node.args[i].shape) for end in node.args[i].get_bounds())

    def at(end: np.ndarray, part: Any = np.asarray) -> np.ndarray:
        return node.numeric([end if j == i else part(value_of(arg)) for j, arg in enumerate(node.args)])

    if isinstance(node, atoms.MatMul) and node.args[1 - i].size <= 1_000_000:
        low, high = np.maximum(low, -(_HUGE**2)), np.minimum(high, _HUGE**2)
        rising, falling = (lambda c: np.maximum(c, 0.0)), (lambda c: np.minimum(c, 0.0))
        ends = [at(low, rising) + at(high, falling), at(high, rising) + at(low, falling)]
    elif not atoms.is_linear_atom(node) and (node.is_incr(i) or node.is_decr(i)):
        # An atom is monotone only on its domain, which for these begins at 0.
        low = np.maximum(low, 0.0) if isinstance(node, atoms.Power) and not is_even_power(float(node.p.value)) else low
        ends = [at(low), at(high)][:: 1 if node.is_incr(i) else -1]
    else:
        return node
    low, high = np.where(ends[0] > -_HUGE, ends[0], -np.inf), np.where(ends[1] < _HUGE, ends[1], np.inf)
    valid = np.all((low <= high) & (low < np.inf) & (high > -np.inf))
    return cp.Variable(node.shape, bounds=[low, high]) if valid else node


class Signs:
    """Each method gives +1 or -1 if it proves that sign for every entry, and 0 otherwise. They cost more in turn."""

    def __init__(self, constraints: list[cp.Constraint], prove: Prover | None) -> None:
        self._constraints, self._prove = constraints, prove
        self.uses_parameters = False  # whether a proof rested on their present values

    def by_bounds(self, node: Expression) -> int:
        """Interval arithmetic on CVXPY's atoms, with constraints such as `x <= 1` read as bounds."""
        if declared_sign(node) or node.parameters():
            return declared_sign(node)
        low, high = self._range(node)
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def is_positive(self, node: Expression) -> bool:
        return not node.parameters() and self._range(node)[0] > 0

    def plain(self, node: Expression) -> int:
        """The same through quotients, or by a constraint on this very expression."""
        if atoms.is_quotient(node) and not declared_sign(node):
            return self.plain(node.args[0]) * self.plain(node.args[1])
        for constraint in self._constraints if not declared_sign(node) else ():
            for sign, (limit, part) in (
                ((1, constraint.args), (-1, constraint.args[::-1])) if isinstance(constraint, atoms.Inequality) else ()
            ):
                if not varies(limit) and (sign * limit).is_nonneg() and same(part, node):
                    return sign
        return declared_sign(node) if any(map(atoms.is_quotient, nodes([node], varies))) else self.by_bounds(node)

    def proved(self, node: Expression) -> int:
        """The same by a convex solve over the constraints that are DCP."""
        if (sign := self.plain(node)) or self._prove is None:
            return sign
        if atoms.is_quotient(node):
            return (below := self.proved(node.args[1])) and below * self.proved(node.args[0])
        if not node.is_dcp():
            return 0
        usable = [c for c in self._constraints if c.is_dcp()]
        self.uses_parameters |= bool(node.parameters() or any(c.parameters() for c in usable))
        return self._prove(node, usable)

    def _range(self, node: Expression) -> tuple[float, float]:
        if any(leaf.is_complex() for leaf in node.variables()):
            return -np.inf, np.inf
        if any(
            type(part).__name__ == "SuppFuncAtom" or isinstance(part, cp.perspective) for part in nodes([node], varies)
        ):
            return -np.inf, np.inf
        with np.errstate(all="ignore"):
            low, high = transform(node, _enclose, dict(self._boxed)).get_bounds()
        return float(np.min(low)), float(np.max(high))

    @cached_property
    def _boxed(self) -> dict[int, Expression]:
        boxes: dict[int, list[np.ndarray]] = {}
        for constraint in self._constraints:
            if not isinstance(constraint, atoms.Inequality) or constraint.parameters():
                continue
            for side, (variable, limit) in enumerate((constraint.args[::-1], constraint.args)):
                plain = isinstance(variable, cp.Variable) and variable.sparse_idx is None
                if plain and limit.is_constant() and variable.shape == constraint.shape:
                    box = boxes.setdefault(id(variable), [np.array(end, float) for end in variable.get_bounds()])
                    box[side] = (np.minimum if side else np.maximum)(box[side], value_of(limit))
        return {
            key: cp.Variable(np.shape(low), bounds=[low, high])
            for key, (low, high) in boxes.items()
            if np.all(low <= high)
        }
