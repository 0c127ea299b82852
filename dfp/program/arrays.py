"""Row operations on CSR matrices.

SciPy has all of these, but its checks cost more than the work on the small matrices of a sweep or a search.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse._sparsetools import csr_matvec

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = sp.csr_array
_INDEX = np.dtype(np.int32)
_REAL = np.dtype(float)
MOST_DENSE = 1e6  # the most entries that a sparse matrix may be spread over for a dense product
_FEW_ENTRIES = 2000  # above this, SciPy's checks no longer show beside the work
_BLANK = {name: value for name, value in vars(sp.csr_array((1, 1))).items() if "_has_" not in name}


class _Rows(sp.csr_array):
    """Its product with a vector goes straight to SciPy's kernel."""

    def __matmul__(self, other: Any) -> Any:
        height, width = self._shape
        if type(other) is not np.ndarray or other.shape != (width,) or not other.dtype is self.data.dtype is _REAL:
            return super().__matmul__(other)
        result = np.zeros(height)
        csr_matvec(height, width, self.indptr, self.indices, self.data, other, result)
        return result


def csr(data: Array, indices: Array, indptr: Array, width: int) -> Matrix:
    """A matrix from parts known to be valid, by copying a blank one, which skips the checks."""
    matrix = object.__new__(_Rows)
    matrix.__dict__ = {
        **_BLANK,
        "data": data,
        "_shape": (len(indptr) - 1, int(width)),
        "indices": indices if indices.dtype is _INDEX else indices.astype(np.int32),
        "indptr": indptr if indptr.dtype is _INDEX else indptr.astype(np.int32),
    }
    return matrix


def empty(width: int) -> Matrix:
    """A matrix with no rows."""
    return csr(np.zeros(0), np.zeros(0, np.int32), np.zeros(1, np.int32), width)


def from_vector(vector: Array) -> Matrix:
    """A matrix with one row."""
    (columns,) = vector.nonzero()
    return csr(vector[columns], columns, np.array([0, len(columns)]), len(vector))


def from_dense(array: Array) -> Matrix:
    """The nonzero entries of a dense matrix."""
    rows, columns = array.nonzero()
    return csr(array[rows, columns], columns, np.searchsorted(rows, np.arange(len(array) + 1)), array.shape[1])


def dense(matrix: Matrix) -> Array:
    """The matrix as a dense array."""
    height, width = matrix.shape
    if len(matrix.data) > _FEW_ENTRIES:
        return matrix.toarray()
    places = (width * np.arange(height)).repeat(lengths(matrix)) + matrix.indices
    return np.bincount(places, matrix.data, height * width).reshape(height, width).astype(float, copy=False)


def to_vector(matrix: Matrix, row: int | np.integer = 0) -> Array:
    """One row, as a dense vector."""
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    vector = np.zeros(matrix.shape[1])
    vector[matrix.indices[entries]] = matrix.data[entries]
    return vector


def unit_vector(width: int, column: int | np.integer) -> Array:
    """The form that picks out one column."""
    vector = np.zeros(width)
    vector[column] = 1.0
    return vector


def select(columns: Array, width: int, values: Array | float = 1.0) -> Matrix:
    """One row for each of `columns`, holding its value in that column."""
    return csr(np.ones(len(columns)) * values, np.asarray(columns), np.arange(len(columns) + 1), width)


def mixing(diagonal: Array, first: Array, entry: float) -> Matrix:
    """A diagonal matrix, but for `entry` between each of the rows `first` and the next, both ways."""
    own = np.arange(len(diagonal))
    partner = own.copy()
    partner[first] = first + 1
    partner[first + 1] = first
    data = np.column_stack([diagonal, entry * (partner != own)])
    columns = np.column_stack([own, partner])
    return without_zeros(csr(data.ravel(), columns.ravel(), 2 * np.arange(len(own) + 1), len(own)))


def bound_rows(columns: Array, slopes: Array, ends: Array, width: int) -> Matrix:
    """The forms slope * (z[column] - end), which keep a column above its end, or below it if the slope is negative."""
    data = np.empty(2 * len(columns))
    data[::2] = -slopes * ends
    data[1::2] = slopes
    indices = np.zeros(len(data), np.int32)
    indices[1::2] = columns
    return csr(data, indices, np.arange(0, len(data) + 1, 2, dtype=np.int32), width)


def constants(values: Array, width: int) -> Matrix:
    """Rows that hold a constant term only."""
    return select(np.zeros(len(values), int), width, values)


def stack(blocks: Sequence[Matrix], width: int) -> Matrix:
    """The blocks one under another, padded on the right to `width`."""
    blocks = [block for block in blocks if block.shape[0]] or blocks[:1]
    if len(blocks) == 1:
        return csr(blocks[0].data, blocks[0].indices, blocks[0].indptr, width)
    ends = [blocks[0].indptr]
    start = len(blocks[0].data)
    for block in blocks[1:]:
        ends.append(block.indptr[1:] + start)
        start += len(block.data)
    data = np.concatenate([block.data for block in blocks])
    return csr(data, np.concatenate([block.indices for block in blocks]), np.concatenate(ends), width)


