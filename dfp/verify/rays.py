"""The certificate that a problem in standard form is unbounded.

Take a feasible point z, and a vector e = (t, t x) of the cone over the region. The points e + s z are feasible for all
s > 0. As s tends to 0, a ratio whose denominator is zero at e grows like n(e) / (s d(z)), and any other ratio stays
finite. If e is a ray, a linear term grows like cost(e) / s. The problem is unbounded if the rates of a sum add up to a
positive one, or if every rate of a max-min is positive.
"""

import numpy as np

from dfp.program.arrays import Array
from dfp.program.ratios import CONCAVE
from dfp.program.standard import Kind, Standard
from dfp.program.tolerances import DIRECT_SOLVE_TOL
from dfp.verify.points import holds, vanish, within_bounds


def proves_unbounded(problem: Standard, start: Array, end: Array) -> bool:
    """Whether the objective grows without limit on the way from the feasible point `start` to `end`."""
    if problem.kind is Kind.GENERAL and not problem.is_sum:
        return False
    end = np.where(problem.ratio_columns, 0.0, end)
    inside = (within_bounds(problem.region, end) == end).all() and holds(problem.region, end, DIRECT_SOLVE_TOL)
    denominators = problem.den.forms @ start
    if not inside or not (denominators > 0).all():
        return False
    at_pole = vanish(problem.den.forms, end) & ~vanish(problem.num, end)
    rates = np.where(at_pole, problem.num @ end, 0.0) / denominators
    # A concave denominator's form lies below it, so its zero need not be the denominator's.
    if (at_pole & (problem.den.curvature == CONCAVE)).any():
        return False
    if problem.kind in (Kind.SINGLE, Kind.MAX_MIN):
        return bool((rates > 0).all())
    terms = problem.cost[problem.column] * rates
    if end[0] == 0:
        terms = np.append(terms, problem.cost * end)
    return bool(terms.sum() > DIRECT_SOLVE_TOL * np.abs(terms).sum())
