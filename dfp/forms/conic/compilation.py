"""A problem compiled under one rule set, and what is kept of that between solves: its presolve and its solvers."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dfp._errors import DFPError
from dfp._options import BRANCH_AND_BOUND, Options
from dfp.analysis.cvxpy_state import forget_canonical_forms, reserve_ids
from dfp.analysis.messages import faults, refusals
from dfp.analysis.model import Model, RuleSet, curvature
from dfp.analysis.rewrites.factors import Indefinite
from dfp.analysis.tree import Expression
from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.presolve.origin import Coordinates
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.forms.conic.presolve.reduction import Reduction
from dfp.forms.conic.presolve.renewal import is_renewable, renewed
from dfp.forms.conic.presolve.signs import require_fit
from dfp.forms.conic.presolve.standardise import standardise
from dfp.program.ratios import CONVEX, Flaw, RatioFault
from dfp.program.tolerances import SOLVER_NOISE
from dfp.solvers import catalogue
from dfp.solvers.pool import Pool, default_solver
from dfp.verify.bounds import Basis
from dfp.verify.restorable import AlwaysZeroError


class Sides(NamedTuple):
    """The standard form, or one for each sign of the only denominator; and what presolve took on a solver's word."""

    forms: list[Presolved]
    trusted: frozenset[Basis]


class SignProver:
    """Proves the sign of an expression for the rewrites, as presolve would if it were a denominator."""

    def __init__(self) -> None:
        self.trusted: frozenset[Basis] = frozenset()

    def __call__(self, part: Expression, constraints: list[cp.Constraint]) -> int:
        """+1 or -1, or 0 if there is no proof."""
        turn = 1 if part.is_convex() else -1
        problem = cp.Problem(cp.Minimize(0), [*constraints, 0 / (turn * part) >= -1])
        try:
            sides = Compilation(problem, RuleSet(), Options()).presolve()
        except (DFPError, cp.SolverError):
            return 0
        signs = sides.forms[0].cleared.signs.sign
        if len(sides.forms) > 1 or len(signs) != part.size or np.ptp(signs):
            return 0
        self.trusted |= sides.trusted
        return turn * int(signs[0])


