"""Uno's interior-point method, for a smooth problem with exact second derivatives. Its answer is only a proposal."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import unopy

from dfp._budget import current_budget
from dfp.program.arrays import Array
from dfp.program.derivatives import Pattern

_LOCK = threading.RLock()  # its linear solver, MUMPS, keeps global state

# The work of one factorisation: a fixed part, and a part for each row and each entry of the system.
_WORK_PER_SYSTEM = 300
_WORK_PER_ROW = 2.5
_WORK_PER_ENTRY = 0.5


class SmoothProblem(Protocol):
    """Minimise the first function, with the others >= 0, or = 0 where `equal`. NaN stands for no value."""

    lower: Array
    upper: Array
    equal: Array
    jacobian_pattern: Pattern  # of all the functions
    hessian_pattern: Pattern  # of a lower triangle

    def values(self, u: Array) -> Array: ...

    def slopes(self, u: Array) -> Array: ...

    def hessian(self, u: Array, weights: Array) -> Array: ...


class Settings(NamedTuple):
    """How to run."""

    barrier: float  # its first weight, and how far the start is moved off its bounds
    tolerance: float
    iterations: int


class Answer(NamedTuple):
    """Where a local solver ended, and whether it takes that for an optimum."""

    point: Array
    converged: bool


def interior_point(problem: SmoothProblem, start: Array, settings: Settings) -> Answer:
    """Raises only what the problem's own functions raise, and KeyboardInterrupt."""
    calls = _Calls(problem, start)
    with _LOCK:
        solver = unopy.UnoSolver()
        solver.set_preset("ipopt")
        for name, value in _options(settings).items():
            solver.set_option(name, value)
        solver.set_termination_callback(calls.should_stop)
        result = solver.optimize(calls.model())
    if calls.error is not None:
        raise calls.error
    rows = len(start) + 2 * len(problem.equal)
    entries = len(problem.jacobian_pattern.rows) + len(problem.hessian_pattern.rows)
    work = _WORK_PER_SYSTEM + _WORK_PER_ROW * rows + _WORK_PER_ENTRY * entries
    current_budget().spend(work * (2 + result.number_iterations))
    point = np.array(result.primal_solution)[: len(start)]
    if len(point) < len(start) or not np.isfinite(point).all():
        return Answer(start, converged=False)
    return Answer(point, result.solution_status == unopy.SolutionStatus.FEASIBLE_KKT_POINT)


def _options(settings: Settings) -> dict[str, Any]:
    return {
        "logger": "SILENT",
        "max_iterations": settings.iterations,
        "primal_tolerance": settings.tolerance,
        "dual_tolerance": settings.tolerance,
        "use_function_scaling": False,
        "bound_relaxation_factor": 0.0,  # a function may have no value outside the bounds
        "barrier_initial_parameter": settings.barrier,
        "barrier_push_variable_to_interior_k1": settings.barrier,
        "barrier_push_variable_to_interior_k2": settings.barrier,
    }


class _Calls:
    """Uno takes any exception for a point with no value. So the first is kept, and ends the run."""

    def __init__(self, problem: SmoothProblem, start: Array) -> None:
        self.error: BaseException | None = None
        self._problem = problem
        self._start = start
        self._budget = current_budget()
        self._split = int(np.searchsorted(problem.jacobian_pattern.rows, 1))  # where the objective's slopes end

    def model(self) -> Any:
        problem = self._problem
        model = unopy.Model(unopy.PROBLEM_NONLINEAR, len(self._start), unopy.ZERO_BASED_INDEXING)
        model.set_variables_lower_bounds(problem.lower.tolist())
        model.set_variables_upper_bounds(problem.upper.tolist())
        model.set_objective(unopy.MINIMIZE, self._guarded(self._objective), self._guarded(self._gradient))
        count = len(problem.equal)
        if count:
            rows, columns = (places[self._split :] for places in problem.jacobian_pattern)
            ends = ([0.0] * count, np.where(problem.equal, 0.0, np.inf).tolist())
            places = (len(rows), (rows - 1).tolist(), columns.tolist())
            model.set_constraints(count, self._guarded(self._rows), *ends, *places, self._guarded(self._jacobian))
        rows, columns = problem.hessian_pattern
        hessian = self._guarded(self._hessian)
        model.set_lagrangian_hessian(len(rows), unopy.LOWER_TRIANGLE, rows.tolist(), columns.tolist(), hessian)
        model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
        model.set_initial_primal_iterate(self._start.tolist())
        return model

    def should_stop(self, *_: Any) -> bool:
        return self.error is not None or self._budget.out_of_time

    def _guarded(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            try:
                return function(*args)
            except BaseException as error:
                self.error = self.error or error
                raise ArithmeticError from None

        return call

    def _objective(self, u: Array) -> float:
        return float(self._problem.values(u)[0])

    def _rows(self, u: Array, out: Array) -> None:
        out[:] = self._problem.values(u)[1:]

    def _gradient(self, u: Array, out: Array) -> None:
        out[:] = 0.0
        out[self._problem.jacobian_pattern.columns[: self._split]] = self._problem.slopes(u)[: self._split]

    def _jacobian(self, u: Array, out: Array) -> None:
        out[:] = self._problem.slopes(u)[self._split :]

    def _hessian(self, u: Array, factor: float, multipliers: Array, out: Array) -> None:
        out[:] = self._problem.hessian(u, np.append(factor, multipliers))
