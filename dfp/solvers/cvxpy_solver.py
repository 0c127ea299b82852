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
from dfp.program.tolerances import SOLVER_NOISE
from dfp.solvers.catalogue import name_of
from dfp.solvers.common import LEAST_SECONDS, NOT_FINITE, Effort, is_finite
from dfp.solvers.modelled import Modelled
from dfp.solvers.quadratic import QuadraticObjective, quadratic_cones
from dfp.verify.solution import Proposal, Termination

# Defaults that are too loose for a proof, and each solver's name for a time limit.
_ACCURATE: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": SOLVER_NOISE, "eps_rel": SOLVER_NOISE},
    "OSQP": {"eps_abs": SOLVER_NOISE, "eps_rel": SOLVER_NOISE, "max_iter": 200_000},
    "SCIP": {
        "numerics/feastol": SOLVER_NOISE,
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
        "FeasibilityTol": SOLVER_NOISE,
        "OptimalityTol": SOLVER_NOISE,
        "BarQCPConvTol": SOLVER_NOISE,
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
_SCIP_CONVEX_NODES = 300  # a convex problem needs one node; more is chasing rounding
_GUROBI_INTERRUPTED = 11
_SCS_INTERRUPTED = -5


class CvxpySolver:
    """A `Backend` for a solver's name, or for an instance of one of CVXPY's solver classes."""

    exact = False
    efforts = (Effort(0), Effort(0, rescaled=True))

    def __init__(self, solver: Any, options: Mapping[str, Any]) -> None:
        self.name = name_of(solver)
        self.interrupted = False
        self._solver = solver
        self._options = options
        self._family = _family(solver)

    def propose(
        self, region: Region, cost: Array, deadline: float, effort: int = 0, accuracy: float | None = None
    ) -> Proposal:
        """Maximise the cost. The settings are the same at every effort and accuracy."""
        if not is_finite(region, cost):
            return NOT_FINITE
        movable = quadratic_cones(region, cost)
        if not len(movable.cones) or (self.name == "SCIP" and region.cone_rows.kinds[movable.cones[0]] == "soc"):
            return self._propose(region, cost, None, deadline)
        objective = QuadraticObjective(region, cost, movable)
        return objective.restore(self._propose(objective.region, objective.cost, objective.hessian, deadline))

    def _propose(self, region: Region, cost: Array, hessian: Matrix | None, deadline: float) -> Proposal:
        """Write the problem in CVXPY, and solve it."""
        model = Modelled(region)
        constraints = model.constraints or [0 * model.x[0] <= 1]  # some solvers refuse a problem with none
        settings = self._settings(deadline)
        if self.name == "SCIP" and not region.has_integers:
            # Without an integer variable CVXPY turns SCIP's presolve off, and SCIP can then crash on a cone.
            constraints = [*constraints, cp.Variable(boolean=True) <= 0]
            settings = {"limits/nodes": _SCIP_CONVEX_NODES, **settings}
        objective = cost[1:] @ model.x
        if hessian is not None:
            objective -= 0.5 * _quadratic(model.x, hessian)
        problem = cp.Problem(cp.Maximize(objective), constraints)
        try:
            self._run(problem, settings)
        except cp.SolverError as error:
            return Proposal(None, str(error).split(". ")[0])
        return self._read(problem, model, cost)

    def _read(self, problem: cp.Problem, model: Modelled, cost: Array) -> Proposal:
        """The answer to a solved problem, with multipliers or else with the solver's own bound."""
        status = str(problem.status)
        if status in cp.settings.INF_OR_UNB:
            if "unbounded" in status and cost[1:].any():
                return Proposal(Termination.UNBOUNDED, status)
            return Proposal(Termination.INFEASIBLE, status)
        if model.x.value is None:
            return Proposal(None, status)
        end = None if status == cp.USER_LIMIT else Termination.SOLVED
        proposal = Proposal(end, status, model.point())
        if not model.region.has_integers and self.name != "SCIP":
            duals = model.duals()
            if duals is not None:
                return proposal._replace(duals=duals)
        gap = self._gap(problem)
        if gap is None:
            return proposal
        return proposal._replace(bound=cost[0] + problem.value + gap)

    def _settings(self, deadline: float) -> dict[str, Any]:
        """The user's options, over our accuracy and the time that is left."""
        settings = dict(_ACCURATE.get(self._family, {}))
        if self._family == "SCS" and "eps" in self._options:  # the older name for both of ours
            settings.clear()
        if np.isfinite(deadline) and self._family in _TIME_LIMIT:
            settings[_TIME_LIMIT[self._family]] = max(deadline - time.perf_counter(), LEAST_SECONDS)
        for name, value in self._options.items():
            # CVXPY's interfaces take entries out of the dictionaries that they are given.
            settings[name] = dict(value) if type(value) is dict else value
        return settings

    def _run(self, problem: cp.Problem, settings: dict[str, Any]) -> None:
        """`problem.solve`, in steps, so as to see whether the solver caught Ctrl-C."""
        with quietly():
            data, chain, inverse = problem.get_problem_data(self._solver, solver_opts=settings)
        verbose = bool(settings.pop("verbose", False))
        raw = chain.solve_via_data(problem, data, warm_start=False, verbose=verbose, solver_opts=settings)
        # These catch Ctrl-C themselves.
        if self.name == "SCIP":
            self.interrupted = raw["model"].getStatus() == "userinterrupt"
        elif self.name == "GUROBI":
            self.interrupted = raw["model"].Status == _GUROBI_INTERRUPTED
        elif self.name == "SCS":
            self.interrupted = raw["info"]["status_val"] == _SCS_INTERRUPTED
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


def _family(solver: Any) -> str:
    """The name under which a solver's settings are listed, which for an instance may be that of a base class."""
    classes = {base.__name__ for base in type(solver).__mro__}
    return next((name for name in _ACCURATE if name in classes), name_of(solver))


def _quadratic(variable: cp.Variable, hessian: Matrix) -> cp.Expression:
    """The quadratic form on the entries that it uses, as a sum of squares if it is diagonal."""
    diagonal = hessian.diagonal()
    (used,) = diagonal.nonzero()
    if not len(used):
        return cp.Constant(0.0)
    if hessian.count_nonzero() == len(used):
        return cp.sum_squares(cp.multiply(np.sqrt(diagonal[used]), variable[used]))
    return cp.quad_form(variable[used], hessian[used][:, used].toarray(), assume_PSD=True)
