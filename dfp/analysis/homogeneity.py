"""The degree of an expression: the k with e(s x) = s^k e(x) for every s > 0."""

import math

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.tree import Expression, children, nodes, varies

_ANY_DEGREE = math.nan  # that of zero
_DEGREE_DECIMALS = 9  # so that (x ** 3) ** (1 / 3) is of degree 1


def degree(root: Expression) -> float | None:
    """The degree, or None if there is none. NaN stands for any, as for zero."""
    degrees: dict[int, float] = {}
    for node in nodes([root], varies):
        if not varies(node):
            own: float | None = _ANY_DEGREE if node.is_zero() else 0.0
        elif isinstance(node, cp.Variable):
            own = 1.0
        else:
            own = _degree_of_atom(node, [degrees[id(arg)] for arg in children(node)])
        if own is None:
            return None
        degrees[id(node)] = own
    return degrees[id(root)]


def _degree_of_atom(node: Expression, arg_degrees: list[float]) -> float | None:
    """The degree of an atom, from those of its arguments."""
    weights = atoms.properties(node).degrees
    if weights is not None:
        return sum(weight * each for weight, each in zip(weights, arg_degrees, strict=True))
    power = atoms.exponent(node)
    if power is not None:
        return round(power * arg_degrees[0], _DEGREE_DECIMALS)
    distinct = {each for each in arg_degrees if not math.isnan(each)}
    if len(distinct) != 1:
        return None
    (shared,) = distinct
    if shared == 0 or atoms.properties(node).homogeneous:
        return shared
    return None
