"""The path behind `unbounded` and `unattained`, followed in the user's own expressions.

It runs from a feasible point to an end, which is a ray or a point where the objective has no value. Both are vectors
(t, t x), with t = 0 for a ray. Each stop on it is ten times as far out, or a tenth as far from the end, as the last.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis.messages.printing import show
from dfp.analysis.typed import Typed
from dfp.program.arrays import Array
from dfp.program.tolerances import ACCUMULATED_ROUNDING, DIRECT_SOLVE_TOL, FEASIBILITY_TOL
from dfp.verify.evaluation import Evaluation, has_pole, hides_breach, merit_range, objective_rounding

_STOPS = 10.0 ** np.arange(7)
_LEAST_STOPS = 4  # after these, floating point may give out
_DISTANT_STOPS = (1e12, 1e24, 1e48)  # more on a ray, to meet any constraint however far
KEEPS_GROWING = 0.9  # the share of one step's gain that the next must make; a logarithm makes all of it
_MOST_NAMED = 6


class Path:
    """`stops` are the evaluations along it. If it leaves the feasible set there are none, and `left_at` says where.

    Unless it `is_exact`, its end comes from an interior-point solver, which only nears a pole.
    """

    def __init__(
        self, typed: Typed, evaluate: Callable[[Array], Evaluation], start: Array, end: Array, *, is_exact: bool = True
    ) -> None:
        self._pole_tolerance = ACCUMULATED_ROUNDING if is_exact else FEASIBILITY_TOL
        self._typed = typed
        self._evaluate = evaluate
        self._start = start
        self._end = end
        self.is_ray = not end[0] > 0
        self.stops: list[Evaluation] = []
        self.left_at: Evaluation | None = None
        self._follow()

    def grows(self) -> bool:
        """Whether the objective improves along the path, and does not level off.

        Near 0 / 0 rounding alone can look like growth, so the last stops that are clear of theirs must show it too.
        """
        if not self.stops or not _keeps_growing(self._merits[-3:]):
            return False
        for last in range(len(self.stops), 2, -1):
            merits = self._merits[last - 3 : last]
            if self._roundings[last - 3 : last].max() < (1 - KEEPS_GROWING) * np.ptp(merits):
                return _keeps_growing(merits)
        return False

    def corrected(self, limit: float, gap: float) -> float:
        """A solver's limit of the merit; or the best stop's, if the stops pass that limit or level off short of it."""
        best = self._best
        merit = float(self._merits[best])
        if merit - self._roundings[best] > limit + gap:
            return merit
        last = max(best, 2)
        earlier, later = np.maximum(np.diff(self._merits[last - 2 : last + 1]), 0.0)
        if not later < KEEPS_GROWING * earlier:
            return limit
        decay = math.sqrt(later / earlier)  # of the gains to come, taken as half as fast as the last
        if self._merits[last] + self._roundings[last] + later * decay / (1 - decay) < limit - gap:
            return merit
        return limit

    def stop_beyond(self, merit: float) -> Evaluation | None:
        """A stop that beats this merit, and owes that neither to its rounding nor to the constraints' tolerance."""
        if not self.stops:
            return None
        stop = self.stops[self._best]
        is_beyond = self._merits[self._best] - self._roundings[self._best] > merit
        return stop if is_beyond and stop.violation <= ACCUMULATED_ROUNDING else None

    def ends_at_pole(self) -> bool:
        """Whether a denominator is zero at the end, which is a point, and more than rounding keeps the start off it."""
        start = self._evaluate(self._start).values
        end = self._evaluate(self._end / self._end[0]).values
        return has_pole(self._typed, start, end, self._pole_tolerance) and not hides_breach(self._typed, start, end)

    def passes(self, merit: float) -> bool:
        """Whether a point far beyond the stops beats this merit, by more than its own rounding could explain."""
        return any(merit_range(self._typed, point)[0] > merit for point in self._distant_points(_DISTANT_STOPS))

    def falls_below(self, merit: float) -> bool:
        """Whether it is surely worse than this merit far beyond the stops, so that it has only passed a peak."""
        highs = [merit_range(self._typed, point)[1] for point in self._distant_points(_DISTANT_STOPS[1:2])]
        return max(highs, default=np.inf) < merit

    def running_off(self) -> str:
        """The variables that run off along a ray."""
        names = []
        for variable in self._typed.variables:
            change = self.stops[-1].values[variable.id] - self.stops[0].values[variable.id]
            names += _changed_entries(variable, change.toarray() if sp.issparse(change) else change)
        if len(names) > _MOST_NAMED:
            names[_MOST_NAMED:] = ["..."]
        return ", ".join(names)

    @cached_property
    def _merits(self) -> Array:
        return np.array([self._typed.sense * stop.value for stop in self.stops])

    @cached_property
    def _roundings(self) -> Array:
        roundings = [objective_rounding(self._typed, stop.values) for stop in self.stops]
        return np.nan_to_num(roundings, nan=np.inf, posinf=np.inf)

    @cached_property
    def _best(self) -> int:
        """The place of the stop whose merit is highest, less its rounding."""
        return int(np.argmax(self._merits - self._roundings))

    def _distant_points(self, stops: tuple[float, ...]) -> Iterator[Mapping[int, Any]]:
        """Those near a pole are worked out in the user's variables, as the form's origin may hide so small a step."""
        if self.is_ray:
            yield from (self._evaluate(self._start + length * self._end).values for length in stops)
            return
        start = self._evaluate(self._start).values
        end = self._evaluate(self._end / self._end[0]).values
        if any(map(sp.issparse, end.values())):
            return
        # An interior-point solver's end may be only on its way to zero.
        zeroed = {key: np.where(np.abs(end[key]) < 0.5 * np.abs(start[key]), 0.0, end[key]) for key in end}
        for last, divisor in itertools.product((end, zeroed), stops):
            yield {key: last[key] + (start[key] - last[key]) / divisor for key in last}

    def _follow(self) -> None:
        for number, point in enumerate(self._points()):
            stop = self._evaluate(point)
            has_value = stop.zero is None and math.isfinite(stop.value) and stop.violation < np.inf
            if not has_value and number >= _LEAST_STOPS:
                return
            if not has_value or not stop.feasible:
                self.stops = []
                self.left_at = stop
                return
            if number < len(_STOPS):
                self.stops.append(stop)

    def _points(self) -> Iterator[Array]:
        if self.is_ray:
            for length in (*_STOPS, *_DISTANT_STOPS):
                yield self._start + length * self._end
        else:
            end = self._end / self._end[0]
            for divisor in _STOPS:
                yield end + (self._start - end) / divisor


def _keeps_growing(merits: Array) -> bool:
    earlier, later = np.diff(merits)
    return bool(earlier > DIRECT_SOLVE_TOL * np.abs(merits).max() and later >= KEEPS_GROWING * earlier)


def _changed_entries(variable: cp.Variable, change: Array) -> list[str]:
    entries = np.argwhere(np.abs(np.atleast_1d(change)) > 0)
    if len(entries) == variable.size > 0:
        return [variable.name()]
    return [f"{show(variable)}[{', '.join(map(str, entry))}]" for entry in entries[:_MOST_NAMED]]
