"""Which algorithms fit a problem, which one `auto` picks, and running it to the end."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.methods.blocks import find_blocks, solve_blocks
from dfp.methods.branch_and_bound import MOST_RATIOS, branch_and_bound
from dfp.methods.charnes_cooper import charnes_cooper
from dfp.methods.convex import convex
from dfp.methods.denominator_search import denominator_search, fits_denominator_search
from dfp.methods.dinkelbach import Degenerate, dinkelbach
from dfp.methods.fixed_point import Ascent, Ray, fixed_point
from dfp.methods.hidden_cones import as_cones
from dfp.methods.max_min import max_min
from dfp.methods.simplex import simplex
from dfp.program import arrays
from dfp.program.ratios import CONCAVE
from dfp.program.standard import Kind, Standard
from dfp.program.tolerances import CERTIFICATE_TOL
from dfp.search.attainment import keep_off_zero, settle
from dfp.search.integers import integer_search
from dfp.search.state import INFEASIBLE, Claim, SearchState
from dfp.solvers.pool import Pool
from dfp.verify.solution import Termination

CONVEX = "convex"
CHARNES_COOPER = "charnes-cooper"
DINKELBACH = "dinkelbach"
SIMPLEX = "simplex"
FIXED_POINT = "fixed-point"
BRANCH_AND_BOUND = "branch-and-bound"
EIGENVALUE = "eigenvalue"
_SLOW_ROOT = 2e6  # entries in the lifted relaxation, with those of cones counting for more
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
        return names if simpler.count <= MOST_RATIOS or splits(simpler) else names[::-1]
    if p.kind is Kind.MAX_MIN or region.has_integers:
        return [BRANCH_AND_BOUND, DINKELBACH] if branching else [DINKELBACH, BRANCH_AND_BOUND]
    names = [CHARNES_COOPER, DINKELBACH]
    if pool.solver_for(region) == "HIGHS":
        # The transformation turns every bound into a row, which the simplex method pays for.
        if 2 * (region.homogenised.rows.shape[0] - 1) > 3 * region.rows.shape[0] and p.den.floor[0] > 0:
            names.reverse()
        names.append(SIMPLEX)
    return [*names, FIXED_POINT, BRANCH_AND_BOUND]


def require_among(algorithm: str, names: list[str], traits: list[str]) -> None:
    if algorithm not in ("auto", *names):
        raise ValueError(
            f"The algorithm {algorithm!r} does not fit this problem ({', '.join(traits)}). "
            f"Use {', '.join(repr(name) for name in names if name != CONVEX)} or 'auto'."
        )


def splits(p: Standard) -> bool:
    """Whether it falls into blocks that the search can take."""
    labels = find_blocks(p)
    return bool(labels.max() > 0 and np.bincount(labels[p.column]).max() <= MOST_RATIOS)


def structure(p: Standard, pool: Pool) -> str:
    """What the search over several ratios will make use of."""
    if p.kind is not Kind.GENERAL or fitting(p, pool)[0] != BRANCH_AND_BOUND:
        return ""
    if splits(p):
        return f"{find_blocks(p).max() + 1} independent blocks, solved apart"
    if fits_denominator_search(p):
        return "one ratio and a concave term, searched along the denominator"
    return "few ratios, searched over boxes of their denominators"


def execute(p: Standard, name: str, state: SearchState) -> Claim:
    """Run an algorithm that fits. The outcome has a proper point, and the problem's own multipliers."""
    if (p.region.lower > p.region.upper).any():
        return INFEASIBLE
    if p.kind is Kind.GENERAL:
        return _several(p, name, state)
    if not p.region.has_integers:
        return _continuous(p, state, name)
    if name != BRANCH_AND_BOUND and state.pool.takes_integers(p.region):
        try:
            outcome = _continuous(p, state, name)
            # Other integers may keep off a zero denominator where these cannot.
            if outcome.end is not Termination.ZERO_DENOMINATOR:
                return outcome
        except Degenerate:
            pass
        state.point, state.value = None, -np.inf
    return integer_search(p, state, lambda node, aside: _continuous(node, aside, CHARNES_COOPER, state.value))


