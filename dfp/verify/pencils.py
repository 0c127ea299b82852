"""Bounds on a ratio of quadratics z' N z / z' D z, where D is not negative.

If q D - N - m G is definite for some m >= 0, no point with z' G z >= 0 has a ratio above q.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from dfp.program.arrays import Array
from dfp.verify import bounds
from dfp.verify.bounds import Bound
from dfp.verify.definite import definite_solver, is_definite


class Factorised(NamedTuple):
    """A bound q, and the inverse of q D - N on the null space of the equations."""

    bound: Bound
    solve: Callable[[Array], Array]


def dense_bound(level: float, lagrangian: Array, denominator: Array) -> Bound:
    """The bound `level`, if it holds. `lagrangian` is N + m G."""
    if is_definite(level * denominator - lagrangian):
        return bounds.from_factorisation(level)
    return bounds.NO_BOUND


def sparse_bound(level: float, numerator: Any, denominator: Any, equations: Array) -> Factorised | None:
    """The same for sparse matrices under a few equations. None if it does not hold."""
    solve = definite_solver(level * denominator - numerator, equations)
    if solve is None:
        return None
    return Factorised(bounds.from_factorisation(level), solve)


def emptiness(constraint: Array) -> Bound:
    """No z but 0 has z' G z >= 0, if -G is definite."""
    if is_definite(-constraint):
        return bounds.from_factorisation(-float("inf"))
    return bounds.NO_BOUND
