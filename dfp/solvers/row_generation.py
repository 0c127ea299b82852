"""A linear program with far more rows than columns, solved on the rows that have mattered so far.

A vertex has no more binding rows than there are columns. In a sweep such as the efficiency of every unit,
the rows that ever bind are a small part of the whole.
"""

import numpy as np

from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.tolerances import DIRECT_SOLVE_TOL
from dfp.solvers.recovery import Backend
from dfp.verify.solution import Proposal, Termination


def has_many_rows(region: Region) -> bool:
    return len(region.equal) >= max(300, 20 * region.width) and region.is_linear


class RowGeneration:
    """A `Backend` that gives another some of the rows, and more whenever its point breaks them."""

    efforts = ((0, False),)

    def __init__(self, inner: Backend) -> None:
        self._inner, self.name, self.exact = inner, inner.name, inner.exact
        self._known = np.zeros(0, bool)

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal:
        fresh = len(self._known) != len(region.equal)
        if fresh:
            self._known = np.zeros(len(region.equal), bool)
        active = self._known | region.equal | fresh
        while True:
            found = self._inner.propose(region.keep(active, np.zeros(0, bool)), cost, deadline, effort)
            if found.end is Termination.UNBOUNDED and not active.all():
                active = np.ones_like(active)
                continue
            if found.duals is None:
                return found
            if found.point is None:
                break
            slack = region.rows @ found.point
            broken = np.flatnonzero((slack < -DIRECT_SOLVE_TOL) & ~active)
            if not len(broken):
                break
            active[broken[np.argsort(slack[broken])[: 2 * region.width]]] = True
        rows = np.zeros(len(active))
        rows[active] = found.duals.rows
        self._known |= rows != 0
        return found._replace(duals=found.duals._replace(rows=rows))
