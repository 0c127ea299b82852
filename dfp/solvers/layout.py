"""A region as conic solvers take it: b - A x lies in a product of standard cones."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Duals, Region
from dfp.solvers.standard_cones import StandardCones

_FAR_CONSTANT = 1e3  # an inequality's constant over its terms, beyond which it must not set the residuals' scale


class Layout:
    """The rows in order: equalities, inequalities, cones. Column bounds become rows."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self._standard = StandardCones(region)
        constants = arrays.constant_terms(region.rows) * ~region.equal
        is_far = constants > _FAR_CONSTANT * np.maximum(arrays.lengths(region.rows), 1)
        self._row_sizes = np.where(is_far, constants, 1.0)
        bounds, fixed = _bound_rows(region)
        equal = np.concatenate([region.equal, fixed])
        self._order = np.argsort(~equal, kind="stable")
        linear = arrays.stack([arrays.scale_rows(region.rows, 1 / self._row_sizes), bounds], region.width)
        self._matrix = arrays.stack([arrays.take(linear, self._order), self._standard.region.conic], region.width)
        self.equalities = int(equal.sum())
        self.inequalities = len(equal) - self.equalities
        self.cone_rows = self._standard.region.cone_rows

    def is_like(self, other: "Layout") -> bool:
        """Whether only the numbers differ, given that the cones are the same."""
        return self.equalities == other.equalities and arrays.same_pattern(self._matrix, other._matrix)

    def numbers(self) -> tuple[Array, Array]:
        """The entries of A, column by column, and b."""
        matrix = self._by_columns
        start = matrix.indptr[1]  # where the constant column ends
        constants = np.bincount(matrix.indices[:start], matrix.data[:start], self._matrix.shape[0])
        return -matrix.data[start:], constants.astype(float)

    @cached_property
    def _by_columns(self) -> Matrix:
        """The transpose."""
        transpose = arrays.transposed(self._matrix)
        transpose.sum_duplicates()
        return transpose

    def matrices(self) -> tuple[sp.csc_matrix, Array]:
        """A and b."""
        matrix = self._by_columns
        start = matrix.indptr[1]
        entries, constants = self.numbers()
        parts = (entries, matrix.indices[start:], matrix.indptr[1:] - start)
        return sp.csc_matrix(parts, shape=(len(constants), self.region.width - 1)), constants

    def duals(self, multipliers: Array) -> Duals:
        """The multipliers of the region's rows and cones, from the solver's."""
        linear = np.empty(len(self._order))
        linear[self._order] = multipliers[: len(linear)]
        rows = linear[: len(self._row_sizes)] / self._row_sizes
        cones = self._standard.cone_duals(multipliers[len(linear) :])
        return Duals(rows, cones, np.zeros(self.region.width))


class FiniteBounds(NamedTuple):
    """Each says that sign * (column - end) >= 0. A fixed column has just one, which is an equality."""

    columns: Array
    signs: Array
    ends: Array
    equal: Array


def finite_bounds(region: Region) -> FiniteBounds:
    fixed = region.lower == region.upper
    with_lower = 1 + np.flatnonzero(np.isfinite(region.lower[1:]))
    with_upper = 1 + np.flatnonzero((np.isfinite(region.upper) & ~fixed)[1:])
    columns = np.concatenate([with_lower, with_upper])
    signs = np.concatenate([np.ones(len(with_lower)), -np.ones(len(with_upper))])
    ends = np.concatenate([region.lower[with_lower], region.upper[with_upper]])
    return FiniteBounds(columns, signs, ends, fixed[columns])


def _bound_rows(region: Region) -> tuple[Matrix, Array]:
    """The finite bounds as rows with constants of at most 1, and which are equalities."""
    columns, signs, ends, equal = finite_bounds(region)
    return arrays.bound_rows(columns, signs / np.maximum(np.abs(ends), 1.0), ends, region.width), equal
