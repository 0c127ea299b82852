"""Branch-and-bound on integer columns, for problems whose continuous relaxation is solved exactly.

That covers a convex problem, one ratio and max-min, over any cone. A relaxation may have a pole or a zero
denominator that no integer point has, so such findings count only once every integer column is fixed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.backends.solution import Termination
from dfp.certificates.tolerances import WHOLE
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.search.run import INFEASIBLE, Outcome, Run
from dfp.search.tree import Settled, explore

Box = tuple[Array, Array]  # bounds on the integer columns
Method = Callable[[Standard, Run], Outcome]


def integer_search(p: Standard, run: Run, relax: Method) -> Outcome:
    """`relax` solves a continuous problem of the same kind."""
    search = _Search(p, run, relax)
    root = (p.region.lower[p.region.integer], p.region.upper[p.region.integer])
    try:
        explore(root, search.expand, run, 2 * root[0].nbytes, dive=True)
    except Settled as settled:
        return settled.outcome
    if search.negative is not None and search.negative.bound > run.cutoff:
        return search.negative
    if run.point is None and run.bound == -np.inf:
        return search.vanishes or INFEASIBLE
    if search.best is not None and search.best.point is run.point:
        return replace(search.best, bound=run.bound, duals=None)
    return run.outcome(Termination.SOLVED)


class _Search:
    """Expands nodes, and keeps what their relaxations found besides points."""

    def __init__(self, p: Standard, run: Run, relax: Method) -> None:
        self.p, self.run, self.relax = p, run, relax
        self.columns = np.flatnonzero(p.region.integer)
        self.best: Outcome | None = None
        self.negative: Outcome | None = None
        self.vanishes: Outcome | None = None
        self.failures = 0

    def expand(self, box: Box, bound: float) -> tuple[float, list[Box]]:
        region = self.p.region.bounded(self.columns, *box)
        leaf = bool((box[0] == box[1]).all())
        found = self._solve(region.relaxed(), leaf)
        if found is None:
            return bound, split(box, None) if self.failures < 100 else []
        if found.end in (Termination.INFEASIBLE, Termination.ZERO_DENOMINATOR):
            self.vanishes = found if found.end is Termination.ZERO_DENOMINATOR else self.vanishes
            return -np.inf, []
        if found.end is Termination.WRONG_SIGN and (leaf or found.bound <= 0):
            if found.bound > 0:
                raise Settled(found)
            self.negative = found
            return found.bound, []
        bound = min(bound, found.bound)
        if leaf or found.point is None or bound <= self.run.cutoff:
            return bound, split(box, None)
        values = found.point[self.columns]
        if np.abs(values - np.round(values)).max() <= WHOLE or self.run.point is None or bound == np.inf:
            self._solve(region.fibre(found.point), leaf=True)
        return bound, split(box, values)

    def _solve(self, region: Region, leaf: bool) -> Outcome | None:
        try:
            found = self.relax(self.p.over(region), self.run.aside())
        except SolverError:
            self.failures += 1
            return None
        if leaf and found.end is Termination.UNBOUNDED:
            raise Settled(found)
        if leaf and found.end in (Termination.SOLVED, Termination.UNATTAINED) and found.point is not None:
            point = found.point.copy()
            point[self.columns] = region.lower[self.columns]
            if self.run.offer(point, found.value):
                self.best = replace(found, point=point)
        return found


def split(box: Box, values: Array | None) -> list[Box]:
    """Two halves, cut at the most fractional of `values`, or else across the widest range. None at a leaf."""
    lower, upper = box
    if (lower == upper).all():
        return []
    values = np.clip(0.0 if values is None else values, lower, upper)
    distance = np.abs(values - np.round(values))
    j = int(np.argmax(distance if distance.max() > WHOLE else upper - lower))
    if distance[j] > WHOLE:
        cut = np.floor(values[j])
    elif np.isfinite(upper[j] - lower[j]):
        cut = np.floor(0.5 * (lower[j] + upper[j]))
    else:  # double the reach each time, so that any integer is met in logarithmic depth
        cut = np.round(values[j]) + (abs(np.round(values[j])) if upper[j] == np.inf else -abs(np.round(values[j])) - 1)
    below, above = upper.copy(), lower.copy()
    below[j], above[j] = cut, cut + 1
    halves = [(lower, below), (above, upper)]
    return halves if values[j] - cut < 0.5 else halves[::-1]
