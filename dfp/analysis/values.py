"""The value of an expression at the variables' present values, and the size of the terms that it is made from."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.constants import dense
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.tree import Expression, children, nodes, varies
from dfp.program.arrays import Array
from dfp.program.tolerances import DATA_ROUNDING, FEASIBILITY_TOL

_LEAVES = (cp.Constant, cp.Variable, cp.Parameter)


class Walk:
    """The plain nodes of some expressions, each after its arguments, for evaluating them again and again."""

    def __init__(self, roots: list[Expression]) -> None:
        self.leaves: list[Expression] = []
        self.atoms: list[tuple[Expression, list[int]]] = []  # each with the ids of its arguments
        known: set[int] = set()
        for node in nodes(roots, _is_numeric):
            args = list(map(id, node.args))
            if type(node) in _LEAVES:
                self.leaves.append(node)
            elif _is_numeric(node) and known.issuperset(args):
                self.atoms.append((node, args))
            else:
                continue
            known.add(id(node))


class Values:
    """`expression.value` as a dense array, working out once what several expressions share."""

    def __init__(self) -> None:
        self._values: dict[int, Any] = {}
        self._roots: list[Expression] = []  # kept alive, so that no id is used twice

    def __call__(self, root: Expression) -> Array:
        """The value as a dense array."""
        return dense(self.raw(root))

    def fill(self, walk: Walk) -> None:
        """Work out a walk's nodes now, which is faster than finding them on demand."""
        values = self._values
        for leaf in walk.leaves:
            values[id(leaf)] = leaf.value
        for node, args in walk.atoms:
            values[id(node)] = _numeric(node, [values[key] for key in args])

    def raw(self, root: Expression) -> Any:
        """The value, dense or sparse as CVXPY gives it."""
        values = self._values
        if id(root) in values:
            return values[id(root)]
        self._roots.append(root)
        # Every check of a point comes through here, so it has a walk of its own.
        stack = [root]
        while stack:
            node = stack.pop()
            if id(node) in values:
                continue
            if type(node) in _LEAVES:
                values[id(node)] = node.value
                continue
            if not _is_numeric(node):
                values[id(node)] = _own_value(node)
                continue
            missing = [arg for arg in node.args if id(arg) not in values]
            if missing:
                stack += [node, *missing]
            else:
                values[id(node)] = _numeric(node, [values[id(arg)] for arg in node.args])
        return values[id(root)]


class Terms:
    """How far an expression moves if each number in it moves by a share of its size, over that share.

    For an affine expression this is the sum of the magnitudes of its terms. `size` gives a variable's from its value.
    """

    def __init__(
        self, values: Values, size: Callable[[cp.Variable, Array], Array], share: float = FEASIBILITY_TOL
    ) -> None:
        self._values = values
        self._share = share
        self._variable_size = size
        self._sizes: dict[int, Any] = {}
        self._roots: list[Expression] = []  # kept alive, so that no id is used twice

    def __call__(self, root: Expression) -> Array:
        """The size of each entry's terms."""
        self._roots.append(root)
        for node in nodes([root], lambda node: id(node) not in self._sizes and varies(node)):
            if id(node) not in self._sizes:
                self._sizes[id(node)] = self._size_of(node)
        return dense(self._sizes[id(root)])

    def _size_of(self, node: Expression) -> Any:
        """The size of a node whose arguments' sizes are known."""
        if isinstance(node, cp.Variable):
            return self._variable_size(node, np.abs(self._values(node)))
        if not varies(node) or not children(node):
            return abs(self._values.raw(node))
        sizes = [self._sizes[id(arg)] for arg in node.args]
        if isinstance(node, (cp.real, cp.imag)):
            return sizes[0]
        if atoms.is_linear_atom(node):
            return abs(_numeric(node, sizes))
        magnitude = np.abs(self._values(node))
        if atoms.is_quotient(node):
            return (dense(sizes[0]) + magnitude * dense(sizes[1])) / np.abs(self._values(node.args[1]))
        if not _is_numeric(node):
            return magnitude
        upward = self._movement(node, sizes, self._share)
        downward = self._movement(node, sizes, -self._share)
        return np.fmax(magnitude, np.fmax(upward, downward))

    def _movement(self, node: Expression, sizes: list[Any], share: float) -> Array:
        """How far the atom moves when each argument that varies moves by this share of its size, over the share."""
        moved = []
        for arg, size in zip(node.args, sizes, strict=True):
            if varies(arg):
                moved.append(self._values(arg) + share * dense(size))
            else:
                moved.append(self._values.raw(arg))
        value = self._values(node)
        return np.abs((dense(_numeric(node, moved)).reshape(value.shape) - value) / share)


