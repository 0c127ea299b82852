"""The fractional simplex method for one linear ratio.

At a basis with numerator z1 and denominator z2, column j prices at

    delta_j = z2 (c_j - z1_j) - z1 (d_j - z2_j),

which is z2 times its reduced cost under c - (z1 / z2) d. So HiGHS pivots on its kept basis, by primal steps
that stay feasible, and is paused to reprice as the ratio changes. The method ends at a vertex where no delta_j
improves. That is Dinkelbach's iteration with unfinished subproblems, so the two share their handling of
unbounded edges and vanishing denominators.
"""

import numpy as np

from dfp.methods.dinkelbach import dinkelbach
from dfp.program.arrays import Array
from dfp.program.standard import Standard
from dfp.search.state import Claim, SearchState
from dfp.verify.solution import Solution, Termination

_PIVOTS = 50  # between repricings; a pause costs as much as dozens of pivots


def simplex(p: Standard, state: SearchState) -> Claim:
    pivots = 0  # the first solve runs to its end, to find a feasible basis
    previous = -np.inf

    def pivot(cost: Array, accuracy: float) -> Solution:
        nonlocal pivots, previous
        found = state.pool.solve(p.region, cost, "simplex", pivots=pivots)
        # On a degenerate vertex the ratio stands still. Longer runs let HiGHS's anti-cycling rules work.
        stuck = found.end is Termination.STOPPED and state.value <= previous
        pivots, previous = 2 * pivots if stuck else _PIVOTS, state.value
        return found

    return dinkelbach(p, state, pivot)
