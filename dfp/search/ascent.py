"""Local moves on several ratios, by the weighted fixed-point scheme.

At a point with ratios f_i and weights u_i = 1 / d_i, replace each ratio by its tangent f_i + u_i (n_i - f_i d_i)
and solve the convex problem that remains. What it gains is the residual, which is zero exactly at a
stationary point. Without the weights a fixed point is not even stationary, and with them it need not be global.

Jumping to the maximiser can cycle, so every step must be an ascent. The tangent's error is (change in f_i)
times (relative change in d_i), so a trust region on the denominators alone controls it. Each has its own radius, which
shrinks when that denominator turns back. A sum is then maximised along the step. In any other problem the
step is made feasible again by a solve with the denominators held, where the tangent is exact.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from cvxpy.error import SolverError

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import CONVEX
from dfp.program.region import Duals, Region
from dfp.program.standard import Standard
from dfp.program.tolerances import (
    ACCUMULATED_ROUNDING,
    CERTIFICATE_TOL,
    GUIDE_ACCURACY,
    INTERIOR_POINT_NOISE,
    SIGN_ACCURACY,
    SMALL_VALUE,
    SOLVER_NOISE,
)
from dfp.search.convex import ALONG_A_RAY
from dfp.search.level_sets import TIGHT_MARGIN, size_of
from dfp.search.state import NEGLIGIBLE_SHARE, RUNAWAY, SearchState
from dfp.search.tree import Settled
from dfp.verify.claim import Claim
from dfp.verify.solution import Solution, Termination

# The line search: a first grid, with more points near the start, and then finer ones around the best.
_GRID_POINTS = 17
_FIRST_GRID = np.unique(np.concatenate([np.linspace(0, 1, _GRID_POINTS), 0.25 ** np.arange(3, 12)]))
_REFINEMENTS = 6

# Shares of the allowed gap: a residual below the first ends the ascent, and a gain below the second is no real step.
_RESIDUAL_SHARE = 1e-3
_REAL_GAIN = 100

# The trust region: its radius over the breach to mend, its growth after a failed solve, its shrinkage after a failed
# step, its growth where a step used nearly all of it, and the least radius beside the largest.
_RADIUS_OVER_BREACH = 3
_RADIUS_GROWTH = 10
_RADIUS_SHRINKAGE = 0.25
_RADIUS_STRETCH = 1.5
_RADIUS_USED = 0.9
_LEAST_RADIUS_SHARE = 0.1
_WIDE_RADIUS = 100.0


class _Move(NamedTuple):
    """A feasible point on the way to the tangent problem's optimum, if one was found, and how far along it is."""

    point: Array | None
    length: float


