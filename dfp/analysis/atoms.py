"""CVXPY's node classes, each taken from an expression built with its public operators."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

_x, _y = cp.Variable(2, var_id=-1), cp.Variable(2, var_id=-2)


def _base(node: cp.Expression, name: str) -> Any:
    return next(cls for cls in type(node).__mro__ if cls.__name__ == name)


Add, Neg, Div, MatMul = type(_x + _y), type(-_x), type(_x / _y), type(_x @ _y)
Multiply = type(cp.multiply(_x, _y))  # a subclass of MatMul
Sum, Promote = type(cp.sum(_x)), type(cp.promote(_x[0], (2,)))
Indexing = (type(_x[0]), type(_x[[0]]))
QuadForm, QuadOverLin = type(cp.quad_form(_x, np.eye(2))), type(cp.sum_squares(_x))
Power, Elementwise = _base(cp.square(_x), "Power"), _base(cp.square(_x), "Elementwise")
AxisAtom = _base(cp.norm(_x), "AxisAtom")
Huber, GeoMean = type(cp.huber(_x)), _base(cp.geo_mean(_x), "GeoMean")
Pnorm = _base(cp.norm(_x), "Pnorm")
Atom, AffineAtom = _base(-_x, "Atom"), _base(-_x, "AffAtom")
ComplexParts, Hstack = (cp.real, cp.imag, cp.conj), type(cp.hstack([_x, _y]))
Wrap = _base(nonneg_wrap(_x), "Wrap")
# Atoms that only move entries about.
Selections = (
    *Indexing,
    Promote,
    Wrap,
    cp.reshape,
    cp.broadcast_to,
    type(cp.vstack([_x, _y]).T),
    type(cp.hstack([_x, _y])),
    type(cp.vstack([_x, _y])),
    type(cp.concatenate([_x, _y])),
)
NonnegWrap, NonposWrap = nonneg_wrap, nonpos_wrap
Inequality, Equality = type(_x <= _y), type(_x == _y)


def is_quotient(node: cp.Expression) -> bool:
    return isinstance(node, Div) and not node.args[1].is_constant()


def is_linear_atom(node: cp.Expression) -> bool:
    """Whether the node is linear in its arguments that vary."""
    if not isinstance(node, AffineAtom) or is_quotient(node):
        return False
    return not isinstance(node, MatMul) or any(arg.is_constant() for arg in node.args)


def is_euclidean_norm(node: cp.Expression) -> bool:
    return isinstance(node, Pnorm) and node.p == 2 and node.size == 1


def exponent(node: cp.Expression) -> float | None:
    """The fixed exponent of a power."""
    return float(node.p.value) if isinstance(node, Power) and isinstance(node.p, cp.Constant) else None
