"""An expression graph as a smooth problem for a local solver, in coordinates where it is well scaled.

A variable that a denominator or a logarithm sees over many orders of magnitude moves in its square root.
"""

import numpy as np

from dfp._budget import current_budget
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.graph import Graph, Operation
from dfp.program.tolerances import SMALL_VALUE

_WIDE_RANGE = 100  # how many times over a variable must be able to raise such an argument

# The work of one pass through a graph: a fixed part, a part for each layer, and a part for each entry of its forms.
_WORK_PER_PASS = 25
_WORK_PER_LAYER = 12
_WORK_PER_ENTRY = 5e-4


def evaluation_work(graph: Graph, gradients: int = 0) -> float:
    """The work of one pass forwards, or of one backwards with this many gradients."""
    entries = sum(forms.slopes.size for layer in graph.layers for forms in layer.args)
    entries += graph.width * (1 + len(graph.equal))
    return _WORK_PER_PASS + _WORK_PER_LAYER * len(graph.layers) + _WORK_PER_ENTRY * entries * max(gradients, 1)


def dense_forms(graph: Graph) -> Array | None:
    """The objective's pieces and then the rows, as the columns of a matrix. None if that would be too large."""
    if len(graph.equal) * graph.width >= arrays.MOST_DENSE:
        return None
    return np.vstack([graph.pieces, graph.rows.toarray()]).T


def doubling_lengths(graph: Graph) -> Array:
    """How far each variable must rise from its lower bound to double some denominator or logarithm's argument."""
    rates = np.zeros(graph.width)
    with np.errstate(all="ignore"):
        args = graph.values(np.nan_to_num(graph.lower, neginf=0.0)[:, None])[1]
        for layer, values in zip(graph.layers, args, strict=True):
            divides = layer.operation in (Operation.QUOTIENT, Operation.LOG_RATIO)
            if divides or (layer.function is not None and layer.function.least == 0):
                forms = layer.args[-1]
                size = np.maximum(values[-1], forms.low)[:, 0]
                shares = arrays.scale_rows(forms.matrix, np.where(size > 0, 1 / size, 0.0))
                rates = np.fmax(rates, arrays.column_max(shares, shares.data))
        return 1 / rates[1 : 1 + graph.size]


class Coordinates:
    """x = origin + scale * u, or with the square of u where `rooted`. A box becomes 0 <= u <= 1."""

    def __init__(self, graph: Graph) -> None:
        widths = graph.upper - graph.lower
        boxed = np.isfinite(widths)
        self.origin = np.where(boxed, graph.lower, np.clip(0.0, graph.lower, graph.upper))
        self.scale = np.where(boxed & (widths > 0), widths, 1.0)
        self.doubling_lengths = doubling_lengths(graph)
        self.rooted = boxed & ~graph.integer & (self.scale > _WIDE_RANGE * self.doubling_lengths)

    def to_x(self, u: Array) -> Array:
        return self.origin + self.scale * np.where(self.rooted, u * u, u)

    def to_u(self, x: Array) -> Array:
        u = (x - self.origin) / self.scale
        return np.where(self.rooted, np.sqrt(np.abs(u)), u)

    def slopes(self, u: Array) -> Array:
        return self.scale * np.where(self.rooted, 2 * u, 1.0)


class LocalProblem:
    """Maximise the least of the first `pieces` functions, with the others >= 0, or = 0 where `equal`.

    Each function is divided by its size at the start.
    """

    def __init__(self, graph: Graph, forms: Array, coordinates: Coordinates, start: Array) -> None:
        self.pieces = len(graph.pieces)
        self.equal = np.pad(graph.equal, (self.pieces, 0))
        self._graph = graph
        self._forms = forms
        self._coordinates = coordinates
        self._budget = current_budget()
        self._pass_work = evaluation_work(graph)
        self._jacobian_work = evaluation_work(graph, len(self.equal))
        self._key = b""
        self._values = np.zeros(0)
        self._args: list[list[Array]] = []
        self._sizes = np.ones(len(self.equal))
        self._sizes = self._sizes_at(start)

    def values(self, u: Array) -> Array:
        self._move_to(u)
        return self._values / self._sizes

    def gradient(self, u: Array, weights: Array) -> Array:
        """Of a weighted sum of the functions."""
        self._budget.spend(self._pass_work)
        return self._gradients(u, self._forms @ (weights / self._sizes)[:, None])[:, 0]

    def jacobian(self, u: Array) -> Array:
        self._budget.spend(self._jacobian_work)
        return self._gradients(u, self._forms / self._sizes).T

    def _move_to(self, u: Array) -> None:
        key = u.tobytes()
        if key != self._key:
            self._budget.spend(self._pass_work)
            columns, self._args = self._graph.values(self._coordinates.to_x(u)[:, None])
            self._values = columns[:, 0] @ self._forms
            self._key = key

    def _gradients(self, u: Array, forms: Array) -> Array:
        self._move_to(u)
        return np.nan_to_num(self._graph.gradients(forms, self._args) * self._coordinates.slopes(u)[:, None])

    def _sizes_at(self, u: Array) -> Array:
        """A row's size is its gradient's length. The pieces share that of the largest value."""
        values = self.values(u)
        sizes = np.linalg.norm(self.jacobian(u), axis=1) if len(values) > 1 else np.abs(values)
        largest = np.abs(np.nan_to_num(values[: self.pieces])).max()
        sizes[: self.pieces] = max(largest, SMALL_VALUE * sizes[: self.pieces].max())
        return np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)
