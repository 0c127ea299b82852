"""The largest smallest ratio, by the generalised Dinkelbach method (Crouzeix, Ferland and Schaible).

    F(q) = max s   subject to   n_i - q d_i >= s w_i  for every i.

With w_i the denominators at the last point, s is in the ratios' units and the iteration q <- min_i f_i
converges superlinearly. Every point has min_i f_i <= q + F(q) max_i w_i / d_i, which is the bound; F(q) <= 0
proves q with no floor under d. If F is infinite, or all denominators can vanish together, the iteration runs
over a section of the region's hull instead.
"""

from dataclasses import replace

import numpy as np

from dfp.algorithms.charnes_cooper import homogenise, section_duals
from dfp.algorithms.domain import ZERO, find_point, unbounded
from dfp.backends.solution import Solution, Termination
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import CONCAVE, CONVEX
from dfp.program.standard import Standard
from dfp.search.run import INFEASIBLE, Outcome, Run

_PATIENCE = 200
_RUNAWAY = 1e9
_UNBOUNDED = "All the ratios grow without limit together, among them {ratio}."


def max_min(p: Standard, run: Run) -> Outcome:
    if not p.region.has_integers and not _vanish_together(p, run):
        outcome = _iterate(p, run)
        if outcome.end is not Termination.UNBOUNDED:
            return outcome
    if _has_common_pole(p, run):
        return unbounded(p, run, _UNBOUNDED, p.den.index[0])
    if p.region.has_integers:
        return _iterate(p, run)
    outcome = _iterate(homogenise(p, p.count), run.transformed(lambda y: y[1:] / y[1] if y[1] > ZERO else None))
    if outcome.end is Termination.INFEASIBLE:
        return find_point(p, run)
    if outcome.end is Termination.UNBOUNDED:
        concave = (p.den.curvature == CONCAVE).any()
        return _past_ceiling(p) if concave else unbounded(p, run, outcome.note, outcome.culprit)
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


def _has_common_pole(p: Standard, run: Run) -> bool:
    """Whether some point or ray has every denominator zero and every numerator positive."""
    if (p.den.curvature == CONCAVE).any():
        return False
    hull = p.region.hull
    if p.region.has_integers:  # they can follow a ray, but cannot creep up on a point
        hull = hull.bounded(np.array([1]), 0.0, 0.0)
    positive = arrays.widen(p.num, hull.width, 1) - arrays.constants(np.ones(p.count), hull.width)
    poles = hull.add_rows(arrays.widen(-p.den.forms, hull.width, 1)).add_rows(positive)
    return run.pool.solve(poles, np.zeros(hull.width)).solved


def _vanish_together(p: Standard, run: Run) -> bool:
    solid = p.den.curvature != CONCAVE
    if (p.den.floor > 0).any() or not solid.any():
        return False
    total = arrays.combine(solid.astype(float), p.den.forms)
    return bool(run.pool.solve(p.region, -total, accuracy=1e-8).bound > -1e-7)


def _iterate(p: Standard, run: Run) -> Outcome:
    ceiling = p.shift[p.den.curvature == CONCAVE].min(initial=np.inf)
    # Start where every ratio over a convex denominator is described by its forms.
    q = min(p.shift[p.den.curvature == CONVEX].max(initial=0.0), ceiling - 1.0)
    weights, shrink, probing, last = np.ones(p.count), 1.0, False, None
    for _ in range(_PATIENCE):
        if run.point is not None:
            q = min(run.value + (0.4 * run.tolerance if probing else 0.0), ceiling)
            d = p.den.forms @ run.point
            # Only their proportions matter to the step. Large ones would sink F into the solver's noise.
            shrink = max(1.0, 0.1 * d.max())
            weights = np.maximum(d, 1e-6 * d.max()) / shrink
        before = run.value
        # Integer problems cannot move to the hull, so their F is kept finite.
        cap = 10 * shrink * max(abs(q), 1.0) if p.region.has_integers else np.inf
        found, multipliers = _subproblem(p, run, q, weights, cap)
        if found.end is Termination.INFEASIBLE:
            return INFEASIBLE
        if found.solved and found.bound == np.inf and run.point is None and not p.region.has_integers:
            # F grows too slowly to have a ray, and the point is far out. Any finite F will do for a start.
            found, multipliers = _subproblem(p, run, q, weights, cap := 1.0)
        if q >= ceiling and found.value > 10 * ZERO:
            return _past_ceiling(p)
        if found.end is Termination.UNBOUNDED:
            return Outcome(Termination.UNBOUNDED, note=_UNBOUNDED, culprit=p.den.index[0])
        _offer(p, run, found.point[:-1])
        if found.bound <= (10 * ZERO if q >= ceiling else 1e-13 * abs(q) * p.region.is_linear):
            run.tighten(q)
        elif p.den.floor.all() and found.value < cap:
            run.tighten(q + found.bound * (weights / p.den.floor).max())
        if found.end is Termination.STOPPED:
            raise run.pool.stop()
        if run.point is None:
            inside = find_point(p, run)
            if inside.point is None:
                return inside
            if not _offer(p, run, inside.point):
                break
        last = last if probing and last is not None else (found, multipliers)
        stalled = run.value - before <= 0.01 * run.tolerance
        if (stalled and (probing or run.bound <= run.cutoff)) or run.value > _RUNAWAY:
            break
        run.step(q)
        probing = stalled
    run.step(q, last=True)
    if run.value > _RUNAWAY and run.bound > run.cutoff:
        note = "The ratios keep growing, and no bound was found. Bound them, starting with {ratio}."
        return run.outcome(Termination.STATIONARY, note, p.den.index[0])
    if last is None or last[0].duals is None:
        return run.outcome(Termination.SOLVED)
    duals = last[0].duals.within(p.region)
    return replace(run.outcome(Termination.SOLVED), duals=duals, weights=last[1], accurate=last[0].accurate)


def _subproblem(p: Standard, run: Run, q: float, weights: Array, cap: float) -> tuple[Solution, Array]:
    """F(q), with the multiplier of each n_i - q d_i."""
    width = p.region.width + 1
    # Below its shift, a ratio over a convex denominator counts as 0 and holds nothing back.
    live = (p.den.curvature != CONVEX) | (q >= p.shift)
    rows = arrays.widen(arrays.scale_rows(p.level_rows(q - p.shift), 1 / weights), width)
    rows = arrays.take(rows - arrays.select(np.full(p.count, width - 1), width), live)
    cap = min(cap, (p.shift[~live] - q).min(initial=np.inf))
    region = p.region.add_columns(np.array([-np.inf]), np.array([cap])).add_rows(rows)
    found = run.pool.solve(region, np.eye(1, width, width - 1)[0], "main", 1e-8 * max(abs(q), 1e-3))
    multipliers = np.zeros(p.count)
    if found.duals is not None:
        multipliers[live] = found.duals.rows[len(p.region.equal) :] / weights[live]
    return found, multipliers


def _offer(p: Standard, run: Run, point: Array) -> bool:
    ratios = p.ratios(point)
    # Solver noise over a tiny denominator is no ratio.
    noise = ZERO if p.region.is_linear else 1e-6
    unclear = (p.den.forms @ point <= noise) & (p.num @ point <= noise) & (p.den.floor <= 0)
    return run.offer(point, float(np.where(unclear, -np.inf, ratios + p.shift).min()))
