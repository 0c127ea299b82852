"""The largest smallest ratio, by the generalised Dinkelbach method (Crouzeix, Ferland and Schaible).

    F(q) = max s   subject to   n_i - q d_i >= s w_i  for every i.

With w_i the denominators at the last point, s is in the ratios' units and the iteration q <- min_i f_i
converges superlinearly. Every point has min_i f_i <= q + F(q) max_i w_i / d_i, which is the bound; F(q) <= 0
proves q with no floor under d. If F is infinite, or all denominators can vanish together, the iteration runs
over a section of the region's hull instead.
"""

from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.methods.charnes_cooper import homogenise, section_duals
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import CONCAVE, CONVEX
from dfp.program.standard import Standard
from dfp.program.tolerances import CERTIFICATE_TOL, GUIDE_ACCURACY, INTERIOR_POINT_NOISE, SMALL_VALUE, SOLVER_NOISE
from dfp.search.domain import find_point, unbounded
from dfp.search.state import INFEASIBLE, RUNAWAY, Claim, SearchState
from dfp.verify.points import vanish
from dfp.verify.polish import exact_vectors
from dfp.verify.solution import Solution, Termination

_PATIENCE = 200
_UNBOUNDED = "All the ratios grow without limit together, among them {ratio}."


def max_min(p: Standard, state: SearchState) -> Claim:
    if not p.region.has_integers and not _vanish_together(p, state):
        outcome = _Iteration(p, state).solve()
        if outcome.end is not Termination.UNBOUNDED:
            return outcome
    if (pole := _common_pole(p, state)) is not None:
        return unbounded(p, state, pole, _UNBOUNDED, p.den.index[0])
    if p.region.has_integers:
        return _Iteration(p, state).solve()
    scaled = state.transformed(lambda y: y[1:] / y[1] if y[1] > SOLVER_NOISE else None)
    outcome = _Iteration(homogenise(p, p.count), scaled).solve()
    if outcome.end is Termination.INFEASIBLE:
        if (inside := find_point(p, state)).point is not None:
            raise SolverError("The solver contradicted itself on whether the problem is feasible.")
        return inside
    if outcome.path_end is not None:
        concave = (p.den.curvature == CONCAVE).any()
        return _past_ceiling(p) if concave else unbounded(p, state, outcome.path_end[1:], _UNBOUNDED, p.den.index[0])
    if outcome.end is not Termination.SOLVED or outcome.point is None:
        return replace(outcome, point=state.point, value=state.value)
    duals = None
    if outcome.weights is not None:
        gradient = arrays.combine(outcome.weights, p.level_rows(outcome.value - p.shift))
        duals = section_duals(p.region, outcome.duals, gradient)
    return replace(outcome, point=outcome.point[1:], duals=duals)


def _past_ceiling(p: Standard) -> Claim:
    """The optimum needs a ratio over a concave denominator to be positive."""
    return Claim(Termination.WRONG_SIGN, culprit=p.den.index[np.argmax(p.den.curvature == CONCAVE)])


def _common_pole(p: Standard, state: SearchState) -> Array | None:
    """A point or a ray where every denominator is zero and every numerator positive."""
    if (p.den.curvature == CONCAVE).any():
        return None
    homogenised = p.region.homogenised
    if p.region.has_integers or (p.den.floor > 0).any():  # integers can follow a ray, but cannot creep up on a point
        homogenised = homogenised.bounded(np.array([1]), 0.0, 0.0)
    positive = arrays.widen(p.num, homogenised.width, 1) - arrays.constants(np.ones(p.count), homogenised.width)
    poles = homogenised.add_rows(arrays.widen(-p.den.forms, homogenised.width, 1)).add_rows(positive)
    try:
        found = state.pool.solve(poles, np.zeros(homogenised.width))
    except SolverError:
        return None
    ends = exact_vectors(p.region, found.point[1:], p.den.forms) if found.solved else ()
    return next((y for y in ends if ((p.num @ y > 0) & ~vanish(p.num, y)).all()), None)


def _vanish_together(p: Standard, state: SearchState) -> bool:
    solid = p.den.curvature != CONCAVE
    if (p.den.floor > 0).any() or not solid.any():
        return False
    total = arrays.combine(solid.astype(float), p.den.forms)
    return bool(state.pool.solve(p.region, -total, accuracy=GUIDE_ACCURACY).bound > -CERTIFICATE_TOL)


