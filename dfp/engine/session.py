"""What is kept between solves of one problem: its compilation, its presolve, and its live solvers."""

import copy
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from dfp.analysis.cvxpy_state import forget_canonical_forms, reserve_ids
from dfp.analysis.messages import faults
from dfp.analysis.model import Model, RuleSet
from dfp.analysis.rewrites.factors import Indefinite
from dfp.analysis.signs import Prover
from dfp.engine.options import Options
from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.presolve.origin import Coordinates
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.forms.conic.presolve.reduction import Reduction
from dfp.forms.conic.presolve.standardise import standardise
from dfp.program.ratios import RatioFault
from dfp.program.tolerances import SOLVER_NOISE
from dfp.solvers import catalogue
from dfp.solvers.pool import Pool

# Kept beside the problem rather than on it, so that the problem still pickles and copies.
_SESSIONS: "weakref.WeakKeyDictionary[cp.Problem, Session]" = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()


class Session:
    """Held under `lock` while in use."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.pool = Pool(None, {})
        self._compilers: dict[RuleSet, Compiler] = {}
        self._last_compiler: Compiler | None = None
        self._reduction: Reduction | None = None
        self.presolved: Presolved | None = (
            None  # the last standard form, if it was the only one and at the usual scales
        )

    @staticmethod
    def of(problem: cp.Problem) -> "Session":
        with _LOCK:
            return _SESSIONS.get(problem) or _SESSIONS.setdefault(problem, Session())

    def load(
        self,
        problem: cp.Problem,
        options: Options,
        rule_set: RuleSet,
        prove: Prover | None = None,
        *,
        exposed: bool = False,
    ) -> None:
        """Check the rules that need no solve, and compile at the parameters' present values."""
        compiler = self._compilers.get(rule_set)
        stale = compiler is None or compiler.model.rewriter.holds_values or (exposed and not compiler.exposed)
        stale = stale or (options.ignore_dpp and bool(problem.parameters()))
        try:
            program = None if stale or compiler is None else compiler.program()
        except Indefinite:  # the rules word it
            program = None
        if program is None or compiler is None:
            self._compilers.pop(rule_set, None)
            reserve_ids(problem)
            forget_canonical_forms(problem)
            compiler = Compiler(Model(problem, rule_set, prove), exposed, options.canon_backend, options.ignore_dpp)
            program = compiler.program()
            forget_canonical_forms(problem)
        self._compilers[rule_set] = self.compiler = compiler
        if compiler is not self._last_compiler:
            self._reduction, self._last_compiler = None, compiler
        self.model, self.program = compiler.model, program
        if options.enforce_dpp and not compiler.is_dpp and problem.parameters():
            raise cp.error.DPPError("enforce_dpp=True, but a numerator, a denominator or a constraint is not DPP.")
        wanted = {
            name: copy.deepcopy(x) if isinstance(x, dict) else x for name, x in (options.solver_options or {}).items()
        }
        if self.pool.main is None or (self.pool.name, self.pool.options) != (options.solver, wanted):
            main = "HIGHS" if self.program.region.is_linear else "CLARABEL"
            self.pool, self._reduction = Pool(options.solver, wanted, main), None

    def require_solver(self, options: Options) -> None:
        if options.solver is not None:
            catalogue.require(
                options.solver,
                self.program.region,
                self.program.cost * (not len(self.program.ratios)),
                integers=options.algorithm != "branch-and-bound",
            )

    def restart(self) -> None:
        """Forget every solver's state."""
        deadlines = self.pool.deadline, self.pool.search_deadline
        self.pool, self._reduction = Pool(self.pool.name, self.pool.options, self.pool.main), None
        self.pool.deadline, self.pool.search_deadline = deadlines

    def sides(self, coordinates: Coordinates | None = None) -> list[Presolved]:
        """The problem in standard form: one, or one for each sign of its only denominator."""
        reduction, coordinates = self._reduction, coordinates or Coordinates()
        usual = coordinates.point is None and coordinates.scaled and not coordinates.centred
        with self.wording():
            if reduction is not None:
                reduction.take_forms(self.program)
            if reduction is None or not usual or not reduction.serves(self.program):
                reduction = Reduction(self.program, self.pool, coordinates)
            self._reduction = reduction if usual else None
            sides = standardise(self.program, reduction, self.pool)
        self.presolved = sides[0] if usual and len(sides) == 1 else None
        return sides

    @contextmanager
    def wording(self) -> Iterator[None]:
        """Turn a fault found on the arrays into an error in the user's terms."""
        try:
            yield
        except RatioFault as fault:
            points = [
                self.compiler.values(p if self.program.region.is_linear else np.where(np.abs(p) < SOLVER_NOISE, 0.0, p))
                for p in fault.points
            ]
            raise faults.word(fault, self.model, points) from None
