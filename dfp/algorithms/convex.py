"""A problem with no ratio left in it: one solve."""

from dfp.algorithms.domain import unbounded
from dfp.algorithms.run import INFEASIBLE, End, Outcome, Run
from dfp.backends.solution import Verdict
from dfp.program.standard import Standard


def convex(p: Standard, run: Run) -> Outcome:
    found = run.pool.solve(p.region, p.cost, "main")
    if found.verdict is Verdict.INFEASIBLE:
        return INFEASIBLE
    if found.verdict is Verdict.UNBOUNDED:
        return unbounded(p, run, "The objective improves without end along a ray.")
    run.offer(found.point, found.value)
    run.tighten(found.bound)
    run.step(last=True)
    if found.verdict is Verdict.PAUSED:
        raise run.pool.stop()
    return Outcome(End.SOLVED, found.point, found.value, found.bound, found.duals, accurate=found.accurate)
