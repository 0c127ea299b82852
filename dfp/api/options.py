"""The arguments of `solve` and `solve_many`, checked."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any, Protocol, TypeAlias, TypedDict

import cvxpy as cp
from cvxpy.reductions.solvers.solver import Solver

from dfp._options import ALGORITHMS, AUTO, Options
from dfp._result import Iteration
from dfp.solvers import catalogue

Given: TypeAlias = cp.Problem | cp.Maximize | cp.Minimize

_OURS = tuple(field.name for field in fields(Options))

# CVXPY's keywords that are not options here: those that are taken, and the advice for those that cannot be true.
_TAKEN = ("qcp", "solver_verbose", "bibtex")
_REFUSED = {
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


def parse_options(arguments: Mapping[str, Any]) -> Options:
    """From a public function's arguments, which hold the options by name and any others as `keywords`."""
    given = {name: arguments[name] for name in _OURS if name in arguments} | arguments["keywords"]
    settings = _solver_settings(given)
    for name, advice in _REFUSED.items():
        if given.get(name):
            raise ValueError(f"dfp does not take {name}=True. {advice}")
    if isinstance(given["solver"], str):
        given["solver"] = given["solver"].upper()
    options = Options(**{name: given[name] for name in _OURS if name in given})
    _require_valid(options)
    if settings:
        return replace(options, solver_options={**(options.solver_options or {}), **settings})
    return options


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


def _solver_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """As in CVXPY, a keyword that is not ours goes to the solver, if one is named."""
    settings = {name: value for name, value in given.items() if name not in (*_OURS, *_TAKEN, *_REFUSED)}
    if settings and given["solver"] is None:
        name = next(iter(settings))
        suggestions = "".join(f" Did you mean {close!r}?" for close in difflib.get_close_matches(name, _OURS, 1))
        raise TypeError(
            f"Unknown option {name!r}.{suggestions} The options are {', '.join(_OURS)}. "
            "A solver's own settings go in solver_options, or follow a named solver."
        )
    if given.get("solver_verbose"):
        settings["verbose"] = True
    return settings


def _require_valid(options: Options) -> None:
    if options.algorithm not in (AUTO, *ALGORITHMS):
        raise ValueError(f"Unknown algorithm {options.algorithm!r}. Choose among {AUTO}, {', '.join(ALGORITHMS)}.")
    if options.ignore_dpp and options.enforce_dpp:
        raise cp.error.DPPError("Cannot set enforce_dpp = True and ignore_dpp = True.")
    _require_installed(options.solver)
    if options.solver_options is not None and not isinstance(options.solver_options, Mapping):
        raise TypeError(f"solver_options must be a dict, not {options.solver_options!r}.")
    _require_gaps_and_limits(options)
    if options.callback is not None and not callable(options.callback):
        raise TypeError(f"callback must be a function of one history entry, not {options.callback!r}.")


def _require_installed(solver: Any) -> None:
    # Listing the installed solvers imports them all, so the defaults are not looked up.
    if isinstance(solver, Solver) or solver in (None, "HIGHS", "CLARABEL") or solver in catalogue.installed():
        return
    raise cp.SolverError(f"The solver {solver} is not installed. These are: {', '.join(catalogue.installed())}.")


def _require_gaps_and_limits(options: Options) -> None:
    for name, gap in (("rel_gap", options.rel_gap), ("abs_gap", options.abs_gap)):
        if not 0 <= _number(name, gap) < math.inf:
            raise ValueError(f"{name} must be finite and at least 0, not {gap!r}.")
    for name, limit in (("time_limit", options.time_limit), ("max_iterations", options.max_iterations)):
        if limit is not None and not _number(name, limit) >= 0:
            raise ValueError(f"{name} must be at least 0, not {limit!r}.")
    if options.max_iterations not in (None, math.inf) and not isinstance(options.max_iterations, Integral):
        raise TypeError(f"max_iterations must be a whole number, not {options.max_iterations!r}.")


def _number(name: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(value)
