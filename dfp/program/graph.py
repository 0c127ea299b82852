"""A problem as an expression graph over the user's own variables, for methods that work point by point or box by box.

    maximise objective @ v   subject to   rows @ v >= 0 (= 0 where `equal`),   lower <= x <= upper,

where v = (1, x, nodes). Each layer fills some nodes by one operation on affine forms of the columns before them.
Arrays of values have a row for each column of v and a column for each point, so thousands are worked out at once.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.functions import Function


class Operation(Enum):
    """What a layer does with its arguments."""

    FUNCTION = auto()  # of a
    PRODUCT = auto()  # a b
    QUOTIENT = auto()  # a / b
    LOG_RATIO = auto()  # log(1 + a / b), with a + b as a third argument
    LARGEST = auto()  # the sum of the largest entries of a, as one node


class Forms:
    """Affine forms, on just the columns that they use, and dense if that is faster. `low` and `high` are proved."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.constant = matrix, arrays.constant_terms(matrix)[:, None]
        used = arrays.used_columns(matrix.shape[1], matrix)
        used[0] = False
        columns, part = np.flatnonzero(used), arrays.on_columns(matrix, used) if used.any() else matrix[:, :0]
        self.slopes = part.toarray() if part.shape[0] * part.shape[1] <= 2000 + 12 * part.nnz else part
        self.columns = (
            slice(columns[0], columns[-1] + 1) if len(columns) and columns[-1] - columns[0] < len(columns) else columns
        )
        self.low, self.high = np.full_like(self.constant, -np.inf), np.full_like(self.constant, np.inf)

    @cached_property
    def parts(self) -> tuple[Array, Array | None]:
        """The positive slopes, and the magnitudes of the negative ones if there are any."""
        rising = (abs(self.slopes) + self.slopes) / 2
        return rising, rising - self.slopes if self.slopes.size and self.slopes.min() < 0 else None

    @cached_property
    def transposed(self) -> Array:
        return self.slopes.T if isinstance(self.slopes, np.ndarray) else self.slopes.T.tocsr()

    def unranged(self) -> "Forms":
        plain = copy.copy(self)
        plain.low, plain.high = np.full_like(self.low, -np.inf), np.full_like(self.high, np.inf)
        return plain

    def at(self, values: Array) -> Array:
        return self.slopes @ values[self.columns] + self.constant


