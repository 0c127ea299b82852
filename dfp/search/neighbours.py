"""Local search for a sum of linear ratios of integers: change one entry by 1, or move a unit between two."""

import numpy as np

from dfp.program.arrays import Array
from dfp.program.standard import Standard
from dfp.program.tolerances import DIRECT_SOLVE_TOL, SOLVER_NOISE

_MOST_WORK = 4e6  # entries in one table of exchanges


class Neighbours:
    """The columns of the ratios and rows as dense tables, so that all moves are tried at once."""

    def __init__(self, p: Standard) -> None:
        self._p, self._columns = p, np.flatnonzero(p.region.integer)
        forms = (p.num, p.den.forms, p.region.rows)
        self._num, self._den, self._rows = (matrix[:, self._columns].toarray() for matrix in forms)

    @staticmethod
    def fits(p: Standard) -> bool:
        size = (len(p.region.equal) + p.count) * p.region.width
        pure = (p.region.integer | p.ratio_columns)[1:].all()
        return bool(pure and p.is_sum and p.region.is_linear and size <= _MOST_WORK)

    def climb(self, point: Array) -> Array:
        """From a feasible point, take the best move until none gains."""
        point = point.copy()
        for _ in range(10 * len(self._columns)):
            values = point[self._columns]
            rising = np.flatnonzero(values < self._p.region.upper[self._columns])
            falling = np.flatnonzero(values > self._p.region.lower[self._columns])
            # -1 stands for no column, so the first move of each list stays put.
            up = np.concatenate([[-1], rising, np.full(len(falling), -1)])
            down = np.concatenate([[-1], np.full(len(rising), -1), falling])
            best = self._best(point, up, down)
            if not best and len(rising) * len(falling) * (len(self._rows) + len(self._num)) <= _MOST_WORK:
                up, down = (np.append(-1, grid) for grid in np.meshgrid(rising, falling))
                best = self._best(point, up, down)
            if not best:
                break
            point[self._columns[up[best]]] += up[best] >= 0
            point[self._columns[down[best]]] -= down[best] >= 0
        return point

    def _best(self, point: Array, up: Array, down: Array) -> int:
        p = self._p

        def after(now: Array, table: Array) -> Array:
            return now[:, None] + table[:, up] * (up >= 0) - table[:, down] * (down >= 0)

        slack, d = after(p.region.rows @ point, self._rows), after(p.den.forms @ point, self._den)
        allowed = (np.where(p.region.equal[:, None], -np.abs(slack), slack) >= -SOLVER_NOISE).all(axis=0) & (
            d > SOLVER_NOISE
        ).all(axis=0)
        values = p.cost[p.column] @ (after(p.num @ point, self._num) / np.maximum(d, SOLVER_NOISE))
        values += after(np.zeros(1), p.cost[None, self._columns])[0]
        return int(
            np.argmax(np.where(allowed & (values > values[0] + DIRECT_SOLVE_TOL * abs(values[0])), values, -np.inf))
        )
