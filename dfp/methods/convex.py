"""A problem with no ratio left in it: one solve."""

from dfp.program.standard import Standard
from dfp.search.domain import unbounded
from dfp.search.state import INFEASIBLE, Claim, SearchState
from dfp.verify.solution import Termination

ALONG_A_RAY = "The objective improves without end along a ray."


def convex(p: Standard, state: SearchState) -> Claim:
    found = state.pool.solve(p.region, p.cost, "main")
    if found.end is Termination.INFEASIBLE:
        return INFEASIBLE
    if found.end is Termination.UNBOUNDED:
        return unbounded(p, state, found.point, ALONG_A_RAY)
    state.update_incumbent(found.point, found.value)
    state.update_bound(found.bound)
    state.record_iteration(last=True)
    if found.end is Termination.STOPPED:
        raise state.pool.stop()
    return Claim(Termination.SOLVED, found.point, found.value, found.bound, found.duals)
