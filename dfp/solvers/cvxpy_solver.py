"""Any other installed solver, reached through CVXPY."""

import time
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from dfp._budget import Stop
from dfp._quiet import quietly
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region
from dfp.solvers.modelled import Modelled
from dfp.solvers.quadratic import QuadraticObjective, quadratic_cones
from dfp.verify.solution import Proposal, Termination

# Defaults that are too loose for a proof, and each solver's name for a time limit.
_ACCURATE: dict[str, dict[str, Any]] = {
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
    "GUROBI": {
        "MIPGap": 0.0,
        "FeasibilityTol": 1e-9,
        "OptimalityTol": 1e-9,
        "BarQCPConvTol": 1e-9,
        "BarConvTol": 1e-10,
    },
}
_TIME_LIMIT = {
    "HIGHS": "time_limit",
    "SCS": "time_limit_secs",
    "OSQP": "time_limit",
    "SCIP": "limits/time",
    "GUROBI": "TimeLimit",
    "COPT": "TimeLimit",
}
_GUROBI_INTERRUPTED = 11


class CvxpySolver:
    """A `Backend` for a solver's name, or for an instance of one of CVXPY's solver classes."""

    exact = False
    efforts = ((0, False), (0, True))

    def __init__(self, solver: Any, options: Mapping[str, Any]) -> None:
        self._solver, self._options = solver, options
        self.name = solver if isinstance(solver, str) else solver.name()
        self._family = next(
            (name for name in _ACCURATE if name in (c.__name__ for c in type(solver).__mro__)), self.name
        )
        self.interrupted = False

    def propose(
        self, region: Region, cost: Array, deadline: float, effort: int = 0, accuracy: float | None = None
    ) -> Proposal:
        cones, rows = quadratic_cones(region, cost)
        if not len(cones) or (self.name == "SCIP" and region.cone_rows.kinds[cones[0]] == "soc"):
            return self._propose(region, cost, None, deadline)
        objective = QuadraticObjective(region, cost, cones, rows)
        return objective.restore(self._propose(objective.region, objective.cost, objective.hessian, deadline))

    def _propose(self, region: Region, cost: Array, hessian: Matrix | None, deadline: float) -> Proposal:
        model = Modelled(region)
        # Some solvers refuse a problem with no constraint.
        constraints, settings = model.constraints or [0 * model.x[0] <= 1], self._settings(deadline)
        if self.name == "SCIP" and not region.has_integers:
            # Without an integer variable CVXPY turns SCIP's presolve off, and SCIP can then crash on a cone.
            constraints = [*constraints, cp.Variable(boolean=True) <= 0]
            settings = {"limits/nodes": 300, **settings}  # a convex problem needs one; more is chasing rounding
        objective = cost[1:] @ model.x
        if hessian is not None:
            objective -= 0.5 * _quadratic(model.x, hessian)
        problem = cp.Problem(cp.Maximize(objective), constraints)
        try:
            self._run(problem, settings)
        except cp.SolverError as error:
            return Proposal(None, str(error).split(". ")[0])
        status = str(problem.status)
        if status in cp.settings.INF_OR_UNB:
            unbounded = "unbounded" in status and cost[1:].any()
            return Proposal(Termination.UNBOUNDED if unbounded else Termination.INFEASIBLE, status)
        if model.x.value is None:
            return Proposal(None, status)
        # SCIP gives no multipliers, but a bound of its own.
        duals = None if region.has_integers or self.name == "SCIP" else model.duals()
        gap = None if duals is not None else self._gap(problem)
        end = Termination.SOLVED if status != cp.USER_LIMIT else None
        return Proposal(end, status, model.point(), duals, None if gap is None else cost[0] + problem.value + gap)

    def _settings(self, deadline: float) -> dict[str, Any]:
        settings = {} if self._family == "SCS" and "eps" in self._options else dict(_ACCURATE.get(self._family, {}))
        if np.isfinite(deadline) and self._family in _TIME_LIMIT:
            settings[_TIME_LIMIT[self._family]] = max(deadline - time.perf_counter(), 1e-3)
        # CVXPY's interfaces take entries out of the dictionaries that they are given.
        return settings | {name: dict(value) if type(value) is dict else value for name, value in self._options.items()}

    def _run(self, problem: cp.Problem, settings: dict[str, Any]) -> None:
        with quietly():
            data, chain, inverse = problem.get_problem_data(self._solver, solver_opts=settings)
        raw = chain.solve_via_data(problem, data, False, bool(settings.pop("verbose", False)), settings)
        # These two catch Ctrl-C themselves.
        if self.name == "SCIP":
            self.interrupted = raw["model"].getStatus() == "userinterrupt"
        elif self.name == "GUROBI":
            self.interrupted = raw["model"].Status == _GUROBI_INTERRUPTED
        try:
            with quietly():
                problem.unpack_results(raw, chain, inverse)
        finally:
            if self.interrupted and (problem.value is None or not problem.is_mixed_integer()):
                raise Stop("Ctrl-C")

    def _gap(self, problem: cp.Problem) -> float | None:
        """How far the optimum may be above the value, by the solver's own report. None if it makes none."""
        extra = problem.solver_stats.extra_stats
        if self.name == "SCIP":
            return float(abs(extra["model"].getDualbound() - extra["model"].getPrimalbound()))
        if self.name == "GUROBI" and problem.is_mixed_integer():
            return float(abs(extra.ObjBound - extra.ObjVal))
        if isinstance(extra, dict) and "mip_dual_bound" in extra:
            return float(abs(extra["mip_dual_bound"] + problem.value))
        return None


def _quadratic(x: cp.Variable, hessian: Matrix) -> cp.Expression:
    diagonal = hessian.diagonal()
    (used,) = diagonal.nonzero()
    if not len(used):
        return cp.Constant(0.0)
    if hessian.count_nonzero() == len(used):
        return cp.sum_squares(cp.multiply(np.sqrt(diagonal[used]), x[used]))
    return cp.quad_form(x[used], hessian[used][:, used].toarray(), assume_PSD=True)
