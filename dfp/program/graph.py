"""A problem as an expression graph over the user's own variables, for methods that work point by point or box by box.

    maximise objective @ v   subject to   rows @ v >= 0 (= 0 where `equal`),   lower <= x <= upper,

where v = (1, x, nodes). Each layer fills some nodes by one operation on affine forms of the columns before them.
Arrays of values have a row for each column of v and a column for each point, so thousands are worked out at once.
"""

import copy
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.functions import POS, Function

# A dense product is the faster up to this many entries, plus this many for each nonzero.
_DENSE_ENTRIES = 2000
_DENSE_PER_NONZERO = 12
# A slope at the edge of a domain is taken this far inside, where its powers are still finite.
_INSIDE_DOMAIN = np.finfo(float).tiny ** 0.25


class Operation(Enum):
    """What a layer does with its arguments."""

    FUNCTION = auto()  # of a
    PRODUCT = auto()  # a b
    QUOTIENT = auto()  # a / b
    LOG_RATIO = auto()  # log(1 + a / b), with a + b as a third argument
    MAXIMUM = auto()  # max(a, b), with a - b as a third argument
    LARGEST = auto()  # the sum of the largest entries of a, as one node


_CURVED_PAIRS = {
    Operation.FUNCTION: ((0, 0),),
    Operation.PRODUCT: ((0, 1), (1, 0)),
    Operation.QUOTIENT: ((0, 1), (1, 0), (1, 1)),
    Operation.LOG_RATIO: ((0, 0), (0, 1), (1, 0), (1, 1)),
    Operation.MAXIMUM: (),
    Operation.LARGEST: (),
}


class SignedParts(NamedTuple):
    """A matrix as rising - falling, where neither has a negative entry."""

    rising: Array
    falling: Array | None  # None if it is zero


class Forms:
    """Affine forms, on just the columns that they use, and dense if that is faster. `low` and `high` are proved."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.constant = arrays.constant_terms(matrix)[:, None]
        used = arrays.used_columns(matrix.shape[1], matrix)
        used[0] = False
        self.columns = _as_index(np.flatnonzero(used))
        slopes = arrays.on_columns(matrix, used) if used.any() else matrix[:, :0]
        if slopes.shape[0] * slopes.shape[1] <= _DENSE_ENTRIES + _DENSE_PER_NONZERO * slopes.nnz:
            slopes = slopes.toarray()
        self.slopes = slopes
        self.low = np.full_like(self.constant, -np.inf)
        self.high = np.full_like(self.constant, np.inf)

    @cached_property
    def parts(self) -> SignedParts:
        """The slopes split by sign, as interval arithmetic needs them."""
        rising = (abs(self.slopes) + self.slopes) / 2
        if self.slopes.size and self.slopes.min() < 0:
            return SignedParts(rising, rising - self.slopes)
        return SignedParts(rising, None)

    @cached_property
    def is_mixed(self) -> bool:
        """Whether a slope or a constant is negative."""
        return self.parts.falling is not None or bool((self.constant < 0).any())

    @cached_property
    def transposed(self) -> Array:
        """The slopes, for passes that go back through the layers."""
        if isinstance(self.slopes, np.ndarray):
            return self.slopes.T
        return self.slopes.T.tocsr()

    def without_ranges(self) -> "Forms":
        """The same forms, with nothing proved of their values."""
        forms = copy.copy(self)
        forms.low = np.full_like(self.low, -np.inf)
        forms.high = np.full_like(self.high, np.inf)
        return forms

    def at(self, values: Array) -> Array:
        """The forms at each point, given the values of all the columns."""
        return self.slopes @ values[self.columns] + self.constant

    def terms(self, sizes: Array) -> Array:
        """The sum of the sizes of each form's terms, given those of all the columns."""
        return abs(self.slopes) @ sizes[self.columns] + np.abs(self.constant)


def _as_index(columns: Array) -> Array | slice:
    """Sorted columns as a slice if they are consecutive, since a slice copies nothing."""
    if len(columns) and columns[-1] - columns[0] < len(columns):
        return slice(columns[0], columns[-1] + 1)
    return columns


