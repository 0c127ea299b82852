"""What every backend has: a list of efforts, and a refusal of data that are not finite."""

import math
from typing import NamedTuple

from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.verify.solution import Proposal

NOT_FINITE = Proposal(None, "data that are not finite")
LEAST_SECONDS = 1e-3  # to some solvers, a time limit of 0 means none


class Effort(NamedTuple):
    """One way to run a backend."""

    level: int  # which of its own sets of settings
    rescaled: bool = False  # whether to change first to the units that the last answer suggests


def is_finite(region: Region, cost: Array) -> bool:
    """Whether a solver may be given this problem. HiGHS, for one, never returns from a NaN cost."""
    return region.is_finite and math.isfinite(cost.sum())
