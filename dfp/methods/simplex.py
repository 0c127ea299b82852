"""The fractional simplex method for one linear ratio.

At a basis with numerator z1 and denominator z2, column j prices at

    delta_j = z2 (c_j - z1_j) - z1 (d_j - z2_j),

which is z2 times its reduced cost under c - (z1 / z2) d. So HiGHS pivots on its kept basis, by primal steps
that stay feasible, and is paused to reprice as the ratio changes. The method ends at a vertex where no delta_j
improves. That is Dinkelbach's iteration with unfinished subproblems, so the two share their handling of
unbounded edges and vanishing denominators.
"""

import numpy as np

from dfp._options import SIMPLEX, Options
from dfp.forms.conic.problem import ConicProblem
from dfp.methods.dinkelbach import dinkelbach
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.program.arrays import Array
from dfp.program.standard import Kind, Standard
from dfp.search.state import SearchState
from dfp.verify.claim import Claim
from dfp.verify.solution import Solution, Termination

_PIVOTS = 50  # between repricings; a pause costs as much as dozens of pivots
_MOST_REPRICINGS = 100_000


class _Pivots:
    """Maximises a cost for a few pivots at a time. The first solve runs to its end, to find a feasible basis."""

    def __init__(self, problem: Standard, state: SearchState) -> None:
        self._region = problem.region
        self._state = state
        self._count = 0
        self._previous = -np.inf

    def __call__(self, cost: Array, accuracy: float) -> Solution:
        solution = self._state.pool.solve(self._region, cost, "simplex", pivots=self._count)
        # On a degenerate vertex the ratio stands still. Longer runs let HiGHS's anti-cycling rules work.
        stuck = solution.end is Termination.STOPPED and self._state.value <= self._previous
        self._count = 2 * self._count if stuck else _PIVOTS
        self._previous = self._state.value
        return solution


def _accepts(form: ConicProblem, options: Options) -> Refusal | None:
    if options.algorithm != SIMPLEX:
        return Refusal("to be named")
    on_highs = form.pool.solver_for(form.standard.region) == "HIGHS"
    fits = form.kind is Kind.SINGLE and not form.has_integers and on_highs
    return needs(fits, "one linear ratio of continuous variables, on HiGHS")


def _run(form: ConicProblem, state: SearchState, options: Options) -> Claim | None:
    return dinkelbach(form.standard, state, _Pivots(form.standard, state), _MOST_REPRICINGS)


METHOD = Method(
    name="the fractional simplex method",
    public_name=SIMPLEX,
    guarantee=Guarantee.SEQUENCE,
    role=Role.TRIES,
    form=ConicProblem,
    accepts=_accepts,
    run=_run,
)
