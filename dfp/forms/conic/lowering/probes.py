"""Constraints that are never imposed, and only make CVXPY reduce an expression to affine rows.

A probe is `concave >= 0` or `convex <= 0`. CVXPY reduces it to an affine row over its own columns, and that row,
lifted out of the cone program, is the form that dfp needs.
"""

from collections.abc import Callable, Iterable

import cvxpy as cp
import numpy as np

from dfp.analysis.model import curvature
from dfp.analysis.tree import Expression, flat
from dfp.program.arrays import Array
from dfp.program.ratios import CONVEX

_MOST_STACKED = 32  # CVXPY's time for one `hstack` is quadratic in its number of arguments


class Probes:
    """Probes for some DCP expressions. Each entry's form is its sign in `signs` times its row."""

    def __init__(self, parts: list[Expression], substitute: Callable[[Expression], Expression]) -> None:
        """`substitute` gives what is compiled in a part's place."""
        # A part that ratios share is probed once, so that they get the very same form and can merge.
        distinct = list({id(part): part for part in parts}.values())
        concave = [part for part in distinct if curvature(part) != CONVEX]
        convex = [part for part in distinct if curvature(part) == CONVEX]
        self.constraints: list[cp.Constraint] = []
        if concave:
            self.constraints.append(_joined(map(substitute, concave)) >= 0)
        if convex:
            self.constraints.append(_joined(map(substitute, convex)) <= 0)
        self._entries = _places(parts, among=concave + convex)
        concave_size = sum(part.size for part in concave)
        self.signs = np.where(self._entries < concave_size, 1.0, -1.0)

    def rows(self, first_rows: dict[int, int]) -> Array:
        """The cone program's row for each entry of each part, given the first row of each constraint by id."""
        rows = [first_rows[probe.id] + np.arange(probe.size) for probe in self.constraints]
        return np.concatenate([np.zeros(0, int), *rows])[self._entries]


def _places(parts: list[Expression], among: list[Expression]) -> Array:
    """Where the parts' entries lie among those of some distinct expressions, end to end."""
    places = {}
    start = 0
    for part in among:
        places[id(part)] = start + np.arange(part.size)
        start += part.size
    return np.concatenate([np.zeros(0, int), *(places[id(part)] for part in parts)])


def _joined(parts: Iterable[Expression]) -> Expression:
    """The parts' entries end to end, stacked in small groups."""
    vectors = [flat(part) for part in parts]
    while len(vectors) > 1:
        vectors = [cp.hstack(vectors[i : i + _MOST_STACKED]) for i in range(0, len(vectors), _MOST_STACKED)]
    return vectors[0]
