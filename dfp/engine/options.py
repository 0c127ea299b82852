"""The options of `solve`, checked."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Protocol, TypedDict

import cvxpy as cp
from cvxpy.reductions.solvers.solver import Solver

from dfp._result import Iteration
from dfp.methods.choice import NAMES
from dfp.solvers import catalogue

SEARCH_SECONDS = 60.0
# CVXPY's keywords that are not options here, with the advice for those that cannot be true.
_CVXPY = {
    "qcp": "",
    "solver_verbose": "",
    "bibtex": "",
    "gp": "Sums of ratios that are geometric programs are recognised without it.",
    "nlp": "For a problem outside the rules, use nonconvex=True.",
    "requires_grad": "Use dfp.reformulate(problem, keep_parameters=True), whose problem CVXPY can differentiate.",
}


class NamesItself(Protocol):
    """An instance of one of CVXPY's solver classes."""

    def name(self) -> str: ...


class Keywords(TypedDict, total=False):
    """The options but `solver`, as an editor and a type checker see them."""

    algorithm: str
    solver_options: Mapping[str, Any] | None
    rel_gap: float
    abs_gap: float
    time_limit: float | None
    max_iterations: int | None
    warm_start: bool
    verbose: bool
    callback: Callable[[Iteration], bool | None] | None
    nonconvex: bool
    qcp: bool
    ignore_dpp: bool
    enforce_dpp: bool
    canon_backend: str | None
    solver_verbose: bool


@dataclass(frozen=True)
class Options:
    """The fields are documented in `dfp.solve`."""

    algorithm: str = "auto"
    solver: Any = None
    solver_options: Mapping[str, Any] | None = None
    rel_gap: float = 1e-6
    abs_gap: float = 1e-9
    time_limit: float | None = None
    max_iterations: float | None = None
    warm_start: bool = False
    verbose: bool = False
    callback: Callable[[Iteration], bool | None] | None = None
    nonconvex: bool = False
    ignore_dpp: bool = False
    enforce_dpp: bool = False
    canon_backend: str | None = None

    @staticmethod
    def of_call(arguments: Mapping[str, Any]) -> "Options":
        """From a public function's arguments, which hold the options by name and any others as `keywords`."""
        named = {field.name: arguments[field.name] for field in fields(Options) if field.name in arguments}
        return Options.parse(named | arguments["keywords"])

    @staticmethod
    def parse(given: Mapping[str, Any]) -> "Options":
        """As in CVXPY, a keyword that is not ours goes to the solver, if one is named."""
        ours = [field.name for field in fields(Options)]
        solver, extra = given.get("solver"), {name: given[name] for name in given if name not in (*ours, *_CVXPY)}
        for name in extra if solver is None else ():
            close = difflib.get_close_matches(name, ours, 1)
            raise TypeError(
                f"Unknown option {name!r}.{f' Did you mean {close[0]!r}?' if close else ''} The options are "
                f"{', '.join(ours)}. A solver's own settings go in solver_options, or follow a named solver."
            )
        for name in ("gp", "nlp", "requires_grad"):
            if given.get(name):
                raise ValueError(f"dfp does not take {name}=True. {_CVXPY[name]}")
        known: dict[str, Any] = {name: given[name] for name in ours if name in given} | {
            "solver": solver.upper() if isinstance(solver, str) else solver
        }
        options = Options(**known)
        extra |= {"verbose": True} if given.get("solver_verbose") else {}
        return replace(options, solver_options={**(options.solver_options or {}), **extra}) if extra else options

    def __post_init__(self) -> None:
        if self.algorithm not in ("auto", *NAMES):
            raise ValueError(f"Unknown algorithm {self.algorithm!r}. Choose among auto, {', '.join(NAMES)}.")
        if self.ignore_dpp and self.enforce_dpp:
            raise cp.error.DPPError("Cannot set enforce_dpp = True and ignore_dpp = True.")
        if (
            not isinstance(self.solver, Solver)
            and self.solver not in (None, "HIGHS", "CLARABEL")
            and self.solver not in catalogue.installed()
        ):
            raise cp.SolverError(
                f"The solver {self.solver} is not installed. These are: {', '.join(catalogue.installed())}."
            )
        if self.solver_options is not None and not isinstance(self.solver_options, Mapping):
            raise TypeError(f"solver_options must be a dict, not {self.solver_options!r}.")
        for name in ("rel_gap", "abs_gap", "time_limit", "max_iterations"):
            value, is_limit = getattr(self, name), name in ("time_limit", "max_iterations")
            if value is None and is_limit:
                continue
            if not isinstance(value, Real) or isinstance(value, bool):
                raise TypeError(f"{name} must be a number, not {value!r}.")
            if not float(value) >= 0 or (value == math.inf and not is_limit):
                raise ValueError(f"{name} must be {'' if is_limit else 'finite and '}at least 0, not {value!r}.")
        if self.max_iterations not in (None, math.inf) and not isinstance(self.max_iterations, Integral):
            raise TypeError(f"max_iterations must be a whole number, not {self.max_iterations!r}.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one history entry, not {self.callback!r}.")


def as_problem(problem: Any, constraints: Any = None) -> cp.Problem:
    if isinstance(problem, (cp.Maximize, cp.Minimize)):
        if isinstance(constraints, cp.Constraint):
            constraints = [constraints]
        return cp.Problem(problem, [] if constraints is None else list(constraints))
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"Expected a cp.Problem, a cp.Maximize or a cp.Minimize, not {type(problem).__name__}.")
    if constraints is not None:
        raise TypeError("Give a cp.Problem alone, or an objective and its constraints. Options are keyword only.")
    return problem
