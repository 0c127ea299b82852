"""What every algorithm shares: the best point and bound so far, and the way a run ends."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dfp.program.arrays import Array
from dfp.program.region import Duals
from dfp.program.tolerances import CERTIFICATE_TOL, SIGN_ACCURACY
from dfp.solvers.pool import Pool
from dfp.verify.solution import Termination


@dataclass(frozen=True, eq=False)
class Claim:
    """Until attainment is settled, `point` may be any multiple of a point, or a ray (point[0] = 0).

    For one ratio and max-min, `duals` belong to the objective sum_i weights_i (n_i - f_i d_i).
    """

    end: Termination
    point: Array | None = None
    value: float = -np.inf
    bound: float = np.inf
    duals: Duals | None = None
    weights: Array | None = None
    note: str = ""  # may hold {ratio} and {denominator}, which stand for the culprit's
    culprit: int = -1  # the user's index of the ratio that the note is about
    path_end: Array | None = None  # if unbounded or unattained: the ray or point that the path from `point` leads to


RUNAWAY = 1e12  # a scaled objective beyond this is taken to be growing for ever, with no claim that it is
INFEASIBLE = Claim(Termination.INFEASIBLE, bound=-np.inf)


def _usual_tolerance(value: float) -> float:
    return max(CERTIFICATE_TOL * abs(value), SIGN_ACCURACY)


class SearchState:
    """`report(run, level, last)` is told of each iteration, and may raise Stop unless it is the last."""

    def __init__(
        self,
        pool: Pool,
        tolerance: Callable[[float], float] = _usual_tolerance,
        report: Callable[["SearchState", float | None, bool], None] | None = None,
    ) -> None:
        self.pool, self.tolerance_at, self._report = pool, tolerance, report
        self.point: Array | None = None
        self.value, self.bound = -np.inf, np.inf
        self.tolerance, self.wants_duals = 0.0, True
        self._pass_on: Callable[[Array, float], None] | None = None

    def for_subproblem(self) -> "SearchState":
        """A silent run for a subproblem."""
        state = SearchState(self.pool)
        state.wants_duals = False
        return state

    def transformed(self, restore: Callable[[Array], Array | None]) -> "SearchState":
        """A run on the same problem in other coordinates, which reports through this one."""

        def report(inner: SearchState, level: float | None, last: bool) -> None:
            self.update_bound(inner.bound)
            self.record_iteration(level, last)

        def pass_on(point: Array, value: float) -> None:
            if (restored := restore(point)) is not None:
                self.update_incumbent(restored, value)

        inner = SearchState(self.pool, self.tolerance_at, report)
        inner._pass_on = pass_on
        return inner

    def update_incumbent(self, point: Array, value: float) -> bool:
        """Keep a feasible point if it is the best so far."""
        if not self.value < value < np.inf:
            return False
        self.point, self.value, self.tolerance = point, value, self.tolerance_at(value)
        if self._pass_on is not None:
            self._pass_on(point, value)
        return True

    def update_bound(self, bound: float) -> None:
        self.bound = min(self.bound, bound)

    @property
    def cutoff(self) -> float:
        """A bound this low proves the best point. Part of the gap is kept back for the final check."""
        return self.value + 0.9 * self.tolerance

    def record_iteration(self, level: float | None = None, last: bool = False) -> None:
        if self._report is not None:
            self._report(self, level, last)

    def outcome(self, end: Termination, note: str = "", culprit: int = -1) -> Claim:
        return Claim(end, self.point, self.value, max(self.bound, self.value), note=note, culprit=culprit)
