"""From CVXPY expressions to an expression graph. Each expression becomes affine forms over the graph's columns."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.linear import groups, jacobians, offset, value_of
from dfp.analysis.tree import Expression, nodes, varies
from dfp.program import arrays, functions
from dfp.program.arrays import Array, Matrix
from dfp.program.functions import Function
from dfp.program.graph import Forms, Graph, Layer, Operation
from dfp.program.tolerances import ROUNDING

_WIDTH = 2**31 - 2  # of every form until the number of columns is known
_STRUCTURES = ("symmetric", "diag", "PSD", "NSD", "hermitian", "sparsity", "imag")
_FUNCTIONS = {cp.exp: functions.EXP, cp.entr: functions.ENTROPY, cp.logistic: functions.LOGISTIC}


class Unsupported(Exception):
    """An atom, a constraint or a variable that the graph has no operation for."""


class GraphBuilder:
    """A complex variable takes columns for its real parts, then for its imaginary ones."""

    def __init__(self, variables: list[cp.Variable]) -> None:
        self.variables = variables
        self._known: dict[int, Matrix] = {}
        self._held: list[Expression] = []  # so that no id is used twice
        self._chunks: dict[tuple[Any, ...], list[tuple[Array, list[Matrix]]]] = defaultdict(list)
        self._quotients: dict[int, tuple[Matrix, Matrix, int]] = {}
        self._domain: list[Matrix] = []
        self._depths = [0]
        for v in variables:
            if any(v.attributes[name] for name in _STRUCTURES):
                raise Unsupported(v)
            forms = self._fresh(v.size, 0)
            self._known[id(v)] = _add(forms, 1j * self._fresh(v.size, 0)) if v.is_complex() else forms
        self.size = len(self._depths) - 1

    def forms(self, root: Expression) -> Matrix:
        """A row for each entry, in column-major order."""
        self._held.append(root)
        for node in nodes([root], lambda node: id(node) not in self._known and varies(node)):
            if id(node) not in self._known and (varies(node) or node is root):
                self._known[id(node)] = self._of(node)
        return self._known[id(root)]

    def graph(self, objective: Matrix, rows: list[Matrix], equal: Array, box: tuple[Array, Array, Array]) -> Graph:
        """With rows for the atoms' domains after those given, and no node that nothing uses."""
        width, layers = len(self._depths), []
        for (_, operation, function, count, _), chunks in sorted(self._chunks.items(), key=lambda item: item[0][0]):
            args = (Forms(arrays.stack(parts, width)) for parts in zip(*(chunk[1] for chunk in chunks), strict=True))
            layers.append(
                Layer(operation, np.concatenate([chunk[0] for chunk in chunks]), tuple(args), function, count)
            )
        matrix = arrays.stack([arrays.empty(width), *rows, *self._domain], width)
        cost = arrays.to_vector(arrays.widen(objective, width))
        graph = Graph(tuple(layers), cost, matrix, np.pad(equal, (0, matrix.shape[0] - len(equal))), *box)
        used = (cost != 0) | arrays.used_columns(width, matrix) | (np.arange(width) <= self.size)
        return graph if (used := graph.beneath(used)).all() else graph.on_columns(used)

    def _of(self, node: Expression) -> Matrix:
        if not varies(node):
            return _constants(value_of(node).ravel(order="F"))
        if isinstance(node, atoms.ComplexParts):
            part = np.real if isinstance(node, cp.real) else np.imag if isinstance(node, cp.imag) else np.conj
            return _mapped(self._arg(node, 0), part)
        if atoms.is_linear_atom(node):
            parts = [_applied(jacobian, self._known[id(node.args[i])]) for i, jacobian in jacobians(node).items()]
            return _add(*parts, _constants(offset(node)))
        if isinstance(node, (atoms.Elementwise, atoms.Multiply, atoms.Div)):
            return self._elementwise(node)
        return self._reduction(node)

    def _arg(self, node: Expression, i: int, broadcast: bool = False) -> Matrix:
        arg = node.args[i]
        forms = self._known[id(arg)] if varies(arg) else self._of(arg)
        if not broadcast or arg.size == node.size:
            return forms
        return arrays.take(
            forms, np.broadcast_to(np.arange(arg.size).reshape(arg.shape, order="F"), node.shape).ravel(order="F")
        )

    def _elementwise(self, node: Expression) -> Matrix:
        args = [self._arg(node, i, broadcast=True) for i in range(len(node.args))]
        a, p = args[0], float(node.p.value) if isinstance(node, atoms.Power) else None
        if p == 2 and isinstance(node.args[0], (cp.abs, atoms.Pnorm)) and getattr(node.args[0], "p", 2) == 2:
            squares = self._squares(self._arg(node.args[0], 0))
            return squares if isinstance(node.args[0], cp.abs) else _applied(groups(node.args[0]), squares)
        if isinstance(node, cp.abs):
            return self._abs(a)
        if any(np.iscomplexobj(arg.data) for arg in args):
            raise Unsupported(node)
        if p is not None:
            return a if p == 1 else self._function(functions.power(p), a, node.args[0].is_nonneg())
        if isinstance(node, cp.log):
            return self._log(_add(a, _constants(np.ones(node.size))) if isinstance(node, cp.log1p) else a)
        if type(node) in _FUNCTIONS or isinstance(node, atoms.Huber):
            return self._function(_FUNCTIONS.get(type(node)) or functions.huber(float(node.M.value)), a, False)
        if isinstance(node, (atoms.Multiply, atoms.Div)):
            return self._layer(Operation.PRODUCT, args) if isinstance(node, atoms.Multiply) else self._quotient(*args)
        if isinstance(node, (cp.maximum, cp.minimum)):
            sign = 1 if isinstance(node, cp.maximum) else -1
            if node.size == 1:
                return sign * self._layer(Operation.LARGEST, [sign * arrays.stack(args, _WIDTH)])
            for b in args[1:]:
                a = _add(b, sign * self._function(functions.POS, sign * _add(a, -b)))
            return a
        if isinstance(node, cp.rel_entr):
            self._domain += args
            return -_add(self._function(functions.ENTROPY, a), self._layer(Operation.PRODUCT, [a, self._log(args[1])]))
        raise Unsupported(node)

    def _reduction(self, node: Expression) -> Matrix:
        if not isinstance(node, atoms.Atom) or not node.args or isinstance(node, cp.perspective):
            raise Unsupported(node)
        a = self._arg(node, 0)
        if isinstance(node, atoms.QuadOverLin):
            squares, y = _applied(groups(node), self._squares(a)), node.args[1]
            self._domain += [self._arg(node, 1)] * varies(y)
            return self._quotient(squares, self._arg(node, 1, True)) if varies(y) else squares / value_of(y).item()
        if isinstance(node, cp.norm1):
            return _applied(groups(node), self._abs(a))
        if isinstance(node, atoms.Pnorm):
            p = float(node.p)
            powers = (
                self._squares(a) if p == 2 else self._function(functions.power(p), self._abs(a) if p > 1 else a, p > 1)
            )
            return self._function(functions.power(1 / p), _applied(groups(node), powers))
        if isinstance(node, atoms.QuadForm) and not varies(node.args[1]):
            values, vectors = np.linalg.eigh(value_of(node.args[1]))
            return _applied(values[None], self._squares(_applied(vectors.conj().T, a)))
        if isinstance(node, cp.norm_inf) and node.size == 1:
            return self._layer(Operation.LARGEST, [self._abs(a)])
        if np.iscomplexobj(a.data):
            raise Unsupported(node)
        if isinstance(node, (cp.max, cp.min, cp.sum_largest)) and node.size == 1:
            sign = -1 if isinstance(node, cp.min) else 1
            return sign * self._layer(
                Operation.LARGEST, [sign * a], count=min(float(getattr(node, "k", 1)), a.shape[0])
            )
        if isinstance(node, cp.log_sum_exp):
            return self._function(functions.LOG, _applied(groups(node), self._function(functions.EXP, a)))
        if isinstance(node, atoms.GeoMean) and node.size == 1:
            return self._function(
                functions.EXP, _applied(np.array(node.w, float)[None], self._function(functions.LOG, a, False))
            )
        if isinstance(node, atoms.MatMul) and node.size == 1:
            return _applied(np.ones((1, a.shape[0])), self._layer(Operation.PRODUCT, [a, self._arg(node, 1)]))
        raise Unsupported(node)

    def _squares(self, a: Matrix) -> Matrix:
        parts = (np.real, np.imag) if np.iscomplexobj(a.data) else (np.real,)
        return _add(*(self._function(functions.power(2), _mapped(a, part)) for part in parts))

    def _abs(self, a: Matrix) -> Matrix:
        return (
            self._function(functions.power(0.5), self._squares(a))
            if np.iscomplexobj(a.data)
            else self._function(functions.ABS, a)
        )

    def _quotient(self, a: Matrix, b: Matrix) -> Matrix:
        forms = self._layer(Operation.QUOTIENT, [a, b])
        self._quotients.update((column, (a, b, i)) for i, column in enumerate(forms.indices.tolist()))
        return forms

    def _log(self, a: Matrix) -> Matrix:
        """log(c + k n / d) is a difference of two logarithms, which bound far better than the quotient does."""
        varying = a.indices > 0
        found = [self._quotients.get(column) for column in a.indices[varying].tolist()]
        if (arrays.row_sum(a, varying) != 1).any() or None in found:
            return self._function(functions.LOG, a, False)
        n, d = (arrays.stack([arrays.span(q[j], q[2], q[2] + 1) for q in found if q], _WIDTH) for j in (0, 1))
        c = arrays.constant_terms(a)
        total = _add(arrays.scale_rows(n, a.data[varying]), arrays.scale_rows(d, c))
        # Turn both signs where the denominator is written negative.
        signs = np.where(arrays.row_sum(d, d.data > 0) == 0, -1.0, 1.0)
        total, d = arrays.scale_rows(total, signs), arrays.scale_rows(d, signs)
        ends = arrays.constant_terms(total), arrays.constant_terms(d)
        c = np.where((c <= 0) & (ends[0] > 0) & (ends[1] > 0), ends[0] / np.where(ends[1] > 0, ends[1], 1.0), c)
        if not (c > 0).all():
            if (total.data > 0).all() and (d.data > 0).all():
                return _add(
                    *(sign * self._function(functions.LOG, part, False) for sign, part in ((1, total), (-1, d)))
                )
            return self._function(functions.LOG, a, False)
        total = arrays.scale_rows(total, 1 / c)
        node = self._layer(Operation.LOG_RATIO, [_add(total, -d), d, total])
        return _add(node, _constants(np.log(c)))

    def _function(self, function: Function, a: Matrix, in_domain: bool = True) -> Matrix:
        self._domain += [a] * (function.least == 0 and not in_domain)
        return self._layer(Operation.FUNCTION, [a], function)

    def _layer(
        self, operation: Operation, args: list[Matrix], function: Function | None = None, count: float = 1.0
    ) -> Matrix:
        columns = np.unique(np.concatenate([[0], *(arg.indices for arg in args)]))
        depth, alone = 1 + max(self._depths[column] for column in columns.tolist()), operation is Operation.LARGEST
        forms = self._fresh(1 if alone else args[0].shape[0], depth)
        self._chunks[depth, operation, function, count, len(self._depths) * alone].append((forms.indices, args))
        return forms

    def _fresh(self, count: int, depth: int) -> Matrix:
        self._depths += [depth] * count
        return arrays.select(np.arange(len(self._depths) - count, len(self._depths)), _WIDTH)


