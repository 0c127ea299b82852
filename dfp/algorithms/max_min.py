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

from dfp.algorithms.charnes_cooper import homogenise, section_duals
from dfp.algorithms.domain import find_point, unbounded
from dfp.backends.polish import exact_vectors
from dfp.backends.solution import Solution, Termination
from dfp.certificates.points import vanish
from dfp.certificates.tolerances import CERTIFIED, INTERIOR_ZERO, ROUGH, SMALL_VALUE, ZERO
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import CONCAVE, CONVEX
from dfp.program.standard import Standard
from dfp.search.run import INFEASIBLE, RUNAWAY, Outcome, Run

_PATIENCE = 200
_UNBOUNDED = "All the ratios grow without limit together, among them {ratio}."


def max_min(p: Standard, run: Run) -> Outcome:
    if not p.region.has_integers and not _vanish_together(p, run):
        outcome = _Iteration(p, run).solve()
        if outcome.end is not Termination.UNBOUNDED:
            return outcome
    if (pole := _common_pole(p, run)) is not None:
        return unbounded(p, run, pole, _UNBOUNDED, p.den.index[0])
    if p.region.has_integers:
        return _Iteration(p, run).solve()
    scaled = run.transformed(lambda y: y[1:] / y[1] if y[1] > ZERO else None)
    outcome = _Iteration(homogenise(p, p.count), scaled).solve()
    if outcome.end is Termination.INFEASIBLE:
        if (inside := find_point(p, run)).point is not None:
            raise SolverError("The solver contradicted itself on whether the problem is feasible.")
        return inside
    if outcome.path_end is not None:
        concave = (p.den.curvature == CONCAVE).any()
        return _past_ceiling(p) if concave else unbounded(p, run, outcome.path_end[1:], _UNBOUNDED, p.den.index[0])
    if outcome.end is not Termination.SOLVED or outcome.point is None:
        return replace(outcome, point=run.point, value=run.value)
    duals = None
    if outcome.weights is not None:
        gradient = arrays.combine(outcome.weights, p.level_rows(outcome.value - p.shift))
        duals = section_duals(p.region, outcome.duals, gradient)
    return replace(outcome, point=outcome.point[1:], duals=duals)


def _past_ceiling(p: Standard) -> Outcome:
    """The optimum needs a ratio over a concave denominator to be positive."""
    return Outcome(Termination.WRONG_SIGN, culprit=p.den.index[np.argmax(p.den.curvature == CONCAVE)])


def _common_pole(p: Standard, run: Run) -> Array | None:
    """A point or a ray where every denominator is zero and every numerator positive."""
    if (p.den.curvature == CONCAVE).any():
        return None
    hull = p.region.hull
    if p.region.has_integers or (p.den.floor > 0).any():  # integers can follow a ray, but cannot creep up on a point
        hull = hull.bounded(np.array([1]), 0.0, 0.0)
    positive = arrays.widen(p.num, hull.width, 1) - arrays.constants(np.ones(p.count), hull.width)
    poles = hull.add_rows(arrays.widen(-p.den.forms, hull.width, 1)).add_rows(positive)
    try:
        found = run.pool.solve(poles, np.zeros(hull.width))
    except SolverError:
        return None
    ends = exact_vectors(p.region, found.point[1:], p.den.forms) if found.solved else ()
    return next((y for y in ends if ((p.num @ y > 0) & ~vanish(p.num, y)).all()), None)


def _vanish_together(p: Standard, run: Run) -> bool:
    solid = p.den.curvature != CONCAVE
    if (p.den.floor > 0).any() or not solid.any():
        return False
    total = arrays.combine(solid.astype(float), p.den.forms)
    return bool(run.pool.solve(p.region, -total, accuracy=ROUGH).bound > -CERTIFIED)


