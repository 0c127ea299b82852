"""A feasible set in conic form.

Column 0 is the constant: every point has z[0] = 1, so an affine function is a single row. The set is

    rows @ z >= 0  (= 0 where `equal`),    conic @ z in K,    lower <= z <= upper,    z[integer] whole.

Letting z[0] = t vary over t >= 0 gives the closed cone over the set. That cone is the Charnes-Cooper
transformation, for every K at once. Its points with t = 0 are the set's directions of recession.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone, ConeRows, Cones

_NO_CONES = Cones()


class Duals(NamedTuple):
    """Multipliers of a maximum: gradient + rows' @ self.rows + conic' @ self.cones = self.bounds."""

    rows: Array
    cones: Array
    bounds: Array

    def times(self, factor: float) -> "Duals":
        return Duals(self.rows * factor, self.cones * factor, self.bounds * factor)

    def within(self, region: "Region") -> "Duals":
        """Drop what belongs to rows, cones and columns that were added to `region`."""
        rows, cones = region.rows.shape[0], region.conic.shape[0]
        return Duals(self.rows[:rows], self.cones[:cones], self.bounds[: region.width])


@dataclass(frozen=True, eq=False)
class Region:
    """The arrays of the set above. Each method returns a new region, which shares what did not change."""

    rows: Matrix
    equal: Array
    conic: Matrix
    cones: tuple[Cone, ...]
    lower: Array
    upper: Array
    integer: Array

    @property
    def width(self) -> int:
        return len(self.lower)

    @property
    def is_linear(self) -> bool:
        return not self.cones

    @cached_property
    def has_integers(self) -> bool:
        return bool(self.integer.any())

    @cached_property
    def cone_rows(self) -> ConeRows:
        return (self.cones if isinstance(self.cones, Cones) else Cones(self.cones) or _NO_CONES).rows

    @property
    def cone_of_row(self) -> Array:
        return self.cone_rows.owner

    @property
    def measured_conic(self) -> Matrix:
        """The conic rows, with those under a quadratic form times the size that it gives them."""
        if not self.cone_rows.with_forms:
            return self.conic
        sizes = np.ones(self.conic.shape[0])
        for _, rows, form in self.cone_rows.with_forms:
            sizes[rows] = np.sqrt(form.matrix.diagonal())
        return arrays.scale_rows(self.conic, sizes)

    def add_rows(self, rows: Matrix, equal: Array | bool = False) -> "Region":
        flags = np.concatenate([self.equal, np.zeros(rows.shape[0], bool) | equal])
        stacked = arrays.stack([self.rows, rows], self.width)
        return Region(stacked, flags, self.conic, self.cones, self.lower, self.upper, self.integer)

    def add_cones(self, conic: Matrix, cones: tuple[Cone, ...]) -> "Region":
        return replace(self, conic=arrays.stack([self.conic, conic], self.width), cones=Cones(self.cones + cones))

    def add_columns(self, lower: Array, upper: Array) -> "Region":
        width = self.width + len(lower)
        return replace(
            self,
            rows=arrays.widen(self.rows, width),
            conic=arrays.widen(self.conic, width),
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            integer=np.concatenate([self.integer, np.zeros(len(lower), bool)]),
        )

    def bounded(self, columns: Array, lower: Array | float, upper: Array | float) -> "Region":
        """The region with new bounds on some columns."""
        low, high = self.lower.copy(), self.upper.copy()
        low[columns], high[columns] = lower, upper
        return replace(self, lower=low, upper=high)

    def relaxed(self) -> "Region":
        return replace(self, integer=np.zeros(self.width, bool)) if self.has_integers else self

    def with_integers_fixed(self, point: Array) -> "Region":
        """The continuous region left when the integer columns take the rounded values of `point`."""
        if not self.has_integers:
            return self
        values = np.clip(np.round(point), self.lower, self.upper)[self.integer]
        return self.bounded(self.integer, values, values).relaxed()

    def keep(self, rows: Array, cones: Array) -> "Region":
        """Only the masked rows and cones."""
        if cones.all():
            return self if rows.all() else replace(self, rows=arrays.take(self.rows, rows), equal=self.equal[rows])
        return replace(
            self,
            rows=arrays.take(self.rows, rows),
            equal=self.equal[rows],
            conic=arrays.take(self.conic, cones[self.cone_of_row]),
            cones=Cones(cone for cone, kept in zip(self.cones, cones, strict=True) if kept),
        )

    def on_columns(self, columns: Array) -> "Region":
        """On the masked columns, with the others at zero."""
        rows, conic = arrays.on_columns(self.rows, columns), arrays.on_columns(self.conic, columns)
        return Region(
            rows, self.equal, conic, self.cones, self.lower[columns], self.upper[columns], self.integer[columns]
        )

    def without_cones(self) -> "Region":
        return replace(self, conic=arrays.empty(self.width), cones=())

    def components(self) -> tuple[Array, Array]:
        """A label for each row and each cone, shared by those that are linked through their columns."""
        matrix, height = arrays.stack([self.rows, self.conic], self.width), len(self.equal)
        owner = np.concatenate([np.arange(height), height + self.cone_of_row])[arrays.row_of_entry(matrix)]
        labels = arrays.linked(owner, matrix.indices, height + len(self.cones), self.width)[0]
        return labels[:height], labels[height:]

    def split(self, columns: Array) -> tuple[Array, Array]:
        """Which rows, and which cones, involve the masked columns."""
        hits = np.bincount(self.cone_of_row, arrays.touches(self.conic, columns), len(self.cones))
        return arrays.touches(self.rows, columns), hits > 0

    @cached_property
    def homogenised(self) -> "Region":
        """The cone over the continuous region. Its columns are (1, t, t * z[1:]); rows keep their order."""
        width = self.width + 1
        rows = arrays.widen(arrays.stack([self.rows, self._bound_rows(with_zeros=False)], self.width), width, 1)
        return Region(
            rows,
            np.concatenate([self.equal, np.zeros(rows.shape[0] - len(self.equal), bool)]),
            arrays.widen(self.conic, width, 1),
            self.cones,
            np.concatenate([[1.0], np.where(self.lower >= 0, 0.0, -np.inf)]),
            np.concatenate([[1.0], np.where(self.upper <= 0, 0.0, np.inf)]),
            np.zeros(width, bool),
        )

    def with_bounds_as_rows(self, but_zeros: bool = False) -> "Region":
        """With no bounds. Those of zero may be left out, for the caller to keep."""
        return self.add_rows(self._bound_rows(with_zeros=not but_zeros)).bounded(
            np.arange(1, self.width), -np.inf, np.inf
        )

    def _bound_rows(self, with_zeros: bool) -> Matrix:
        ends = np.concatenate([self.lower[1:], self.upper[1:]])
        (which,) = (np.isfinite(ends) & ((ends != 0) | with_zeros)).nonzero()
        signs, data, indices = (
            np.where(which < self.width - 1, 1.0, -1.0),
            np.empty(2 * len(which)),
            np.zeros(2 * len(which), np.int32),
        )
        data[::2], data[1::2], indices[1::2] = -signs * ends[which], signs, 1 + which % max(self.width - 1, 1)
        return arrays.csr(data, indices, np.arange(0, len(data) + 1, 2, dtype=np.int32), self.width)

    def normalised(self, form: Array, level: float = 1.0) -> "Region":
        """The part of the hull where a form, homogenised, equals `level`."""
        return self.homogenised.add_rows(arrays.from_vector(np.concatenate([[-level], form])), equal=True)

    @cached_property
    def is_cone(self) -> bool:
        """Whether no constraint has a constant term, so that every multiple of a point is feasible."""
        return not self.has_integers and not (
            (self.homogenised.rows.indices == 1).any() or (self.conic.indices == 0).any()
        )

    def interval(self, forms: Matrix) -> tuple[Array, Array]:
        """The range of each form over the column bounds alone."""
        with np.errstate(invalid="ignore"):
            ends = np.stack([forms.data * self.lower[forms.indices], forms.data * self.upper[forms.indices]])
        ends[:, forms.data == 0] = 0
        return arrays.row_sum(forms, ends.min(axis=0)), arrays.row_sum(forms, ends.max(axis=0))

    def reduced_costs(self, gradient: Array, rows: Array, cones: Array) -> Array:
        reduced = gradient + arrays.combine(rows, self.rows)
        return reduced + arrays.combine(cones, self.conic) if self.cones else reduced
