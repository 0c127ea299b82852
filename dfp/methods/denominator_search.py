"""One ratio plus a concave term, n / d + g, by a search on the denominator alone.

With d held at s the problem is convex. Its multipliers give a plane that holds at every point, whatever d is:

    n / s + g <= v + b d.

Between two such levels, 1 / d is a mean of their reciprocals, so the same mean of the two planes bounds n / d + g by
a function of d alone, A + B d + C / d. Its error falls with the square of the gap between the levels. Each step is
one solve of the problem as it stands, where the lifted relaxation would need two copies of it.
"""

import itertools
from typing import NamedTuple

import numpy as np
from cvxpy.error import SolverError

from dfp.methods.fixed_point import Ascent
from dfp.program import arrays
from dfp.program.ratios import CONVEX
from dfp.program.standard import Standard
from dfp.program.tolerances import CERTIFICATE_TOL, GUIDE_ACCURACY, SMALL_VALUE
from dfp.search.state import Claim, SearchState
from dfp.verify import certify
from dfp.verify.solution import Termination

_PATIENCE = 80
_WORTH_IT = 20  # columns


class _Plane(NamedTuple):
    """n / level + g <= height + slope d"""

    level: float
    height: float
    slope: float


def fits_denominator_search(p: Standard) -> bool:
    convex = p.count == 1 and p.den.curvature[0] == CONVEX
    return convex and p.is_sum and not p.region.has_integers and not p.region.is_linear and p.region.width > _WORTH_IT


def denominator_search(p: Standard, state: SearchState) -> Claim | None:
    """None if it cannot close the gap. The run keeps what it found."""
    try:
        search = _Search(p, state)
        planes = search.first_planes()
        for _ in range(_PATIENCE if planes else 0):
            peaks = [_peak(left, right) for left, right in itertools.pairwise(planes)]
            i = int(np.argmax([height for height, _ in peaks]))
            state.update_bound(max(peaks[i][0], state.value))
            state.record_iteration(last=state.bound <= state.cutoff)
            if state.bound <= state.cutoff:
                return state.outcome(Termination.SOLVED)
            left, right = planes[i : i + 2]
            if i == 0 and left.height + left.slope * left.level > state.cutoff:
                planes[0] = search.at_price(left.level, 4 * max(left.slope, right.slope))
            room = 0.25 * (right.level - left.level)
            level = (
                2 * left.level if room == np.inf else float(np.clip(peaks[i][1], left.level + room, right.level - room))
            )
            planes.insert(i + 1, search.at_level(level))
    except SolverError:
        pass
    return None


class _Search:
    """The convex problems, over the region with one more column, for d."""

    def __init__(self, p: Standard, state: SearchState) -> None:
        self.p, self.state, self.ascent, width = p, state, Ascent(p, state), p.region.width
        self.d = np.eye(1, width + 1, width)[0]
        self.n, self.g = (
            np.append(p.cost[p.column[0]] * p.n, 0.0),
            np.append(np.where(p.ratio_columns, 0.0, p.cost), 0.0),
        )
        region = p.region.bounded(p.column, 0.0, 0.0).add_columns(np.array([-np.inf]), np.array([np.inf]))
        self.region = region.add_rows(arrays.from_vector(self.d - np.append(p.d, 0.0)))

    def first_planes(self) -> list[_Plane]:
        lowest = self.state.pool.solve(self.region, -self.d, "range", CERTIFICATE_TOL)
        if not lowest.solved or not -lowest.bound > SMALL_VALUE * lowest.noise + GUIDE_ACCURACY:
            return []
        floor = -lowest.bound
        slope = max(abs(self.n @ lowest.point), SMALL_VALUE * floor) / floor**2
        return [self.at_price(floor, 4 * slope), self.at_level(1.2 * floor), self.at_price(np.inf, 0.0)]

    def at_price(self, level: float, slope: float) -> _Plane:
        """At the ends, where no point has room to spare, the slope is chosen and d left free."""
        found = self.state.pool.solve(self.region, self.n / level + self.g - slope * self.d, "level", self._accuracy())
        if not found.solved:
            raise SolverError("The rest of the objective has no bound.")
        return _Plane(level, found.bound, slope)

    def at_level(self, level: float) -> _Plane:
        cost, last = self.n / level + self.g, np.array([self.region.width - 1])
        found = self.state.pool.solve(self.region.bounded(last, -np.inf, level), cost, "level", self._accuracy())
        if not found.solved or found.duals is None:
            raise SolverError("A level of the denominator could not be solved.")
        if found.accurate:
            self.ascent.complete(found.point[:-1])
        slope = max(float(found.duals.bounds[-1]), 0.0)
        slope *= slope * level > GUIDE_ACCURACY * abs(found.value)
        # The same multipliers, checked for every d.
        plane = certify.optimum(
            self.region,
            cost - slope * self.d,
            found.point,
            found.duals,
            lambda _: 5 * self._accuracy(),
            CERTIFICATE_TOL,
            False,
        )[0]
        return _Plane(level, plane.bound, slope) if plane.bound < np.inf else self.at_price(level, slope)

    def _accuracy(self) -> float:
        return (
            max(0.02 * self.state.tolerance, GUIDE_ACCURACY * SMALL_VALUE)
            if self.state.point is not None
            else CERTIFICATE_TOL
        )


def _peak(left: _Plane, right: _Plane) -> tuple[float, float]:
    """The most of the bound between two levels, and where it is. The share of the left plane is a + b / d."""
    if right.level == np.inf:
        return max(left.height, right.height) + left.slope * left.level, np.inf
    b = 1 / (1 / left.level - 1 / right.level)
    a, heights, slopes = -b / right.level, left.height - right.height, left.slope - right.slope
    along, inverse = right.slope + a * slopes, b * heights
    places = [left.level, right.level]
    if along < 0 and inverse < 0:
        places.append(float(np.clip(np.sqrt(inverse / along), left.level, right.level)))
    return max((right.height + a * heights + b * slopes + along * d + inverse / d, d) for d in places)
