"""A quadratic expression as the symmetric matrix M that makes it z' M z, for z = (x, 1). Dense or sparse."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp._budget import check_time
from dfp.analysis import atoms
from dfp.analysis.constants import form_matrix, value_of
from dfp.analysis.linear import Term, expand
from dfp.analysis.tree import Expression, nodes, varies
from dfp.forms.quadratic.origin import CentredColumns
from dfp.program import arrays
from dfp.program.arrays import Array


class NotQuadratic(Exception):
    """The problem is of another class."""


def is_quadratic_atom(node: Expression) -> bool:
    """Whether the node is quadratic when its arguments are affine."""
    if atoms.is_product(node):
        left, right = node.args
        return left.size == right.size and (isinstance(node, atoms.Multiply) or node.size == 1)
    if isinstance(node, (atoms.QuadOverLin, atoms.QuadForm)):
        return node.size == 1 and not varies(node.args[1])
    return atoms.exponent(node) == 2


def affine_parts(roots: list[Expression]) -> list[Expression]:
    """The affine expressions that are squared or multiplied together in these."""
    parts = []
    for node in nodes(roots, varies):
        if is_quadratic_atom(node) or isinstance(node, cp.abs) or atoms.is_euclidean_norm(node):
            parts += [arg for arg in node.args if varies(arg) and arg.is_affine()]
    return parts


def quadratic_matrix(expression: Expression, columns: CentredColumns, weights: Array | None = None) -> Any:
    """The matrix of the real part of a scalar, or of `weights @ expression`. Raises NotQuadratic."""
    if weights is None:
        weights = np.ones(1)
    combination = expand(expression, weights)
    one = _constant_row(columns)
    parts = [combination.constant * (one.T @ one)]
    parts += [_matrix_of_term(term, columns) for term in combination.terms]
    # Adding an empty sparse matrix to a large dense one would copy it.
    parts = [part for part in parts if not sp.issparse(part) or part.nnz] or parts[:1]
    return sum(parts[1:], parts[0])


def _constant_row(columns: CentredColumns) -> Any:
    return arrays.select(np.array([columns.width - 1]), columns.width)


def _matrix_of_term(term: Term, columns: CentredColumns) -> Any:
    check_time()
    weights, node = term
    if isinstance(node, cp.real):
        return quadratic_matrix(node.args[0], columns, weights.real)
    if is_quadratic_atom(node):
        return _MATRICES[type(node)](node, weights, columns)
    if isinstance(node, (cp.Variable, cp.imag, cp.conj)) and node.is_affine():
        slopes = np.real(weights @ columns.affine_map(node))
        return _symmetric_part(_constant_row(columns).T @ sp.csr_array(slopes[None]))
    raise NotQuadratic


def _of_form(node: Expression, weights: Array, columns: CentredColumns) -> Any:
    """A form on the problem's only variable is its own matrix, with a border of zeros."""
    vector = node.args[0]
    matrix = form_matrix(node.args[1])
    is_whole = isinstance(vector, cp.Variable) and vector.is_real() and vector.size == columns.width - 1
    if not is_whole or columns.origin.any() or np.iscomplexobj(matrix):
        return _sandwich(vector, weights[0] * matrix, vector, columns)
    if weights[0] != 1:
        matrix = weights[0].real * matrix
    if sp.issparse(matrix):
        return sp.block_diag([matrix, [[0.0]]], "csr")
    return np.pad(matrix, (0, 1))


def _of_product(node: Expression, weights: Array, columns: CentredColumns) -> Any:
    left, right = node.args
    if left.is_complex():
        left = cp.conj(left)  # undoes the conjugate that a form takes
    return _sandwich(left, _diagonal(weights, left), right, columns)


def _of_sum_of_squares(node: Expression, weights: Array, columns: CentredColumns) -> Any:
    vector, divisor = node.args
    return _sandwich(vector, _diagonal(weights / value_of(divisor).item(), vector), vector, columns)


def _of_square(node: Expression, weights: Array, columns: CentredColumns) -> Any:
    base = node.args[0]
    if isinstance(base, cp.abs) or atoms.is_euclidean_norm(base):
        base = base.args[0]
    return _sandwich(base, _diagonal(weights, base), base, columns)


_MATRICES = atoms.Table(
    {
        atoms.QuadForm: _of_form,
        atoms.MatMul: _of_product,
        atoms.QuadOverLin: _of_sum_of_squares,
        atoms.Power: _of_square,
    }
)


def _diagonal(weights: Array, vector: Expression) -> Any:
    return sp.diags_array(weights * np.ones(vector.size))


def _sandwich(left: Expression, middle: Any, right: Expression, columns: CentredColumns) -> Any:
    """The matrix of the real part of left^H @ middle @ right."""
    if not (left.is_affine() and right.is_affine()):
        raise NotQuadratic
    left_map = columns.affine_map(left)
    right_map = left_map if right is left else columns.affine_map(right)
    return _symmetric_part((left_map.conj().T @ (middle @ right_map)).real)


def _symmetric_part(matrix: Any) -> Any:
    return 0.5 * (matrix + matrix.T)
