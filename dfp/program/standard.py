"""The standard form that every algorithm works on.

Everything is maximised, scaled to about 1, and has denominators that are not negative. With f_i = n_i / d_i:

    convex     cost @ z
    one ratio  f_0
    max-min    min_i (f_i + shift_i)
    general    cost @ z,  with z[column_i] <= f_i  (= f_i where `exact`)

Each numerator is concave. Over a convex denominator the forms describe the ratio only where f_i >= 0, and
over a concave one only where f_i <= 0: elsewhere slack in d_i would pay.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import CONCAVE, CONVEX
from dfp.program.region import Region


class Kind(StrEnum):
    """The class of a problem."""

    CONVEX = "convex"
    SINGLE = "one ratio"
    MAX_MIN = "max-min of ratios"
    GENERAL = "several ratios"


@dataclass(frozen=True, eq=False)
class Denominators:
    """One entry for each ratio."""

    forms: Matrix
    curvature: Array
    floor: Array  # a proved lower bound, 0 if the denominator may vanish
    index: Array  # the user's ratio, for messages; -1 for a term that is no ratio
    witness: Matrix  # a form that is positive where the denominator is, or an empty row: a convex one's own cannot tell

    @staticmethod
    def none(width: int) -> "Denominators":
        return Denominators(arrays.empty(width), np.zeros(0, int), np.zeros(0), np.zeros(0, int), arrays.empty(width))

    @property
    def has_witness(self) -> Array:
        return (self.curvature != CONVEX) | (arrays.lengths(self.witness) > 0)

    def join(self, other: "Denominators") -> "Denominators":
        width = self.forms.shape[1]
        return Denominators(
            arrays.stack([self.forms, other.forms], width),
            np.concatenate([self.curvature, other.curvature]),
            np.concatenate([self.floor, other.floor]),
            np.concatenate([self.index, other.index]),
            arrays.stack([self.witness, other.witness], width),
        )

    def take(self, which: Array) -> "Denominators":
        forms, witness = arrays.take(self.forms, which), arrays.take(self.witness, which)
        return Denominators(forms, self.curvature[which], self.floor[which], self.index[which], witness)

    def widened(self, width: int, shift: int = 0) -> "Denominators":
        return replace(
            self, forms=arrays.widen(self.forms, width, shift), witness=arrays.widen(self.witness, width, shift)
        )


@dataclass(frozen=True, eq=False)
class Standard:
    """One of the problems above."""

    kind: Kind
    region: Region
    cost: Array
    num: Matrix
    root: Matrix  # u where a numerator is -u^2, else an empty row
    den: Denominators
    constraint_den: Denominators  # of ratios that became constraints; these must not be zero either
    shift: Array  # added to each ratio of a max-min
    column: Array  # empty unless the problem is general
    exact: Array  # whether each ratio is pushed both ways

    @staticmethod
    def convex(region: Region, cost: Array) -> "Standard":
        forms, none = arrays.empty(region.width), Denominators.none(region.width)
        return Standard(Kind.CONVEX, region, cost, forms, forms, none, none, none.floor, none.index, none.index > 0)

    @property
    def count(self) -> int:
        return int(self.num.shape[0])

    @cached_property
    def n(self) -> Array:
        """The numerator of the only ratio."""
        return arrays.to_vector(self.num)

    @cached_property
    def d(self) -> Array:
        """The denominator of the only ratio."""
        return arrays.to_vector(self.den.forms)

    @cached_property
    def ratio_columns(self) -> Array:
        mask = np.zeros(self.region.width, bool)
        mask[self.column] = True
        return mask

    @cached_property
    def is_sum(self) -> bool:
        """Whether the ratios appear only as terms of the objective."""
        rows, cones = self.region.split(self.ratio_columns)
        free = np.isinf(self.region.lower[self.column]) & np.isinf(self.region.upper[self.column])
        return bool(free.all() and not rows.any() and not cones.any())

    def over(self, region: Region) -> "Standard":
        return replace(self, region=region)

    def on_columns(self, columns: Array) -> "Standard":
        """On the masked columns, which include the ratios' own, with the others at zero."""
        num, root, places = (
            arrays.on_columns(self.num, columns),
            arrays.on_columns(self.root, columns),
            columns.cumsum() - 1,
        )
        den, constraint_den = (
            replace(
                group, forms=arrays.on_columns(group.forms, columns), witness=arrays.on_columns(group.witness, columns)
            )
            for group in (self.den, self.constraint_den)
        )
        region, cost = self.region.on_columns(columns), self.cost[columns]
        return Standard(
            self.kind, region, cost, num, root, den, constraint_den, self.shift, places[self.column], self.exact
        )

    def ratios(self, point: Array) -> Array:
        """The ratios at a point, or at any multiple of it, kept to the side that the forms describe."""
        n, d = self.num @ point, self.den.forms @ point
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.where(d > 0, n / d, np.where(n > 0, np.inf, -np.inf))
        values = np.where(self.den.curvature == CONVEX, np.maximum(values, 0.0), values)
        return np.where(self.den.curvature == CONCAVE, np.minimum(values, 0.0), values)

    def level_cost(self, q: float) -> Array:
        """n - q d for the only ratio. An entry that cancels is zero, or its rounding could make a false ray."""
        cost = self.n - q * self.d
        return np.where(np.abs(cost) > 4 * np.spacing(np.abs(self.n)), cost, 0.0)

    def level_rows(self, levels: Array) -> Matrix:
        """Rows that say f_i >= levels_i."""
        return self.num - arrays.scale_rows(self.den.forms, levels)
