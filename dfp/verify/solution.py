"""What a solver proposes, and what is left of that once it has been checked."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dfp.program.arrays import Array
from dfp.program.region import Duals


class Termination(Enum):
    """How a convex solve ended, which is one of the first four, or an algorithm."""

    SOLVED = auto()  # a point and a bound; whether they meet is for the caller to judge
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STOPPED = auto()  # at a limit, with the best point so far
    UNATTAINED = auto()
    STATIONARY = auto()
    ZERO_DENOMINATOR = auto()  # at every feasible point
    WRONG_SIGN = auto()  # the optimum lies where the forms no longer describe a ratio


class Proposal(NamedTuple):
    """A solver's word. `end` is None if it has none, though its last point and multipliers may be of use."""

    end: Termination | None
    status: str  # in the solver's own terms
    point: Array | None = None  # a ray if unbounded
    duals: Duals | None = None  # Farkas multipliers if infeasible
    bound: float | None = None  # from a solver that has no multipliers to show


@dataclass(frozen=True, eq=False)
class Solution:
    """A checked answer to a convex problem. If it is unbounded, `point` is a ray, and the region may still be empty."""

    end: Termination
    point: Array
    value: float
    bound: float  # proved, however poor the point is
    duals: Duals | None = None  # those that prove the bound, or emptiness
    accurate: bool = True  # whether the point is feasible to the solver's full accuracy
    error: float = 0.0  # how far the value may be from the optimum
    noise: float = 0.0  # a value or bound no larger than this is zero, beside the terms that it was summed from

    @property
    def solved(self) -> bool:
        return self.end is Termination.SOLVED


EMPTY = Solution(Termination.INFEASIBLE, np.zeros(0), -np.inf, -np.inf)
