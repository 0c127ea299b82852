"""A quadratic form |R x|^2 whose large dense matrix is kept out of CVXPY's compiler.

The compiler puts a cone over x in place of a norm or a sum of squares of such an R x, and the matrix travels beside
the cone. So a parameter's new value needs one factorisation and no compilation, and a solver can be given the matrix.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dfp.analysis.constants import dense, form_matrix
from dfp.analysis.rewrites.factors import dense_form
from dfp.analysis.tree import Expression
from dfp.program.arrays import Array
from dfp.program.quadratic_form import QuadraticForm


@dataclass(eq=False)
class KeptForm:
    """`image` is R @ `vector`, with a parameter of dfp's own for the factor R of `matrix`."""

    vector: Expression
    matrix: Expression
    believed: bool  # whether the user declared the matrix semidefinite
    form: QuadraticForm

    def __post_init__(self) -> None:
        self._factor = cp.Parameter(self.form.matrix.shape)
        self.image = self._factor @ self.vector
        self._store_factor()

    def refresh(self, exact_at: Array | None = None) -> None:
        """Factor the matrix at its present value. Raises Indefinite."""
        self.form = dense_form(dense(form_matrix(self.matrix)), self.believed, exact_at)
        self._store_factor()

    def _store_factor(self) -> None:
        """The parameter is square, whatever the rank."""
        factor = self.form.factor
        missing_rows = len(self.form.matrix) - len(factor)
        if missing_rows:
            factor = np.pad(factor, ((0, missing_rows), (0, 0)))
        self._factor.save_value(factor)
