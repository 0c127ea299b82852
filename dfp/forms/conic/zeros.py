"""Is a denominator zero all over the constraints that hold no ratio?

Such a problem looks infeasible or unbounded to a method, but it is a mistake in the model. The question
takes extra solves, so it is asked only after such a claim.
"""

from contextlib import suppress

import numpy as np
from cvxpy.error import SolverError

from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.pieces import pieces_of
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.forms.conic.presolve.signs import Proof
from dfp.program import arrays
from dfp.program.ratios import AFFINE, CONVEX, Flaw, RatioFault
from dfp.program.region import Region
from dfp.program.standard import Denominators
from dfp.search.convex_zeros import ConvexDenominator
from dfp.search.domain import where_positive
from dfp.solvers.pool import Pool
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination


def require_nonzero(compiler: Compiler, presolved: Presolved, claim: Claim, pool: Pool) -> None:
    """Raise RatioFault if one is."""
    if (np.concatenate([presolved.signs.proof, presolved.cleared.signs.proof]) >= Proof.INTEGER_POINTS).any():
        return  # the sign does not hold all over the region
    problem = presolved.standard
    region = presolved.reduction.base.region.relaxed()
    denominators = problem.den.join(problem.constraint_den).widened(region.width)
    suspects = denominators.take(denominators.floor <= 0)
    is_convex = suspects.curvature == CONVEX
    with suppress(SolverError):
        if claim.end is not Termination.WRONG_SIGN:
            _require_positive_somewhere(region, suspects.take(~is_convex), pool)
        if (is_convex & (suspects.index == claim.culprit)).any() and claim.culprit >= 0:
            pieces = pieces_of(compiler, presolved.reduction, claim.culprit)
            if ConvexDenominator(pieces, region, pool).positive_point().point is None:
                raise RatioFault(Flaw.ALWAYS_ZERO, claim.culprit)


def _require_positive_somewhere(region: Region, suspects: Denominators, pool: Pool) -> None:
    while len(suspects.index):
        i = where_positive(region, suspects.forms, pool).culprit
        if i < 0:
            return
        # The sign was proved under the ratio constraints too, so here an affine form may have the other one.
        form = arrays.span(suspects.forms, i, i + 1)
        signs = (1, -1) if suspects.curvature[i] == AFFINE else (1,)
        if all(where_positive(region, sign * form, pool).culprit >= 0 for sign in signs):
            raise RatioFault(Flaw.ALWAYS_ZERO, suspects.index[i])
        suspects = suspects.take(np.arange(len(suspects.index)) != i)
