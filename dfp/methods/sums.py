"""What the searches over several ratios do once they have the best point."""

from dataclasses import replace

from dfp.program.ratios import CONCAVE
from dfp.program.standard import Standard
from dfp.search.ascent import Ascent
from dfp.search.state import SearchState
from dfp.verify import bounds
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination

_STILL_IMPROVING = "The objective is still improving as {denominator} runs off. Bound that denominator's variables."


def with_duals(problem: Standard, claim: Claim, state: SearchState) -> Claim:
    """The claim with the multipliers of its point. Its attainment must have been settled."""
    if claim.end is Termination.UNATTAINED and (problem.den.curvature == CONCAVE).any():
        # Under a logarithm, say, the last gains lie beyond the range of floating point.
        return replace(claim, end=Termination.STATIONARY, bound=bounds.NO_BOUND, note=_STILL_IMPROVING)
    if claim.end is not Termination.SOLVED or claim.point is None:
        return claim
    return replace(claim, duals=Ascent(problem, state).duals(claim.point) if state.wants_duals else None)
