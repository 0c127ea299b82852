"""A problem with no ratio in it: one solve, or a tree of them if the solver takes no integers."""

import numpy as np

from dfp._budget import current_budget
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.search.attainment import settle
from dfp.search.domain import unbounded
from dfp.search.integers import integer_search
from dfp.search.state import SearchState
from dfp.solvers.pool import Pool
from dfp.verify.claim import Claim
from dfp.verify.solution import Solution, Termination

ALONG_A_RAY = "The objective improves without end along a ray."


def solve_convex(problem: Standard, state: SearchState) -> Claim:
    """One solve. Denominators of ratio constraints may still vanish at its point, which is then moved."""
    solution = state.pool.solve(problem.region, problem.cost, "main")
    if solution.end is Termination.INFEASIBLE:
        return Claim.infeasible(solution.proof)
    if solution.end is Termination.UNBOUNDED:
        return unbounded(problem, state, solution.point, ALONG_A_RAY)
    state.update_incumbent(solution.point, solution.value)
    state.update_bound(solution.proof)
    state.record_iteration(last=True)
    if solution.end is Termination.STOPPED:
        raise current_budget().stop()
    return settle(
        problem, Claim(Termination.SOLVED, solution.point, solution.value, solution.proof, solution.duals), state
    )


def maximise(region: Region, cost: Array, pool: Pool) -> Solution:
    """Like `pool.solve`, but dfp branches on the integer columns itself if the solver does not."""
    if pool.takes_integers(region):
        solution = pool.solve(region, cost, "main")
        if solution.end is Termination.STOPPED:
            raise current_budget().stop()
        return solution
    claim = integer_search(Standard.convex(region, cost), SearchState(pool), solve_convex)
    return Solution(claim.end, np.zeros(0) if claim.point is None else claim.point, claim.value, claim.bound)