@dataclass(frozen=True, eq=False)
class Layer:
    """Nodes with the same operation, none of which depends on another."""

    operation: Operation
    nodes: Array
    args: tuple[Forms, ...]
    function: Function | None = None
    count: float = 1.0  # how many entries LARGEST adds up, which need not be whole

    def value(self, args: list[Array]) -> Array:
        if self.function is not None:
            return self.function.value(args[0] if self.function.least < 0 else np.maximum(args[0], 0.0))
        if self.operation is Operation.LARGEST:
            return (args[0] * self.ranked(args[0])).sum(axis=0, keepdims=True)
        if self.operation is Operation.PRODUCT:
            return args[0] * args[1]
        return args[0] / args[1] if self.operation is Operation.QUOTIENT else np.log1p(args[0] / args[1])

    def partials(self, args: list[Array]) -> list[Array]:
        a = args[0]
        if self.function is not None:
            return [self.function.slope(a if self.function.least < 0 else np.maximum(a, np.finfo(float).tiny ** 0.25))]
        if self.operation is Operation.LARGEST:
            return [self.ranked(a)]
        if self.operation is Operation.PRODUCT:
            return [args[1], a]
        inverse = 1 / args[1 if self.operation is Operation.QUOTIENT else 2]
        return [inverse, -a / args[1] * inverse]

    def ranked(self, a: Array) -> Array:
        """Each entry's weight in the sum of the largest."""
        return np.clip(self.count - np.argsort(np.argsort(-a, axis=0), axis=0), 0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Graph:
    """The arrays of the problem above."""

    layers: tuple[Layer, ...]
    objective: Array
    rows: Matrix
    equal: Array
    lower: Array  # these three have an entry for each variable
    upper: Array
    integer: Array

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.lower)

    @property
    def width(self) -> int:
        return len(self.objective)

    @cached_property
    def linear(self) -> Array:
        """Which rows hold no node."""
        return ~arrays.touches(self.rows, np.arange(self.width) > self.size)

    @cached_property
    def pieces(self) -> Array:
        """Forms whose least is the objective: one, or one for each entry of a minimum in it."""
        for layer in self.layers:
            if (
                layer.operation is Operation.LARGEST
                and layer.count == 1
                and (weight := self.objective[layer.nodes[0]]) < 0
            ):
                return (
                    self.objective * (np.arange(self.width) != layer.nodes[0]) + weight * layer.args[0].matrix.toarray()
                )
        return self.objective[None]

    def values(self, x: Array) -> tuple[Array, list[list[Array]]]:
        """Every column at each point, and each layer's arguments."""
        v, args = np.empty((self.width, x.shape[1])), []
        v[0], v[1 : 1 + self.size] = 1.0, x
        for layer in self.layers:
            args.append([forms.at(v) for forms in layer.args])
            v[layer.nodes] = layer.value(args[-1])
        return v, args

    def gradients(self, weights: Array, args: list[list[Array]]) -> Array:
        """Of each column of `weights`, as a form over v, at the one point that `args` belong to."""
        weights = weights.copy()
        for layer, at in zip(reversed(self.layers), reversed(args), strict=True):
            for forms, partial in zip(layer.args, layer.partials(at), strict=False):
                weights[forms.columns] += forms.transposed @ (weights[layer.nodes] * partial)
        return weights[1 : 1 + self.size]

    def links(self) -> tuple[Array, Array]:
        """Pairs of a node and a column that it is made from."""
        pairs = [
            (layer.nodes[_owners(layer, forms)], forms.matrix.indices) for layer in self.layers for forms in layer.args
        ]
        return tuple(np.concatenate([np.zeros(0, int), *(pair[i] for pair in pairs)]) for i in (0, 1))  # type: ignore[return-value]

    def blocks(self, with_rows: bool) -> Array:
        """A label for each column, shared by those that the nodes tie together, or the rows too."""
        nodes, columns = self.links()
        if with_rows:
            nodes = np.concatenate([nodes, self.width + arrays.row_of_entry(self.rows)])
            columns = np.concatenate([columns, self.rows.indices])
        own = np.arange(self.width)
        return arrays.linked(
            np.concatenate([nodes, own]), np.concatenate([columns, own]), self.width + len(self.equal), self.width
        )[1]

    def beneath(self, columns: Array) -> Array:
        """The masked columns, and all that they are made from."""
        columns = columns.copy()
        for layer in reversed(self.layers):
            for forms in layer.args:
                columns[forms.matrix.indices[columns[layer.nodes][_owners(layer, forms)]]] = True
        return columns

    def on_columns(self, kept: Array) -> "Graph":
        """The part on the masked columns, which must include the constant and all that they are made from."""
        variables, rows = kept[1 : 1 + self.size], ~arrays.touches(self.rows, ~kept)
        return Graph(
            tuple(self._layers_on(kept)),
            self.objective[kept],
            arrays.on_columns(arrays.take(self.rows, rows), kept),
            self.equal[rows],
            self.lower[variables],
            self.upper[variables],
            self.integer[variables],
        )

    def _layers_on(self, kept: Array) -> Iterator[Layer]:
        places = kept.cumsum() - 1
        for layer in self.layers:
            if (live := kept[layer.nodes]).any():
                entries = live.repeat(len(layer.args[0].constant)) if layer.operation is Operation.LARGEST else live
                args = [Forms(arrays.on_columns(arrays.take(forms.matrix, entries), kept)) for forms in layer.args]
                for new, old in zip(args, layer.args, strict=True):
                    new.low, new.high = old.low[entries], old.high[entries]
                yield replace(layer, nodes=places[layer.nodes[live]], args=tuple(args))


def _owners(layer: Layer, forms: Forms) -> Array:
    """For each entry of an argument, its node's place in the layer."""
    return arrays.row_of_entry(forms.matrix) * (layer.operation is not Operation.LARGEST)
