"""Interval arithmetic on CVXPY's atoms, with constraints such as `x <= 1` taken as bounds."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.constants import value_of
from dfp.analysis.tree import Expression, nodes, transform, varies, varying_positions
from dfp.program.arrays import Array
from dfp.program.functions import is_even_power

_FINITE_INFINITY = 1e100  # stands in for infinity, which a product with 0 would make NaN
_LARGEST_FINITE_END = 1e50  # an end beyond this may come from that stand-in
_LARGEST_SPLIT_MATRIX = 1_000_000  # entries of a matrix that is split into dense positive and negative parts


class Interval(NamedTuple):
    """A lower and an upper bound, as numbers or entry by entry."""

    low: Any
    high: Any


class Intervals:
    """Bounds on expressions that hold no parameter. What several of them share is bounded once."""

    def __init__(self, constraints: list[cp.Constraint]) -> None:
        self._enclosures = _boxed_variables(constraints)
        self._roots: list[Expression] = []  # kept alive, so that no id is used twice

    def of(self, root: Expression) -> Interval:
        """The least and the greatest value that any entry can take."""
        low, high = self.entries(root)
        return Interval(float(np.min(low)), float(np.max(high)))

    def entries(self, root: Expression) -> Interval:
        """The same for each entry by itself."""
        if any(map(_is_opaque, nodes([root], varies))):
            return Interval(-np.inf, np.inf)
        self._roots.append(root)
        with np.errstate(all="ignore"):
            return Interval(*transform(root, _enclose, self._enclosures).get_bounds())


def _is_opaque(node: Expression) -> bool:
    """Whether CVXPY cannot bound the node, or rebuild it on other variables."""
    if isinstance(node, cp.Variable):
        return bool(node.is_complex())
    return atoms.is_support_function(node) or isinstance(node, cp.perspective)


def _boxed_variables(constraints: list[cp.Constraint]) -> dict[int, Expression]:
    """For each variable that a constraint bounds, by `id`, one that has those bounds as its own."""
    boxes: dict[int, Interval] = {}
    for constraint in constraints:
        if not isinstance(constraint, atoms.Inequality):
            continue
        lesser, greater = constraint.args
        if _is_bound(greater, lesser, constraint):
            box = boxes.get(id(greater)) or _declared_box(greater)
            boxes[id(greater)] = Interval(np.maximum(box.low, value_of(lesser)), box.high)
        elif _is_bound(lesser, greater, constraint):
            box = boxes.get(id(lesser)) or _declared_box(lesser)
            boxes[id(lesser)] = Interval(box.low, np.minimum(box.high, value_of(greater)))
    consistent = {key: box for key, box in boxes.items() if np.all(box.low <= box.high)}
    return {key: cp.Variable(np.shape(box.low), bounds=list(box)) for key, box in consistent.items()}


def _is_bound(variable: Expression, limit: Expression, constraint: cp.Constraint) -> bool:
    if not isinstance(variable, cp.Variable) or variable.sparse_idx is not None:
        return False
    return not varies(limit) and variable.shape == constraint.shape and not constraint.parameters()


def _declared_box(node: Expression) -> Interval:
    low, high = node.get_bounds()
    return Interval(np.broadcast_to(low, node.shape).astype(float), np.broadcast_to(high, node.shape).astype(float))


def _enclose(node: Expression, _: Expression) -> Expression:
    """A variable with the bounds of a monotone atom, where CVXPY may know none, or of a product with 0 * inf."""
    if not isinstance(node, (atoms.AffineAtom, atoms.Elementwise, atoms.AxisAtom, cp.quad_over_lin)):
        return node
    positions = varying_positions(node)
    if len(positions) != 1 or any(arg.is_complex() for arg in node.args):
        return node
    if isinstance(node, atoms.MatMul):
        image = _image_under_product(node, positions[0])
    elif positions == [0] and _is_absolute(node):
        image = _image_under_absolute(node)
    else:
        image = _image_under_monotone(node, positions[0])
    if image is None:
        return node
    low = np.where(image.low > -_LARGEST_FINITE_END, image.low, -np.inf)
    high = np.where(image.high < _LARGEST_FINITE_END, image.high, np.inf)
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        return node
    return cp.Variable(node.shape, bounds=[low, high])


def _image_under_product(node: Expression, position: int) -> Interval | None:
    """A positive coefficient takes each end to the same end, and a negative one to the other."""
    if node.args[1 - position].size > _LARGEST_SPLIT_MATRIX:
        return None
    box = _declared_box(node.args[position])
    low = np.maximum(box.low, -_FINITE_INFINITY)
    high = np.minimum(box.high, _FINITE_INFINITY)
    matrix = value_of(node.args[1 - position])
    positive = np.maximum(matrix, 0.0)
    negative = np.minimum(matrix, 0.0)

    def times(part: Array, end: Array) -> Array:
        return node.numeric([end, part] if position == 0 else [part, end])

    return Interval(times(positive, low) + times(negative, high), times(positive, high) + times(negative, low))


def _is_absolute(node: Expression) -> bool:
    """Whether the atom rises with the magnitude of each entry of its first argument, and sees nothing else of it."""
    return (isinstance(node, atoms.Pnorm) and node.p >= 1) or isinstance(node, (cp.quad_over_lin, cp.huber))


def _image_under_absolute(node: Expression) -> Interval:
    low, high = _declared_box(node.args[0])
    others = [value_of(arg) for arg in node.args[1:]]
    nearest = node.numeric([np.clip(0.0, low, high), *others])
    farthest = node.numeric([np.maximum(-low, high), *others])
    return Interval(np.reshape(nearest, node.shape), np.reshape(farthest, node.shape))


def _image_under_monotone(node: Expression, position: int) -> Interval | None:
    """The values of a nonlinear monotone atom at the ends of its argument's interval."""
    if atoms.is_linear_atom(node) or not (node.is_incr(position) or node.is_decr(position)):
        return None
    low, high = _declared_box(node.args[position])
    power = atoms.exponent(node)
    if power is not None and not is_even_power(power):
        low = np.maximum(low, 0.0)  # an atom is monotone only on its domain

    def at(end: Array) -> Array:
        return node.numeric([end if i == position else value_of(arg) for i, arg in enumerate(node.args)])

    if node.is_incr(position):
        return Interval(at(low), at(high))
    return Interval(at(high), at(low))
