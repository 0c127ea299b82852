"""The sign of an expression, from its form and from the bounds on its variables."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from dfp.rules import atoms
from dfp.rules.linear import value_of
from dfp.rules.tree import Expression, substitute


def declared_sign(node: Expression) -> int:
    return 1 if node.is_nonneg() else -1 if node.is_nonpos() else 0


class Intervals:
    """Interval arithmetic on CVXPY's atoms, with constraints such as `x <= 1` read as bounds."""

    def __init__(self, constraints: list[cp.Constraint]) -> None:
        self._constraints = constraints

    def sign(self, node: Expression) -> int:
        # An affine expression's interval is read off the compiled arrays, with the parameters' values.
        if declared_sign(node) or node.is_affine() or node.parameters():
            return declared_sign(node)
        with np.errstate(all="ignore"):
            low, high = substitute(node, self._boxed).get_bounds()
        return 1 if np.min(low) >= 0 else -1 if np.max(high) <= 0 else 0

    @cached_property
    def _boxed(self) -> dict[int, Expression]:
        boxes: dict[int, list[np.ndarray]] = {}
        for constraint in self._constraints:
            if not isinstance(constraint, atoms.Inequality) or constraint.parameters():
                continue
            for side, (variable, limit) in enumerate((constraint.args[::-1], constraint.args)):
                plain = isinstance(variable, cp.Variable) and variable.sparse_idx is None
                if plain and limit.is_constant() and variable.shape == constraint.shape:
                    box = boxes.setdefault(
                        id(variable), [np.array(end, float) for end in variable.get_bounds()]
                    )
                    box[side] = (np.minimum if side else np.maximum)(box[side], value_of(limit))
        return {
            key: cp.Variable(np.shape(low), bounds=[low, high])
            for key, (low, high) in boxes.items()
            if np.all(low <= high)
        }
