"""The affine pieces of a denominator, as forms over the columns of the standard form."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis.constants import value_of
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.intervals import Intervals
from dfp.analysis.linear import coefficients, real_size
from dfp.analysis.tree import Expression, flat, nodes, substitute, varies
from dfp.analysis.values import Values
from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.presolve.reduction import Reduction
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.pieces import Pieces


def pieces_of(compiler: Compiler, reduction: Reduction, index: int) -> Pieces:
    """Those of one of the user's ratios, over the columns of the reduction's base."""
    quotient, entry = compiler.model.locate(index)
    spread = quotient.parts[1] + np.zeros(quotient.variable.shape)
    function = _OfPieces(flat(spread)[entry])
    variables = spread.variables()
    to_variables = _variable_forms(compiler, reduction, variables)
    blocks = []
    for piece in function.pieces:
        forms = coefficients(piece, variables) @ to_variables
        blocks += [forms.real, forms.imag] if piece.is_complex() else [forms.real]
    return Pieces(arrays.without_zeros(sp.csr_array(sp.vstack(blocks))), function.value, function.most)


class _OfPieces:
    """A scalar expression with its largest affine parts taken as arguments. A complex one takes two stretches."""

    def __init__(self, root: Expression) -> None:
        self._root = root
        outermost = list(nodes([root], _is_curved))
        self.pieces = [node for node in outermost if varies(node) and node.is_affine()]
        self._constants = {id(node): cp.Constant(value_of(node)) for node in outermost if _is_parametrised(node)}
        self._ends = np.cumsum([real_size(piece) for piece in self.pieces])[:-1]
        self._arguments = [cp.Variable(piece.shape, complex=piece.is_complex()) for piece in self.pieces]
        self._function = self._with(self._arguments)

    def value(self, entries: Array) -> float:
        parts = zip(self._arguments, np.split(entries, self._ends), strict=True)
        values = {argument.id: _shaped(argument, part) for argument, part in parts}
        with holding(self._arguments, values), np.errstate(all="ignore"):
            return float(np.abs(Values()(self._function)).item())

    def most(self, low: Array, high: Array) -> float:
        if np.array_equal(low, high):
            return self.value(low)
        boxes = []
        for piece, lower, upper in zip(self.pieces, np.split(low, self._ends), np.split(high, self._ends), strict=True):
            if np.array_equal(lower, upper):
                boxes.append(cp.Constant(_shaped(piece, lower)))
            elif piece.is_complex():
                return np.inf
            else:
                boxes.append(cp.Variable(piece.shape, bounds=[_shaped(piece, lower), _shaped(piece, upper)]))
        return float(np.abs(Intervals([]).of(self._with(boxes))).max())

    def _with(self, arguments: list[Expression]) -> Expression:
        replacements = dict(zip(map(id, self.pieces), arguments, strict=True))
        return substitute(self._root, self._constants | replacements)


def _is_curved(node: Expression) -> bool:
    return varies(node) and not node.is_affine()


def _is_parametrised(node: Expression) -> bool:
    return not varies(node) and bool(node.parameters())


def _shaped(like: Expression, entries: Array) -> Array:
    if like.is_complex():
        entries = entries[: like.size] + 1j * entries[like.size :]
    return entries.reshape(like.shape, order="F")


def _variable_forms(compiler: Compiler, reduction: Reduction, variables: list[cp.Variable]) -> Matrix:
    """The variables' real entries, and then the constant 1, as forms.

    Each entry is a constant plus a multiple of one column. So its values at three vectors give the constant, the
    multiple and the column's number.
    """
    width = len(reduction.columns)

    def entries(vector: Array) -> Array:
        values = compiler.values(reduction.absolute(reduction.unscale(vector)))
        parts = []
        for variable in variables:
            value = values[variable.id]
            value = np.ravel(value.toarray() if sp.issparse(value) else value, order="F")
            parts += [value.real, value.imag] if variable.is_complex() else [value.real]
        return np.concatenate([*parts, vector[:1]])

    numbers = np.arange(width, dtype=float)
    constants = entries(arrays.unit_vector(width, 0))
    multiples = entries(np.sign(numbers))
    columns = np.divide(entries(numbers), multiples, out=np.zeros_like(multiples), where=multiples != 0)
    return arrays.select(np.round(columns).astype(int), width, multiples) + arrays.constants(constants, width)
