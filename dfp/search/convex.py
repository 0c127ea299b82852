"""A problem with no ratio in it."""

import numpy as np

from dfp.methods.choice import CONVEX, execute
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.search.state import SearchState
from dfp.solvers.pool import Pool
from dfp.verify.solution import Solution


def maximise(region: Region, cost: Array, pool: Pool) -> Solution:
    """Like `pool.solve`, but dfp branches on the integer columns itself if the solver does not."""
    claim = execute(Standard.convex(region, cost), CONVEX, SearchState(pool).for_subproblem())
    return Solution(claim.end, np.zeros(0) if claim.point is None else claim.point, claim.value, claim.bound)
