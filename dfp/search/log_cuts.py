"""A tighter bound on the logarithm of a ratio, as in a sum of rates log(1 + signal / interference).

    x <= log(a + b n / d) = log(a d + b n) - log(d),

and on a box log(d) lies above its secant. That gives a convex cut whose error is the square of the box's width,
however widely the numerator ranges.
"""

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.program.tolerances import TINY


class LogCuts:
    """One cut for each logarithm of a ratio."""

    def __init__(self, p: Standard, outer: Region) -> None:
        """Find the exponential cones (x, c, a + b r) among those that involve a ratio's column r."""
        self._width = width = p.region.width
        found = []
        for cone, start in zip(outer.cones, outer.cone_rows.starts, strict=True):
            if cone.kind == "exp":
                x, y, z = (arrays.to_vector(outer.conic, start + row) for row in range(3))
                (which,) = z[p.column].nonzero()
                if len(which) == np.count_nonzero(z[1:]) == 1 and y[0] > 0 and not y[1:].any():
                    i, slope = which[0], z[p.column[which[0]]]
                    if slope > 0 or p.exact[i]:
                        found.append((i, z[0] / y[0], slope / y[0], x / y[0]))
        self.ratio = np.array([entry[0] for entry in found], int)
        self._a, self._b = (np.array([entry[j] for entry in found]) for j in (1, 2))
        self._x = np.array([entry[3] for entry in found]).reshape(-1, width)
        self._d = arrays.take(p.den.forms, self.ratio).toarray()
        self._inside = self._a[:, None] * self._d + self._b[:, None] * arrays.take(p.num, self.ratio).toarray()

    def usable(self, low: Array, high: Array) -> Array:
        return ((low > 0) & (high < np.inf))[self.ratio]

    def cones(self, low: Array, high: Array) -> tuple[Matrix, tuple[Cone, ...]]:
        usable = self.usable(low, high)
        low, high = low[self.ratio][usable], high[self.ratio][usable]
        middle = np.sqrt(low * high)
        slope = np.log1p((high - low) / low) / np.maximum(high - low, TINY)
        rows = np.zeros((len(low), 3, self._width))
        rows[:, 0] = self._x[usable] + slope[:, None] * self._d[usable]
        rows[:, 0, 0] += np.log(low / middle) - slope * low
        rows[:, 1, 0] = 1.0
        rows[:, 2] = self._inside[usable] / middle[:, None]
        return arrays.from_dense(rows.reshape(-1, self._width)), (Cone("exp", 3),) * len(low)

    def claims(self, point: Array) -> tuple[Array, Array]:
        """The ratio that each logarithm's value amounts to, and the logarithm's slope there."""
        level = np.exp(np.clip(self._x @ point, -200, 200))
        return (level - self._a) / self._b, np.abs(self._b) / level
