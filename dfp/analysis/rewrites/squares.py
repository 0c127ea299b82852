"""Rules that write a quadratic as a sum of squares, and its square root as a norm."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.constants import dense, form_matrix
from dfp.analysis.linear import affine_map
from dfp.analysis.rewrites.contract import Rewrite
from dfp.analysis.rewrites.factors import Indefinite, dense_form, factor, is_sparse
from dfp.analysis.rewrites.kept_forms import KeptForm
from dfp.analysis.rewrites.quadratics import square_root
from dfp.analysis.signs import Signs
from dfp.analysis.tree import Expression, flat, varies
from dfp.program.quadratic_form import QuadraticForm

_FEWEST_ROWS_TO_KEEP = 12  # of a constant matrix
_SPARSE_DENSITY = 0.05  # the share of entries off the diagonal up to which a dense matrix is made sparse
# A vector is worth multiplying out from this many entries, if its matrix is at least this full.
_FEWEST_TALL_ROWS = 100
_TALL_DENSITY = 0.3
_SMALLEST_PIVOT = 1e-3  # of a Cholesky factor, over its column's length; multiplying out loses the square of it


def form_as_squares(node: Expression, signs: Signs) -> Rewrite | None:
    """x' S x -> sum_squares(R x), or its negative. CVXPY's own factor drops a variable that is in small units."""
    vector, matrix = node.args
    if varies(matrix) or vector.size == 0:
        return None
    entries = _entries(matrix)
    believed = isinstance(matrix, cp.psd_wrap)
    try:
        if _is_meant_concave(matrix, entries):
            return Rewrite(-_sum_of_squares(vector, -entries, believed), is_approximate=believed)
        if not _is_worth_keeping(vector, matrix, entries):
            return Rewrite(_sum_of_squares(vector, entries, believed), is_approximate=believed)
        kept = KeptForm(flat(vector), matrix, believed, dense_form(dense(entries), believed))
    except Indefinite:
        # Without the declaration, DCP sees that the form is neither convex nor concave.
        return Rewrite(cp.quad_form(vector, entries)) if believed else None
    return Rewrite(cp.sum_squares(kept.image), kept=kept, is_approximate=believed)


def _entries(matrix: Expression) -> Any:
    """The matrix's value, made sparse if it is fixed and mostly zero."""
    entries = form_matrix(matrix)
    if sp.issparse(entries) or matrix.parameters():
        return entries
    if np.count_nonzero(entries) <= _SPARSE_DENSITY * entries.size + len(entries):
        return sp.csr_array(entries)
    return entries


def _is_meant_concave(matrix: Expression, entries: Any) -> bool:
    """A parameter keeps its declared curvature, or the problem would change its class with the value."""
    if matrix.parameters():
        return bool(matrix.is_nsd() and not matrix.is_psd())
    return bool(entries.diagonal().real.sum() < 0)


def _is_worth_keeping(vector: Expression, matrix: Expression, entries: Any) -> bool:
    """Whether the matrix can travel beside a cone, and is large or may have to be factored again."""
    if is_sparse(entries) or not (vector.is_real() and matrix.is_real() and vector.is_affine()):
        return False
    return vector.size >= _FEWEST_ROWS_TO_KEEP or isinstance(matrix, cp.psd_wrap) or bool(matrix.parameters())


def _sum_of_squares(vector: Expression, entries: Any, believed: bool) -> Expression:
    root = factor(entries, believed)
    if root.shape[0] == 0:
        return cp.sum_squares(0 * flat(vector))
    return cp.sum_squares(root @ flat(vector))


def tall_as_form(node: Expression, signs: Signs) -> Rewrite | None:
    """norm(A x), sum_squares(A x) -> the same of R x, for a tall A with A'A = R'R"""
    is_squares = isinstance(node, atoms.QuadOverLin) and node.size == 1 and not varies(node.args[1])
    if not (is_squares or atoms.is_euclidean_norm(node)) or not _is_tall(node.args[0]):
        return None
    kept = _gram_form(node.args[0])
    if kept is None:
        return None
    if is_squares:
        return Rewrite(cp.quad_over_lin(kept.image, node.args[1]), kept=kept)
    return Rewrite(cp.norm(kept.image, 2), kept=kept)


def _is_tall(vector: Expression) -> bool:
    """Whether this is a real affine vector with fixed data, and far more entries than its variables have."""
    if vector.size < _FEWEST_TALL_ROWS or not vector.is_affine() or vector.parameters():
        return False
    variables = vector.variables()
    count = sum(variable.size for variable in variables)
    if not 2 <= count <= vector.size / 2:
        return False
    return not any(leaf.is_complex() for leaf in [*variables, *vector.constants()])


def _gram_form(tall: Expression) -> KeptForm | None:
    """A form of the same length on the vector's variables, unless its matrix is sparse or ill conditioned."""
    variables = tall.variables()
    matrix = affine_map(tall, variables)
    if sp.issparse(matrix) and matrix.nnz < _TALL_DENSITY * tall.size * (matrix.shape[1] - 1):
        return None
    matrix = dense(matrix)
    parts = [flat(variable) for variable in variables]
    if matrix[:, -1].any():
        parts.append(np.ones(1))
    else:
        matrix = np.ascontiguousarray(matrix[:, :-1])
    gram = matrix.T @ matrix
    form = QuadraticForm.of(gram)
    if len(form.factor) < len(gram) or (form.factor.diagonal() < _SMALLEST_PIVOT * np.sqrt(gram.diagonal())).any():
        return None
    vector = parts[0] if len(parts) == 1 else cp.hstack(parts)
    return KeptForm(vector, cp.Constant(gram), believed=False, form=form)


def root_of_quadratic(node: Expression, signs: Signs) -> Rewrite | None:
    """sqrt(x' S x) -> norm(R x). Raises Indefinite."""
    if atoms.exponent(node) != 0.5:
        return None
    norm = square_root(node.args[0])
    if norm is None:
        return None
    return Rewrite(norm, implied=[node])
