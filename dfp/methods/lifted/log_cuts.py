"""A tighter bound on the logarithm of a ratio, as in a sum of rates log(1 + signal / interference).

    x <= log(a + b n / d) = log(a d + b n) - log(d),

and on a box log(d) lies above its secant. That gives a convex cut whose error is the square of the box's width,
however widely the numerator ranges.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.program.tolerances import TINY

_LARGEST_EXPONENT = 200


class _Logarithm(NamedTuple):
    """x <= log(a + b r), for the ratio r with this number."""

    ratio: int
    a: float
    b: float
    x: Array


class LogCuts:
    """One cut for each logarithm of a ratio. `outer` holds the cones that involve the ratios' columns."""

    def __init__(self, problem: Standard, outer: Region) -> None:
        logarithms = list(_logarithms(problem, outer))
        self._width = problem.region.width
        self.ratio = np.array([logarithm.ratio for logarithm in logarithms], int)
        self._a = np.array([logarithm.a for logarithm in logarithms])
        self._b = np.array([logarithm.b for logarithm in logarithms])
        self._x = np.array([logarithm.x for logarithm in logarithms]).reshape(-1, self._width)
        self._d = arrays.take(problem.den.forms, self.ratio).toarray()
        self._inside = self._a[:, None] * self._d + self._b[:, None] * arrays.take(problem.num, self.ratio).toarray()

    def usable(self, low: Array, high: Array) -> Array:
        return ((low > 0) & (high < np.inf))[self.ratio]

    def cones(self, low: Array, high: Array) -> tuple[Matrix, tuple[Cone, ...]]:
        """The cuts for a box of the denominators."""
        usable = self.usable(low, high)
        low = low[self.ratio][usable]
        high = high[self.ratio][usable]
        middle = np.sqrt(low * high)
        slope = np.log1p((high - low) / low) / np.maximum(high - low, TINY)
        rows = np.zeros((len(low), 3, self._width))
        rows[:, 0] = self._x[usable] + slope[:, None] * self._d[usable]
        rows[:, 0, 0] += np.log(low / middle) - slope * low
        rows[:, 1, 0] = 1.0
        rows[:, 2] = self._inside[usable] / middle[:, None]
        return arrays.from_dense(rows.reshape(-1, self._width)), (Cone("exp", 3),) * len(low)

    def relaxed_ratios(self, point: Array) -> tuple[Array, Array]:
        """The ratio that each logarithm's value amounts to, and the logarithm's slope there."""
        argument = np.exp(np.clip(self._x @ point, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        return (argument - self._a) / self._b, np.abs(self._b) / argument


def _logarithms(problem: Standard, outer: Region) -> Iterator[_Logarithm]:
    """The exponential cones (x, c, a + b r) with a constant c."""
    for start in outer.cone_rows.exp:
        x, y, z = (arrays.to_vector(outer.conic, start + row) for row in range(3))
        ratios = np.flatnonzero(z[problem.column])
        if len(ratios) != 1 or np.count_nonzero(z[1:]) != 1 or not y[0] > 0 or y[1:].any():
            continue
        slope = z[problem.column[ratios[0]]]
        if slope > 0 or problem.exact[ratios[0]]:
            yield _Logarithm(ratios[0], z[0] / y[0], slope / y[0], x / y[0])
