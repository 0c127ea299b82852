"""What a backend returns, and the check that stands between a solver's word and a bound.

For multipliers in the dual cones, weak duality gives cost @ z <= max over the column bounds of g @ z, where
g = cost + rows' @ y_rows + conic' @ y_cones. A solver leaves a residual in g that no bound absorbs. That
part is charged at the size of the point found, so the bound carries the solver's error and has no units.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from dfp.program.arrays import Array
from dfp.program.region import Duals, Region

FULL_ACCURACY = 2e-7
REDUCED_ACCURACY = 2e-4


class Stop(Exception):
    """A limit, the callback or the user ended the run."""


class Termination(Enum):
    SOLVED = auto()  # a point and a bound; whether they meet is for the caller to judge
    UNATTAINED = auto()
    STATIONARY = auto()
    STOPPED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    ZERO_DENOMINATOR = auto()  # a denominator is zero at every feasible point
    WRONG_SIGN = auto()  # the optimum lies where the forms no longer describe a ratio


@dataclass(frozen=True, eq=False)
class Solution:
    end: Termination
    point: Array
    value: float
    bound: float
    duals: Duals | None = None
    residual: float = 0.0  # the worse of the relative primal and dual residuals
    error: float = 0.0  # how far the value may be from the optimum
    slack: Array | None = None

    @property
    def solved(self) -> bool:
        return self.end is Termination.SOLVED

    @property
    def accurate(self) -> bool:
        return self.residual <= FULL_ACCURACY


INFEASIBLE = Solution(Termination.INFEASIBLE, np.zeros(0), -np.inf, -np.inf)
UNBOUNDED = Solution(Termination.UNBOUNDED, np.zeros(0), np.inf, np.inf)


def empty_within(region: Region, duals: Duals) -> float:
    """The radius of a ball in which these multipliers prove that the region has no point."""
    left, constant, _ = _dual_residual(region, np.zeros(region.width), duals)
    return max(-constant, 0.0) / max(np.abs(left).sum(), 1e-300)


def _dual_residual(region: Region, cost: Array, duals: Duals) -> tuple[Array, float, Duals]:
    """(g, c, y) with cost @ z <= g @ z + c all over the region, by multipliers y of the right signs."""
    rows = np.where(region.equal, duals.rows, np.maximum(duals.rows, 0.0))
    ends = np.where(duals.bounds > 0, region.upper, region.lower)
    finite = np.isfinite(ends)
    bounds = np.where(finite, duals.bounds, 0.0)
    reduced = region.reduced_costs(cost, rows, duals.cones)
    bounds[0] = reduced[0]
    return reduced - bounds, float(bounds @ np.where(finite, ends, 0.0)), Duals(rows, duals.cones, bounds)


def certify(region: Region, cost: Array, point: Array, duals: Duals, slack: Array | None = None) -> Solution:
    """Measure a primal-dual pair. `slack` is the solver's point of K, which `conic @ point` should equal."""
    left, constant, duals = _dual_residual(region, cost, duals)
    bound, doubt = constant + left @ point, np.abs(left) @ np.abs(point)
    value = float(cost @ point)
    dual_size = max(1.0, np.abs(duals.rows).max(initial=0.0), np.abs(duals.cones).max(initial=0.0))
    breach = np.maximum(region.lower - point, point - region.upper)
    residual = max(
        np.abs(left).max() / min(dual_size, 1e3),
        region.violation(point),
        (breach / np.maximum(np.abs(point), 1.0)).max(),
    )
    # An accurate point of modest size is near the optimum, where the residual is worth much the same.
    settled = residual <= FULL_ACCURACY and doubt <= 1e-6 * max(abs(value), 1.0) and np.abs(point).max() < 1e3
    bound += doubt * (0.1 if settled else 1.0)
    error = abs(bound - value) + np.maximum(breach, 0.0) @ np.abs(duals.bounds)
    if slack is not None and len(slack):
        miss = _outside_cones(region, region.conic @ point, slack)
        residual = max(residual, np.abs(miss).max() / max(1.0, np.abs(slack).max()))
        error += abs(miss @ duals.cones)
    if doubt > (1e-3 if np.abs(point).max() < 1e8 else 1e-7) * max(abs(value), 1.0):
        # The point is running off, as under log(x) with x free, and the residual can no longer be priced.
        residual, bound = max(residual, 2 * FULL_ACCURACY), np.inf
    if not np.isfinite(residual + error):
        residual = error = np.inf
    return Solution(Termination.SOLVED, point, value, max(bound, value), duals, float(residual), float(error), slack)


def _outside_cones(region: Region, values: Array, slack: Array) -> Array:
    """`values` less a point of K: the solver's slack, which can drift, or a nearer one where that is easy."""
    owner, starts = region.cone_of_row, region.cone_starts
    miss = values - slack
    if np.abs(miss).max() <= 1e-10:
        return miss
    direct = miss.copy()
    heads, x = starts[region.cone_kinds == "soc"], starts[region.cone_kinds == "exp"]
    direct[np.isin(owner, owner[heads]) | np.isin(owner, owner[x])] = 0.0
    squares = values**2
    squares[heads] = 0.0
    direct[heads] = np.minimum(values[heads] - np.sqrt(np.bincount(owner, squares)[owner[heads]]), 0.0)
    with np.errstate(all="ignore"):
        short = values[x + 2] - values[x + 1] * np.exp(values[x] / values[x + 1])
    direct[x + 2] = np.where(values[x + 1] > 0, np.minimum(short, 0.0), np.inf)
    nearer = np.bincount(owner, np.abs(direct)) < np.bincount(owner, np.abs(miss))
    return np.where(nearer[owner], direct, miss)
