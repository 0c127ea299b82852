"""A convex denominator as a function of its affine pieces.

Its form on the arrays only lies above it, so no solve on that form can tell whether it is positive anywhere. The
function itself can: `pos(x - 5)` is pos(u) of the one piece u = x - 5.
"""

from collections.abc import Callable
from typing import NamedTuple

from dfp.program.arrays import Array, Matrix


class Pieces(NamedTuple):
    """Both functions give the denominator's magnitude."""

    forms: Matrix
    value: Callable[[Array], float]  # at these values of the pieces
    most: Callable[[Array, Array], float]  # an upper bound, for pieces between these lower and upper ends