@dataclass(frozen=True, eq=False)
class Layer:
    """Nodes with the same operation, none of which depends on another."""

    operation: Operation
    nodes: Array
    args: tuple[Forms, ...]
    function: Function | None = None
    count: float = 1.0  # how many entries LARGEST adds up, which need not be whole

    @property
    def divides(self) -> bool:
        """Whether its second argument is a denominator."""
        return self.operation in (Operation.QUOTIENT, Operation.LOG_RATIO)

    @property
    def pole_place(self) -> int | None:
        """Which of its arguments must not be zero: a denominator, or the base of a negative power."""
        if self.divides:
            return 1
        if self.function is not None and (self.function.exponent or 0) < 0:
            return 0
        return None

    def value(self, args: list[Array]) -> Array:
        """The nodes, given the values of the arguments. An argument outside a function's domain is moved into it."""
        first = args[0]
        if self.function is not None:
            if self.function.least >= 0:
                first = np.maximum(first, 0.0)
            values = self.function.value(first)
            return values if self.function.floor is None else np.maximum(values, self.function.floor)
        if self.operation is Operation.LARGEST:
            return (first * self.ranked(first)).sum(axis=0, keepdims=True)
        if self.operation is Operation.PRODUCT:
            return first * args[1]
        if self.operation is Operation.MAXIMUM:
            return np.maximum(first, args[1])
        if self.operation is Operation.QUOTIENT:
            return first / args[1]
        return np.log1p(first / args[1])

    def partials(self, args: list[Array]) -> list[Array]:
        """The nodes' derivatives by their first argument, and by their second if they have one."""
        first = args[0]
        if self.function is not None:
            if self.function.least >= 0:
                first = np.maximum(first, _INSIDE_DOMAIN)
            return [self.function.slope(first)]
        if self.operation is Operation.LARGEST:
            return [self.ranked(first)]
        if self.operation is Operation.PRODUCT:
            return [args[1], first]
        if self.operation is Operation.MAXIMUM:
            share = POS.slope(args[2])
            return [share, 1 - share]
        inverse = 1 / args[-1]  # of b in a quotient, and of a + b in log(1 + a / b)
        return [inverse, -first / args[1] * inverse]

    @property
    def curved_pairs(self) -> tuple[tuple[int, int], ...]:
        """The pairs of arguments whose second derivative is not always zero."""
        return _CURVED_PAIRS[self.operation]

    def second_partials(self, args: list[Array]) -> list[Array]:
        """The nodes' second derivatives, one for each of `curved_pairs`."""
        first = args[0]
        if self.function is not None:
            if self.function.least >= 0:
                first = np.maximum(first, _INSIDE_DOMAIN)
            return [self.function.second_derivative(first)]
        if self.operation is Operation.PRODUCT:
            return [np.ones_like(first)] * 2
        if not self.divides:
            return []
        mixed = -(args[-1] ** -2.0)
        if self.operation is Operation.QUOTIENT:
            return [mixed, mixed, -2 * mixed * first / args[1]]
        return [mixed, mixed, mixed, -mixed * (first / args[1]) * (2 + first / args[1])]

    @property
    def owners(self) -> Array:
        """For each row of an argument, its node."""
        if self.operation is Operation.LARGEST:
            return self.nodes.repeat(len(self.args[0].constant))
        return self.nodes

    def ranked(self, entries: Array) -> Array:
        """Each entry's weight in the sum of the largest."""
        ranks = np.argsort(np.argsort(-entries, axis=0), axis=0)
        return np.clip(self.count - ranks, 0.0, 1.0)


