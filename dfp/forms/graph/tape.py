"""The nodes of an expression graph, recorded as they are made. Each operation takes affine forms and gives some."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dfp.forms.graph import rows
from dfp.program import arrays, functions
from dfp.program.arrays import Array, Matrix
from dfp.program.functions import Function
from dfp.program.graph import Forms, Layer, Operation


class _LayerKey(NamedTuple):
    """Nodes that have this in common make one layer."""

    depth: int
    operation: Operation
    function: Function | None
    largest_count: float
    owner: int  # the column of a node that needs a layer to itself, or else 0


class _Nodes(NamedTuple):
    """Nodes that were made together, and their arguments."""

    columns: Array
    args: list[Matrix]


class _Quotient(NamedTuple):
    """The parts of one quotient node are this row of these forms."""

    numerators: Matrix
    denominators: Matrix
    row: int


class Tape:
    """Column 0 is the constant 1. `domain` holds forms that the nodes need to be nonnegative."""

    def __init__(self) -> None:
        self.domain: list[Matrix] = []
        self._depths = [0]  # of each column
        self._nodes: dict[_LayerKey, list[_Nodes]] = defaultdict(list)
        self._quotients: dict[int, _Quotient] = {}  # by column

    @property
    def width(self) -> int:
        """The number of columns so far."""
        return len(self._depths)

    def layers(self) -> tuple[Layer, ...]:
        """The nodes in layers, each after those that it is made from."""
        layers = []
        for key in sorted(self._nodes, key=lambda key: key.depth):
            batches = self._nodes[key]
            columns = np.concatenate([batch.columns for batch in batches])
            by_position = zip(*(batch.args for batch in batches), strict=True)
            args = tuple(Forms(arrays.stack(parts, self.width)) for parts in by_position)
            layers.append(Layer(key.operation, columns, args, key.function, key.largest_count))
        return tuple(layers)

    def new_columns(self, count: int, depth: int = 0) -> Matrix:
        """A form for each of some fresh columns."""
        start = self.width
        self._depths += [depth] * count
        return arrays.select(np.arange(start, self.width), rows.WIDTH)

    def function(self, function: Function, forms: Matrix, in_domain: bool = False) -> Matrix:
        """A function of each form. Its domain is imposed, unless the forms are known to lie in it."""
        if function.least == 0 and not in_domain:
            self.domain.append(forms)
        return self._record(Operation.FUNCTION, [forms], function)

    def product(self, left: Matrix, right: Matrix) -> Matrix:
        """The product, row by row."""
        return self._record(Operation.PRODUCT, [left, right])

    def quotient(self, numerators: Matrix, denominators: Matrix) -> Matrix:
        """The quotient, row by row."""
        forms = self._record(Operation.QUOTIENT, [numerators, denominators])
        for row, column in enumerate(forms.indices.tolist()):
            self._quotients[column] = _Quotient(numerators, denominators, row)
        return forms

    def largest(self, forms: Matrix, count: float = 1.0) -> Matrix:
        """The sum of this many of the largest forms."""
        return self._record(Operation.LARGEST, [forms], largest_count=count)

    def squares(self, forms: Matrix) -> Matrix:
        """The squared modulus of each form."""
        square = functions.power(2)
        if not rows.is_complex(forms):
            return self.function(square, forms)
        real = self.function(square, rows.mapped(forms, np.real))
        imaginary = self.function(square, rows.mapped(forms, np.imag))
        return rows.add(real, imaginary)

    def modulus(self, forms: Matrix) -> Matrix:
        """The modulus of each form."""
        if rows.is_complex(forms):
            return self.function(functions.power(0.5), self.squares(forms), in_domain=True)
        return self.function(functions.ABS, forms)

    def log(self, forms: Matrix) -> Matrix:
        """The logarithm of each form. That of c + k n / d is one of (c d + k n) / d, which bounds far better."""
        varying = forms.indices > 0
        columns = forms.indices[varying].tolist()
        if (arrays.row_sum(forms, varying) != 1).any() or not all(column in self._quotients for column in columns):
            return self.function(functions.LOG, forms)
        quotients = [self._quotients[column] for column in columns]
        numerators = rows.stack([arrays.span(each.numerators, each.row, each.row + 1) for each in quotients])
        denominators = rows.stack([arrays.span(each.denominators, each.row, each.row + 1) for each in quotients])
        constants = arrays.constant_terms(forms)
        totals = rows.add(rows.scaled(numerators, forms.data[varying]), rows.scaled(denominators, constants))
        # Turn both signs where the denominator is written negative.
        signs = np.where(arrays.row_sum(denominators, denominators.data > 0) == 0, -1.0, 1.0)
        logarithm = self._log_of_ratio(rows.scaled(totals, signs), rows.scaled(denominators, signs), constants)
        if logarithm is None:
            return self.function(functions.LOG, forms)
        return logarithm

    def _log_of_ratio(self, totals: Matrix, denominators: Matrix, levels: Array) -> Matrix | None:
        """log(t / d) = log(c) + log(1 + (t / c - d) / d) for any c > 0: the level given, or else t / d at 0."""
        total_constants = arrays.constant_terms(totals)
        denominator_constants = arrays.constant_terms(denominators)
        from_origin = (levels <= 0) & (total_constants > 0) & (denominator_constants > 0)
        levels = np.divide(total_constants, denominator_constants, out=levels.copy(), where=from_origin)
        if (levels > 0).all():
            totals = rows.scaled(totals, 1 / levels)
            ratio = self._record(Operation.LOG_RATIO, [rows.subtract(totals, denominators), denominators, totals])
            return rows.add(ratio, rows.constants(np.log(levels)))
        if (totals.data > 0).all() and (denominators.data > 0).all():
            return rows.subtract(self.function(functions.LOG, totals), self.function(functions.LOG, denominators))
        return None

    def _record(
        self, operation: Operation, args: list[Matrix], function: Function | None = None, largest_count: float = 1.0
    ) -> Matrix:
        """New nodes, one level deeper than all that they are made from."""
        used = np.unique(np.concatenate([arg.indices for arg in args]))
        depth = 1 + max((self._depths[column] for column in used.tolist()), default=0)
        if operation is Operation.LARGEST:
            key = _LayerKey(depth, operation, function, largest_count, owner=self.width)
            forms = self.new_columns(1, depth)
        else:
            key = _LayerKey(depth, operation, function, largest_count, owner=0)
            forms = self.new_columns(args[0].shape[0], depth)
        self._nodes[key].append(_Nodes(forms.indices, args))
        return forms
