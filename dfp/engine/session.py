"""What is kept between solves of one problem: its compilation, its presolve, and its live solvers."""

import copy
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from dfp.backends import catalogue
from dfp.backends.pool import Pool
from dfp.conic.compiler import Compiler
from dfp.conic.state import reserve_ids
from dfp.engine.options import Options
from dfp.presolve.presolved import Presolved
from dfp.presolve.reduction import Reduction
from dfp.presolve.standardise import standardise
from dfp.program.ratios import RatioFault, RatioProgram
from dfp.rules.messages import faults, refusals
from dfp.rules.model import Model
from dfp.search.run import Run

# Kept beside the problem rather than on it, so that the problem still pickles and copies.
_SESSIONS: "weakref.WeakKeyDictionary[cp.Problem, Session]" = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()


class Session:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.pool = Pool(None, {})
        self._compilers: dict[bool, Compiler] = {}
        self._reduction: Reduction | None = None

    @staticmethod
    def of(problem: cp.Problem) -> "Session":
        with _LOCK:
            return _SESSIONS.get(problem) or _SESSIONS.setdefault(problem, Session())

    def load(self, problem: cp.Problem, options: Options, *, exposed: bool = False, confined: bool = False) -> None:
        """Check the rules that need no solve, and compile at the parameters' present values."""
        refusals.require_values(problem.parameters())
        compiler = self._compilers.get(confined)
        if compiler is None or compiler.model.rewriter.uses_parameters or (exposed and not compiler.exposed):
            reserve_ids(problem)
            compiler = self._compilers[confined] = Compiler(Model(problem, confined), exposed)
        self.compiler, self.model = compiler, compiler.model
        self.program: RatioProgram = compiler.program()
        wanted = copy.deepcopy(dict(options.solver_options or {}))
        if self.pool.main is None or (self.pool.name, self.pool.options) != (options.solver, wanted):
            main = "HIGHS" if self.program.region.is_linear else "CLARABEL"
            self.pool, self._reduction = Pool(options.solver, wanted, main), None

    def require_solver(self, options: Options) -> None:
        if options.solver is not None:
            catalogue.require(options.solver, self.program.region, integers=options.algorithm != "branch-and-bound")

    def restart(self) -> None:
        """Forget every solver's state."""
        deadlines = self.pool.deadline, self.pool.search_deadline
        self.pool, self._reduction = Pool(self.pool.name, self.pool.options, self.pool.main), None
        self.pool.deadline, self.pool.search_deadline = deadlines

    def sides(self, scale: bool = True) -> list[Presolved]:
        run, reduction = Run(self.pool), self._reduction
        with self.wording():
            if reduction is None or not scale or not reduction.serves(self.program):
                reduction = Reduction(self.program, run, scale)
            self._reduction = reduction if scale else None
            return standardise(self.program, reduction, run)

    @contextmanager
    def wording(self) -> Iterator[None]:
        """Turn a fault found on the arrays into an error in the user's terms."""
        try:
            yield
        except RatioFault as fault:
            points = [self.compiler.restore(np.where(np.abs(p) < 1e-9, 0.0, p), None)[0] for p in fault.points]
            raise faults.word(fault, self.model, points) from None