class Constraints(NamedTuple):
    """A graph's rows and box."""

    rows: Matrix
    equal: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Graph:
    """The arrays of the problem above."""

    layers: tuple[Layer, ...]
    objective: Array
    rows: Matrix
    equal: Array
    lower: Array  # these four have an entry for each variable
    upper: Array
    integer: Array
    groups: Array  # a label, shared by the entries of one of the user's variables
    declared: Constraints | None = None  # the same feasible set, before presolve drew the box tight around it

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.lower)

    @property
    def width(self) -> int:
        """The number of columns of v."""
        return len(self.objective)

    @cached_property
    def linear(self) -> Array:
        """Which rows hold no node."""
        return ~arrays.touches(self.rows, np.arange(self.width) > self.size)

    @cached_property
    def distinct(self) -> Array:
        """Which rows are no repeat of an earlier one, as the two triangles of a symmetric matrix are."""
        firsts: dict[tuple[bytes, bool], int] = {}
        for row, key in enumerate(zip(arrays.row_keys(self.rows), self.equal.tolist(), strict=True)):
            firsts.setdefault(key, row)
        return np.isin(np.arange(len(self.equal)), list(firsts.values()))

    @cached_property
    def minimum(self) -> Layer | None:
        """The first maximum that the objective subtracts."""
        for layer in self.layers:
            if layer.operation is Operation.LARGEST and layer.count == 1 and self.objective[layer.nodes[0]] < 0:
                return layer
        return None

    @cached_property
    def pieces(self) -> Array:
        """Forms whose least is the objective: one, or one for each entry of a minimum in it."""
        if self.minimum is None:
            return self.objective[None]
        node = self.minimum.nodes[0]
        rest = self.objective * (np.arange(self.width) != node)
        return rest + self.objective[node] * self.minimum.args[0].matrix.toarray()

    def values(self, points: Array) -> tuple[Array, list[list[Array]]]:
        """Every column at each point, and each layer's arguments."""
        values = np.empty((self.width, points.shape[1]))
        values[0] = 1.0
        values[1 : 1 + self.size] = points
        args = []
        for layer in self.layers:
            layer_args = [forms.at(values) for forms in layer.args]
            values[layer.nodes] = layer.value(layer_args)
            args.append(layer_args)
        return values, args

    def terms(self, values: Array, args: list[list[Array]]) -> Array:
        """How far each column moves if every number in it moves by a share of its size, over that share."""
        sizes = np.abs(values)
        for layer, layer_args in zip(self.layers, args, strict=True):
            for forms, partial in zip(layer.args, layer.partials(layer_args), strict=False):
                moved = np.abs(partial) * forms.terms(sizes)
                # An infinite slope, at the edge of a domain, says nothing of the rounding.
                np.add.at(sizes, layer.owners, np.where(np.isfinite(moved), moved, 0.0))
        return sizes

    def gradients(self, weights: Array, args: list[list[Array]]) -> Array:
        """The gradient of each column of `weights`, as a form over v, at the one point that `args` belong to."""
        weights = weights.copy()
        for layer, layer_args in zip(reversed(self.layers), reversed(args), strict=True):
            for forms, partial in zip(layer.args, layer.partials(layer_args), strict=False):
                weights[forms.columns] += forms.transposed @ (weights[layer.nodes] * partial)
        return weights[1 : 1 + self.size]

    def blocks(self, with_rows: bool) -> Array:
        """A label for each column, shared by those that the nodes tie together, or the rows too."""
        # Each node, and each row, is a link between the columns that it is made from.
        links = []
        columns = []
        for layer in self.layers:
            for forms in layer.args:
                links.append(layer.owners[arrays.row_of_entry(forms.matrix)])
                columns.append(forms.matrix.indices)
        if with_rows:
            links.append(self.width + arrays.row_of_entry(self.rows))
            columns.append(self.rows.indices)
        links.append(np.arange(self.width))
        columns.append(np.arange(self.width))
        link_count = self.width + len(self.equal)
        _, labels = arrays.linked(np.concatenate(links), np.concatenate(columns), link_count, self.width)
        return labels

    def beneath(self, columns: Array) -> Array:
        """The masked columns, and all that they are made from."""
        columns = columns.copy()
        for layer in reversed(self.layers):
            for forms in layer.args:
                needed = columns[layer.owners][arrays.row_of_entry(forms.matrix)]
                columns[forms.matrix.indices[needed]] = True
        return columns

    def above(self, columns: Array) -> Array:
        """The masked columns, and all that is made from them."""
        columns = columns.copy()
        for layer in self.layers:
            for forms in layer.args:
                columns[layer.owners[arrays.touches(forms.matrix, columns)]] = True
        return columns

    def without_ranges(self) -> "Graph":
        """The same graph, with nothing proved of its layers' arguments."""
        layers = [replace(layer, args=tuple(forms.without_ranges() for forms in layer.args)) for layer in self.layers]
        return replace(self, layers=tuple(layers))

    def on_columns(self, kept: Array) -> "Graph":
        """The part on the masked columns, which must include the constant and all that they are made from."""
        variables = kept[1 : 1 + self.size]
        rows = ~arrays.touches(self.rows, ~kept)
        return Graph(
            layers=tuple(_layer_on(layer, kept) for layer in self.layers if kept[layer.nodes].any()),
            objective=self.objective[kept],
            rows=arrays.on_columns(arrays.take(self.rows, rows), kept),
            equal=self.equal[rows],
            lower=self.lower[variables],
            upper=self.upper[variables],
            integer=self.integer[variables],
            groups=self.groups[variables],
        )


def _layer_on(layer: Layer, kept: Array) -> Layer:
    """The layer's nodes among the masked columns, renumbered."""
    kept_nodes = kept[layer.nodes]
    kept_forms = kept[layer.owners]
    args = []
    for forms in layer.args:
        part = Forms(arrays.on_columns(arrays.take(forms.matrix, kept_forms), kept))
        part.low = forms.low[kept_forms]
        part.high = forms.high[kept_forms]
        args.append(part)
    places = kept.cumsum() - 1
    return replace(layer, nodes=places[layer.nodes[kept_nodes]], args=tuple(args))
