"""The ways to put a problem into a form, each tried only when it is needed.

Lowering is cheap for most problems: the first rule set takes them to the conic form, and nothing else is built. A form
can still be refused later, when a solve shows a sign to be wrong. The next one is then tried.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import cvxpy as cp
import numpy as np

from dfp._errors import DenominatorError, DFPError
from dfp._options import AUTO, BRANCH_AND_BOUND, Options
from dfp.analysis.log_space import in_logarithms
from dfp.analysis.messages.printing import show
from dfp.analysis.model import RuleSet
from dfp.analysis.rewrites.hinges import has_hinge_among_terms
from dfp.analysis.separation import separate
from dfp.analysis.typed import Typed
from dfp.engine.cache import Cache, Key, cache_of
from dfp.forms.conic.compilation import Compilation, SignProver
from dfp.forms.conic.conflicts import farkas_conflict
from dfp.forms.conic.epigraph import Epigraph, find_epigraph
from dfp.forms.conic.form import ConicForm, OutsideDomain, conic_forms
from dfp.forms.conic.presolve.origin import Coordinates
from dfp.forms.constant import ConstantForm
from dfp.forms.form import Form
from dfp.forms.graph.form import GraphForm
from dfp.forms.graph.lowering import NonconvexForm, Relaxable, SolveRelated, Unfit, lower_composition, lower_nonconvex
from dfp.forms.quadratic.form import QuadraticRatioForm
from dfp.forms.quadratic.model import NotQuadratic, QuadraticModel, may_be_quadratic
from dfp.forms.related import BlocksForm, LogarithmicForm
from dfp.solvers.pool import Pool
from dfp.verify.bounds import Basis
from dfp.verify.restorable import AlwaysZeroError, Conflict

# The usual rewrites; then the wider ones too, with each of the two rules for products.
_RULE_SETS = (RuleSet(wider=0), RuleSet(wider=1), RuleSet(wider=2))

# For a presolve that fails in the usual coordinates.
_OTHER_COORDINATES = (Coordinates(centred=True), Coordinates(scaled=False))

Case = Form | Exception
Lowering = Callable[["Formulations"], "Formulation | None"]


@dataclass(frozen=True)
class Formulation:
    """The problem as one or more cases that cover it. A case that presolve has ruled out or failed on is its error."""

    typed: Typed
    cases: list[Case]
    compilation: Compilation | None = None  # of the first case, if they are conic
    epigraph: Epigraph | None = None  # if a variable was taken out
    basis: frozenset[Basis] = frozenset()  # on which it was
    lowering: Lowering | None = None  # makes it again, for new values of the parameters; None for a last resort

    @property
    def has_several_ratios(self) -> bool:
        """Whether it is conic, and needs a search."""
        return any(isinstance(case, ConicForm) and case.has_several_ratios for case in self.cases)

    @staticmethod
    def of(form: Form, lowering: Lowering | None) -> "Formulation":
        return Formulation(form.typed, [form], lowering=lowering)


class Formulations:
    """Iterate, and call `reject` on one that fails. If none is left, the iteration raises the error to report.

    Without `presolve`, as when parameters have no values, only curvatures are checked and there are no conic cases.
    """

    def __init__(
        self, problem: cp.Problem, options: Options, cache: Cache, solve_related: SolveRelated, *, presolve: bool = True
    ) -> None:
        self._problem = problem
        self._options = options
        self._cache = cache
        self._solve_related = solve_related
        self._presolve = presolve
        self._conic_keys = [Key(rule_set, without_epigraph=False) for rule_set in _RULE_SETS]
        self._last_key: Key | None = None
        self._passed_over: Key | None = None  # for a form that promised more
        self._tried_quadratic = False
        self._has_wrong_sign = False
        self._refusal: DFPError | None = None
        self._fault: DenominatorError | None = None  # of a form that the wider rewrites made
        self._failure: cp.SolverError | None = None
        self._misfit = ""  # under the rule for ratios inside ratios and products
        self._obstacle = ""  # to nonconvex=True

    def __iter__(self) -> Iterator[Formulation]:
        for lowering in self._lowerings():
            self._last_key = None
            try:
                formulation = lowering()
            except (DFPError, cp.SolverError) as error:
                self.reject(error)
                continue
            if formulation is not None:
                if self._failure is not None:  # other numbers may well suit the solver
                    formulation = replace(formulation, lowering=None)
                refusal = self._refusal
                self._refusal = None
                yield formulation
                self._has_wrong_sign = self._has_wrong_sign or self._refusal is not None
                self._refusal = refusal or self._refusal
        raise self._failure or self._fault or DFPError(self._reasons()) from None

    def reject(self, error: Exception) -> None:
        """Take note of why the last formulation failed. A denominator's fault is the problem's own, and is raised.

        But the wider rewrites may have brought up a denominator from inside another ratio, where the graph takes it.
        """
        if isinstance(error, OutsideDomain):
            self._confine()
        elif isinstance(error, AlwaysZeroError):
            raise DenominatorError(str(error)) from None
        elif isinstance(error, DFPError) and not isinstance(error, DenominatorError):
            self._refusal = self._refusal or error
        elif isinstance(error, DenominatorError) and self._is_wider:
            self._fault = self._fault or error
            self._conic_keys.clear()
        elif isinstance(error, cp.SolverError):
            self._failure = self._failure or error
        else:
            raise self._failure or error from None

    @property
    def _is_wider(self) -> bool:
        """Whether the last formulation is a cone program that the usual rewrites did not give."""
        return self._last_key is not None and self._last_key.rule_set.wider > 0

    def _lowerings(self) -> Iterator[Callable[[], Formulation | None]]:
        yield self._constant
        yield self._plainly_quadratic
        yield self._past_hinges
        yield from self._conic_lowerings()
        yield self._quadratic
        self._conic_keys.append(Key(RuleSet(wider=1), without_epigraph=True))
        yield from self._conic_lowerings()
        yield self._instead_of_composition
        yield self._composition
        yield self._by_calculus
        yield self._by_calculus_without_epigraph
        # An algorithm that is named, and does not take one of these, goes on to the next form or the refusal.
        if self._options.algorithm in (AUTO, BRANCH_AND_BOUND):
            yield self._blocks
        if self._options.algorithm == AUTO:
            yield self._logarithmic
        if self._options.nonconvex:
            yield self._nonconvex

    def _conic_lowerings(self) -> Iterator[Callable[[], Formulation | None]]:
        """Where the solver has failed on one cone program, it is not given another."""
        while self._conic_keys and self._failure is None:
            yield partial(self._conic_or_better, self._conic_keys.pop(0))
            if self._passed_over is not None:
                yield partial(self._conic, self._passed_over)
                self._passed_over = None

    def _past_hinges(self) -> Formulation | None:
        """The cones allow a convex denominator to be zero, and other terms may well be best where a hinge is."""
        if not self._presolve or not self._cache.knows(has_hinge_among_terms, self._problem):
            return None
        self._last_key = Key(RuleSet(past_hinges=True), without_epigraph=False)
        try:
            formulation = self._conic(self._last_key)
        except (DFPError, cp.SolverError):  # the next form words the error as typed
            return None
        assert formulation is not None
        if not all(np.all(used) for _, used in formulation.typed.denominators()):
            return None  # an entry that is not in use may have a zero denominator
        return replace(formulation, lowering=Formulations._past_hinges)

    def _confine(self) -> None:
        """What the rewrites leave out of the domain is imposed only once it has turned out to matter."""
        key = self._last_key
        assert key is not None
        if key.rule_set.confined:
            objective = show(self._problem.objective)
            raise cp.SolverError(f"{objective} is not defined at the best ratio. Constrain the ratio to its domain.")
        self._conic_keys.insert(0, key._replace(rule_set=key.rule_set._replace(confined=True)))

    def _constant(self) -> Formulation | None:
        if self._problem.variables():
            return None
        return Formulation.of(ConstantForm(self._problem, self._options), None)

    @cached_property
    def _quadratic_model(self) -> QuadraticModel | None:
        if not self._cache.knows(may_be_quadratic, self._problem):
            return None
        try:
            return QuadraticModel(self._problem)
        except NotQuadratic:
            return None

    def _plainly_quadratic(self) -> Formulation | None:
        """A ratio of quadratics whose diagonals show that the cones would refuse it need not be offered to them."""
        model = self._quadratic_model
        if model is None or not model.bends_wrongly:
            return None
        return self._quadratic()

    def _quadratic(self) -> Formulation | None:
        if self._quadratic_model is None or self._tried_quadratic:
            return None
        self._tried_quadratic = True
        form = QuadraticRatioForm(self._quadratic_model, self._options, self._find_conflict)
        return Formulation.of(form, Formulations._quadratic)

    def _conic_or_better(self, key: Key) -> Formulation | None:
        """Several ratios need a search, which another form may spare or do better."""
        formulation = self._conic(key)
        if formulation is None or not formulation.has_several_ratios:
            return formulation
        with suppress(DFPError, cp.SolverError):
            better = self._instead_of_search(formulation, key)
            if better is not None:
                self._passed_over = key
                return better
        self._last_key = key
        return formulation

    def _instead_of_search(self, formulation: Formulation, key: Key) -> Formulation | None:
        """The ratios behind a variable t; or the graph, if nested ratios were cleared and ratios are still left."""
        if not key.without_epigraph:
            other = self._conic(key._replace(without_epigraph=True))
            # The wider rewrites make a ratio of each product t * d, and those are far harder to search than n / d.
            if other is not None and (key.rule_set.wider or not other.has_several_ratios):
                return other
        assert formulation.compilation is not None
        self._last_key = None
        if formulation.compilation.model.is_unnested:
            return self._composition()
        return self._logarithmic_instead(lambda: self._graph)

    def _logarithmic_instead(self, graph: Callable[[], GraphForm | None]) -> Formulation | None:
        """A geometric program needs no search, also where its graph hides that, as it does for a quadratic form."""
        if self._options.algorithm != AUTO or not self._problem.is_dgp():
            return None
        form = graph()
        return self._logarithmic() if form is None or form.convexity is None else None

    @cached_property
    def _epigraph(self) -> Epigraph | None:
        return find_epigraph(self._problem)

    def _conic(self, key: Key) -> Formulation | None:
        self._last_key = key
        if not key.without_epigraph:
            return self._compiled(self._problem, key)
        if self._epigraph is None:
            return None
        basis = self._epigraph.prove(self._solve_related) if self._presolve else frozenset()
        if basis is None:
            return None
        return replace(self._compiled(self._epigraph.problem, key), epigraph=self._epigraph, basis=basis)

    def _compiled(self, problem: cp.Problem, key: Key) -> Formulation:
        first = self._cache.compile(problem, key, self._options)
        if not self._presolve:
            first.require_curvatures()
            return Formulation(first.model, [], first)
        cases = self._conic_cases(first)
        if first.model.moduli.two_sided:
            other_side = key._replace(rule_set=key.rule_set._replace(side=-1))
            cases += self._conic_cases(self._cache.compile(problem, other_side, self._options))
        errors = [case for case in cases if isinstance(case, Exception)]
        for error in errors:
            if len(errors) == len(cases) or not isinstance(error, (AlwaysZeroError, cp.SolverError)):
                raise error
        return Formulation(first.model, cases, first, lowering=partial(Formulations._conic, key=key))

    def _conic_cases(self, compilation: Compilation) -> list[Case]:
        compilation.require_solver(self._options)
        failures: list[Case] = []
        for coordinates in (None, *_OTHER_COORDINATES):
            try:
                return [*conic_forms(compilation, self._options, coordinates)]
            except DFPError as error:
                return [error]
            except cp.SolverError as error:
                failures.append(error)
                compilation.restart()
        return failures[:1]

    @cached_property
    def _composed(self) -> GraphForm | None:
        prover = SignProver()
        try:
            lowered = lower_composition(self._problem, prover)
        except Unfit as misfit:
            self._misfit = str(misfit)
            return None
        if lowered is None:
            return None
        return GraphForm(
            lowered.model,
            self._options,
            pool=Pool(),
            kind="ratios inside ratios or products",
            find_conflict=self._find_conflict,
            trusted=prover.trusted,
        )

    def _composition(self) -> Formulation | None:
        return None if self._composed is None else Formulation.of(self._composed, Formulations._composition)

    def _instead_of_composition(self) -> Formulation | None:
        return None if self._composed is None else self._logarithmic_instead(lambda: self._composed)

    def _blocks(self) -> Formulation | None:
        typed = Typed(self._problem)
        separation = separate(typed)
        if separation is None or not all(self._follows_rules(block.problem) for block in separation.blocks):
            return None
        return Formulation.of(BlocksForm(typed, separation, self._options, self._solve_related), Formulations._blocks)

    def _follows_rules(self, problem: cp.Problem) -> bool:
        options = replace(self._options, nonconvex=False)
        try:
            next(iter(Formulations(problem, options, cache_of(problem), self._solve_related, presolve=self._presolve)))
        except (DFPError, cp.SolverError):
            return False
        return True

    def _logarithmic(self) -> Formulation | None:
        typed = Typed(self._problem)
        log_space = in_logarithms(typed)
        if log_space is None:
            return None
        form = LogarithmicForm(typed, log_space, self._options, self._solve_related)
        return Formulation.of(form, Formulations._logarithmic)

    @cached_property
    def _graph(self) -> NonconvexForm | None:
        """The problem as it is, whatever its curvature."""
        return self._graph_of(self._problem)

    def _graph_of(self, problem: cp.Problem) -> NonconvexForm | None:
        try:
            lowered = lower_nonconvex(problem)
        except DFPError as obstacle:
            self._obstacle = str(obstacle)
            return None
        form = NonconvexForm(
            lowered.model,
            self._options,
            pool=Pool(),
            kind="outside the rules, taken on request",
            find_conflict=self._find_conflict,
            trusted=frozenset(),
        )
        form.relaxable = Relaxable(lowered.objective, SignProver(), self._solve_related)
        return form

    @property
    def _may_use_calculus(self) -> bool:
        """Not if another algorithm is named. A wrong sign, or the failure of a named solver, is worth knowing too."""
        if self._failure is not None and self._options.chooses_solver:
            return False
        return self._options.algorithm in (AUTO, BRANCH_AND_BOUND) and not self._has_wrong_sign

    def _by_calculus(self) -> Formulation | None:
        form = self._graph if self._may_use_calculus else None
        if form is None or form.convexity is None:
            return None
        return Formulation.of(form, Formulations._by_calculus)

    def _by_calculus_without_epigraph(self) -> Formulation | None:
        if not self._may_use_calculus or self._epigraph is None:
            return None
        form = self._graph_of(self._epigraph.problem)
        if form is None or form.convexity is None:
            return None
        basis = self._epigraph.prove(self._solve_related) if self._presolve else frozenset()
        if basis is None:
            return None
        formulation = Formulation.of(form, Formulations._by_calculus_without_epigraph)
        return replace(formulation, epigraph=self._epigraph, basis=basis)

    def _nonconvex(self) -> Formulation | None:
        return None if self._graph is None else Formulation.of(self._graph, None)

    def _find_conflict(self) -> Conflict | None:
        """Multipliers that rule out every point, from the cone program of the constraints or of the convex ones."""
        constraints = self._problem.constraints
        for chosen in (constraints, [constraint for constraint in constraints if constraint.is_dcp()]):
            try:
                compilation = Compilation(cp.Problem(cp.Minimize(0), chosen), RuleSet(), Options())
                sides = compilation.presolve()
            except (DFPError, cp.SolverError):
                continue
            if len(sides.forms) == 1 and not sides.trusted:
                return farkas_conflict(compilation.compiler, sides.forms[0], compilation.pool)
        return None

    def _reasons(self) -> str:
        """The first refusal, with what else is known."""
        sentences = [str(self._refusal), self._misfit, self._advice()]
        return " ".join(filter(None, sentences))

    def _advice(self) -> str:
        """What to add to a refusal about nonconvex=True."""
        if self._options.nonconvex:
            return f"The option nonconvex=True cannot take it either: {self._obstacle}"
        if self._graph is None:
            return ""
        return "With nonconvex=True, dfp returns the best point that it finds, with a valid bound."
