"""CVXPY's node classes, each taken from an expression built with its public operators."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

# Ids of their own leave CVXPY's counter, and so the names of the user's variables, as they were.
_x = cp.Variable(2, var_id=-1)
_y = cp.Variable(2, var_id=-2)


def _base(node: cp.Expression, name: str) -> Any:
    """The class of this name among those that the node derives from."""
    return next(cls for cls in type(node).__mro__ if cls.__name__ == name)


Atom = _base(-_x, "Atom")
AffineAtom = _base(-_x, "AffAtom")
AxisAtom = _base(cp.norm(_x), "AxisAtom")
Elementwise = _base(cp.square(_x), "Elementwise")

Add = type(_x + _y)
Neg = type(-_x)
Div = type(_x / _y)
MatMul = type(_x @ _y)
Multiply = type(cp.multiply(_x, _y))  # a subclass of MatMul
Sum = type(cp.sum(_x))
Promote = type(cp.promote(_x[0], (2,)))
Hstack = type(cp.hstack([_x, _y]))
Indexing = (type(_x[0]), type(_x[[0]]))
ComplexParts = (cp.real, cp.imag, cp.conj)
Wrap = _base(nonneg_wrap(_x), "Wrap")
NonnegWrap = nonneg_wrap
NonposWrap = nonpos_wrap
# Atoms that only move entries about.
Selections = (
    *Indexing,
    Promote,
    Wrap,
    Hstack,
    cp.reshape,
    cp.broadcast_to,
    type(cp.vstack([_x, _y])),
    type(cp.vstack([_x, _y]).T),
    type(cp.concatenate([_x, _y])),
)

Power = _base(cp.square(_x), "Power")
Pnorm = _base(cp.norm(_x), "Pnorm")
QuadForm = type(cp.quad_form(_x, np.eye(2)))
QuadOverLin = type(cp.sum_squares(_x))
Huber = type(cp.huber(_x))
GeoMean = _base(cp.geo_mean(_x), "GeoMean")

Inequality = type(_x <= _y)
Equality = type(_x == _y)
Comparisons = (Inequality, Equality)


class Table(dict[type, Any]):
    """A table from atom to entry, in which a subclass has the entry of its nearest base, or else the default."""

    def __init__(self, entries: dict[Any, Any], default: Any = None) -> None:
        """A key is a class, or a tuple of classes that share the entry."""
        super().__init__()
        self._default = default
        for key, entry in entries.items():
            kinds = key if isinstance(key, tuple) else (key,)
            self.update(dict.fromkeys(kinds, entry))
        self._listed = dict(self)

    def __missing__(self, kind: type) -> Any:
        inherited = (self._listed[base] for base in kind.__mro__ if base in self._listed)
        self[kind] = next(inherited, self._default)
        return self[kind]


def is_quotient(node: cp.Expression) -> bool:
    """Whether the node divides by something that varies."""
    return type(node) is Div and not node.args[1].is_constant()


def is_product(node: cp.Expression) -> bool:
    """Whether the node multiplies two things that vary."""
    return isinstance(node, MatMul) and not any(arg.is_constant() for arg in node.args)


def is_linear_atom(node: cp.Expression) -> bool:
    """Whether the node is linear in its arguments that vary."""
    return isinstance(node, AffineAtom) and not is_quotient(node) and not is_product(node)


def is_euclidean_norm(node: cp.Expression) -> bool:
    """Whether the node is the 2-norm of all its argument's entries."""
    return isinstance(node, Pnorm) and node.p == 2 and node.size == 1


def is_support_function(node: cp.Expression) -> bool:
    """Whether the node comes from `cp.suppfunc`, whose atom CVXPY does not export."""
    return type(node).__name__ == "SuppFuncAtom"


def exponent(node: cp.Expression) -> float | None:
    """The fixed exponent of a power."""
    if isinstance(node, Power) and isinstance(node.p, cp.Constant):
        return float(node.p.value)
    return None