def widen(matrix: Matrix, width: int, shift: int = 0) -> Matrix:
    """The same rows with `width` columns, moved right by `shift`."""
    return csr(matrix.data, matrix.indices + shift, matrix.indptr, width)


def row_of_entry(matrix: Matrix) -> Array:
    """The row of each stored entry."""
    return np.arange(matrix.shape[0]).repeat(lengths(matrix))


def span(matrix: Matrix, start: int, stop: int) -> Matrix:
    """Consecutive rows, sharing their data with the whole."""
    indptr = matrix.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    return csr(matrix.data[entries], matrix.indices[entries], indptr - indptr[0], matrix.shape[1])


def take(matrix: Matrix, rows: Array) -> Matrix:
    """The rows picked by a mask or by indices."""
    if rows.dtype == bool:
        (rows,) = rows.nonzero()
        if len(rows) == matrix.shape[0]:
            return matrix
    if not len(rows):
        return span(matrix, 0, 0)
    consecutive = rows[-1] - rows[0] == len(rows) - 1 and (len(rows) < 3 or (rows[1:] > rows[:-1]).all())
    if consecutive:
        return span(matrix, rows[0], rows[-1] + 1)
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    indptr = np.zeros(len(rows) + 1, int)
    counts.cumsum(out=indptr[1:])
    entries = np.arange(indptr[-1]) + (starts - indptr[:-1]).repeat(counts)
    return csr(matrix.data[entries], matrix.indices[entries], indptr, matrix.shape[1])


def without_empty_rows(matrix: Matrix, kept: Array) -> Matrix:
    """The masked rows, where none of the others has an entry."""
    return csr(matrix.data, matrix.indices, matrix.indptr[np.concatenate((kept, [True]))], matrix.shape[1])


def on_columns(matrix: Matrix, columns: Array) -> Matrix:
    """The masked columns only."""
    (kept,) = columns[matrix.indices].nonzero()
    places = columns.cumsum() - 1
    return csr(matrix.data[kept], places[matrix.indices[kept]], kept.searchsorted(matrix.indptr), places[-1] + 1)


def without_zeros(matrix: Matrix) -> Matrix:
    """The same matrix with no stored zero."""
    if matrix.data.all():
        return matrix
    (kept,) = matrix.data.nonzero()
    return csr(matrix.data[kept], matrix.indices[kept], kept.searchsorted(matrix.indptr), matrix.shape[1])


def lengths(matrix: Matrix) -> Array:
    """The number of entries in each row."""
    return matrix.indptr[1:] - matrix.indptr[:-1]


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    """Each row times its factor."""
    data = matrix.data * factors.repeat(lengths(matrix))
    return csr(data, matrix.indices, matrix.indptr, matrix.shape[1])


def row_max(matrix: Matrix, values: Array | None = None) -> Array:
    """The largest magnitude in each row, or the largest of `values`, given entry by entry. 0 if empty."""
    largest = np.zeros(matrix.shape[0])
    filled = lengths(matrix) > 0
    if filled.any():
        if values is None:
            values = np.abs(matrix.data)
        largest[filled] = np.maximum.reduceat(values, matrix.indptr[:-1][filled])
    return largest


def largest_slopes(matrix: Matrix) -> Array:
    """The largest magnitude in each row, its constant term aside."""
    return row_max(matrix, np.abs(matrix.data) * (matrix.indices > 0))


def variable_counts(matrix: Matrix) -> Array:
    """The number of entries in each row, its constant term aside."""
    return row_sum(matrix, matrix.indices > 0)


def row_sum(matrix: Matrix, values: Array) -> Array:
    """The sum in each row of `values`, given entry by entry."""
    return np.bincount(row_of_entry(matrix), values, matrix.shape[0]).astype(float, copy=False)


def terms(matrix: Matrix, vector: Array) -> Array:
    """For each row, the sum of the magnitudes that `matrix @ vector` adds up."""
    return csr(np.abs(matrix.data), matrix.indices, matrix.indptr, matrix.shape[1]) @ np.abs(vector)


def column_max(matrix: Matrix, values: Array) -> Array:
    """The largest in each column of `values`, given entry by entry. 0 if empty."""
    largest = np.zeros(matrix.shape[1])
    np.maximum.at(largest, matrix.indices, values)
    return largest


def constant_terms(matrix: Matrix) -> Array:
    """Each row's entry in column 0."""
    return row_sum(matrix, np.where(matrix.indices == 0, matrix.data, 0.0))


def combine(weights: Array, matrix: Matrix) -> Array:
    """`weights @ matrix`."""
    terms = matrix.data * weights.repeat(lengths(matrix))
    return np.bincount(matrix.indices, terms, matrix.shape[1]).astype(float, copy=False)


