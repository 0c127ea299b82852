"""A problem with no ratio left in it: one solve."""

from dfp.algorithms.domain import unbounded
from dfp.backends.solution import Termination
from dfp.program.standard import Standard
from dfp.search.run import INFEASIBLE, Outcome, Run

ALONG_A_RAY = "The objective improves without end along a ray."


def convex(p: Standard, run: Run) -> Outcome:
    found = run.pool.solve(p.region, p.cost, "main")
    if found.end is Termination.INFEASIBLE:
        return INFEASIBLE
    if found.end is Termination.UNBOUNDED:
        return unbounded(p, run, found.point, ALONG_A_RAY)
    run.offer(found.point, found.value)
    run.tighten(found.bound)
    run.step(last=True)
    if found.end is Termination.STOPPED:
        raise run.pool.stop()
    return Outcome(Termination.SOLVED, found.point, found.value, found.bound, found.duals)
