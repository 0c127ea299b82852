"""A linear program solved through its dual, where that has a far smaller basis.

A risk measure over T scenarios adds T rows, and T columns that each stand in one or two of them. In the dual such a
column is a bound, or an equation of two terms that presolve takes out. What is left has a row for each real variable,
and the dual simplex method flips the bounds many at a time.
"""

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.solvers.highs import Highs
from dfp.verify.solution import Proposal, Termination


def has_small_dual(region: Region, cost: Array) -> bool:
    height = len(region.equal)
    if height < 400:
        return False
    return bool(8 * (~_short_columns(region, cost)[0]).sum() <= height)


def _short_columns(region: Region, cost: Array) -> tuple[Array, Array]:
    """The columns that leave no row in the dual, and those among them that do so only without their bound at zero."""
    ends = np.stack([region.lower, region.upper])
    counts = np.bincount(region.rows.indices, minlength=region.width) + (np.isfinite(ends) & (ends != 0)).sum(axis=0)
    # A bound that the cost pushes away from seldom binds. The answer is checked against it.
    idle = (counts == 2) & (((region.lower == 0) & (cost > 0)) | ((region.upper == 0) & (cost < 0)))
    return (counts <= 1) | idle | ((counts == 2) & (ends != 0).all(axis=0)), idle


class Dualised:
    """A `Backend`. Its second effort keeps every bound."""

    name, exact = "HIGHS", True
    efforts = ((0, False), (1, False))

    def __init__(self) -> None:
        self._highs = Highs({"presolve": "on"})

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal:
        idle = _short_columns(region, cost)[1]
        if effort and not idle.any():
            return Proposal(None, "")
        primal, kept = region.with_bounds_as_rows(but_zeros=True), ~idle | bool(effort)
        columns = np.arange(region.width) > 0
        above, below = ((kept & (end == 0))[1:] for end in (region.lower, region.upper))
        # Row j says that the reduced cost of column j has the sign that its bound allows.
        signs, height = np.where(above, -1.0, 1.0), len(primal.equal)
        reduced = arrays.widen(arrays.columns_as_rows(primal.rows, columns), height + 1, 1) + arrays.constants(
            cost[1:], height + 1
        )
        rows = arrays.take(arrays.scale_rows(reduced, signs), live := ~(above & below))
        lower, upper = np.append(1.0, np.where(primal.equal, -np.inf, 0.0)), np.append(1.0, np.full(height, np.inf))
        dual = Region(
            rows, ~(above | below)[live], arrays.empty(height + 1), (), lower, upper, np.zeros(height + 1, bool)
        )
        found = self._highs.propose(dual, np.append(0.0, -arrays.constant_terms(primal.rows)), deadline, 0)
        none = np.zeros(0)
        if found.end is Termination.UNBOUNDED and found.point is not None:
            return Proposal(
                Termination.INFEASIBLE, found.status, None, Duals(found.point[1 : 1 + len(region.equal)], none, cost)
            )
        if found.end is not Termination.SOLVED or found.point is None or found.duals is None:
            return Proposal(None, found.status)
        point = np.zeros(region.width - 1)
        point[live] = -signs[live] * found.duals.rows
        return found._replace(
            point=np.append(1.0, point), duals=Duals(found.point[1 : 1 + len(region.equal)], none, cost)
        )