class _Iteration:
    """Steps q <- min_i f_i until they stall, and then one probe just above, whose F proves the bound."""

    def __init__(self, p: Standard, state: SearchState) -> None:
        self.p, self.state = p, state
        # The forms describe a ratio over a concave denominator only below its shift, and over a convex one above.
        self.ceiling = p.shift[p.den.curvature == CONCAVE].min(initial=np.inf)
        self.q = min(p.shift[p.den.curvature == CONVEX].max(initial=0.0), self.ceiling - 1.0)
        self.weights, self.cap = np.ones(p.count), np.inf

    def solve(self) -> Claim:
        p, state = self.p, self.state
        probing, last = False, None
        for _ in range(_PATIENCE):
            before = state.value
            found, multipliers = self._step(probing)
            if (settled := self._learn(found)) is not None:
                return settled
            last = last if probing and last is not None else (found, multipliers)
            stalled = not state.value - before > 0.01 * state.tolerance
            if state.point is None or (stalled and (probing or state.bound <= state.cutoff)) or state.value > RUNAWAY:
                break
            state.record_iteration(self.q)
            probing = stalled
        state.record_iteration(self.q, last=True)
        if state.value > RUNAWAY and state.bound > state.cutoff:
            note = "The ratios keep growing, and no bound was found. Bound them, starting with {ratio}."
            return state.outcome(Termination.STATIONARY, note, p.den.index[0])
        if last is None or last[0].duals is None:
            return state.outcome(Termination.SOLVED)
        return replace(state.outcome(Termination.SOLVED), duals=last[0].duals.within(p.region), weights=last[1])

    def _step(self, probing: bool) -> tuple[Solution, Array]:
        p, state, shrink = self.p, self.state, 1.0
        if state.point is not None:
            self.q = min(state.value + (0.6 * state.tolerance if probing else 0.0), self.ceiling)
            d = p.den.forms @ state.point
            # Only their proportions matter to the step. Large ones would sink F into the solver's noise.
            shrink = max(1.0, 0.1 * d.max())
            self.weights = np.maximum(d, INTERIOR_POINT_NOISE * d.max()) / shrink
        # Integer problems cannot move to the hull, so their F is kept finite.
        self.cap = 10 * shrink * max(abs(self.q), 1.0) if p.region.has_integers else np.inf
        found, multipliers = self._subproblem()
        if found.solved and found.bound == np.inf and state.point is None and not p.region.has_integers:
            self.cap = 1.0  # F grows too slowly to have a ray, and any finite F will do for a start
            return self._subproblem()
        return found, multipliers

    def _learn(self, found: Solution) -> Claim | None:
        """Take a point and a bound from F(q); an outcome if that settles the problem."""
        p, state, q = self.p, self.state, self.q
        if found.end is Termination.INFEASIBLE:
            return INFEASIBLE
        if q >= self.ceiling and found.value > GUIDE_ACCURACY:
            return _past_ceiling(p)
        if found.end is Termination.UNBOUNDED:
            return Claim(Termination.UNBOUNDED, path_end=found.point[:-1])
        self._offer(found.point[:-1])
        floors = (p.den.floor / self.weights).min()
        # A mixed-integer solver's tolerance could hide a point whose denominators are tiny.
        excess = found.bound + (
            found.noise if p.region.has_integers and min(floors, p.den.floor.min()) < SMALL_VALUE else 0.0
        )
        rounding = (
            found.noise if p.region.is_linear and not p.region.has_integers and q > state.value and not floors else 0.0
        )
        if excess <= (GUIDE_ACCURACY if q >= self.ceiling else rounding):
            state.update_bound(q)
        elif floors > 0 and found.bound < self.cap:
            state.update_bound(q + excess / floors)
        if found.end is Termination.STOPPED:
            raise state.pool.stop()
        if state.point is None:
            if (inside := find_point(p, state)).point is None:
                return inside
            self._offer(inside.point)
        return None

    def _subproblem(self) -> tuple[Solution, Array]:
        """F(q), with the multiplier of each n_i - q d_i."""
        p, q, width = self.p, self.q, self.p.region.width + 1
        # Below its shift, a ratio over a convex denominator counts as 0 and holds nothing back.
        live = (p.den.curvature != CONVEX) | (q >= p.shift)
        rows = arrays.widen(arrays.scale_rows(p.level_rows(q - p.shift), 1 / self.weights), width)
        rows = arrays.take(rows - arrays.select(np.full(p.count, width - 1), width), live)
        self.cap = min(self.cap, (p.shift[~live] - q).min(initial=np.inf))
        region = p.region.add_columns(np.array([-np.inf]), np.array([self.cap])).add_rows(rows)
        found = self.state.pool.solve(
            region, np.eye(1, width, width - 1)[0], "main", GUIDE_ACCURACY * max(abs(q), SMALL_VALUE)
        )
        multipliers = np.zeros(p.count)
        if found.solved and found.duals is not None:
            multipliers[live] = found.duals.rows[len(p.region.equal) :] / self.weights[live]
        return found, multipliers

    def _offer(self, point: Array) -> None:
        p = self.p
        # Solver noise over a tiny denominator is no ratio.
        noise = SOLVER_NOISE if p.region.is_linear else INTERIOR_POINT_NOISE
        unclear = (p.den.forms @ point <= noise) & (p.num @ point <= noise) & (p.den.floor <= 0)
        self.state.update_incumbent(point, float(np.where(unclear, -np.inf, p.ratios(point) + p.shift).min()))
