"""Local search for a sum of linear ratios of integers: change one entry by 1, or move a unit between two."""

from typing import NamedTuple

import numpy as np

from dfp.program.arrays import Array
from dfp.program.standard import Standard
from dfp.program.tolerances import DIRECT_SOLVE_TOL, SOLVER_NOISE

_MOST_ENTRIES = 4e6  # in one table of moves
_MOVES_PER_COLUMN = 10


class _Moves(NamedTuple):
    """Each raises one column and lowers one, where -1 stands for none. The first stays put."""

    up: Array
    down: Array

    def change(self, table: Array) -> Array:
        """What each move adds to each of the table's forms."""
        return table[:, self.up] * (self.up >= 0) - table[:, self.down] * (self.down >= 0)


class Neighbours:
    """The columns of the ratios and rows as dense tables, so that all moves are tried at once."""

    def __init__(self, problem: Standard) -> None:
        self._problem = problem
        self._columns = np.flatnonzero(problem.region.integer)
        self._num = problem.num[:, self._columns].toarray()
        self._den = problem.den.forms[:, self._columns].toarray()
        self._rows = problem.region.rows[:, self._columns].toarray()

    @staticmethod
    def fits(problem: Standard) -> bool:
        region = problem.region
        entries = (len(region.equal) + problem.count) * region.width
        is_pure = (region.integer | problem.ratio_columns)[1:].all()
        return bool(is_pure and problem.is_sum and region.is_linear and entries <= _MOST_ENTRIES)

    def climb(self, point: Array) -> Array:
        """From a feasible point, take the best move until none gains."""
        region = self._problem.region
        point = point.copy()
        for _ in range(_MOVES_PER_COLUMN * len(self._columns)):
            rising = np.flatnonzero(point[self._columns] < region.upper[self._columns])
            falling = np.flatnonzero(point[self._columns] > region.lower[self._columns])
            moves = _single_moves(rising, falling)
            best = self._best(point, moves)
            if not best and len(rising) * len(falling) * (len(self._rows) + len(self._num)) <= _MOST_ENTRIES:
                moves = _Moves(*(np.append(-1, grid) for grid in np.meshgrid(rising, falling)))
                best = self._best(point, moves)
            if not best:
                break
            point[self._columns[moves.up[best]]] += moves.up[best] >= 0
            point[self._columns[moves.down[best]]] -= moves.down[best] >= 0
        return point

    def _best(self, point: Array, moves: _Moves) -> int:
        """The feasible move that gains most, or 0."""
        problem = self._problem
        slack = (problem.region.rows @ point)[:, None] + moves.change(self._rows)
        n = (problem.num @ point)[:, None] + moves.change(self._num)
        d = (problem.den.forms @ point)[:, None] + moves.change(self._den)
        slack = np.where(problem.region.equal[:, None], -np.abs(slack), slack)
        allowed = (slack >= -SOLVER_NOISE).all(axis=0) & (d > SOLVER_NOISE).all(axis=0)
        values = problem.cost[problem.column] @ (n / np.maximum(d, SOLVER_NOISE))
        values += moves.change(problem.cost[None, self._columns])[0]
        gains = values > values[0] + DIRECT_SOLVE_TOL * abs(values[0])
        return int(np.argmax(np.where(allowed & gains, values, -np.inf)))


def _single_moves(rising: Array, falling: Array) -> _Moves:
    up = np.concatenate([[-1], rising, np.full(len(falling), -1)])
    down = np.concatenate([[-1], np.full(len(rising), -1), falling])
    return _Moves(up, down)
