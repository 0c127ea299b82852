"""Each ratio by itself: the bound that their optima add up to, and which has no limit."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp._budget import Stop
from dfp.methods.charnes_cooper import charnes_cooper
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import CONVEX
from dfp.program.standard import Kind, Standard
from dfp.search.state import Claim, SearchState
from dfp.verify.solution import Termination

_ROOM = 1000  # how many times its size another term may lose while one ratio grows


def find_unbounded_ratio(p: Standard, state: SearchState) -> tuple[int, Claim | None]:
    """The user's index of a ratio with no limit, or -1; and a path on which it grows while the rest of a sum holds."""
    index = -1
    for i in range(p.count):
        one = np.arange(p.count) == i
        for sign in (1, -1) if p.exact[i] else (1,):
            alone = _alone(p, one, sign)
            with suppress(SolverError):
                if charnes_cooper(alone, state.for_subproblem()).end is not Termination.UNBOUNDED:
                    continue
                index = int(p.den.index[i])
                if state.point is not None and p.is_sum:
                    region = p.region.with_integers_fixed(state.point).add_rows(_others_hold(p, state.point, one))
                    if (
                        found := charnes_cooper(alone.over(region), state.for_subproblem())
                    ).end is Termination.UNBOUNDED:
                        note = "The ratio {ratio} has no limit, and the rest of the objective does not make up for it."
                        return index, replace(found, point=state.point, note=note)
    return index, None


def bound_by_terms(p: Standard, state: SearchState) -> None:
    """Tighten the bound on a sum to that of its terms, each at its own best. It may take half of the time left."""
    pool, deadline = state.pool, state.pool.deadline
    pool.deadline = 0.5 * (time.perf_counter() + deadline)
    try:
        with suppress(SolverError, Stop):
            total = pool.solve(p.region.relaxed(), np.where(p.ratio_columns, 0.0, p.cost)).bound
            for i, weight in enumerate(p.cost[p.column]):
                total += weight * charnes_cooper(_alone(p, np.arange(p.count) == i, 1), state.for_subproblem()).bound
            state.update_bound(total if total >= state.value else np.inf)
    finally:
        pool.deadline = deadline


def _alone(p: Standard, one: Array, sign: int) -> Standard:
    num, others = sign * arrays.take(p.num, one), p.constraint_den.join(p.den.take(~one))
    return replace(p, kind=Kind.SINGLE, region=p.region.relaxed(), num=num, den=p.den.take(one), constraint_den=others)


def _others_hold(p: Standard, point: Array, free: Array) -> Matrix:
    """Rows that keep every term of a sum, but the free ratio, above some finite level."""
    ratios = p.ratios(point)
    levels = np.where(p.den.curvature == CONVEX, 0.0, ratios - _ROOM * (1 + np.abs(ratios)))
    rest = np.where(p.ratio_columns, 0.0, p.cost)
    rest[0] -= rest @ point - _ROOM * (1 + abs(rest @ point))
    return arrays.stack([arrays.take(p.level_rows(levels), ~free), arrays.from_vector(rest)], len(point))
