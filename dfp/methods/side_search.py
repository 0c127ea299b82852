"""Local searches on the expression graph of a sum, in turns with a search over its cone program that is slow to end."""

from dfp._budget import WORK_PER_SECOND, current_budget
from dfp._options import FIXED_POINT, Options
from dfp.forms.conic.form import ConicForm
from dfp.forms.conic.graph import SumGraphForm, graph_of
from dfp.methods.lifted.neighbours import Neighbours
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.program.standard import Kind
from dfp.search.local import LocalSearch
from dfp.search.state import SearchState

_WIDE_GAP = 0.02  # with a narrower one, there is no much better point to find
_HEAD_START = 0.5 * WORK_PER_SECOND  # of the main search, so that one that ends soon pays nothing
# The head start is longer by about what the first turn costs. Its Newton steps may factorise a dense matrix.
_WORK_PER_ROW = 5e3
_WORK_PER_SQUARED_VARIABLE = 5.0
_WORK_PER_CUBED_VARIABLE = 1e-3
_FIRST_SHARE = 1.0  # of the work, beside the main search's, while the turns gain
_PATIENCE = 4  # so many idle turns halve that
_LONG_TURN = 0.1 * WORK_PER_SECOND  # a longer one counts as several


class _SideSearch:
    """Called after each iteration of the main search."""

    def __init__(self, form: ConicForm, options: Options) -> None:
        self._conic = form
        self._options = options
        self._budget = current_budget()
        size = sum(variable.size for variable in form.typed.variables)
        first_turn = _WORK_PER_ROW * form.standard.region.rows.shape[0]
        first_turn += _WORK_PER_SQUARED_VARIABLE * size**2 + _WORK_PER_CUBED_VARIABLE * size**3
        self._first_work = self._budget.work + _HEAD_START + first_turn
        self._own_work = 0.0
        self._idle = 0.0
        self._search: tuple[SumGraphForm, SearchState, LocalSearch] | None = None

    def __call__(self, state: SearchState) -> None:
        budget = self._budget
        if state.point is not None and state.bound.value - state.value <= _WIDE_GAP * abs(state.value):
            return
        main_work = budget.work - self._first_work - self._own_work
        while (
            self._own_work * (1 + (self._idle / _PATIENCE) ** 2) < _FIRST_SHARE * main_work and not budget.out_of_time
        ):
            work = budget.work
            before = state.cutoff
            if not self._take_turn(state):
                state.between_iterations = None
                return
            work = budget.work - work
            self._own_work += work
            self._idle += max(1.0, work / _LONG_TURN)
            if state.value > before:
                self._idle = 0.0

    def _take_turn(self, state: SearchState) -> bool:
        """False if there is no graph to search."""
        if self._search is None:
            form = graph_of(self._conic, self._options)
            if form is None or form.presolve_claim() is not None:
                return False
            inner = state.for_subproblem(form.units.tolerance)
            self._search = (form, inner, LocalSearch(form.graph, inner))
        form, inner, local = self._search
        local_best = inner.value
        local.restart()
        is_better = form.units.merit(inner.value) > self._conic.units.merit(state.cutoff)
        if inner.point is not None and inner.value > local_best and is_better:
            self._conic.start_at(form.model.values(inner.point), state)
        return True


def _accepts(form: ConicForm, options: Options) -> Refusal | None:
    # The graph knows nothing of one side of a denominator.
    is_whole = form.side is None and not form.typed.rule_set.confined and form.compilation.compiler.stores_plainly
    is_searched = form.has_several_ratios or (form.kind is Kind.GENERAL and form.has_integers)
    if is_searched and Neighbours.fits(form.standard):
        return Refusal("a search that has no exchanges of its own")
    return needs(is_whole and is_searched and options.algorithm != FIXED_POINT, "a search over several ratios")


def _run(form: ConicForm, state: SearchState, options: Options) -> None:
    state.between_iterations = _SideSearch(form, options)


METHOD = Method(
    name="local searches, in turns with the next step if that runs long",
    public_name="",
    guarantee=Guarantee.LOCAL,
    role=Role.PREPARES,
    form=ConicForm,
    accepts=_accepts,
    run=_run,
)
