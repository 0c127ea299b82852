"""The ratio program: what the compiler hands to the rest of dfp.

    maximise cost @ z  over a region,  where column r_i stands for (num_i @ z) / (den_i @ z).

A numerator or denominator that is not affine is an affine form over CVXPY's auxiliary columns. The form of a
concave part lies below that part and can reach it; the form of a convex part lies above. So the program
depends on curvature alone: not on the denominator's sign, nor on the way that the ratio is pushed.
"""

from dataclasses import dataclass, fields
from enum import Enum, auto

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region

# Curvatures are numbers so that negating an expression negates its curvature.
CONCAVE, AFFINE, CONVEX = -1, 0, 1


@dataclass(frozen=True, eq=False)
class Ratios:
    """One entry for each scalar ratio."""

    num: Matrix
    den: Matrix
    root: Matrix  # the square root of a numerator that is a sum of squares; otherwise an empty row
    index: Array  # the ratio's place among the user's
    column: Array  # that stands for it
    up: Array  # whether raising it can help the objective or a constraint
    down: Array  # and whether lowering it can
    num_curvature: Array
    den_curvature: Array
    negated: Array  # whether the numerator is written with a minus sign in front
    num_sign: Array  # +1 or -1 if proved from the expression, else 0
    den_sign: Array
    sign: Array  # of the whole ratio

    def __len__(self) -> int:
        return len(self.index)

    @property
    def push(self) -> Array:
        """+1 up, -1 down, 0 both ways."""
        return self.up.astype(int) - self.down

    def take(self, which: Array) -> "Ratios":
        """The ratios picked by a mask or by indices."""
        parts = []
        for field in fields(self):
            part = getattr(self, field.name)
            if isinstance(part, np.ndarray):
                parts.append(part[which])
            else:
                parts.append(arrays.take(part, which))
        return Ratios(*parts)


@dataclass(frozen=True, eq=False)
class RatioProgram:
    """The arrays of the problem above."""

    region: Region
    cost: Array
    ratios: Ratios


class Flaw(Enum):
    """The rule that a ratio breaks."""

    CURVATURE = auto()
    NEGATIVE_NUMERATOR = auto()
    BOTH_SIGNS = auto()
    UNPROVED_SIGN = auto()
    ALWAYS_ZERO = auto()


class RatioFault(Exception):
    """A ratio that breaks the rules, found on the arrays. The caller words it in the user's terms."""

    def __init__(self, flaw: Flaw, index: int, sign: int = 1, points: tuple[Array, ...] = ()) -> None:
        super().__init__(flaw, index)
        self.flaw = flaw
        self.index = int(index)
        self.sign = int(sign)
        self.points = points
