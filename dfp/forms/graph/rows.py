"""Affine forms over a graph that is still being built, and whose number of columns is not yet known.

Every matrix here has the same huge width. Its rows have their columns in order, and no stored zero.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.tolerances import ROUNDING

WIDTH = 2**31 - 2


def constants(values: Array) -> Matrix:
    """A row for each value."""
    return arrays.without_zeros(arrays.constants(values, WIDTH))


def stack(parts: Sequence[Matrix]) -> Matrix:
    """The parts one under another."""
    return arrays.stack(parts, WIDTH)


def mapped(forms: Matrix, function: Callable[[Array], Array]) -> Matrix:
    """The forms with a function, such as the real part, applied to their coefficients."""
    data = np.ascontiguousarray(function(forms.data))
    return arrays.without_zeros(arrays.csr(data, forms.indices, forms.indptr, WIDTH))


def negated(forms: Matrix) -> Matrix:
    """`-forms`"""
    return mapped(forms, np.negative)


def scaled(forms: Matrix, factors: Array) -> Matrix:
    """Each row times its factor."""
    return arrays.without_zeros(arrays.scale_rows(forms, factors))


def product(matrix: Any, forms: Matrix) -> Matrix:
    """`matrix @ forms`, for a dense or sparse matrix."""
    if not sp.issparse(matrix):
        matrix = arrays.from_dense(matrix)
    # SciPy's work grows with the width, so it is given only the columns in use.
    columns, places = np.unique(forms.indices, return_inverse=True)
    narrow = arrays.product(matrix, arrays.csr(forms.data, places, forms.indptr, len(columns)))
    return arrays.csr(narrow.data, columns[narrow.indices], narrow.indptr, WIDTH)


def add(*parts: Matrix) -> Matrix:
    """The sum. An entry that cancels is zero."""
    filled = [part for part in parts if len(part.data)]
    if len(filled) <= 1:
        return (filled or parts)[0]
    height = parts[0].shape[0]
    stacked = stack(filled)
    places = arrays.row_of_entry(stacked) % height * np.int64(WIDTH) + stacked.indices
    order = np.argsort(places, kind="stable")
    places = places[order]
    terms = stacked.data[order]
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    totals = np.add.reduceat(terms, starts)
    cancelled = np.isfinite(totals) & (np.abs(totals) <= ROUNDING * np.add.reduceat(np.abs(terms), starts))
    rows, columns = np.divmod(places[starts[~cancelled]], WIDTH)
    return arrays.csr(totals[~cancelled], columns, np.searchsorted(rows, np.arange(height + 1)), WIDTH)


def subtract(left: Matrix, right: Matrix) -> Matrix:
    """The difference. An entry that cancels is zero."""
    return add(left, negated(right))


def is_complex(forms: Matrix) -> bool:
    """Whether the coefficients are complex numbers."""
    return np.iscomplexobj(forms.data)
