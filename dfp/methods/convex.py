"""A problem with no ratio left in it, or whose ratios are all cones in disguise: one solve."""

from dataclasses import replace

from dfp._options import BRANCH_AND_BOUND, CONVEX, FIXED_POINT, Options
from dfp.forms.conic.problem import ConicProblem
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.program.standard import Kind
from dfp.search.attainment import settle
from dfp.search.convex import solve_convex
from dfp.search.integers import integer_search
from dfp.search.state import SearchState
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination


def _accepts(form: ConicProblem, options: Options) -> Refusal | None:
    return needs(form.kind is Kind.CONVEX and not form.needs_branching, "a problem with no ratio")


def _run(form: ConicProblem, state: SearchState, options: Options) -> Claim:
    problem = form.simplified
    if problem.region.has_integers and state.pool.takes_integers(problem.region):
        claim = solve_convex(problem, state)
        if claim.end is not Termination.ZERO_DENOMINATOR:
            return claim
        state.forget_incumbent()  # other integers may keep off a zero denominator where these cannot
    if problem.region.has_integers:
        return integer_search(problem, state, solve_convex)
    return solve_convex(problem, state)


def _has_hidden_cones(form: ConicProblem) -> bool:
    return form.kind is Kind.GENERAL and not form.has_several_ratios


def _solver_takes_cones(form: ConicProblem) -> bool:
    return not form.has_integers or form.pool.takes_integers(form.simplified.region)


def _accepts_cones(form: ConicProblem, options: Options) -> Refusal | None:
    return needs(_has_hidden_cones(form) and _solver_takes_cones(form), "ratios that are cones in disguise")


def _accepts_cones_with_integers(form: ConicProblem, options: Options) -> Refusal | None:
    return needs(_has_hidden_cones(form), "ratios that are cones in disguise")


def _run_cones(form: ConicProblem, state: SearchState, options: Options) -> Claim:
    claim = settle(form.standard, _run(form, state, options), state)
    return replace(claim, duals=claim.duals and claim.duals.within(form.standard.region))


METHOD = Method(
    name="one convex solve",
    public_name=CONVEX,
    guarantee=Guarantee.ONE_SOLVE,
    role=Role.DECIDES,
    form=ConicProblem,
    accepts=_accepts,
    run=_run,
)

HIDDEN_CONES = replace(
    METHOD,
    name="one solve, with each ratio written as a cone",
    also_named=(BRANCH_AND_BOUND, FIXED_POINT),
    accepts=_accepts_cones,
    run=_run_cones,
)

HIDDEN_CONES_WITH_INTEGERS = replace(
    HIDDEN_CONES,
    name="a search over the integers, with each ratio written as a cone",
    public_name=BRANCH_AND_BOUND,
    guarantee=Guarantee.SEARCH,
    open_ended=True,
    accepts=_accepts_cones_with_integers,
)
