"""A convex problem, one ratio or max-min over integers, by a search that solves each node's relaxation exactly."""

from dfp._options import BRANCH_AND_BOUND, DINKELBACH, Options
from dfp.forms.conic.problem import ConicProblem
from dfp.methods.charnes_cooper import charnes_cooper
from dfp.methods.max_min import max_min
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.methods.quasiconvex import finish
from dfp.program.standard import Kind, Standard
from dfp.search.convex import solve_convex
from dfp.search.integers import integer_search
from dfp.search.state import SearchState
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination

_RELAXATIONS = {Kind.SINGLE: charnes_cooper, Kind.MAX_MIN: max_min}


def _accepts(form: ConicProblem, options: Options) -> Refusal | None:
    return needs(form.has_integers and form.kind is not Kind.GENERAL, "integers, with one ratio or max-min")


def _run(form: ConicProblem, state: SearchState, options: Options) -> Claim:
    def relax(node: Standard, inner: SearchState) -> Claim:
        claim = _RELAXATIONS[form.kind](node, inner)
        if claim.end is Termination.SOLVED and claim.bound.value < state.value:
            return Claim(Termination.SOLVED, bound=claim.bound)  # whether a beaten node attains it does not matter
        return finish(node, claim, inner)

    return integer_search(form.standard, state, solve_convex if form.kind is Kind.CONVEX else relax)


METHOD = Method(
    name="a search over the integers",
    public_name=BRANCH_AND_BOUND,
    also_named=(DINKELBACH,),
    guarantee=Guarantee.SEARCH,
    role=Role.DECIDES,
    open_ended=True,
    form=ConicProblem,
    accepts=_accepts,
    run=_run,
)
