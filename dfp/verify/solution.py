"""What a solver proposes, and what is left of that once it has been checked."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dfp.program.arrays import Array
from dfp.program.region import Duals
from dfp.verify import bounds
from dfp.verify.bounds import Bound


class Termination(Enum):
    """How a convex solve ended, which is one of the first four, or a method."""

    SOLVED = auto()  # a point and a bound; whether they meet is for the caller to judge
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STOPPED = auto()  # at a limit, with the best point so far
    UNATTAINED = auto()
    STATIONARY = auto()  # with no attempt left to close the gap
    ZERO_DENOMINATOR = auto()  # at every feasible point
    WRONG_SIGN = auto()  # the optimum lies where the forms no longer describe a ratio
    OUTER_POLE = auto()  # the best ratio is at a pole of the function around it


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
    proof: Bound  # it holds however poor the point is
    duals: Duals | None = None  # those that prove the bound, or emptiness
    accurate: bool = True  # whether the point is feasible to the solver's full accuracy
    error: float = 0.0  # how far the value may be from the optimum
    noise: float = 0.0  # a value or bound no larger than this is zero, beside the terms that it was summed from

    @property
    def bound(self) -> float:
        return self.proof.value

    @property
    def solved(self) -> bool:
        return self.end is Termination.SOLVED

    @staticmethod
    def empty(proof: Bound, duals: Duals | None = None) -> "Solution":
        return Solution(Termination.INFEASIBLE, np.zeros(0), -np.inf, proof, duals)

    def times(self, factor: float) -> "Solution":
        """The solution for a positive multiple of the cost."""
        if factor == 1 or not np.isfinite(self.value):
            return self
        return Solution(
            end=self.end,
            point=self.point,
            value=factor * self.value,
            proof=bounds.scaled(self.proof, factor),
            duals=self.duals and self.duals.times(factor),
            accurate=self.accurate,
            error=factor * self.error,
            noise=factor * self.noise,
        )


# The bound on a box whose ends cross.
EMPTY_BOX = bounds.from_intervals(-np.inf)
