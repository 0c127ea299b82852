"""What the methods for one ratio and for max-min do once they have the best level."""

from dataclasses import replace

from dfp._options import BRANCH_AND_BOUND, Options
from dfp.forms.conic.problem import ConicProblem
from dfp.program import arrays
from dfp.program.standard import Standard
from dfp.search.attainment import settle
from dfp.search.near_zero import with_small_denominators
from dfp.search.state import SearchState
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination


def finish(problem: Standard, claim: Claim, state: SearchState) -> Claim:
    """Settle attainment, and turn the multipliers of n - q d into those of the ratio."""
    claim = settle(problem, with_small_denominators(problem, claim, state), state)
    if claim.duals is None:
        return claim
    if claim.weights is None or claim.point is None:
        return replace(claim, duals=None)
    size = float(arrays.combine(claim.weights, problem.den.forms) @ claim.point)
    if size <= 0:
        return replace(claim, duals=None)
    return replace(claim, duals=claim.duals.times(1 / size), weights=claim.weights / size)


def finish_or_give_way(problem: Standard, claim: Claim | None, state: SearchState) -> Claim | None:
    """The same, but over integers a zero denominator is left to a search: other integers may keep off it."""
    if claim is not None:
        claim = finish(problem, claim, state)
    if problem.region.has_integers and (claim is None or claim.end is Termination.ZERO_DENOMINATOR):
        state.forget_incumbent()
        return None
    return claim


def solver_takes_subproblems(form: ConicProblem, options: Options) -> bool:
    """Whether any integers are the solver's to branch on."""
    return not form.has_integers or not (form.needs_branching or options.algorithm == BRANCH_AND_BOUND)
