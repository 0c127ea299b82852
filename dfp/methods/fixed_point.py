"""The weighted fixed-point scheme for several ratios.

At a point with ratios f_i and weights u_i = 1 / d_i, replace each ratio by its tangent f_i + u_i (n_i - f_i d_i)
and solve the convex problem that remains. What it gains is the residual, which is zero exactly at a
stationary point. Without the weights a fixed point is not even stationary, and with them it need not be global.

Jumping to the maximiser can cycle, so every step must be an ascent. The tangent's error is (change in f_i)
times (relative change in d_i), so limits on the denominators alone control it. Each has its own limit, which
shrinks when that denominator turns back. A sum is then maximised along the step. In any other problem the
step is made feasible again by a solve with the denominators held, where the tangent is exact.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp._budget import Stop
from dfp.methods.convex import ALONG_A_RAY
from dfp.methods.separate_ratios import bound_by_terms
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import CONVEX
from dfp.program.region import Duals
from dfp.program.standard import Standard
from dfp.program.tolerances import (
    ACCUMULATED_ROUNDING,
    CERTIFICATE_TOL,
    GUIDE_ACCURACY,
    INTERIOR_POINT_NOISE,
    SIGN_ACCURACY,
    SOLVER_NOISE,
)
from dfp.search.domain import find_point, raise_smallest, vanishing
from dfp.search.state import RUNAWAY, Claim, SearchState
from dfp.verify.solution import Solution, Termination

_PATIENCE, _IDLE_RESTARTS = 2000, 20
_STEPS = np.unique(np.concatenate([np.linspace(0, 1, 17), 0.25 ** np.arange(3, 12)]))


class Ray(Exception):
    """The objective improves without end while every denominator stands still."""

    def __init__(self, point: Array, ray: Array) -> None:
        self.outcome = Claim(Termination.UNBOUNDED, point, np.inf, note=ALONG_A_RAY, path_end=ray)


def fixed_point(
    p: Standard, state: SearchState, search: Callable[[Standard, SearchState], Claim] | None, last_resort: bool = False
) -> Claim:
    """`search` is a global method, which runs until its first point if local moves find none.

    As the `last_resort` for a sum, it also finds a bound, and spends a time limit on restarts.
    """
    ascent = Ascent(p, state)
    start = state.point
    if start is None:
        inside = find_point(p, state)
        if inside.point is None:
            return inside
        start = ascent.complete(_with_positive_numerators(p, inside.point, state), attempts=40)
    if start is None and search is not None:
        first = SearchState(state.pool, lambda _: np.inf)
        if (outcome := search(p, first)).end is not Termination.SOLVED:
            return outcome
        if (start := first.point) is not None:
            state.update_incumbent(start, first.value)
    if start is None:
        raise SolverError(
            "The fixed-point scheme found no point that meets the constraints on ratios. "
            "Give one with warm_start=True, or use algorithm='branch-and-bound'."
        )
    try:
        point = ascent.climb(start, _PATIENCE, report=True)
    except SolverError as error:
        return state.outcome(
            Termination.STATIONARY, f"The ascent ended early, as it does on its way to a pole. {error}"
        )
    duals, reached = ascent.duals(point), state.cutoff
    if last_resort and p.is_sum and not p.exact.any():
        bound_by_terms(p, state)
        if state.pool.deadline < np.inf and not p.region.has_integers:
            _restart(p, state, ascent)
    if state.point is not None and state.value > reached:
        state.pool.deadline = np.inf  # for one more solve
        duals = ascent.duals(state.point)
    state.record_iteration(last=True)
    note = "A fixed point, with no proof that it is the global optimum."
    return replace(state.outcome(Termination.STATIONARY, note), duals=duals)


def _restart(p: Standard, state: SearchState, ascent: "Ascent") -> None:
    """Climb from points that favour a few ratios at random, until that stops paying or time is up."""
    rng, idle = np.random.default_rng(0), 0
    with suppress(SolverError, Stop):
        while idle < _IDLE_RESTARTS and state.point is not None:
            before, weights = state.cutoff, rng.exponential(size=p.count) ** 4 / (p.den.forms @ state.point)
            found = state.pool.solve(p.region, arrays.combine(weights, p.level_rows(p.ratios(state.point))), "restart")
            if found.solved and found.accurate and (start := ascent.complete(found.point)) is not None:
                ascent.climb(start, _PATIENCE)
            idle = 0 if state.value > before else idle + 1


def _with_positive_numerators(p: Standard, point: Array, state: SearchState) -> Array:
    """Over a convex denominator, a ratio has no slope to follow until its numerator is positive."""
    convex = p.den.curvature == CONVEX
    if not convex.any():
        return point
    forms = arrays.stack([vanishing(p)[0], arrays.take(p.num, convex)], p.region.width)
    found = raise_smallest(p.region.with_integers_fixed(point), forms, state)
    return found.point if found.value > INTERIOR_POINT_NOISE else point


class Ascent:
    """Local moves on one problem. Every feasible point met is offered to the run."""

    def __init__(self, p: Standard, state: SearchState, hold_integers: bool = False) -> None:
        self.p, self.state = p, state
        self._hold_integers = hold_integers or not state.pool.takes_integers(p.region)
        self._width = width = p.region.width
        self._d = width + np.arange(p.count)
        free = np.full(p.count, np.inf)
        ties = arrays.widen(p.den.forms, width + p.count) - arrays.select(self._d, width + p.count)
        self._region = p.region.add_columns(-free, free).add_rows(ties, equal=True)
        self._weights = p.cost[p.column]
        self._rest = np.where(p.ratio_columns, 0.0, p.cost)
        # Below this, a solver's error in the numerator would pass for a better ratio.
        self._least = np.where(
            p.den.floor > 0, 0.5 * p.den.floor, GUIDE_ACCURACY if p.region.is_linear else INTERIOR_POINT_NOISE
        )

    def complete(self, point: Array, attempts: int = 3) -> Array | None:
        """A feasible point near one that meets every constraint but those that tie ratios to their columns."""
        p = self.p
        point = np.clip(point, p.region.lower, p.region.upper)
        if (p.den.forms @ point < self._least).any():
            return None
        if p.is_sum:
            point[p.column] = p.ratios(point)
            self.state.update_incumbent(point, float(p.cost @ point))
            return point
        limit = 0.0
        for _ in range(attempts):
            found = self._step(point, np.full(p.count, limit))
            if not found.solved:
                limit = max(10 * limit, 3 * self._breach(point), CERTIFICATE_TOL) if limit < 1 else np.inf
                continue
            point = found.point
            if self._breach(point) <= (SOLVER_NOISE if p.region.is_linear else 2 * GUIDE_ACCURACY) and found.accurate:
                self.state.update_incumbent(point, float(p.cost @ point))
                return point
            limit = min(3 * self._breach(point), 0.5)
        return None

    def refit(self, point: Array) -> Array | None:
        """After rounding, the point with the same integers that the tangent problem likes best."""
        if (self.p.den.forms @ point < self._least).any():
            return None
        found = self._step(point, np.full(self.p.count, 100.0))
        return found.point if found.solved and found.accurate else None

    def climb(self, point: Array, patience: int, report: bool = False) -> Array:
        """Ascend from a feasible point until the residual is negligible."""
        p = self.p
        limits, trend, fresh = np.full(p.count, np.inf), np.zeros(p.count), True
        for _ in range(patience):
            value = float(p.cost @ point)
            found = self._step(point, limits)
            if found.end is Termination.UNBOUNDED:
                limits = np.minimum(limits, 1.0)
                continue
            if not found.solved or abs(value) > RUNAWAY:
                break
            change = (p.den.forms @ found.point) / (p.den.forms @ point) - 1
            moved, length = self._advance(point, found.point)
            gain = 0.0 if moved is None else float(p.cost @ moved) - value
            if moved is not None and gain > 0:
                point = moved
            if report:
                self.state.record_iteration()
            negligible = max(
                0.001 * self.state.tolerance, ACCUMULATED_ROUNDING * abs(value), min(found.error, self.state.tolerance)
            )
            if found.value - value <= negligible:
                if fresh:
                    break
                # Tight limits can hide a long step that pays: look once more without them.
                limits, trend, fresh = np.full(p.count, np.inf), np.zeros(p.count), True
                continue
            fresh = fresh and gain <= 100 * negligible
            limits = _adapt(limits, change, trend, length if gain > 0 else 0.0)
            trend = change
        return point

    def duals(self, point: Array) -> Duals | None:
        """At a stationary point, the tangent problem's multipliers are the problem's own."""
        if self.p.region.has_integers:
            return None
        try:
            found = self._step(point, np.full(self.p.count, 0.5))
        except (SolverError, Ray):
            return None
        value = float(self.p.cost @ point)
        if not found.solved or found.duals is None or found.value - value > 0.001 * max(abs(value), 0.01):
            return None
        return found.duals.within(self.p.region)

    def _step(self, point: Array, limits: Array) -> Solution:
        """Solve the tangent problem, with each denominator within its relative limit."""
        p, d = self.p, self.p.den.forms @ point
        ratios = p.ratios(point)
        low = np.minimum(np.maximum(d * np.maximum(1 - limits, 0.001), 2 * self._least), d)
        region = self._region.bounded(self._d, low, d * (1 + limits))
        if self._hold_integers:
            region = region.with_integers_fixed(np.concatenate([point, d]))
        # Where a ratio counts as 0, raising its numerator is free of gain, but must not be forced.
        idle = (p.den.curvature == CONVEX) & (p.num @ point < 0)
        if p.is_sum:
            slopes = self._weights / d
            cost = self._rest + arrays.combine(slopes, p.num) - arrays.combine(slopes * ratios, p.den.forms)
            cost[0] += self._weights @ ratios - slopes @ np.where(idle, p.num @ point, 0.0)
        else:
            cost = p.cost
            tangents = arrays.scale_rows(p.level_rows(ratios), np.where(idle, 0.0, 1 / d))
            tangents = tangents + arrays.constants(ratios, self._width) - arrays.select(p.column, self._width)
            region = region.add_rows(tangents, p.exact)
        accuracy = max(0.02 * self.state.tolerance, SIGN_ACCURACY) if self.state.point is not None else None
        found = self.state.pool.solve(region, np.concatenate([cost, np.zeros(p.count)]), "tangent", accuracy)
        if found.end is Termination.UNBOUNDED and np.isfinite(limits).all() and not idle.any():
            ray = found.point[: self._width]
            if p.is_sum and not p.region.has_integers:
                raise Ray(point, ray)
            if (p.is_sum or not limits.any()) and (
                start := self.state.pool.solve(region, np.zeros(region.width))
            ).solved:
                raise Ray(start.point[: self._width], ray)
            if limits.any():
                return self._step(point, 0 * limits)
        return replace(found, point=found.point[: self._width])

    def _advance(self, point: Array, target: Array) -> tuple[Array | None, float]:
        """A feasible point on the way to `target`, and how far along it is."""
        p = self.p
        if not p.is_sum or (p.region.has_integers and not self._hold_integers):
            return self.complete(target), 1.0
        move = target - point
        n, dn, d, dd = p.num @ point, p.num @ move, p.den.forms @ point, p.den.forms @ move
        clipped = np.where(p.den.curvature == CONVEX, 0.0, -np.inf)
        slope, steps = self._rest @ move, _STEPS
        for _ in range(6):
            ratios = (n + np.outer(steps, dn)) / np.maximum(d + np.outer(steps, dd), self._least)
            best = int(np.argmax(np.maximum(ratios, clipped) @ self._weights + slope * steps))
            length = float(steps[best])
            if length in (0.0, 1.0) and steps[1] - steps[0] < 0.001 and steps[-1] - steps[-2] < 0.01:
                break
            steps = np.linspace(steps[max(best - 1, 0)], steps[min(best + 1, len(steps) - 1)], 17)
        return self.complete(point + length * move), length

    def _breach(self, point: Array) -> float:
        """How far the ratio columns overstate the ratios."""
        ratios = self.p.ratios(point)
        excess = (point[self.p.column] - ratios) / np.maximum(np.abs(ratios), 1.0)
        return float(np.where(self.p.exact, np.abs(excess), excess).max(initial=0.0))


def _adapt(limits: Array, change: Array, trend: Array, length: float) -> Array:
    """New move limits after a step that changed the denominators by `change` and was followed for `length`."""
    size = np.abs(change)
    if length == 0:
        return 0.25 * np.minimum(limits, size.max())
    if np.isinf(limits).any():
        return limits if length == 1 else length * np.maximum(size, 0.1 * size.max())
    factors = np.where(change * trend < 0, 0.5, np.where(size > 0.9 * limits, 1.5, 1.0))
    return limits * factors * max(length, 0.5) ** 0.5
