"""One ratio plus a concave term, n / d + g, by a search on the denominator alone.

With d held at s the problem is convex. Its multipliers give a plane that holds at every point, whatever d is, and
`verify/planes.py` bounds the objective between two such levels. Each step is one solve of the problem as it stands,
where the lifted relaxation would need two copies of it.
"""

import itertools
from contextlib import suppress

import numpy as np
from cvxpy.error import SolverError

from dfp._options import BRANCH_AND_BOUND, Options
from dfp.forms.conic.problem import ConicProblem
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.methods.sums import with_duals
from dfp.program import arrays
from dfp.program.ratios import CONVEX
from dfp.program.standard import Standard
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, GUIDE_ACCURACY, SMALL_VALUE
from dfp.search.ascent import Ascent
from dfp.search.attainment import settle
from dfp.search.state import NEGLIGIBLE_SHARE, SearchState
from dfp.solvers.recovery import ACCEPTED_ERRORS
from dfp.verify import bounds, certify
from dfp.verify.claim import Claim
from dfp.verify.planes import Plane, peak_between

_MOST_LEVELS = 80
_LEAST_COLUMNS = 20  # with fewer, the lifted relaxation's copies cost little
_SECOND_LEVEL = 1.2  # times the least denominator
_STEEPER = 4  # the first plane's slope grows by this factor until it touches the objective
_LEAST_SHARE = 0.25  # of an interval, on each side of its cut


class _Search:
    """The convex problems, over the region with one more column, for d."""

    def __init__(self, problem: Standard, state: SearchState) -> None:
        width = problem.region.width
        self._state = state
        self._ascent = Ascent(problem, state)
        self._d = np.eye(1, width + 1, width)[0]
        self._n = np.append(problem.cost[problem.column[0]] * problem.n, 0.0)
        self._g = np.append(np.where(problem.ratio_columns, 0.0, problem.cost), 0.0)
        region = problem.region.bounded(problem.column, 0.0, 0.0).add_columns(np.array([-np.inf]), np.array([np.inf]))
        self._region = region.add_rows(arrays.from_vector(self._d - np.append(problem.d, 0.0)))

    def solve(self) -> None:
        """Add levels until the gap closes or they run out."""
        state = self._state
        lowest = state.pool.solve(self._region, -self._d, "range", CERTIFICATE_TOL)
        floor = -lowest.bound
        if not lowest.solved or not floor > SMALL_VALUE * lowest.noise + GUIDE_ACCURACY:
            return
        slope = _STEEPER * max(abs(self._n @ lowest.point), SMALL_VALUE * floor) / floor**2
        planes = [self._at_slope(floor, slope), self._at_level(_SECOND_LEVEL * floor), self._at_slope(np.inf, 0.0)]
        for _ in range(_MOST_LEVELS):
            peaks = [peak_between(left, right) for left, right in itertools.pairwise(planes)]
            state.update_bound(bounds.resting_on(bounds.most(peak.bound for peak in peaks), lowest.proof.basis))
            state.record_iteration(last=state.is_proved)
            if state.is_proved:
                return
            highest = int(np.argmax([peak.bound.value for peak in peaks]))
            self._refine(planes, highest, peaks[highest].place)

    def _refine(self, planes: list[Plane], i: int, place: float) -> None:
        """Add a level between planes i and i + 1, near the place of their peak."""
        left = planes[i]
        right = planes[i + 1]
        if i == 0 and left.height.value + left.slope * left.level > self._state.cutoff:
            planes[0] = self._at_slope(left.level, _STEEPER * max(left.slope, right.slope))
        if right.level == np.inf:
            level = 2 * left.level
        else:
            room = _LEAST_SHARE * (right.level - left.level)
            level = float(np.clip(place, left.level + room, right.level - room))
        planes.insert(i + 1, self._at_level(level))

    def _at_slope(self, level: float, slope: float) -> Plane:
        """At the ends, where no point has room to spare, the slope is chosen and d left free."""
        cost = self._n / level + self._g - slope * self._d
        solution = self._state.pool.solve(self._region, cost, "level", self._accuracy())
        if not solution.solved:
            raise SolverError("The rest of the objective has no bound.")
        return Plane(level, solution.proof, slope)

    def _at_level(self, level: float) -> Plane:
        cost = self._n / level + self._g
        capped = self._region.bounded(np.array([self._region.width - 1]), -np.inf, level)
        solution = self._state.pool.solve(capped, cost, "level", self._accuracy())
        if not solution.solved or solution.duals is None:
            raise SolverError("A level of the denominator could not be solved.")
        if solution.accurate:
            self._ascent.complete(solution.point[:-1])
        slope = float(solution.duals.bounds[-1])
        if slope * level <= GUIDE_ACCURACY * abs(solution.value):
            slope = 0.0
        # The same multipliers, checked for every d.
        height = certify.optimum(
            self._region,
            cost - slope * self._d,
            solution.point,
            solution.duals,
            allowed=ACCEPTED_ERRORS * self._accuracy(),
            noise=CERTIFICATE_TOL,
            vertex=False,
        ).solution.proof
        if height.value < np.inf:
            return Plane(level, height, slope)
        return self._at_slope(level, slope)

    def _accuracy(self) -> float:
        if self._state.point is None:
            return CERTIFICATE_TOL
        return max(NEGLIGIBLE_SHARE * self._state.tolerance, DIRECT_SOLVE_TOL)


def _accepts(form: ConicProblem, options: Options) -> Refusal | None:
    problem = form.simplified
    if not form.has_several_ratios or problem.count != 1 or problem.den.curvature[0] != CONVEX or not problem.is_sum:
        return Refusal("one ratio over a convex denominator, plus a concave term")
    is_large = not problem.region.is_linear and problem.region.width > _LEAST_COLUMNS
    return needs(is_large and not form.has_integers, "many continuous variables under cones")


def _run(form: ConicProblem, state: SearchState, options: Options) -> Claim | None:
    with suppress(SolverError):
        _Search(form.simplified, state).solve()
    if not state.is_proved:
        return None
    return with_duals(form.standard, settle(form.standard, state.claim(), state), state)


METHOD = Method(
    name="a search along the denominator of one ratio, beside a concave term",
    public_name=BRANCH_AND_BOUND,
    guarantee=Guarantee.SEARCH,
    role=Role.TRIES,
    open_ended=True,
    form=ConicProblem,
    accepts=_accepts,
    run=_run,
)
