"""Which algorithms fit a problem, which one `auto` picks, and running it to the end."""

from dataclasses import replace

import numpy as np

from dfp.algorithms.attainment import keep_off_zero, settle
from dfp.algorithms.branch_and_bound import MOST_RATIOS, branch_and_bound
from dfp.algorithms.charnes_cooper import charnes_cooper
from dfp.algorithms.convex import convex
from dfp.algorithms.dinkelbach import Degenerate, dinkelbach
from dfp.algorithms.fixed_point import Ascent, Ray, fixed_point
from dfp.algorithms.hidden_cones import as_cones
from dfp.algorithms.max_min import max_min
from dfp.algorithms.simplex import simplex
from dfp.backends.pool import Pool
from dfp.backends.solution import Termination
from dfp.program import arrays
from dfp.program.ratios import CONCAVE
from dfp.program.standard import Kind, Standard
from dfp.search.integers import integer_search
from dfp.search.run import Outcome, Run

CONVEX = "convex"
CHARNES_COOPER = "charnes-cooper"
DINKELBACH = "dinkelbach"
SIMPLEX = "simplex"
FIXED_POINT = "fixed-point"
BRANCH_AND_BOUND = "branch-and-bound"
NAMES = (CHARNES_COOPER, DINKELBACH, SIMPLEX, FIXED_POINT, BRANCH_AND_BOUND)


def fitting(p: Standard, pool: Pool) -> list[str]:
    """The algorithms that fit, with the best first."""
    region = p.region
    branching = region.has_integers and not pool.takes_integers(region)
    if p.kind is Kind.CONVEX:
        return [BRANCH_AND_BOUND if branching else CONVEX]
    if p.kind is Kind.GENERAL:
        simpler = _as_cones(p, pool) or p
        if simpler.kind is Kind.CONVEX:
            return list(dict.fromkeys([*fitting(simpler, pool), BRANCH_AND_BOUND, FIXED_POINT]))
        names = [BRANCH_AND_BOUND] if branching else [BRANCH_AND_BOUND, FIXED_POINT]
        return names if simpler.count <= MOST_RATIOS else names[::-1]
    if p.kind is Kind.MAX_MIN or region.has_integers:
        return [BRANCH_AND_BOUND, DINKELBACH] if branching else [DINKELBACH, BRANCH_AND_BOUND]
    names = [CHARNES_COOPER, DINKELBACH]
    if pool.solver_for(region) == "HIGHS":
        # The transformation turns every bound into a row, which the simplex method pays for.
        if 2 * (region.hull.rows.shape[0] - 1) > 3 * region.rows.shape[0] and p.den.floor[0] > 0:
            names.reverse()
        names.append(SIMPLEX)
    return [*names, FIXED_POINT, BRANCH_AND_BOUND]


def execute(p: Standard, name: str, run: Run) -> Outcome:
    """Run an algorithm that fits. The outcome has a proper point, and the problem's own multipliers."""
    if p.kind is Kind.GENERAL:
        return _several(p, name, run)
    if not p.region.has_integers:
        return _continuous(p, run, name)
    if name != BRANCH_AND_BOUND and run.pool.takes_integers(p.region):
        try:
            outcome = _continuous(p, run, name)
            # CvxpySolver integers may keep off a zero denominator where these cannot.
            if outcome.end is not Termination.ZERO_DENOMINATOR:
                return outcome
        except Degenerate:
            pass
        run.point, run.value = None, -np.inf
    return integer_search(p, run, lambda node, aside: _continuous(node, aside, CHARNES_COOPER))


def _continuous(p: Standard, run: Run, name: str) -> Outcome:
    if p.kind is Kind.CONVEX:
        return settle(p, convex(p, run), run)
    if p.kind is Kind.MAX_MIN:
        method = max_min
    else:  # with one ratio, the fixed point is Dinkelbach's iteration and the root node is Charnes-Cooper
        method = {DINKELBACH: dinkelbach, FIXED_POINT: dinkelbach, SIMPLEX: simplex}.get(name, charnes_cooper)
    outcome = settle(p, method(p, run), run)
    if outcome.duals is None or outcome.weights is None or outcome.point is None:
        return outcome if outcome.duals is None else replace(outcome, duals=None)
    size = float(arrays.combine(outcome.weights, p.den.forms) @ outcome.point)
    if size <= 0:
        return replace(outcome, duals=None)
    return replace(outcome, duals=outcome.duals.times(1 / size), weights=outcome.weights / size)


def _several(p: Standard, name: str, run: Run) -> Outcome:
    simpler = _as_cones(p, run.pool)
    if simpler is not None and simpler.kind is Kind.CONVEX:
        outcome = settle(p, execute(simpler, CONVEX, run), run)
        return replace(outcome, duals=None if outcome.duals is None else outcome.duals.within(p.region))
    try:
        if name == FIXED_POINT:
            outcome = keep_off_zero(p, fixed_point(p, run, branch_and_bound if p.count <= MOST_RATIOS else None), run)
            too_many = f" The search that gives a proof takes at most {MOST_RATIOS} ratios; this has {p.count}."
            return replace(outcome, note=outcome.note + too_many * (p.count > MOST_RATIOS))
        outcome = settle(p, branch_and_bound(simpler or p, run), run)
    except Ray as ray:
        return ray.outcome
    if outcome.end is Termination.UNATTAINED and (p.den.curvature == CONCAVE).any():
        # Under a logarithm, say, the last gains lie beyond the range of floating point.
        note = "The objective is still improving as {denominator} runs off. Bound that denominator's variables."
        return replace(outcome, end=Termination.STATIONARY, bound=np.inf, note=note)
    if outcome.end is not Termination.SOLVED or outcome.point is None:
        return outcome
    return replace(outcome, duals=Ascent(p, run).duals(outcome.point) if run.wants_duals else None)


def _as_cones(p: Standard, pool: Pool) -> Standard | None:
    return as_cones(p, pool.takes_cones())