class Ascent:
    """Every feasible point met is offered to the state. A ray along which the objective grows raises Settled."""

    def __init__(self, problem: Standard, state: SearchState, *, hold_integers: bool = False) -> None:
        self._problem = problem
        self._state = state
        self._hold_integers = hold_integers or not state.pool.takes_integers(problem.region)
        self._width = problem.region.width
        self._weights = problem.cost[problem.column]
        self._rest = np.where(problem.ratio_columns, 0.0, problem.cost)

        # The region gets a column for each denominator, so that the trust region is a box.
        self._den_columns = self._width + np.arange(problem.count)
        free = np.full(problem.count, np.inf)
        wide = problem.region.add_columns(-free, free)
        ties = arrays.widen(problem.den.forms, wide.width) - arrays.select(self._den_columns, wide.width)
        self._region = wide.add_rows(ties, equal=True)

        # Below this, a solver's error in the numerator would pass for a better ratio. Steps keep to twice it, which
        # must be below a proved floor: a bound that binds there would take its multiplier from the user's constraints.
        noise = GUIDE_ACCURACY if problem.region.is_linear else INTERIOR_POINT_NOISE
        self._least_den = np.where(problem.den.floor > 0, 0.25 * problem.den.floor, noise)

    def complete(self, point: Array, attempts: int = 3) -> Array | None:
        """A feasible point near one that meets every constraint but those that tie ratios to their columns."""
        problem = self._problem
        point = np.clip(point, problem.region.lower, problem.region.upper)
        if (problem.den.forms @ point < self._least_den).any():
            return None
        if problem.is_sum:
            point[problem.column] = problem.ratios(point)
            self._state.update_incumbent(point, float(problem.cost @ point))
            return point
        allowed = SOLVER_NOISE if problem.region.is_linear else TIGHT_MARGIN
        radius = 0.0
        for _ in range(attempts):
            step = self._step(point, np.full(problem.count, radius))
            if not step.solved:
                wider = max(_RADIUS_GROWTH * radius, _RADIUS_OVER_BREACH * self._breach(point), CERTIFICATE_TOL)
                radius = wider if radius < 1 else np.inf
                continue
            point = step.point
            if self._breach(point) <= allowed and step.accurate:
                self._state.update_incumbent(point, float(problem.cost @ point))
                return point
            radius = min(_RADIUS_OVER_BREACH * self._breach(point), 0.5)
        return None

    def refit(self, point: Array) -> Array | None:
        """After rounding, the point with the same integers that the tangent problem likes best."""
        if (self._problem.den.forms @ point < self._least_den).any():
            return None
        step = self._step(point, np.full(self._problem.count, _WIDE_RADIUS))
        if step.solved and step.accurate:
            return step.point
        return None

    def climb(self, point: Array, most_steps: int, *, report: bool = False) -> Array:
        """Ascend from a feasible point until the residual is negligible."""
        problem = self._problem
        region = _TrustRegion(problem.count)
        for _ in range(most_steps):
            value = float(problem.cost @ point)
            step = self._step(point, region.radii)
            if step.end is Termination.UNBOUNDED:
                region.radii = np.minimum(region.radii, 1.0)
                continue
            if not step.solved or abs(value) > RUNAWAY:
                break
            change = (problem.den.forms @ step.point) / (problem.den.forms @ point) - 1
            move = self._advance(point, step.point)
            gain = 0.0 if move.point is None else float(problem.cost @ move.point) - value
            if move.point is not None and gain > 0:
                point = move.point
            if report:
                self._state.record_iteration()
            negligible = self._negligible(value, step)
            if step.value - value > negligible:
                region.adapt(change, move.length if gain > 0 else 0.0, has_gained=gain > _REAL_GAIN * negligible)
            elif region.has_gained:  # a tight region can hide a long step that pays, so look once more without it
                region = _TrustRegion(problem.count)
            else:
                break
        return point

    def duals(self, point: Array) -> Duals | None:
        """The tangent problem's multipliers. They are the problem's own if it gains nothing, and has no use for the
        trust region.
        """
        problem = self._problem
        if problem.region.has_integers:
            return None
        radii = np.full(problem.count, 0.5)
        try:
            step = self._step(point, radii)
        except (SolverError, Settled):
            return None
        if not step.solved or step.duals is None:
            return None
        value = float(problem.cost @ point)
        withheld = np.abs(step.duals.bounds[self._den_columns]) @ (radii * (problem.den.forms @ point))
        if max(step.value - value, withheld) > SMALL_VALUE * size_of(value):
            return None
        return step.duals.within(problem.region)

    def _negligible(self, value: float, step: Solution) -> float:
        tolerance = self._state.tolerance
        return max(_RESIDUAL_SHARE * tolerance, ACCUMULATED_ROUNDING * abs(value), min(step.error, tolerance))

    def _step(self, point: Array, radii: Array) -> Solution:
        """Solve the tangent problem, with each denominator within its relative radius."""
        problem = self._problem
        if not (problem.den.forms @ point > 0).all():
            raise SolverError("The ascent reached a zero denominator.")
        # Where a ratio counts as 0, raising its numerator is free of gain, but must not be forced.
        idle = (problem.den.curvature == CONVEX) & (problem.num @ point < 0)
        region, cost = self._tangent_problem(point, radii, idle)
        accuracy = None
        if self._state.point is not None:
            accuracy = max(NEGLIGIBLE_SHARE * self._state.tolerance, SIGN_ACCURACY)
        step = self._state.pool.solve(region, np.concatenate([cost, np.zeros(problem.count)]), "tangent", accuracy)
        if step.end is Termination.UNBOUNDED and np.isfinite(radii).all() and not idle.any():
            if problem.is_sum or not radii.any():
                self._claim_ray(point, region, step.point[: self._width])
            if radii.any():
                return self._step(point, np.zeros(problem.count))
        return replace(step, point=step.point[: self._width])

    def _tangent_problem(self, point: Array, radii: Array, idle: Array) -> tuple[Region, Array]:
        problem = self._problem
        d = problem.den.forms @ point
        ratios = problem.ratios(point)
        low = np.minimum(np.maximum(d * np.maximum(1 - radii, SMALL_VALUE), 2 * self._least_den), d)
        region = self._region.bounded(self._den_columns, low, d * (1 + radii))
        if self._hold_integers:
            region = region.with_integers_fixed(np.concatenate([point, d]))
        if problem.is_sum:
            slopes = self._weights / d
            cost = self._rest + arrays.combine(slopes, problem.num) - arrays.combine(slopes * ratios, problem.den.forms)
            cost[0] += self._weights @ ratios - slopes @ np.where(idle, problem.num @ point, 0.0)
            return region, cost
        tangents = arrays.scale_rows(problem.level_rows(ratios), np.where(idle, 0.0, 1 / d))
        tangents = tangents + arrays.constants(ratios, self._width) - arrays.select(problem.column, self._width)
        return region.add_rows(tangents, problem.exact), problem.cost

    def _claim_ray(self, point: Array, region: Region, ray: Array) -> None:
        """The objective improves without end while every denominator stands still, if the ray has a feasible start."""
        if self._problem.region.has_integers or not self._problem.is_sum:
            start = self._state.pool.solve(region, np.zeros(region.width))
            if not start.solved:
                return
            point = start.point[: self._width]
        raise Settled(Claim(Termination.UNBOUNDED, point, np.inf, note=ALONG_A_RAY, path_end=ray))

    def _advance(self, point: Array, target: Array) -> _Move:
        problem = self._problem
        if not problem.is_sum or (problem.region.has_integers and not self._hold_integers):
            return _Move(self.complete(target), 1.0)
        length = self._line_search(point, target - point)
        return _Move(self.complete(point + length * (target - point)), length)

    def _line_search(self, point: Array, direction: Array) -> float:
        """The length up to 1 at which the sum is greatest."""
        problem = self._problem
        n = problem.num @ point
        d = problem.den.forms @ point
        n_slope = problem.num @ direction
        d_slope = problem.den.forms @ direction
        rest_slope = self._rest @ direction
        least_ratio = np.where(problem.den.curvature == CONVEX, 0.0, -np.inf)
        grid = _FIRST_GRID
        for refinement in range(_REFINEMENTS):
            ratios = (n + np.outer(grid, n_slope)) / np.maximum(d + np.outer(grid, d_slope), self._least_den)
            best = int(np.argmax(np.maximum(ratios, least_ratio) @ self._weights + rest_slope * grid))
            length = float(grid[best])
            if refinement and length in (0.0, 1.0):  # a finer grid confirms the end
                break
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], _GRID_POINTS)
        return length

    def _breach(self, point: Array) -> float:
        """How far the ratio columns overstate the ratios."""
        ratios = self._problem.ratios(point)
        excess = (point[self._problem.column] - ratios) / np.maximum(np.abs(ratios), 1.0)
        return float(np.where(self._problem.exact, np.abs(excess), excess).max(initial=0.0))


class _TrustRegion:
    """How far each denominator may move, relative to its value. At first there is no limit."""

    def __init__(self, count: int) -> None:
        self.radii = np.full(count, np.inf)
        self.has_gained = False
        self._trend = np.zeros(count)

    def adapt(self, change: Array, length: float, *, has_gained: bool) -> None:
        """After a step that changed the denominators by `change`, and was followed for `length`."""
        size = np.abs(change)
        if length == 0:
            self.radii = _RADIUS_SHRINKAGE * np.minimum(self.radii, size.max())
        elif np.isfinite(self.radii).all():
            factors = np.where(size > _RADIUS_USED * self.radii, _RADIUS_STRETCH, 1.0)
            factors[change * self._trend < 0] = 0.5
            self.radii = self.radii * factors * max(length, 0.5) ** 0.5
        elif length < 1:
            self.radii = length * np.maximum(size, _LEAST_RADIUS_SHARE * size.max())
        self._trend = change
        self.has_gained |= has_gained
