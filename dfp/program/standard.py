"""The standard form that every algorithm works on.

Everything is maximised, scaled to about 1, and has denominators that are not negative. With f_i = n_i / d_i:

    convex     cost @ z
    one ratio  f_0
    max-min    min_i (f_i + shift_i)
    general    cost @ z,  with z[column_i] <= f_i  (= f_i where `exact`)

Each numerator is concave. Over a convex denominator the forms describe the ratio only where f_i >= 0, and
over a concave one only where f_i <= 0: elsewhere slack in d_i would pay.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.pieces import Pieces
from dfp.program.ratios import CONCAVE, CONVEX
from dfp.program.region import Region

_CANCELLED_ULPS = 4  # an entry of n - q d within this many units in the last place of n has cancelled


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
    pieces: Callable[[int], Pieces] | None = None  # of a convex one, by the user's index; lost if the columns move

    @staticmethod
    def none(width: int) -> "Denominators":
        """No denominators at all."""
        return Denominators(
            forms=arrays.empty(width),
            curvature=np.zeros(0, int),
            floor=np.zeros(0),
            index=np.zeros(0, int),
            witness=arrays.empty(width),
        )

    @property
    def has_witness(self) -> Array:
        """Which denominators have a form that shows whether they are positive."""
        return (self.curvature != CONVEX) | (arrays.lengths(self.witness) > 0)

    def join(self, other: "Denominators") -> "Denominators":
        """These, then the others."""
        width = self.forms.shape[1]
        return Denominators(
            forms=arrays.stack([self.forms, other.forms], width),
            curvature=np.concatenate([self.curvature, other.curvature]),
            floor=np.concatenate([self.floor, other.floor]),
            index=np.concatenate([self.index, other.index]),
            witness=arrays.stack([self.witness, other.witness], width),
        )

    def take(self, which: Array) -> "Denominators":
        """Those picked by a mask or by indices."""
        return Denominators(
            forms=arrays.take(self.forms, which),
            curvature=self.curvature[which],
            floor=self.floor[which],
            index=self.index[which],
            witness=arrays.take(self.witness, which),
            pieces=self.pieces,
        )

    def widened(self, width: int, shift: int = 0) -> "Denominators":
        """Over `width` columns, moved right by `shift`."""
        forms = arrays.widen(self.forms, width, shift)
        witness = arrays.widen(self.witness, width, shift)
        return replace(self, forms=forms, witness=witness, pieces=None if shift else self.pieces)

    def on_columns(self, columns: Array) -> "Denominators":
        """On the masked columns, with the others at zero."""
        forms = arrays.on_columns(self.forms, columns)
        witness = arrays.on_columns(self.witness, columns)
        return replace(self, forms=forms, witness=witness, pieces=None)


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
        """A problem with no ratio."""
        no_forms = arrays.empty(region.width)
        no_denominators = Denominators.none(region.width)
        return Standard(
            kind=Kind.CONVEX,
            region=region,
            cost=cost,
            num=no_forms,
            root=no_forms,
            den=no_denominators,
            constraint_den=no_denominators,
            shift=np.zeros(0),
            column=np.zeros(0, int),
            exact=np.zeros(0, bool),
        )

    @property
    def count(self) -> int:
        """The number of ratios."""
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
        """A mask of the columns that stand for ratios."""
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
        """The same objective over another region."""
        return replace(self, region=region)

    def on_columns(self, columns: Array) -> "Standard":
        """On the masked columns, which include the ratios' own, with the others at zero."""
        places = columns.cumsum() - 1
        return replace(
            self,
            region=self.region.on_columns(columns),
            cost=self.cost[columns],
            num=arrays.on_columns(self.num, columns),
            root=arrays.on_columns(self.root, columns),
            den=self.den.on_columns(columns),
            constraint_den=self.constraint_den.on_columns(columns),
            column=places[self.column],
        )

    def ratios(self, point: Array) -> Array:
        """The ratios at a point, or at any multiple of it, kept to the side that the forms describe."""
        num = self.num @ point
        den = self.den.forms @ point
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.where(den > 0, num / den, np.where(num > 0, np.inf, -np.inf))
        values = np.where(self.den.curvature == CONVEX, np.maximum(values, 0.0), values)
        return np.where(self.den.curvature == CONCAVE, np.minimum(values, 0.0), values)

    def level_cost(self, level: float) -> Array:
        """n - level * d for the only ratio. An entry that cancels is zero, or its rounding could make a false ray."""
        cost = self.n - level * self.d
        return np.where(np.abs(cost) > _CANCELLED_ULPS * np.spacing(np.abs(self.n)), cost, 0.0)

    def level_rows(self, levels: Array) -> Matrix:
        """Rows that say f_i >= levels_i."""
        return self.num - arrays.scale_rows(self.den.forms, levels)
