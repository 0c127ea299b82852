"""Quadratic forms as sums of squares, |R x|^2, with a large dense matrix kept out of CVXPY's compiler.

The compiler puts a cone over x in place of a norm or a sum of squares of such an R x, and the matrix travels beside
the cone. So a parameter's new value needs one factorisation and no compilation, and a solver can be given the matrix.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis.linear import affine_map, value_of
from dfp.analysis.rewrites.factors import dense_form, factor, is_sparse
from dfp.analysis.tree import Expression, flat
from dfp.program.arrays import Array
from dfp.program.quadratic_form import QuadraticForm

_WORTH_KEEPING = 12  # rows of a constant matrix
_TALL = 100  # the fewest entries of a vector that is worth multiplying out
_WELL_CONDITIONED = 1e-3  # a Cholesky pivot over its column's length; multiplying out loses the square of it


@dataclass(eq=False)
class KeptForm:
    """`image` is R @ `vector`, with a parameter of our own for R."""

    vector: Expression
    matrix: Expression
    believed: bool
    form: QuadraticForm

    def __post_init__(self) -> None:
        self._factor = cp.Parameter(self.form.matrix.shape)
        self.image = self._factor @ self.vector
        self._store()

    def refresh(self, exact_at: Array | None = None) -> None:
        """Factor the matrix at its present value. Raises Indefinite."""
        matrix = value_of(self.matrix)
        self.form = dense_form(0.5 * (matrix + matrix.T), self.believed, exact_at)
        self._store()

    def _store(self) -> None:
        missing = len(self.form.matrix) - len(self.form.factor)
        self._factor.save_value(np.pad(self.form.factor, ((0, missing), (0, 0))) if missing else self.form.factor)


def image_under_factor(x: Expression, matrix: Expression, sign: int) -> tuple[Expression, KeptForm | None]:
    """R @ x, where R^H R = sign * matrix; and the form, if it is kept. Raises Indefinite."""
    believed, raw = type(matrix).__name__ == "psd_wrap", matrix.value
    raw = value_of(matrix) if raw is None else raw
    if not sp.issparse(raw) and not matrix.parameters() and np.count_nonzero(raw) <= 0.05 * raw.size + len(raw):
        raw = sp.csr_array(raw)
    large = matrix.parameters() or believed or x.size >= _WORTH_KEEPING
    if large and sign > 0 and x.is_real() and matrix.is_real() and not is_sparse(raw) and x.is_affine():
        dense = value_of(matrix)
        kept = KeptForm(
            flat(x), matrix, believed, dense_form(0.5 * (dense + dense.T) if matrix.parameters() else dense, believed)
        )
        return kept.image, kept
    root = factor(sign * raw, believed)
    return root @ flat(x) if root.shape[0] else 0 * flat(x), None


def multiplied_out(tall: Expression) -> KeptForm | None:
    """For a vector of far more entries than variables, a form of the same length on those variables."""
    variables = tall.variables()
    count = sum(v.size for v in variables)
    if tall.size < max(_TALL, 2 * count) or count < 2 or not tall.is_affine():
        return None
    if any(leaf.is_complex() for leaf in [*variables, *tall.constants()]) or tall.parameters():
        return None
    matrix = affine_map(tall, variables)
    if sp.issparse(matrix) and matrix.nnz < 0.3 * tall.size * count:
        return None
    matrix, parts = np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix), [*map(flat, variables), np.ones(1)]
    if not matrix[:, -1].any():
        matrix, parts = np.ascontiguousarray(matrix[:, :-1]), parts[:-1]
    form = QuadraticForm.of(gram := matrix.T @ matrix)
    if len(form.factor) < len(gram) or (form.factor.diagonal() < _WELL_CONDITIONED * np.sqrt(gram.diagonal())).any():
        return None
    return KeptForm(parts[0] if len(parts) == 1 else cp.hstack(parts), cp.Constant(gram), False, form)