def _continuous(p: Standard, state: SearchState, name: str, to_beat: float = -np.inf) -> Claim:
    """One that cannot reach `to_beat` gives only its bound."""
    if p.kind is Kind.CONVEX:
        return settle(p, convex(p, state), state)
    if p.kind is Kind.MAX_MIN:
        method = max_min
    else:  # with one ratio, the fixed point is Dinkelbach's iteration and the root node is Charnes-Cooper
        method = {DINKELBACH: dinkelbach, FIXED_POINT: dinkelbach, SIMPLEX: simplex}.get(name, charnes_cooper)
    if (outcome := method(p, state)).end is Termination.SOLVED and outcome.bound < to_beat:
        return Claim(Termination.SOLVED, bound=outcome.bound)
    outcome = settle(p, outcome, state)
    if outcome.duals is None or outcome.weights is None or outcome.point is None:
        return outcome if outcome.duals is None else replace(outcome, duals=None)
    size = float(arrays.combine(outcome.weights, p.den.forms) @ outcome.point)
    if size <= 0:
        return replace(outcome, duals=None)
    return replace(outcome, duals=outcome.duals.times(1 / size), weights=outcome.weights / size)


def _several(p: Standard, name: str, state: SearchState) -> Claim:
    simpler = _as_cones(p, state.pool)
    if simpler is not None and simpler.kind is Kind.CONVEX:
        outcome = settle(p, execute(simpler, CONVEX, state), state)
        return replace(outcome, duals=None if outcome.duals is None else outcome.duals.within(p.region))
    try:
        if name == FIXED_POINT:
            search = branch_and_bound if p.count <= MOST_RATIOS else None
            outcome = keep_off_zero(p, fixed_point(p, state, search, last_resort=search is None), state)
            too_many = f" The search that gives a proof takes at most {MOST_RATIOS} ratios; this has {p.count}."
            return replace(outcome, note=outcome.note + too_many * (p.count > MOST_RATIOS))
        outcome = _by_structure(simpler or p, state) or settle(p, branch_and_bound(simpler or p, state), state)
    except Ray as ray:
        return ray.outcome
    if outcome.end is Termination.UNATTAINED and (p.den.curvature == CONCAVE).any():
        # Under a logarithm, say, the last gains lie beyond the range of floating point.
        note = "The objective is still improving as {denominator} runs off. Bound that denominator's variables."
        return replace(outcome, end=Termination.STATIONARY, bound=np.inf, note=note)
    if outcome.end is not Termination.SOLVED or outcome.point is None:
        return outcome
    return replace(outcome, duals=Ascent(p, state).duals(outcome.point) if state.wants_duals else None)


def _by_structure(p: Standard, state: SearchState) -> Claim | None:
    if (labels := find_blocks(p)).max() > 0:
        outcome = solve_blocks(p, labels, state, lambda part, aside: execute(part, fitting(part, state.pool)[0], aside))
        if outcome is not None or p.count > MOST_RATIOS:
            return outcome or keep_off_zero(p, fixed_point(p, state, None), state)
    if fits_denominator_search(p) and (outcome := denominator_search(p, state)) is not None:
        return settle(p, outcome, state)
    if p.count * (p.region.rows.nnz + 20 * p.region.conic.nnz) > _SLOW_ROOT and not p.region.has_integers:
        # The root alone may use up a short limit, so a good point comes first.
        with suppress(SolverError):
            aside = SearchState(state.pool, lambda _: state.tolerance or CERTIFICATE_TOL)
            try:
                fixed_point(p, aside, None)
            finally:
                if aside.point is not None:
                    state.update_incumbent(aside.point, aside.value)
    return None


def _as_cones(p: Standard, pool: Pool) -> Standard | None:
    return as_cones(p, pool.takes_cones())
