"""A proved optimum of several ratios: fixed-point incumbents, and a search over boxes of the denominators.

Ratios ignore scale. If the objective sees the variables only through them, the search runs over the part of the
region's cone where the denominators have a fixed sum. That takes one dimension off the boxes, bounds every
denominator, and makes a shared one constant.
"""

from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp._options import BRANCH_AND_BOUND, Options
from dfp.forms.conic.problem import MOST_LINKED_RATIOS, ConicProblem
from dfp.methods.lifted.search import search
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.methods.separate_ratios import bound_by_terms
from dfp.methods.sums import with_duals
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE
from dfp.program.standard import Standard
from dfp.program.tolerances import SOLVER_NOISE
from dfp.search.attainment import settle
from dfp.search.domain import CONTRADICTION, find_point
from dfp.search.homogenisation import normalised
from dfp.search.state import SearchState
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination

_SLOW_ROOT = 10_000  # entries in the numerators; the first node may then outlast a time limit


def branch_and_bound(problem: Standard, state: SearchState) -> Claim:
    """The claim on the closure of the feasible set, before attainment is settled."""
    scalable = _scalable_columns(problem)
    if scalable is None:
        return search(problem, state)
    inside = find_point(problem, state)
    if inside.point is None:
        return inside
    return _search_normalised(problem, scalable, inside.point, state)


def _search_normalised(problem: Standard, scalable: Array, inside: Array, state: SearchState) -> Claim:
    def multiple(y: Array) -> Array:
        """t times the point that y stands for."""
        return np.where(scalable, y[1:], y[1] * y[1:])

    inner = state.transformed(lambda y: multiple(y) / y[1] if y[1] > SOLVER_NOISE else None)
    if state.point is not None:
        t = problem.count / (problem.den.forms @ state.point).sum()
        inner.update_incumbent(np.append(1.0, np.where(scalable, t, 1.0) * state.point), state.value)
    claim = search(normalised(problem, scalable), inner)
    if claim.end is Termination.INFEASIBLE and problem.is_sum:
        raise SolverError(CONTRADICTION)
    if claim.end is Termination.SOLVED and claim.point is not None:
        return replace(claim, point=multiple(claim.point), path_end=None)
    start = inside if state.point is None else state.point
    if claim.path_end is not None:
        end = claim.path_end[1:]
        return replace(claim, point=start, path_end=multiple(claim.path_end) if end[scalable].any() else end)
    return replace(claim, point=start if problem.is_sum else state.point, value=state.value)


def _scalable_columns(problem: Standard) -> Array | None:
    """The columns under the ratios, if they reach the objective through the ratios alone."""
    region = problem.region
    columns = arrays.used_columns(region.width, problem.num, problem.den.forms)
    if region.has_integers or (columns[0] and (problem.den.curvature != AFFINE).any()):
        return None
    while True:
        columns[0] = False
        part = region.keep(*region.split(columns))
        reached = columns | arrays.used_columns(region.width, part.rows, part.conic)
        if (reached[1:] == columns[1:]).all():
            break
        columns = reached
    if problem.cost[columns].any() or columns[problem.column].any():
        return None
    columns[0] = True
    return columns


def _accepts(form: ConicProblem, options: Options) -> Refusal | None:
    if not form.has_several_ratios:
        return Refusal("several ratios")
    # No other method takes integers that the solver does not.
    few = form.simplified.count <= MOST_LINKED_RATIOS or form.needs_branching
    return needs(few, f"at most {MOST_LINKED_RATIOS} linked ratios")


def _run(form: ConicProblem, state: SearchState, options: Options) -> Claim:
    problem = form.standard
    if form.has_integers and problem.is_sum and not problem.exact.any() and problem.num.nnz > _SLOW_ROOT:
        state.update_bound(bound_by_terms(problem, state))
    claim = settle(form.standard, branch_and_bound(form.simplified, state), state)
    return with_duals(form.standard, claim, state)


METHOD = Method(
    name="a search over boxes of the denominators",
    public_name=BRANCH_AND_BOUND,
    guarantee=Guarantee.SEARCH,
    role=Role.DECIDES,
    open_ended=True,
    form=ConicProblem,
    accepts=_accepts,
    run=_run,
)
