"""Any other installed solver, reached through CVXPY."""

import time
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from dfp.backends.modelled import Modelled
from dfp.backends.quiet import quietly
from dfp.backends.solution import (
    INFEASIBLE,
    REDUCED_ACCURACY,
    UNBOUNDED,
    Solution,
    Stop,
    Termination,
    certify,
)
from dfp.program.arrays import Array
from dfp.program.region import Region

# Defaults that are too loose for a proof, and each solver's name for a time limit.
_ACCURATE: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-10},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000},
    "SCIP": {
        "numerics/feastol": 1e-9,
        "limits/absgap": 3e-8,
        # Keep the cones recognisable, and keep cutting at them; else SCIP branches as if they were not convex.
        "presolving/donotaggr": True,
        "presolving/donotmultaggr": True,
        "nlhdlr/soc/mincutefficacy": 1e-10,
        "separating/minefficacy": 1e-10,
        "separating/minefficacyroot": 1e-10,
    },
    "GUROBI": {"MIPGap": 0.0, "FeasibilityTol": 1e-9, "OptimalityTol": 1e-9, "BarQCPConvTol": 1e-9},
}
_TIME_LIMIT = {
    "CLARABEL": "time_limit",
    "HIGHS": "time_limit",
    "SCS": "time_limit_secs",
    "OSQP": "time_limit",
    "SCIP": "limits/time",
    "GUROBI": "TimeLimit",
    "COPT": "TimeLimit",
}
# The relative gap at which most mixed-integer solvers stop unless told otherwise.
_USUAL_MIP_GAP = 1e-4


def run_solver(problem: cp.Problem, name: str, options: Mapping[str, Any], deadline: float) -> None:
    """Solve a DCP problem accurately and within the time left."""
    settings = dict(_ACCURATE.get(name, {}))
    if name == "SCS" and "eps" in options:
        settings = {}
    if np.isfinite(deadline) and name in _TIME_LIMIT:
        settings[_TIME_LIMIT[name]] = max(deadline - time.perf_counter(), 1e-3)
    settings |= options
    try:
        with quietly():
            data, chain, inverse = problem.get_problem_data(name, solver_opts=settings)
        raw = chain.solve_via_data(problem, data, False, bool(settings.pop("verbose", False)), settings)
        with quietly():
            problem.unpack_results(raw, chain, inverse)
    except cp.SolverError:
        if time.perf_counter() < deadline:
            raise
    if time.perf_counter() >= deadline and problem.status != cp.OPTIMAL:
        raise Stop("the time limit")


class CvxpySolver:
    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self._name, self._options = name, options

    def solve(self, region: Region, cost: Array, deadline: float, accuracy: float | None) -> Solution:
        model = Modelled(region)
        # Some solvers refuse a problem with no constraint.
        constraints = model.constraints or [0 * model.x[0] <= 1]
        options = self._options
        if self._name == "SCIP" and not region.has_integers:
            # Without an integer variable CVXPY turns SCIP's presolve off, and SCIP can then crash on a cone.
            constraints = [*constraints, cp.Variable(boolean=True) <= 0]
            options = {"limits/nodes": 300, **options}  # a convex problem needs one; more is chasing rounding
        problem = cp.Problem(cp.Maximize(cost[1:] @ model.x), constraints)
        run_solver(problem, self._name, options, deadline)
        if problem.status == cp.INFEASIBLE:
            return INFEASIBLE
        if problem.status in (cp.UNBOUNDED, "infeasible_or_unbounded"):
            return UNBOUNDED if cost[1:].any() else INFEASIBLE
        if model.x.value is not None:
            found = self._measure(model, problem, cost)
            if found.residual <= REDUCED_ACCURACY:
                return found
        raise cp.SolverError(
            f"{self._name} did not reach a usable answer (status {problem.status}). "
            "Try other solver_options, or leave `solver` unset."
        )

    def _measure(self, model: Modelled, problem: cp.Problem, cost: Array) -> Solution:
        region, point = model.region, model.point()
        # SCIP gives no multipliers, but a bound of its own.
        duals = None if region.has_integers or self._name == "SCIP" else model.duals()
        if duals is not None:
            return certify(region, cost, point, duals, None if model.slack is None else model.slack.value)
        value, gap = float(cost @ point), self._gap(problem, region)
        finished = problem.status == cp.OPTIMAL or np.isfinite(gap)
        verdict = Termination.SOLVED if finished else Termination.STOPPED
        return Solution(verdict, point, value, value + gap, None, region.violation(point), gap)

    def _gap(self, problem: cp.Problem, region: Region) -> float:
        """How far the optimum may be above the value, on the solver's word."""
        extra = problem.solver_stats.extra_stats
        if self._name == "SCIP":
            return float(abs(extra["model"].getDualbound() - extra["model"].getPrimalbound()))
        if self._name == "GUROBI" and region.has_integers:
            return float(abs(extra.ObjBound - extra.ObjVal))
        if problem.status != cp.OPTIMAL:
            return np.inf
        return _USUAL_MIP_GAP * abs(problem.value) if region.has_integers else 0.0