def _constants(values: Array) -> Matrix:
    return arrays.without_zeros(arrays.constants(values, _WIDTH))


def _narrow(forms: Matrix, width: int = 0) -> Matrix:
    return arrays.widen(forms, max(width, int(forms.indices.max(initial=0)) + 1))


def _mapped(forms: Matrix, part: Callable[[Array], Array]) -> Matrix:
    return arrays.without_zeros(arrays.csr(np.ascontiguousarray(part(forms.data)), forms.indices, forms.indptr, _WIDTH))


def _applied(matrix: Any, forms: Matrix) -> Matrix:
    return arrays.widen(
        arrays.product(matrix if sp.issparse(matrix) else arrays.from_dense(matrix), _narrow(forms)), _WIDTH
    )


def _add(*parts: Matrix) -> Matrix:
    """The sum. An entry that cancels is zero."""
    parts = tuple(part for part in parts if part.nnz) or parts[:1]
    if len(parts) == 1:
        return parts[0]
    height, stacked = parts[0].shape[0], _narrow(arrays.stack(parts, _WIDTH))
    places = (np.arange(height)[:, None] + height * np.arange(len(parts))).ravel()
    adder = arrays.csr(np.ones(len(places)), places, len(parts) * np.arange(height + 1), len(places))
    total, terms = arrays.product(adder, stacked), arrays.product(adder, abs(stacked))
    return arrays.widen(
        sp.csr_array(total.multiply(abs(total) > ROUNDING * terms)) if total.nnz < stacked.nnz else total, _WIDTH
    )
