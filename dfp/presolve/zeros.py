"""Is a denominator zero all over the constraints that hold no ratio?

Such a problem looks infeasible or unbounded to an algorithm, but it is a mistake in the model. The question
takes extra solves, so it is asked only after such an outcome.
"""

import numpy as np

from dfp.algorithms.domain import ZERO, raise_smallest, vanishing
from dfp.backends.solution import Termination
from dfp.presolve.presolved import Presolved
from dfp.presolve.signs import Proof
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import CONVEX, Flaw, RatioFault
from dfp.program.region import Region
from dfp.search.run import Outcome, Run


def require_nonzero(presolved: Presolved, outcome: Outcome, run: Run) -> None:
    p, region = presolved.standard, presolved.reduction.base.region.relaxed()
    if (np.concatenate([presolved.signs.proof, presolved.cleared.signs.proof]) >= Proof.INTEGER_POINTS).any():
        return  # the sign does not hold all over this region
    forms, index = vanishing(p)
    if outcome.end in (Termination.INFEASIBLE, Termination.ZERO_DENOMINATOR) and len(index):
        forms = arrays.widen(forms, region.width)
        found = raise_smallest(region, forms, run)
        if found.solved and found.value <= ZERO:
            for i in np.flatnonzero(forms @ found.point <= ZERO):
                if run.pool.solve(region, arrays.to_vector(forms, i), accuracy=1e-10).value <= ZERO:
                    raise RatioFault(Flaw.ALWAYS_ZERO, index[i])
    for i in np.flatnonzero((p.den.index == outcome.culprit) & (p.den.curvature == CONVEX))[:1]:
        if _convex_is_zero(region, arrays.to_vector(p.den.forms, i)[: region.width], run):
            raise RatioFault(Flaw.ALWAYS_ZERO, outcome.culprit)


def _convex_is_zero(region: Region, form: Array, run: Run) -> bool:
    """A convex function cannot be maximised, so look at both ends of some random directions near one of its zeros."""
    lowest = run.pool.solve(region, -form, accuracy=1e-9)
    if not lowest.solved or -lowest.value > 1e-7:
        return False
    columns, centre = np.arange(1, region.width), lowest.point[1:]
    reach = 1 + np.abs(centre)
    near = region.bounded(
        columns, np.maximum(region.lower[1:], centre - reach), np.minimum(region.upper[1:], centre + reach)
    )
    # A light cost on the form presses it down onto the function.
    for direction in np.random.default_rng(0).standard_normal((3, region.width)) * (form == 0):
        for sign in (1, -1):
            end = run.pool.solve(near, sign * direction - 1e-2 * form, accuracy=1e-8)
            if not end.solved or form @ end.point > 1e-4:
                return False
    return True
