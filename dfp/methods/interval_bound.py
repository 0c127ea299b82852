"""A bound for a sum whose search left it with none, from its expression graph over the variables' whole box."""

from dfp._options import FIXED_POINT, Options
from dfp.forms.conic.form import ConicForm
from dfp.forms.conic.graph import graph_of
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.search.box_bounds import bound_at_root
from dfp.search.state import SearchState
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination


def _accepts(form: ConicForm, options: Options) -> Refusal | None:
    # The graph knows nothing of one side of a denominator, or of a function around the sum.
    is_whole = form.side is None and form.typed.outer is None
    return needs(form.has_several_ratios and is_whole and options.algorithm != FIXED_POINT, "a sum of ratios")


def _run(form: ConicForm, state: SearchState, options: Options) -> Claim | None:
    graph = graph_of(form, options)
    if graph is None or graph.presolve_claim() is not None:
        return None
    on_merit = graph.units.restore_bound(bound_at_root(graph.graph))
    return Claim(Termination.SOLVED, bound=form.units.bound_on_value(on_merit))


METHOD = Method(
    name="a bound by interval arithmetic",
    public_name="",
    guarantee=Guarantee.BOUND,
    role=Role.RESCUES,
    form=ConicForm,
    accepts=_accepts,
    run=_run,
)
