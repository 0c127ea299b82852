"""The functions of one variable that an expression graph is built from. Each is convex or concave on its domain."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.special

from dfp.program.arrays import Array
from dfp.program.ratios import CONCAVE, CONVEX


class Function(NamedTuple):
    """`slope` is a subgradient at a kink."""

    name: str
    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    curvature: int
    least: float = -np.inf  # where its domain begins
    turn: float | None = None  # where it is least or greatest, if it is not monotone
    inverse: Callable[[Array], Array] | None = None  # on its last monotone branch


LOG = Function("log", np.log, np.reciprocal, CONCAVE, 0.0, inverse=np.exp)
EXP = Function("exp", np.exp, np.exp, CONVEX, inverse=lambda y: np.log(np.maximum(y, 0.0)))
ABS = Function("abs", np.abs, np.sign, CONVEX, turn=0.0, inverse=lambda y: y)
POS = Function("pos", lambda x: np.maximum(x, 0.0), lambda x: 0.5 + 0.5 * np.sign(x), CONVEX)
ENTROPY = Function("entr", scipy.special.entr, lambda x: -1 - np.log(x), CONCAVE, 0.0, 1 / np.e)
LOGISTIC = Function("logistic", lambda x: np.logaddexp(0.0, x), scipy.special.expit, CONVEX)


def is_even_power(p: float) -> bool:
    """Whether CVXPY's x ** p takes a negative x, which it does only for p = 2, 4, 8 and so on."""
    return bool(p > 1 and np.log2(p) % 1 == 0)


@cache
def power(p: float) -> Function:
    even = is_even_power(p)
    return Function(
        f"power {p:g}",
        np.square if p == 2 else lambda x: x**p,
        lambda x: p * x ** (p - 1),
        CONCAVE if 0 < p < 1 else CONVEX,
        -np.inf if even else 0.0,
        0.0 if even else None,
        lambda y: np.maximum(y, 0.0) ** (1 / p),
    )


@cache
def huber(width: float) -> Function:
    return Function(
        f"huber {width:g}",
        lambda x: 2 * scipy.special.huber(width, x),
        lambda x: 2 * np.clip(x, -width, width),
        CONVEX,
        turn=0.0,
    )
