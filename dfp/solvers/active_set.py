"""Small dense problems by DAQP's active-set method: the least norm over a polyhedron, and linear programs.

It takes microseconds on the few dozen columns or rows that generation leaves, and ends on its bounds exactly. The
squares of the equations are added to a Hessian, which changes nothing where they hold and makes it definite.
"""

from typing import NamedTuple

import daqp
import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.program.tolerances import DIRECT_SOLVE_TOL, TINY
from dfp.solvers.common import NOT_FINITE, Effort, is_finite
from dfp.solvers.recovery import Backend
from dfp.verify.solution import Proposal, Termination

# DAQP's dense algebra is plain loops.
_MAX_COLUMNS = 700
_MAX_ROWS = 3000
# Under a norm of sparse rows, a sparse factorisation is the faster from fewer columns on.
_SPARSE_DENSITY = 0.25
_MAX_COLUMNS_IF_SPARSE = 200

# DAQP's own codes.
_INFINITE = 1e30
_EQUALITY = 5
_INFEASIBLE = -1


def is_least_norm(region: Region, cost: Array) -> bool:
    """Whether the whole cost is on the head of the only cone, a second-order one."""
    conic = region.conic
    if len(region.cones) != 1 or region.cones[0].kind != "soc" or conic.indptr[1] != 1 or conic.data[0] <= 0:
        return False
    head = conic.indices[0]
    if np.count_nonzero(conic.indices == head) > 1 or np.count_nonzero(region.rows.indices == head):
        return False
    is_whole_cost = cost[head] < 0 and np.count_nonzero(cost[1:]) == 1
    return bool(is_whole_cost and region.lower[head] <= 0 and region.upper[head] == np.inf)


class ActiveSet:
    """A `Backend` for linear problems and those that `is_least_norm` accepts. What it cannot do goes to `otherwise`."""

    name = "DAQP"
    exact = False
    efforts = (Effort(0),)

    def __init__(self, otherwise: Backend) -> None:
        self._otherwise = otherwise

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal:
        """Maximise the cost."""
        if not is_finite(region, cost):
            return NOT_FINITE
        proposal = None
        if _is_small(region):
            solve = _solve_linear if region.is_linear else _solve_least_norm
            proposal = solve(region, cost)
        return proposal or self._otherwise.propose(region, cost, deadline, effort)


class _Answer(NamedTuple):
    """DAQP's flag and, if that is good, the point and the rows' multipliers."""

    flag: int
    point: Array | None = None
    row_duals: Array = np.zeros(0)


def _is_small(region: Region) -> bool:
    """Whether dense algebra is the faster."""
    max_columns = _MAX_COLUMNS
    if region.cones and region.cones[0].form is None and region.conic.nnz < _SPARSE_DENSITY * region.width**2:
        max_columns = _MAX_COLUMNS_IF_SPARSE
    return region.width <= max_columns and max(len(region.equal), region.conic.shape[0]) <= _MAX_ROWS


def _solve_linear(region: Region, cost: Array) -> Proposal | None:
    answer = _minimise(None, -cost[1:], region, arrays.dense(region.rows))
    if answer.point is None:
        return None
    return Proposal(Termination.SOLVED, "solved", answer.point, Duals(answer.row_duals, np.zeros(0), cost))


def _solve_least_norm(region: Region, cost: Array) -> Proposal | None:
    """Minimise the square of the norm, and turn its multipliers into those of the cone."""
    head = region.conic.indices[0]
    head_slope = region.conic.data[0]
    form = region.cones[0].form
    tail = arrays.dense(region.conic)[1:]
    image = tail if form is None else form.matrix @ tail
    gram = tail.T @ image
    size = gram.diagonal()[1:].max() + TINY
    gram /= size
    rows = arrays.dense(region.rows)
    equations = rows[region.equal]
    squared_lengths = np.square(equations[:, 1:]).sum(axis=1, keepdims=True) + TINY
    gram += equations.T @ (equations / squared_lengths)
    gram[head, head] = 1.0  # which leaves it at zero

    flag, point, row_duals = _minimise(gram[1:, 1:].copy(), gram[0, 1:], region, rows)
    if flag == _INFEASIBLE:
        return Proposal(Termination.INFEASIBLE, "infeasible")
    if point is None:
        return None
    gradient = image @ point
    length = np.sqrt(max((tail @ point) @ gradient, TINY))
    price = -cost[head] / head_slope
    point[head] = length / head_slope
    cone_duals = np.concatenate([[price], -price / length * gradient])
    duals = Duals(row_duals * (size * price / length), cone_duals, cost)
    return Proposal(Termination.SOLVED, "solved", point, duals)


def _minimise(hessian: Array | None, gradient: Array, region: Region, rows: Array) -> _Answer:
    """Call DAQP, which takes the bounds as its first constraints."""
    count = region.width - 1
    levels = -rows[:, 0]
    upper = np.concatenate([np.minimum(region.upper[1:], _INFINITE), np.where(region.equal, levels, _INFINITE)])
    lower = np.concatenate([np.maximum(region.lower[1:], -_INFINITE), levels])
    senses = np.zeros(len(lower), np.int32)
    senses[count:][region.equal] = _EQUALITY
    values, _, flag, info = daqp.solve(
        hessian, gradient, rows[:, 1:].copy(), upper, lower, senses, primal_tol=DIRECT_SOLVE_TOL
    )
    if flag <= 0:
        return _Answer(flag)
    multipliers = -np.asarray(info["lam"])
    sizes = np.abs(multipliers)
    multipliers[sizes <= DIRECT_SOLVE_TOL * sizes.max()] = 0.0
    on_lower_bound = multipliers[:count] > 0
    point = np.concatenate([[1.0], np.where(on_lower_bound, lower[:count], values)])
    return _Answer(flag, point, multipliers[count:])