class RoundingTerms(Terms):
    """The same, where a quadratic form counts all the products that it adds up, as its rounding does."""

    def _size_of(self, node: Expression) -> Any:
        size = super()._size_of(node)
        if not isinstance(node, atoms.QuadForm) or not varies(node):
            return size
        vector = np.abs(self._values(node.args[0])).ravel()
        return np.fmax(size, vector @ (abs(self._values.raw(node.args[1])) @ vector))


def _numeric(node: Expression, args: list[Any]) -> Any:
    """The atom of these values, in the node's own shape, which CVXPY's `upper_tri` does not give."""
    if type(node) is cp.MatrixFrac:
        return _matrix_fraction(*map(dense, args))
    if type(node) is cp.tr_inv:
        args = [_symmetric_if_nearly(dense(args[0]))]
    value = node.numeric(args)
    if isinstance(value, np.ndarray) and value.shape != node.shape and value.size == node.size:
        return value.reshape(node.shape, order="F")
    return value


def _matrix_fraction(vectors: Array, matrix: Array) -> Any:
    """CVXPY inverts the matrix, which loses every digit where it is nearly singular, as it often is at an optimum."""
    try:
        return np.vdot(vectors, np.linalg.solve(matrix, vectors))
    except np.linalg.LinAlgError:
        return np.float64(np.inf)


def _symmetric_if_nearly(matrix: Array) -> Array:
    """CVXPY's test of symmetry is absolute, and the rounding of a large matrix fails it."""
    if np.abs(matrix - matrix.T).max() <= DATA_ROUNDING * np.abs(matrix).max():
        return (matrix + matrix.T) / 2
    return matrix


def _own_value(node: Expression) -> Any:
    """The value of a leaf, or of a node that CVXPY evaluates in a way of its own."""
    if type(node) is cp.perspective and node.f_recession is not None and np.isclose(node.args[0].value, 0.0):
        # CVXPY takes a perspective at a scale near 0 to be 0, where it is the recession function.
        return node.f_recession.value
    if type(node) is cp.perspective and node.args[0].value > 0:
        return _perspective(node)
    if type(node) is cp.von_neumann_entr and node.quad_approx:
        return _entropy_by_quadrature(np.linalg.eigvalsh(node.args[0].value), *node.quad_approx)
    value = node.value
    if value is None and hasattr(node, "opt_vars"):
        return _nested_optimum(node)
    return value


def _perspective(node: Expression) -> Any:
    """CVXPY assigns x / s to the variables, which raises where that is beyond their declared bounds."""
    scale = np.asarray(node.args[0].value).item()
    variables = node.f.variables()
    with holding(variables, {variable.id: variable.value / scale for variable in variables}):
        return np.reshape(scale * Values()(node.f), node.shape)


def _nested_optimum(node: Expression) -> Any:
    """One `partial_optimize` inside another loses track of the variables that it holds fixed."""
    optimised = {variable.id for variable in node.opt_vars}
    repaired = copy.copy(node)
    repaired.dont_opt_vars = [variable for variable in node.variables() if variable.id not in optimised]
    return repaired.value


def _entropy_by_quadrature(eigenvalues: Array, points: int, roots: int) -> float:
    """The approximation that the user asked for, which is what CVXPY optimises, though its `value` is the exact one."""
    places, weights = np.polynomial.legendre.leggauss(points)
    positive = eigenvalues[eigenvalues > 0]
    step = positive[:, None] ** -(0.5**roots) - 1
    return float(2**roots * positive @ (step / ((places + 1) * step + 2) @ weights))


def _is_numeric(node: Expression) -> bool:
    """Whether the node's value is just `numeric` of its arguments' values."""
    kind: type = type(node)
    if kind is cp.von_neumann_entr and node.quad_approx:
        return False
    return _has_plain_value(kind) and 0 not in node.shape


@cache
def _has_plain_value(kind: Any) -> bool:
    return issubclass(kind, atoms.Atom) and kind._value_impl is atoms.Atom._value_impl and kind is not cp.perspective