def combine_each(weights: Array, matrix: Matrix) -> Array:
    """`weights @ matrix` for a dense matrix of weights, most of whose columns are zero."""
    used = np.flatnonzero(weights.any(axis=0))
    part = take(matrix, used)
    if part.shape[0] * part.shape[1] < MOST_DENSE:
        return weights[:, used] @ part.toarray()
    return weights[:, used] @ part


def product(left: Matrix, right: Matrix) -> Matrix:
    """`left @ right`, with its rows in order and no stored zero."""
    result = without_zeros(left @ right)
    result.sort_indices()
    return result


def times(left: Matrix, right: Matrix) -> Matrix:
    """`left @ right`. One that has a single entry in each row only picks and scales, which costs little."""
    if (lengths(left) == 1).all():
        return without_zeros(scale_rows(take(right, left.indices), left.data))
    if (lengths(right) == 1).all() and (right.indices[1:] > right.indices[:-1]).all():
        data = left.data * right.data[left.indices]
        return without_zeros(csr(data, right.indices[left.indices], left.indptr, right.shape[1]))
    return left @ right


def total(blocks: Sequence[Matrix]) -> Matrix:
    """The sum of matrices of one shape."""
    blocks = [block for block in blocks if len(block.data)] or blocks[:1]
    if len(blocks) == 1:
        return blocks[0]
    if len(blocks) == 2 and len(blocks[0].data) + len(blocks[1].data) > _FEW_ENTRIES:
        return blocks[0] + blocks[1]
    height, width = blocks[0].shape
    interleaved = take(stack(blocks, width), np.arange(height * len(blocks)).reshape(-1, height).ravel(order="F"))
    result = csr(interleaved.data, interleaved.indices, interleaved.indptr[:: len(blocks)].copy(), width)
    result.sum_duplicates()
    return without_zeros(result)


def dense_columns(matrix: Matrix, columns: Array) -> Array:
    """The given columns, which must include all that have an entry, as a dense array."""
    dense = np.zeros((matrix.shape[0], len(columns)))
    np.add.at(dense, (row_of_entry(matrix), np.searchsorted(columns, matrix.indices)), matrix.data)
    return dense


def transposed(matrix: Matrix) -> Matrix:
    """The transpose, by rows too."""
    if len(matrix.data) > _FEW_ENTRIES:
        return matrix.tocsc().T
    entries = matrix.indices.argsort(kind="stable")
    indptr = matrix.indices[entries].searchsorted(np.arange(matrix.shape[1] + 1))
    return csr(matrix.data[entries], row_of_entry(matrix)[entries], indptr, matrix.shape[0])


def columns_as_rows(matrix: Matrix, columns: Array) -> Matrix:
    """The transpose of the masked columns."""
    entries = np.flatnonzero(columns[matrix.indices])
    entries = entries[np.argsort(matrix.indices[entries], kind="stable")]
    indptr = np.searchsorted(matrix.indices[entries], np.append(np.flatnonzero(columns), len(columns)))
    return csr(matrix.data[entries], np.searchsorted(matrix.indptr, entries, "right") - 1, indptr, matrix.shape[0])


def touches(matrix: Matrix, columns: Array) -> Array:
    """Which rows have an entry in the masked columns."""
    return row_max(matrix, columns[matrix.indices]) > 0


def used_columns(width: int, *matrices: Matrix) -> Array:
    """A mask of the columns in which any of the matrices has an entry."""
    used = np.zeros(width, bool)
    for matrix in matrices:
        used[matrix.indices] = True
    return used


def linked(rows: Array, columns: Array, height: int, width: int) -> tuple[Array, Array]:
    """Labels for rows and for columns, shared by those that these entries connect. Column 0 connects nothing."""
    varying = columns > 0
    size = height + width
    graph = sp.coo_array((np.ones(varying.sum()), (rows[varying], height + columns[varying])), shape=(size, size))
    labels = sp.csgraph.connected_components(graph, directed=False)[1]
    return labels[:height], labels[height:]


def row_keys(matrix: Matrix) -> list[bytes]:
    """A key for each row, shared by those that store the same entries in the same order."""
    entries = np.empty(len(matrix.data), [("column", _INDEX), ("value", matrix.data.dtype)])
    entries["column"] = matrix.indices[: len(entries)]
    entries["value"] = matrix.data
    stored = entries.tobytes()
    return [stored[start:stop] for start, stop in pairwise((entries.itemsize * matrix.indptr.astype(int)).tolist())]


def same_pattern(first: Matrix, second: Matrix) -> bool:
    """Whether two matrices store their entries in the same places."""
    return (
        first.shape == second.shape
        and np.array_equal(first.indptr, second.indptr)
        and np.array_equal(first.indices, second.indices)
    )


def same(first: Matrix, second: Matrix) -> bool:
    """Whether two matrices store the same entries."""
    return first is second or (same_pattern(first, second) and np.array_equal(first.data, second.data))