class _Iteration:
    """Steps q <- min_i f_i until they stall, and then one probe just above, whose F proves the bound."""

    def __init__(self, p: Standard, run: Run) -> None:
        self.p, self.run = p, run
        # The forms describe a ratio over a concave denominator only below its shift, and over a convex one above.
        self.ceiling = p.shift[p.den.curvature == CONCAVE].min(initial=np.inf)
        self.q = min(p.shift[p.den.curvature == CONVEX].max(initial=0.0), self.ceiling - 1.0)
        self.weights, self.cap = np.ones(p.count), np.inf

    def solve(self) -> Outcome:
        p, run = self.p, self.run
        probing, last = False, None
        for _ in range(_PATIENCE):
            before = run.value
            found, multipliers = self._step(probing)
            if (settled := self._learn(found)) is not None:
                return settled
            last = last if probing and last is not None else (found, multipliers)
            stalled = not run.value - before > 0.01 * run.tolerance
            if run.point is None or (stalled and (probing or run.bound <= run.cutoff)) or run.value > RUNAWAY:
                break
            run.step(self.q)
            probing = stalled
        run.step(self.q, last=True)
        if run.value > RUNAWAY and run.bound > run.cutoff:
            note = "The ratios keep growing, and no bound was found. Bound them, starting with {ratio}."
            return run.outcome(Termination.STATIONARY, note, p.den.index[0])
        if last is None or last[0].duals is None:
            return run.outcome(Termination.SOLVED)
        return replace(run.outcome(Termination.SOLVED), duals=last[0].duals.within(p.region), weights=last[1])

    def _step(self, probing: bool) -> tuple[Solution, Array]:
        p, run, shrink = self.p, self.run, 1.0
        if run.point is not None:
            self.q = min(run.value + (0.6 * run.tolerance if probing else 0.0), self.ceiling)
            d = p.den.forms @ run.point
            # Only their proportions matter to the step. Large ones would sink F into the solver's noise.
            shrink = max(1.0, 0.1 * d.max())
            self.weights = np.maximum(d, INTERIOR_ZERO * d.max()) / shrink
        # Integer problems cannot move to the hull, so their F is kept finite.
        self.cap = 10 * shrink * max(abs(self.q), 1.0) if p.region.has_integers else np.inf
        found, multipliers = self._subproblem()
        if found.solved and found.bound == np.inf and run.point is None and not p.region.has_integers:
            self.cap = 1.0  # F grows too slowly to have a ray, and any finite F will do for a start
            return self._subproblem()
        return found, multipliers

    def _learn(self, found: Solution) -> Outcome | None:
        """Take a point and a bound from F(q); an outcome if that settles the problem."""
        p, run, q = self.p, self.run, self.q
        if found.end is Termination.INFEASIBLE:
            return INFEASIBLE
        if q >= self.ceiling and found.value > ROUGH:
            return _past_ceiling(p)
        if found.end is Termination.UNBOUNDED:
            return Outcome(Termination.UNBOUNDED, path_end=found.point[:-1])
        self._offer(found.point[:-1])
        floors = (p.den.floor / self.weights).min()
        # A mixed-integer solver's tolerance could hide a point whose denominators are tiny.
        excess = found.bound + (
            found.noise if p.region.has_integers and min(floors, p.den.floor.min()) < SMALL_VALUE else 0.0
        )
        rounding = (
            found.noise if p.region.is_linear and not p.region.has_integers and q > run.value and not floors else 0.0
        )
        if excess <= (ROUGH if q >= self.ceiling else rounding):
            run.tighten(q)
        elif floors > 0 and found.bound < self.cap:
            run.tighten(q + excess / floors)
        if found.end is Termination.STOPPED:
            raise run.pool.stop()
        if run.point is None:
            if (inside := find_point(p, run)).point is None:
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
        found = self.run.pool.solve(region, np.eye(1, width, width - 1)[0], "main", ROUGH * max(abs(q), SMALL_VALUE))
        multipliers = np.zeros(p.count)
        if found.solved and found.duals is not None:
            multipliers[live] = found.duals.rows[len(p.region.equal) :] / self.weights[live]
        return found, multipliers

    def _offer(self, point: Array) -> None:
        p = self.p
        # Solver noise over a tiny denominator is no ratio.
        noise = ZERO if p.region.is_linear else INTERIOR_ZERO
        unclear = (p.den.forms @ point <= noise) & (p.num @ point <= noise) & (p.den.floor <= 0)
        self.run.offer(point, float(np.where(unclear, -np.inf, p.ratios(point) + p.shift).min()))
