"""What a method says about a form when it ends. Nothing in it is believed until it has been checked as typed."""

from dataclasses import dataclass

import numpy as np

from dfp.program.arrays import Array
from dfp.program.region import Duals
from dfp.verify.bounds import NO_BOUND, Basis, Bound
from dfp.verify.solution import Termination


@dataclass(frozen=True, eq=False)
class Claim:
    """In the form's own units, where the objective is maximised.

    Until attainment is settled, a point of the conic form may be any multiple of a point, or a ray (point[0] = 0).
    For one ratio and max-min, `duals` belong to the objective sum_i weights_i (n_i - f_i d_i).
    """

    end: Termination
    point: Array | None = None
    value: float = -np.inf
    bound: Bound = NO_BOUND
    duals: Duals | None = None
    weights: Array | None = None
    note: str = ""  # it may hold {extremum}, and {ratio} and {denominator}, which stand for the culprit's
    culprit: int = -1  # the user's index of the ratio that the note is about
    # The ray or point that a path from `point` leads to. It shows an unbounded or unattained end, and tests any other.
    path_end: Array | None = None
    path_basis: frozenset[Basis] | None = None  # the proof of what the path shows, if there is one

    @staticmethod
    def infeasible(bound: Bound, note: str = "") -> "Claim":
        return Claim(Termination.INFEASIBLE, bound=bound, note=note)
