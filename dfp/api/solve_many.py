"""`dfp.solve_many`: one problem at many values of its parameters."""

import pickle
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Unpack, overload

import cloudpickle
import cvxpy as cp
import joblib
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dfp._errors import DFPError
from dfp._quiet import quietly
from dfp._result import Iteration, Result, Status
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.messages import refusals
from dfp.api.solve import DOUBTFUL
from dfp.engine.display import Bar
from dfp.engine.driver import find_answer
from dfp.engine.monitor import Monitor
from dfp.engine.options import Keywords, NamesItself, Options, as_problem
from dfp.engine.resolve import Resolver
from dfp.engine.session import Session

Scenario = dict[int, Any] | str  # values by parameter id, or what is wrong with it
_CHUNKS_PER_JOB = 4


Scenarios = Iterable[Mapping[cp.Parameter, Any]]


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
    parsed, problem = Options.of_call(locals()), as_problem(problem)
    if isinstance(scenarios, Mapping):
        raise TypeError("scenarios must be a list of mappings, such as [{parameter: 1.0}, {parameter: 2.0}].")
    known = {id(parameter) for parameter in problem.parameters()}
    work = [_by_id(scenario, known) for scenario in scenarios]
    # Every job solves a copy, so that even threads share nothing with the caller or with each other.
    pickled = cloudpickle.dumps((problem.objective, problem.constraints))
    backend = joblib.parallel.get_active_backend()[0]
    jobs = min(backend.effective_n_jobs(n_jobs), len(work))  # a cluster has its own count
    stream: Iterable[Result] = _solve_each(pickled, work, parsed)
    if jobs > 1:
        size = -(-len(work) // (jobs * _CHUNKS_PER_JOB))
        calls = (joblib.delayed(_solve_all)(pickled, work[i : i + size], parsed) for i in range(0, len(work), size))
        streams = backend.supports_return_generator
        chunks = joblib.Parallel(n_jobs, batch_size=1, return_as="generator" if streams else "list")(calls)
        stream = (result for chunk in chunks for result in chunk)
    results: list[Result] = []
    bar = Bar(not parsed.verbose, " scenarios", len(work))
    try:
        for result in stream:
            results.append(result)
            bar.show(len(results))
    finally:
        bar.close()
    doubts = Counter(r.status for r in results if r.status in (*DOUBTFUL, Status.INVALID, Status.SOLVER_ERROR))
    if doubts:
        counts = ", ".join(f"{count} {status}" for status, count in doubts.items())
        warnings.warn(f"Of {len(results)} scenarios, these need a look: {counts}.", UserWarning, stacklevel=2)
    return results


def _by_id(scenario: Any, known: set[int]) -> Scenario:
    if not isinstance(scenario, Mapping):
        return f"A scenario must map parameters to values; this one is a {type(scenario).__name__}."
    for key in scenario:
        if id(key) not in known:
            return f"{key} is not a Parameter of this problem."
    return {parameter.id: value for parameter, value in scenario.items()}


def _solve_all(pickled: bytes, work: list[Scenario], options: Options) -> list[Result]:
    return list(_solve_each(pickled, work, options))


def _solve_each(pickled: bytes, work: list[Scenario], options: Options) -> Iterator[Result]:
    with quietly():
        problem = cp.Problem(*pickle.loads(pickled))
    parameters = {parameter.id: parameter for parameter in problem.parameters()}
    variables, resolver = problem.variables(), None
    for scenario in work:
        try:
            if isinstance(scenario, str):
                raise ValueError(scenario)
            with holding([parameters[key] for key in scenario], {}):
                for key, value in scenario.items():
                    _assign(parameters[key], value)
                refusals.require_values(list(parameters.values()))
                monitor = Monitor(options, in_sweep=True)
                answer = None if resolver is None else resolver.solve(monitor)
                if answer is None:
                    answer = find_answer(problem, monitor)
                    if resolver is None and answer.status is Status.OPTIMAL:
                        resolver = Resolver.after(Session.of(problem), options)
        except cp.SolverError as error:
            yield _failure(problem, Status.SOLVER_ERROR, error)
        except (DFPError, cp.error.ParameterError, ValueError, TypeError) as error:
            yield _failure(problem, Status.INVALID, error)
        else:
            if monitor.interrupted:
                raise KeyboardInterrupt
            yield monitor.result(answer, variables)


def _assign(parameter: cp.Parameter, value: Any) -> None:
    try:
        if parameter.sparse_idx is not None and sp.issparse(value):
            parameter.value_sparse = value
        elif _is_plain(parameter, value):
            parameter.save_value(value)
        else:
            parameter.value = value
    except (ValueError, TypeError) as error:
        raise ValueError(f"Bad value for the parameter {parameter.name()}: {error}") from error


def _is_plain(parameter: cp.Parameter, value: Any) -> bool:
    """Whether there is nothing for CVXPY's slow validation to check or convert."""
    is_array = type(value) is np.ndarray and value.dtype == float and value.shape == parameter.shape
    declared = [
        name for name, attribute in parameter.attributes.items() if attribute is not None and attribute is not False
    ]
    if is_array and declared == ["PSD"]:
        return np.array_equal(value, value.T) and not scipy.linalg.lapack.dpotrf(value)[1]
    return is_array and (not declared or (declared == ["nonneg"] and bool((value >= 0).all())))


def _failure(problem: cp.Problem, status: Status, error: Exception) -> Result:
    bound = np.inf if isinstance(problem.objective, cp.Maximize) else -np.inf
    values = dict.fromkeys(variable.id for variable in problem.variables())
    return Result(status, None, bound, np.inf, "", 0, (), (), 0.0, str(error), values)
