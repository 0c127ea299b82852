"""A linear program solved through its dual, where that has a far smaller basis.

A risk measure over T scenarios adds T rows, and T columns that each stand in one or two of them. In the dual such a
column is a bound, or an equation of two terms that presolve takes out. What is left has a row for each real variable,
and the dual simplex method flips the bounds many at a time.
"""

from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.solvers.common import Effort
from dfp.solvers.highs import Highs
from dfp.verify.solution import Proposal, Termination

# The dual pays from this many rows in the primal, and this many for each of its own.
_MIN_ROWS = 400
_MIN_SHRINKAGE = 8

_WITHOUT_IDLE_BOUNDS, _WITH_EVERY_BOUND = range(2)


class _ShortColumns(NamedTuple):
    """Masks of the columns that leave no row in the dual."""

    short: Array
    idle: Array  # those among them that do so only without their bound at zero


def has_small_dual(region: Region, cost: Array) -> bool:
    """Whether a linear region suits `Dualised`."""
    height = len(region.equal)
    if height < _MIN_ROWS:
        return False
    dual_height = np.count_nonzero(~_short_columns(region, cost).short)
    return bool(_MIN_SHRINKAGE * dual_height <= height)


def _short_columns(region: Region, cost: Array) -> _ShortColumns:
    """Count each column's rows, and its bounds other than zero, which become rows."""
    ends = np.stack([region.lower, region.upper])
    counts = np.bincount(region.rows.indices, minlength=region.width) + (np.isfinite(ends) & (ends != 0)).sum(axis=0)
    # A bound that the cost pushes away from seldom binds. The answer is checked against it.
    pushed_off_zero = ((region.lower == 0) & (cost > 0)) | ((region.upper == 0) & (cost < 0))
    idle = (counts == 2) & pushed_off_zero
    short = (counts <= 1) | idle | ((counts == 2) & (ends != 0).all(axis=0))
    return _ShortColumns(short, idle)


class Dualised:
    """A `Backend` that gives HiGHS the dual."""

    name = "HIGHS"
    exact = True
    efforts = (Effort(_WITHOUT_IDLE_BOUNDS), Effort(_WITH_EVERY_BOUND))

    def __init__(self) -> None:
        self._highs = Highs({"presolve": "on"})

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal:
        """Maximise the cost. The dual's point gives the multipliers, and its multipliers the point."""
        dropped = _short_columns(region, cost).idle
        if effort == _WITH_EVERY_BOUND:
            if not dropped.any():  # the first effort had them all
                return Proposal(None, "")
            dropped = np.zeros_like(dropped)
        dual = _dual(region, cost, dropped)
        proposal = self._highs.propose(dual.region, dual.cost, deadline, effort=0)
        if proposal.point is None:
            return Proposal(None, proposal.status)
        duals = Duals(proposal.point[1 : 1 + len(region.equal)], np.zeros(0), cost)
        if proposal.end is Termination.UNBOUNDED:
            return Proposal(Termination.INFEASIBLE, proposal.status, duals=duals)
        if proposal.end is not Termination.SOLVED or proposal.duals is None:
            return Proposal(None, proposal.status)
        point = arrays.unit_vector(region.width, 0)
        point[dual.columns] = -dual.signs * proposal.duals.rows
        return proposal._replace(point=point, duals=duals)


class _Dual(NamedTuple):
    """The dual problem, over (1, the multipliers of the rows, those of the bounds other than zero)."""

    region: Region
    cost: Array
    columns: Array  # the primal column of each row
    signs: Array  # each row is that column's reduced cost times this


def _dual(region: Region, cost: Array, dropped: Array) -> _Dual:
    """Each row says that a column's reduced cost has the sign that its bound at zero allows, unless `dropped`."""
    primal = region.with_bounds_as_rows(but_zeros=True)
    width = 1 + len(primal.equal)
    nonnegative = (~dropped & (region.lower == 0))[1:]
    nonpositive = (~dropped & (region.upper == 0))[1:]
    has_row = ~(nonnegative & nonpositive)
    signs = np.where(nonnegative, -1.0, 1.0)
    transposed = arrays.columns_as_rows(primal.rows, np.arange(region.width) > 0)
    reduced_costs = arrays.widen(transposed, width, shift=1) + arrays.constants(cost[1:], width)
    dual = Region.polyhedron(
        rows=arrays.take(arrays.scale_rows(reduced_costs, signs), has_row),
        equal=~(nonnegative | nonpositive)[has_row],
        lower=np.append(1.0, np.where(primal.equal, -np.inf, 0.0)),
        upper=np.append(1.0, np.full(width - 1, np.inf)),
    )
    dual_cost = np.append(0.0, -arrays.constant_terms(primal.rows))
    return _Dual(dual, dual_cost, 1 + np.flatnonzero(has_row), signs[has_row])
