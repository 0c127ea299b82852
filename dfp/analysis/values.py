"""The value of an expression at the variables' present values, and the size of the terms that it is made from."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.tree import Expression, children, nodes, varies
from dfp.program.arrays import Array
from dfp.program.tolerances import FEASIBILITY_TOL


class Values:
    """`expression.value` as a dense array, working out once what several expressions share."""

    def __init__(self) -> None:
        self._raw: dict[int, Any] = {}

    def __call__(self, root: Expression) -> Array:
        return _dense(self.raw(root))

    def raw(self, root: Expression) -> Any:
        raw = self._raw
        if id(root) not in raw:
            for node in nodes([root], lambda node: id(node) not in raw and _is_simple(node)):
                if id(node) not in raw:
                    raw[id(node)] = (
                        node.numeric([raw[id(arg)] for arg in node.args]) if _is_simple(node) else _value(node)
                    )
        return raw[id(root)]


class Terms:
    """How far an expression moves if each number in it moves by a share of its size, over that share.

    For an affine expression this is the sum of the magnitudes of its terms. `size` gives a variable's from its value.
    """

    def __init__(self, values: Values, size: Callable[[cp.Variable, Array], Array]) -> None:
        self._values, self._size = values, size
        self._known: dict[int, Any] = {}

    def __call__(self, root: Expression) -> Array:
        for node in nodes([root], lambda node: id(node) not in self._known and varies(node)):
            if id(node) not in self._known:
                self._known[id(node)] = self._of(node)
        return _dense(self._known[id(root)])

    def _of(self, node: Expression) -> Any:
        if isinstance(node, cp.Variable):
            return self._size(node, np.abs(self._values(node)))
        if not varies(node) or not children(node) or 0 in node.shape:
            return abs(self._values.raw(node))
        sizes = [self._known[id(arg)] for arg in node.args]
        if isinstance(node, (cp.real, cp.imag)):
            return sizes[0]
        if atoms.is_linear_atom(node):
            return abs(node.numeric(sizes))
        value = self._values(node)
        if atoms.is_quotient(node):
            return (_dense(sizes[0]) + np.abs(value) * _dense(sizes[1])) / np.abs(self._values(node.args[1]))
        size = np.abs(value)
        for step in (FEASIBILITY_TOL, -FEASIBILITY_TOL) if _is_simple(node) else ():
            pairs = zip(node.args, sizes, strict=True)
            moved = [
                self._values(arg) + step * _dense(by) if varies(arg) else self._values.raw(arg) for arg, by in pairs
            ]
            size = np.fmax(size, np.abs(_dense(node.numeric(moved)).reshape(value.shape) - value) / FEASIBILITY_TOL)
        return size


def _value(node: Expression) -> Any:
    """CVXPY takes a perspective at a scale near 0 to be 0, where it is the function of recession."""
    if isinstance(node, cp.perspective) and node.f_recession is not None and np.isclose(node.args[0].value, 0.0):
        return node.f_recession.value
    if isinstance(node, cp.von_neumann_entr) and node.quad_approx:
        return _entropy_by_quadrature(np.linalg.eigvalsh(node.args[0].value), *node.quad_approx)
    if (value := node.value) is None and hasattr(node, "opt_vars"):
        # One `partial_optimize` inside another loses track of the variables that it holds fixed.
        node = copy.copy(node)
        node.dont_opt_vars = [v for v in node.variables() if v.id not in {free.id for free in node.opt_vars}]
        return node.value
    return value


def _entropy_by_quadrature(eigenvalues: Array, points: int, roots: int) -> float:
    """The approximation that the user asked for, which is what CVXPY optimises, though its `value` is the exact one."""
    places, weights = np.polynomial.legendre.leggauss(points)
    positive = eigenvalues[eigenvalues > 0]
    step = positive[:, None] ** -(0.5**roots) - 1
    return float(2**roots * positive @ (step / ((places + 1) * step + 2) @ weights))


def _is_simple(node: Expression) -> bool:
    """Whether CVXPY's `value` is just `numeric` of the arguments' values."""
    kind: type = type(node)
    return _is_plain_atom(kind) and 0 not in node.shape and not (kind is cp.von_neumann_entr and node.quad_approx)


@cache
def _is_plain_atom(kind: Any) -> bool:
    return issubclass(kind, atoms.Atom) and kind._value_impl is atoms.Atom._value_impl and kind is not cp.perspective


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sp.issparse(value) else value)
