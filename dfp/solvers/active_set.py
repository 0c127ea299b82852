"""Small dense problems by DAQP's active-set method: the least norm over a polyhedron, and linear programs.

It takes microseconds on the few dozen columns or rows that generation leaves, and ends on its bounds exactly. The
squares of the equations are added to a Hessian, which changes nothing where they hold and makes it definite.
"""

import daqp
import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.program.tolerances import DIRECT_SOLVE_TOL, TINY
from dfp.solvers.recovery import Backend
from dfp.verify.solution import Proposal, Termination

_MOST_COLUMNS, _MOST_ROWS = 700, 3000  # DAQP's dense algebra is plain loops
_MOST_IF_SPARSE = 200  # columns; beyond them a sparse factorisation is the faster
_INFINITE, _EQUALITY, _INFEASIBLE = 1e30, 5, -1  # DAQP's own codes


def is_least_norm(region: Region, cost: Array) -> bool:
    """Whether the whole cost is on the head of the only cone, a second-order one."""
    conic = region.conic
    if len(region.cones) != 1 or region.cones[0].kind != "soc" or conic.indptr[1] != 1 or conic.data[0] <= 0:
        return False
    head = conic.indices[0]
    alone = np.count_nonzero(conic.indices == head) == 1 and not (region.rows.indices == head).any()
    return bool(
        alone
        and cost[head] < 0
        and np.count_nonzero(cost[1:]) == 1
        and region.lower[head] <= 0
        and region.upper[head] == np.inf
    )


class ActiveSet:
    """A `Backend` for linear problems and those that `is_least_norm` accepts. What it cannot do goes to `otherwise`."""

    name, exact = "DAQP", False
    efforts = ((0, False),)

    def __init__(self, otherwise: Backend) -> None:
        self._otherwise = otherwise

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal:
        sparse = bool(region.cones) and region.cones[0].form is None and 4 * region.conic.nnz < region.width**2
        small = (
            region.width <= (_MOST_IF_SPARSE if sparse else _MOST_COLUMNS)
            and max(len(region.equal), region.conic.shape[0]) <= _MOST_ROWS
        )
        found = (_linear if region.is_linear else _least_norm)(region, cost) if small else None
        return found or self._otherwise.propose(region, cost, deadline, effort)


def _linear(region: Region, cost: Array) -> Proposal | None:
    _, point, multipliers = _minimise(None, -cost[1:], region, arrays.dense(region.rows))
    return (
        None if point is None else Proposal(Termination.SOLVED, "solved", point, Duals(multipliers, np.zeros(0), cost))
    )


def _least_norm(region: Region, cost: Array) -> Proposal | None:
    head, slope, form = region.conic.indices[0], region.conic.data[0], region.cones[0].form
    w, rows = arrays.dense(region.conic)[1:], arrays.dense(region.rows)
    image = w if form is None else form.matrix @ w
    gram, equations = w.T @ image, rows[region.equal]
    size = gram.diagonal()[1:].max() + TINY
    gram /= size
    gram += equations.T @ (equations / (np.square(equations[:, 1:]).sum(axis=1, keepdims=True) + TINY))
    gram[head, head] = 1.0  # which leaves it at zero
    flag, point, multipliers = _minimise(gram[1:, 1:].copy(), gram[0, 1:], region, rows)
    if point is None:
        return Proposal(Termination.INFEASIBLE, "infeasible") if flag == _INFEASIBLE else None
    gradient = image @ point
    length, price = np.sqrt(max((w @ point) @ gradient, TINY)), -cost[head] / slope
    point[head] = length / slope
    duals = Duals(multipliers * (size * price / length), np.concatenate([[price], -price / length * gradient]), cost)
    return Proposal(Termination.SOLVED, "solved", point, duals)


def _minimise(hessian: Array | None, gradient: Array, region: Region, rows: Array) -> tuple[int, Array | None, Array]:
    """DAQP's flag, and if it is good, the point and the rows' multipliers."""
    count, ends = region.width - 1, -rows[:, 0]
    upper = np.concatenate([np.minimum(region.upper[1:], _INFINITE), np.where(region.equal, ends, _INFINITE)])
    lower = np.concatenate([np.maximum(region.lower[1:], -_INFINITE), ends])
    senses = np.zeros(len(lower), np.int32)
    senses[count:][region.equal] = _EQUALITY
    x, _, flag, info = daqp.solve(
        hessian, gradient, rows[:, 1:].copy(), upper, lower, senses, primal_tol=DIRECT_SOLVE_TOL
    )
    if flag <= 0:
        return flag, None, ends
    multipliers = -np.asarray(info["lam"])
    multipliers[np.abs(multipliers) <= DIRECT_SOLVE_TOL * np.abs(multipliers).max()] = 0.0
    point = np.concatenate([[1.0], np.where(multipliers[:count] > 0, lower[:count], x)])
    return flag, point, multipliers[count:]
