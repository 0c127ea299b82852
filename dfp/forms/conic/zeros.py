"""Is a denominator zero all over the constraints that hold no ratio?

Such a problem looks infeasible or unbounded to an algorithm, but it is a mistake in the model. The question
takes extra solves, so it is asked only after such an outcome.
"""

from contextlib import suppress

import numpy as np
from cvxpy.error import SolverError

from dfp.forms.conic.presolve.presolved import Presolved
from dfp.forms.conic.presolve.signs import Proof
from dfp.program import arrays
from dfp.program.ratios import CONVEX, Flaw, RatioFault
from dfp.search.domain import convex_is_zero, where_positive
from dfp.search.state import Claim, SearchState
from dfp.verify.solution import Termination


def require_nonzero(presolved: Presolved, outcome: Claim, state: SearchState) -> None:
    p, region = presolved.standard, presolved.reduction.base.region.relaxed()
    if (np.concatenate([presolved.signs.proof, presolved.cleared.signs.proof]) >= Proof.INTEGER_POINTS).any():
        return  # the sign does not hold all over this region
    both = p.den.join(p.constraint_den).widened(region.width)
    suspects = both.take((both.floor <= 0) & (both.curvature != CONVEX))
    with suppress(SolverError):
        while outcome.end is not Termination.WRONG_SIGN and len(suspects.index):
            if (i := where_positive(region, suspects.forms, state).culprit) < 0:
                break
            # The sign was proved under the limits on ratios too, so here the form may have the other one.
            form, signs = arrays.span(suspects.forms, i, i + 1), (1,) if suspects.curvature[i] else (1, -1)
            if all(where_positive(region, sign * form, state).culprit >= 0 for sign in signs):
                raise RatioFault(Flaw.ALWAYS_ZERO, suspects.index[i])
            suspects = suspects.take(np.arange(len(suspects.index)) != i)
        for i in np.flatnonzero((both.index == outcome.culprit) & (both.curvature == CONVEX) & (both.floor <= 0))[:1]:
            if convex_is_zero(region, arrays.to_vector(both.forms, i), state):
                raise RatioFault(Flaw.ALWAYS_ZERO, outcome.culprit)