class Compilation:
    """It holds the problem's expressions but not the Problem, so that a cache of it can die with that.

    With `exposed`, the user's variables can be read off the columns. With a `prover`, rewrites may ask for signs.
    """

    def __init__(
        self,
        problem: cp.Problem,
        rule_set: RuleSet,
        options: Options,
        *,
        exposed: bool = False,
        prover: SignProver | None = None,
        pool: Pool | None = None,
    ) -> None:
        reserve_ids(problem)
        forget_canonical_forms(problem)
        self.model = Model(problem, rule_set, prover)
        with self.wording():
            self._require_numerators()
        self.compiler = Compiler(self.model, exposed, options.canon_backend, options.ignore_dpp)
        self.program = self.compiler.program()
        forget_canonical_forms(problem)
        self.pool = pool or Pool()
        self.is_audited = False
        self._ignores_dpp = options.ignore_dpp
        self._prover = prover or SignProver()
        self._reduction: Reduction | None = None
        self._reduction_trusted: frozenset[Basis] = frozenset()
        self._renewable: Presolved | None = None
        self._take_options(options)

    def refresh(self, options: Options) -> bool:
        """Take the parameters' present values and a new call's options. False if that needs a new compilation."""
        if self.model.rewriter.holds_values or (options.warm_start and not self.compiler.exposed):
            return False
        if self.model.parameters and (options.ignore_dpp or self._ignores_dpp):
            return False
        for division in self.model.divisions_by_parameters:
            refusals.require_divisor(division)
        try:
            self.program = self.compiler.program()
        except Indefinite:  # the rules word it
            return False
        self._take_options(options)
        return True

    @property
    def has_clipped_form(self) -> bool:
        """Whether a matrix that was declared semidefinite had to be made so."""
        return any(kept.form.clipped and kept.believed for kept in self.model.rewriter.kept)

    def require_solver(self, options: Options) -> None:
        """Raise SolverError unless the named solver has what the problem needs."""
        if options.solver is None or self.spares_solver:
            return
        program = self.program
        cost = np.zeros(len(program.cost)) if len(program.ratios) else program.cost
        catalogue.require(options.solver, program.region, cost, integers=options.algorithm != BRANCH_AND_BOUND)

    def require_curvatures(self) -> None:
        """The rules that can be checked with no values for the parameters."""
        ratios = self.program.ratios
        used = ratios.take(ratios.up | ratios.down)
        with self.wording():
            require_fit(used, used.push, np.where(used.den_sign, used.den_sign, 1))

    def presolve(self, coordinates: Coordinates | None = None) -> Sides:
        """In the usual coordinates, the costly part is kept for as long as it serves."""
        self.pool.trusted.clear()
        with self.wording():
            if coordinates is None:
                forms = self._usual_forms()
            else:
                forms = standardise(self.program, Reduction(self.program, self.pool, coordinates), self.pool)
        return Sides(forms, self._prover.trusted.union(self.pool.trusted))

    def restart(self) -> None:
        """Forget every solver's state."""
        self.pool = Pool(self.pool.name, self.pool.options, self.pool.main)
        self._reduction = None

    @contextmanager
    def wording(self) -> Iterator[None]:
        """Turn a fault found on the arrays into an error in the user's terms."""
        try:
            yield
        except RatioFault as fault:
            points = list(fault.points)
            if points and not self.program.region.is_linear:
                points = [np.where(np.abs(point) < SOLVER_NOISE, 0.0, point) for point in points]
            error = faults.word(fault, self.model, [self.compiler.values(point) for point in points])
            if fault.flaw is Flaw.ALWAYS_ZERO:
                error = AlwaysZeroError(str(error))
            raise error from None

    def _require_numerators(self) -> None:
        """Refuse a numerator in the objective that bends the wrong way, before the cost of compiling it."""
        model = self.model
        masks = model.pushes.current()
        pushes = masks.up.astype(int) - masks.down
        start = 0
        for quotient in model.quotients[: model.objective_count]:
            entries = slice(start, start + quotient.variable.size)
            bend = curvature(quotient.numerator) * quotient.den_sign
            is_wrong = bend * pushes[entries] == CONVEX
            if is_wrong.any():
                raise RatioFault(Flaw.CURVATURE, start + int(is_wrong.argmax()), quotient.den_sign)
            start = entries.stop

    def _usual_forms(self) -> list[Presolved]:
        reduction = self._usual_reduction()
        last = self._renewable
        form = renewed(last, self.program) if last is not None and last.reduction is reduction else None
        if form is not None:
            return [form]
        forms = standardise(self.program, reduction, self.pool)
        self._renewable = forms[0] if len(forms) == 1 and is_renewable(forms[0]) else None
        return forms

    def _usual_reduction(self) -> Reduction:
        kept = self._reduction
        if kept is not None:
            kept.take_forms(self.program)
            kept.take_conic(self.program)
            if kept.serves(self.program):
                self.pool.trusted |= self._reduction_trusted
                return kept
        self._reduction = None
        self._reduction = Reduction(self.program, self.pool, Coordinates())
        self._reduction_trusted = frozenset(self.pool.trusted)
        return self._reduction

    def _take_options(self, options: Options) -> None:
        if options.enforce_dpp and self.model.parameters and not self.compiler.is_dpp:
            raise cp.error.DPPError("enforce_dpp=True, but a numerator, a denominator or a constraint is not DPP.")
        settings = {name: _own_copy(value) for name, value in (options.solver_options or {}).items()}
        solver = options.solver
        # SCIP can take the graph of several ratios, even if CVXPY cannot hand it their cones.
        may_take_graph = solver == catalogue.SCIP and len(self.program.ratios) > 1
        self.spares_solver = may_take_graph and not catalogue.has_cones(solver, self.program.region)
        if self.spares_solver:
            solver = None
            settings = {}
        if self.pool.main is None or self.pool.name != solver or self.pool.options != settings:
            self.pool = Pool(solver, settings, default_solver(self.program.region))
            self._reduction = None
        self.pool.used.clear()


def _own_copy(setting: Any) -> Any:
    """The user may change a dictionary between solves. Other objects, such as a licence, must stay themselves."""
    return copy.deepcopy(setting) if isinstance(setting, dict) else setting
