"""One local solve, by SciPy's SLSQP or L-BFGS-B.

Many variables under constraints are left to an augmented Lagrangian, as SLSQP's work grows with their cube.
"""

from typing import Any

import numpy as np
import scipy.optimize

from dfp._budget import current_budget
from dfp.program.arrays import Array
from dfp.program.tolerances import CERTIFICATE_TOL, SOLVER_NOISE
from dfp.search.local_problem import LocalProblem

MOST_FOR_SLSQP = 100  # variables

_OBJECTIVE_TOL = 1e-12  # a relative gain below this ends a solve
_NO_VALUE = 1e7  # the loss where a function has no value, so that the line search backs off

_SLSQP_STEPS = 60
_SLSQP_STEPS_PER_VARIABLE = 3
_WORK_PER_SLSQP_STEP = 150
_WORK_PER_SLSQP_CUBE = 2e-3

_LBFGS_STEPS = 1000
_LONGEST_LBFGS_STEP = 1e10  # SciPy's own limit; a variable that has run off so far would only crawl on
_WORK_PER_LBFGS_STEP = 70
_ROUNDS = 12
_PENALTY_GROWTH = 10.0  # it is also the first penalty; it applies when a round cuts the breach by less than this
_NEARLY_FEASIBLE = 0.01  # until the breach is below this, a round need not be accurate


def maximise_locally(problem: LocalProblem, start: Array, low: Array, high: Array) -> Array:
    """A local optimum within low <= u <= high, or as far as the solver got."""
    if len(problem.equal) > 1 and len(start) <= MOST_FOR_SLSQP:
        return _slsqp(problem, start, low, high)
    return _AugmentedLagrangian(problem).solve(start, scipy.optimize.Bounds(low, high))


def _slsqp(problem: LocalProblem, start: Array, low: Array, high: Array) -> Array:
    """A last variable stands for the least of the pieces."""
    size = len(start)
    is_piece = (np.arange(len(problem.equal)) < problem.pieces).astype(float)

    def constraint(kind: str, rows: Array) -> dict[str, Any]:
        def values(z: Array) -> Array:
            return np.nan_to_num(problem.values(z[:-1]) - z[-1] * is_piece, nan=-_NO_VALUE, neginf=-_NO_VALUE)[rows]

        def jacobian(z: Array) -> Array:
            return np.column_stack([problem.jacobian(z[:-1]), -is_piece])[rows]

        return {"type": kind, "fun": values, "jac": jacobian}

    kinds = {"eq": problem.equal, "ineq": ~problem.equal}
    gradient = -np.eye(1, size + 1, size)[0]
    result = scipy.optimize.minimize(
        lambda z: -z[-1],
        np.append(start, np.nan_to_num(problem.values(start)[: problem.pieces].min(), neginf=0.0)),
        method="SLSQP",
        jac=lambda _: gradient.copy(),
        bounds=np.column_stack([np.append(low, -np.inf), np.append(high, np.inf)]),
        constraints=[constraint(kind, rows) for kind, rows in kinds.items() if rows.any()],
        options={"ftol": _OBJECTIVE_TOL, "maxiter": _SLSQP_STEPS + _SLSQP_STEPS_PER_VARIABLE * size},
    )
    step_work = _WORK_PER_SLSQP_STEP + _WORK_PER_SLSQP_CUBE * size**2 * (size + len(is_piece))
    current_budget().spend(result.get("nit", 0) * step_work)
    return result.x[:-1]


class _AugmentedLagrangian:
    """The pieces' multipliers lie on a simplex. With no row and one piece, this is one run of L-BFGS-B."""

    def __init__(self, problem: LocalProblem) -> None:
        self._problem = problem
        self._budget = current_budget()
        self._penalty = _PENALTY_GROWTH
        self._multipliers = np.zeros(len(problem.equal))
        self._multipliers[: problem.pieces] = 1 / problem.pieces

    def solve(self, u: Array, box: scipy.optimize.Bounds) -> Array:
        breach = 0.0 if len(self._multipliers) == 1 else np.inf
        for _ in range(_ROUNDS):
            tolerance = _OBJECTIVE_TOL if breach < _NEARLY_FEASIBLE else CERTIFICATE_TOL
            options = {"ftol": tolerance, "gtol": SOLVER_NOISE, "maxiter": _LBFGS_STEPS}
            u = scipy.optimize.minimize(
                self._loss, u, method="L-BFGS-B", jac=True, bounds=box, options=options, callback=self._after_step
            ).x
            updated = self._updated(self._problem.values(u))
            previous = breach
            breach = np.abs(updated - self._multipliers).max() / self._penalty
            self._multipliers = updated
            if not breach > CERTIFICATE_TOL or self._budget.out_of_time:
                break
            if breach * _PENALTY_GROWTH > previous:
                self._penalty *= _PENALTY_GROWTH
        return u

    def _after_step(self, u: Array) -> None:
        self._budget.spend(_WORK_PER_LBFGS_STEP)
        if self._budget.out_of_time or np.abs(u).max() > _LONGEST_LBFGS_STEP:
            raise StopIteration

    def _updated(self, values: Array) -> Array:
        pieces = self._problem.pieces
        moved = self._multipliers - self._penalty * values
        updated = np.where(self._problem.equal, moved, np.maximum(moved, 0.0))
        updated[:pieces] = _onto_simplex(moved[:pieces]) if pieces > 1 else 1.0
        return updated

    def _loss(self, u: Array) -> tuple[float, Array]:
        values = self._problem.values(u)
        if not np.isfinite(values).all():
            return _NO_VALUE, np.zeros(len(u))
        updated = self._updated(values)
        proximal = ((updated - self._multipliers) ** 2).sum() / (2 * self._penalty)
        return -float(updated @ values + proximal), -self._problem.gradient(u, updated)


def _onto_simplex(vector: Array) -> Array:
    ordered = np.sort(vector)[::-1]
    shift = ((ordered.cumsum() - 1) / np.arange(1, len(vector) + 1)).max()
    return np.maximum(vector - shift, 0.0)
