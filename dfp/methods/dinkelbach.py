"""Dinkelbach's method for one ratio.

F(q) = max n - q d is convex and decreasing, and its root is the optimum. Setting q to the ratio at the
maximiser is Newton's method on F. Only the cost changes between solves. Every point has
n / d <= q + F(q) / d, so a floor under d turns F into a bound on the ratio, free of units.

If F(q) is infinite, q is below the ratio along some ray, and jumps to the best such ratio. Where the
denominator reaches zero over a cone, F is too flat at its root to prove anything; there the last step is one
Charnes-Cooper solve.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.methods.charnes_cooper import UNBOUNDED_NOTE, charnes_cooper, solve_section
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, CONCAVE, CONVEX
from dfp.program.standard import Standard
from dfp.program.tolerances import (
    CERTIFICATE_TOL,
    DIRECT_SOLVE_TOL,
    GUIDE_ACCURACY,
    INTERIOR_POINT_NOISE,
    SMALL_VALUE,
    SOLVER_NOISE,
)
from dfp.search.attainment import NEAR_SUPREMUM, RUNS_OFF
from dfp.search.domain import find_point, unbounded
from dfp.search.state import INFEASIBLE, Claim, SearchState
from dfp.verify.points import holds
from dfp.verify.solution import Solution, Termination

Maximiser = Callable[[Array, float], Solution]  # of a cost, to an accuracy
_PATIENCE = 60  # full solves; convergence is superlinear, so more means a flat root


class Degenerate(Exception):
    """Over integers, F cannot settle the problem; a search on the integer columns can."""


def dinkelbach(p: Standard, state: SearchState, maximise: Maximiser | None = None) -> Claim:
    def whole(cost: Array, accuracy: float) -> Solution:
        return state.pool.solve(p.region, cost, "main", accuracy)

    try:
        return _Newton(p, state, maximise or whole).iterate()
    except (Degenerate, SolverError):
        if p.region.has_integers:
            raise
        return charnes_cooper(p, state)


class _Newton:
    """The iteration, with what it has learnt: a floor under the denominator, and the best ray."""

    def __init__(self, p: Standard, state: SearchState, maximise: Maximiser) -> None:
        self.p, self.state, self.maximise = p, state, maximise
        self.curvature, self.index = p.den.curvature[0], p.den.index[0]
        self.floor = float(p.den.floor[0])
        self.ray: Array | None = None
        self.horizon = -np.inf  # the best ratio along a ray, once it is needed

    def iterate(self) -> Claim:
        p, state = self.p, self.state
        q, size, solves, margins = self._first_level(), 1.0, 0, [SMALL_VALUE, 0.1]
        while solves < _PATIENCE:
            found = self.maximise(p.level_cost(q), GUIDE_ACCURACY * max(abs(q), SMALL_VALUE) * size)
            solves += found.end is not Termination.STOPPED
            if found.end is Termination.INFEASIBLE:
                return INFEASIBLE
            verdict = self._look_along_rays(found.point) if found.end is Termination.UNBOUNDED else self._take(found, q)
            if verdict is not None:
                return verdict
            if found.end is Termination.STOPPED and p.region.has_integers:
                state.record_iteration(q, last=True)
                raise state.pool.stop()
            best = max(state.value, self.horizon)
            stalled = found.solved and abs(best - q) <= SOLVER_NOISE * max(abs(q), SMALL_VALUE)
            if found.solved and (self._proved(best) or (stalled and self._prove(found, q, best))):
                state.record_iteration(q, last=True)
                return self._finish(found, q)
            if stalled:
                raise Degenerate
            state.record_iteration(q)
            size = size if state.point is None else max(float(p.d @ state.point), SOLVER_NOISE)
            q = best
            if best == self.horizon and not p.region.is_linear:
                # Over a cone, F may have no maximiser right at the horizon. Come down to it from above.
                if not margins:
                    raise Degenerate
                q += margins.pop() * max(abs(q), 0.01)
        raise Degenerate

    def _first_level(self) -> float:
        if self.state.point is not None:
            return self.state.value
        if self.curvature == AFFINE:
            return best_over_bounds(self.p)
        return 0.0 if self.curvature == CONVEX else -1.0

    def _take(self, found: Solution, q: float) -> Claim | None:
        """Learn a point and a bound from one maximiser; an outcome if that settles the problem."""
        p, state, point = self.p, self.state, found.point
        n, d = p.n @ point, p.d @ point
        if found.end is Termination.STOPPED and (
            d <= SOLVER_NOISE or not holds(p.region, point, SOLVER_NOISE, SOLVER_NOISE)
        ):
            return None
        if self.curvature == CONCAVE and n > SOLVER_NOISE:
            return Claim(Termination.WRONG_SIGN, culprit=self.index)
        if self.curvature == CONVEX and q == 0 and found.bound < -found.noise:
            return Claim(Termination.WRONG_SIGN, bound=0.0, culprit=self.index)
        if d > (SOLVER_NOISE if p.region.is_linear else INTERIOR_POINT_NOISE) or p.den.floor[0] > 0:
            first = state.point is None
            if (
                state.update_incumbent(point, float(p.ratios(point)[0]))
                and first
                and not self.floor
                and not p.region.is_linear
            ):
                self._raise_floor(state.value)
        elif n > SOLVER_NOISE or not p.region.is_linear:
            raise Degenerate
        elif state.point is None and self.ray is None:
            inside = find_point(p, state)
            if inside.point is None:
                return inside
            state.update_incumbent(inside.point, float(p.ratios(inside.point)[0]))
        self._bound(found, q)
        return None

    def _bound(self, found: Solution, q: float) -> None:
        p, state = self.p, self.state
        size = 1.0 if state.point is None else p.d @ state.point
        # A mixed-integer solver's tolerance could hide a point whose denominator is tiny.
        excess = found.bound + (
            found.noise if p.region.has_integers and self.floor < SMALL_VALUE * max(size, 1.0) else 0.0
        )
        # Where 0 / 0 is feasible F is never negative, so above the best point it need only cancel.
        cancels = p.region.is_linear and not p.region.has_integers and not self.floor and q > state.value
        if excess <= (found.noise if cancels else 0.0):
            state.update_bound(q)
        elif self.floor > 0:
            state.update_bound(q + excess / self.floor)

    def _proved(self, best: float) -> bool:
        """One ratio is solved to the solver's accuracy, whatever the gap asked for."""
        wanted = DIRECT_SOLVE_TOL if self.p.region.is_linear and not self.p.region.has_integers else GUIDE_ACCURACY
        return bool(self.state.bound - best <= min(wanted * abs(best), self.state.tolerance))

    def _raise_floor(self, best: float) -> None:
        """Only points about as good as the best need a floor under their denominator."""
        p = self.p
        good = p.region.relaxed().add_rows(p.level_rows(np.array([best - 0.01 * abs(best)])))
        with suppress(SolverError):
            lowest = self.state.pool.solve(good, -p.d, accuracy=INTERIOR_POINT_NOISE)
            if lowest.solved and -lowest.bound > lowest.noise:
                self.floor = max(self.floor, -lowest.bound)

    def _prove(self, found: Solution, q: float, best: float) -> bool:
        """At the root, with a floor too low to close the gap."""
        p, state = self.p, self.state
        if state.bound - best > min(CERTIFICATE_TOL * abs(best), state.tolerance):
            self._raise_floor(best)
            self._bound(found, q)
        if state.bound > max(state.cutoff, best) and (p.region.has_integers or p.region.is_linear):
            above = best + (0.5 if p.region.has_integers else SMALL_VALUE) * state.tolerance
            if (probe := self.maximise(p.level_cost(above), 0.0)).solved:
                self._bound(probe, above)
        return bool(state.bound <= max(state.cutoff, best + SOLVER_NOISE * abs(best)))

    def _look_along_rays(self, ray: Array) -> Claim | None:
        p, state = self.p, self.state
        if self.ray is not None or self.curvature == CONCAVE:
            raise Degenerate
        found = solve_section(p.over(p.region.relaxed()), state, 1.0, rays_only=True)
        if not found.solved:  # so some ray raises the numerator and leaves the denominator alone
            if not p.region.is_linear:
                raise Degenerate
            return unbounded(p, state, found.point[1:] if len(found.point) else ray, UNBOUNDED_NOTE, self.index)
        self.ray, self.horizon = found.point[1:], found.value
        self.ray[0] = 0.0
        return None

    def _finish(self, found: Solution, q: float) -> Claim:
        p, state = self.p, self.state
        point, value = state.point, state.value
        last = float(p.ratios(found.point)[0])
        if p.d @ found.point > SOLVER_NOISE and last >= value - DIRECT_SOLVE_TOL * abs(value):
            point, value = found.point, last  # the point that the multipliers belong to
        if self.horizon > value + DIRECT_SOLVE_TOL * abs(self.horizon):
            if p.region.has_integers:
                return self._approach_horizon()
            point, value = self.ray, self.horizon
        duals = found.duals if abs(q - value) <= INTERIOR_POINT_NOISE * max(abs(value), SMALL_VALUE) else None
        if duals is None and found.duals is not None:
            duals = self.maximise(p.level_cost(value), SOLVER_NOISE).duals
        return Claim(Termination.SOLVED, point, value, max(state.bound, value), duals, np.ones(1))

    def _approach_horizon(self) -> Claim:
        p = self.p
        near = self.horizon - NEAR_SUPREMUM * max(abs(self.horizon), 0.05)
        found = self.state.pool.solve(p.region.add_rows(p.level_rows(np.array([near]))), -p.d, accuracy=1000.0)
        if not found.solved:
            raise Degenerate
        outcome = self.state.outcome(Termination.UNATTAINED, RUNS_OFF, self.index)
        return replace(outcome, point=found.point, value=self.horizon, path_end=self.ray)


def best_over_bounds(p: Standard) -> float:
    """The ratio's optimum over the column bounds alone, or 0 if they do not confine it.

    From this q the first basis is already close to the last, which saves most of the pivots.
    """
    used = (p.n != 0) | (p.d != 0)
    n, d, lower, upper = p.n[used], p.d[used], p.region.lower[used], p.region.upper[used]
    if not np.isfinite(upper - lower).all() or np.minimum(d * lower, d * upper).sum() <= 0:
        return 0.0
    q = n @ lower / (d @ lower)
    while True:
        corner = np.where(n - q * d > 0, upper, lower)
        previous, q = q, n @ corner / (d @ corner)
        if q <= previous:
            return float(previous)
