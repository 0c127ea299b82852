"""`dfp.solve_many`: one problem at many values of its parameters."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Unpack, overload

import cloudpickle
import cvxpy as cp
import joblib

from dfp._options import Options
from dfp._result import Iteration, Result
from dfp.api.deliver import unused_solver
from dfp.api.options import Keywords, NamesItself, as_problem, parse_options
from dfp.api.scenarios import Scenario, Solved, by_id, solve_all, solve_each
from dfp.engine.display import Bar
from dfp.verify.verdict import CONCLUSIVE

Scenarios = Iterable[Mapping[cp.Parameter, Any]]

_CHUNKS_PER_JOB = 4


@overload
def solve_many(
    problem: cp.Problem, scenarios: Scenarios, n_jobs: int = 1, *, solver: None = None, **options: Unpack[Keywords]
) -> list[Result]: ...
@overload
def solve_many(
    problem: cp.Problem, scenarios: Scenarios, n_jobs: int = 1, *, solver: str | NamesItself, **options: Any
) -> list[Result]: ...
def solve_many(
    problem: cp.Problem,
    scenarios: Scenarios,
    n_jobs: int = 1,
    *,
    algorithm: str = "auto",
    solver: str | NamesItself | None = None,
    solver_options: Mapping[str, Any] | None = None,
    rel_gap: float = Options.rel_gap,
    abs_gap: float = Options.abs_gap,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    warm_start: bool = False,
    verbose: bool = False,
    callback: Callable[[Iteration], bool | None] | None = None,
    nonconvex: bool = False,
    **keywords: Any,
) -> list[Result]:
    """Solve the problem once for each scenario, and return the results in order.

    A scenario maps parameters to values; those it leaves out keep their present values. One that fails gets
    the status `invalid` or `solver_error`. The problem, its variables and its parameters are not changed: read
    each solution with `Result.value_of`. `n_jobs` is joblib's, and the options are those of `solve`.
    """
    options = parse_options(locals())
    problem = as_problem(problem)
    if isinstance(scenarios, Mapping):
        raise TypeError("scenarios must be a list of mappings, such as [{parameter: 1.0}, {parameter: 2.0}].")
    known = {id(parameter) for parameter in problem.parameters()}
    work = [by_id(scenario, known) for scenario in scenarios]
    solved: list[Solved] = []
    bar = Bar(" scenarios", len(work), enabled=not options.verbose)
    try:
        for one in _stream(problem, work, options, n_jobs):
            solved.append(one)
            bar.show(len(solved))
    finally:
        bar.close()
    _warn(solved, options)
    return [one.result for one in solved]


def _stream(problem: cp.Problem, work: list[Scenario], options: Options, n_jobs: int) -> Iterable[Solved]:
    # Every job solves a copy, so that even threads share nothing with the caller or with each other.
    pickled = cloudpickle.dumps((problem.objective, problem.constraints))
    backend = joblib.parallel.get_active_backend()[0]
    jobs = min(backend.effective_n_jobs(n_jobs), len(work))  # a cluster has its own count
    if jobs <= 1:
        return solve_each(pickled, work, options)
    size = math.ceil(len(work) / (jobs * _CHUNKS_PER_JOB))
    calls = (joblib.delayed(solve_all)(pickled, work[i : i + size], options) for i in range(0, len(work), size))
    return_as = "generator" if backend.supports_return_generator else "list"
    chunks = joblib.Parallel(n_jobs, batch_size=1, return_as=return_as)(calls)
    return (one for chunk in chunks for one in chunk)


def _warn(solved: list[Solved], options: Options) -> None:
    """Once for the whole sweep."""
    if any(one.solver_is_unused for one in solved):
        warnings.warn(unused_solver(options), UserWarning, stacklevel=3)
    doubts = Counter(one.result.status for one in solved if one.result.status not in CONCLUSIVE)
    if doubts:
        counts = ", ".join(f"{count} {status}" for status, count in doubts.items())
        warnings.warn(f"Of {len(solved)} scenarios, these need a look: {counts}.", UserWarning, stacklevel=3)
