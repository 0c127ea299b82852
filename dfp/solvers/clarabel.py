"""Clarabel as a live model: a new cost, or new numbers in the same places, keep the symbolic factorisation."""

import time
from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone
from dfp.program.region import Region
from dfp.program.tolerances import DIRECT_SOLVE_TOL, SOLVER_NOISE
from dfp.solvers.common import NOT_FINITE, Effort, is_finite
from dfp.solvers.layout import Layout
from dfp.solvers.quadratic import QuadraticObjective, quadratic_cones
from dfp.solvers.standard_cones import WithoutGeometric
from dfp.verify.solution import Proposal, Termination

_USUAL = {"tol_gap_abs": SOLVER_NOISE, "tol_gap_rel": SOLVER_NOISE}
# On symmetric cones one more iteration often saves a second solve; on the others it takes several.
_SYMMETRIC = {**_USUAL, "tol_feas": SOLVER_NOISE}
# Clarabel replaces tiny pivots, and near a matrix of low rank that stalls it at an error of about 1e-6. So do steps
# that end very near the boundary.
_SEMIDEFINITE = {**_SYMMETRIC, "dynamic_regularization_enable": False, "max_step_fraction": 0.96}
_LINEAR = dict.fromkeys(_SYMMETRIC, DIRECT_SOLVE_TOL)
_TIGHT = {**dict.fromkeys([*_SYMMETRIC, "tol_infeas_rel"], 1e-12), "static_regularization_constant": 1e-10}
_CAUTIOUS = {**_USUAL, "tol_feas": 1e-10, "max_step_fraction": 0.8, "equilibrate_enable": False, "max_iter": 500}
_BALANCED = {**_SYMMETRIC, "equilibrate_enable": False}  # for data that dfp has conditioned

# Refining each step takes a third of the time. A long linear program seldom needs it, nor one like the last solved.
_UNREFINED = {"iterative_refinement_enable": False}
_MANY_ROWS = 1000

# CVXPY takes these itself. The first changes nothing here, as the checker sees every answer, whatever its status.
_CVXPY_OPTIONS = ("accept_unknown", "use_quad_obj")

_FIRST_TRY, _TIGHT_TRY, _CAUTIOUS_TRY, BALANCED_TRY, UPDATED_TRY = range(5)
_COST_OF_FAILED_UPDATE = 3  # in the savings of updates that pass the check


class Clarabel:
    """A `Backend` for every cone."""

    name = "CLARABEL"
    exact = False
    efforts = (
        Effort(_FIRST_TRY),
        Effort(_TIGHT_TRY),
        Effort(_TIGHT_TRY, rescaled=True),
        Effort(_CAUTIOUS_TRY, rescaled=True),
        Effort(_TIGHT_TRY, rescaled=True),
        Effort(_CAUTIOUS_TRY),
    )

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = {name: value for name, value in options.items() if name not in _CVXPY_OPTIONS}
        self._takes_quadratics = options.get("use_quad_obj", True)
        self._layout: Layout | None = None
        self._solver: Any = None
        self._is_updated = False  # whether the live solver was made for other numbers
        self._credit = _COST_OF_FAILED_UPDATE  # each update earns 1

    def may_update(self, region: Region) -> bool:
        """Whether the live solver holds a region that looks like this one."""
        if self._credit < 0 or self._layout is None or not self._solver.is_data_update_allowed():
            return False
        last = self._layout.region
        return last.cones is region.cones and last.width == region.width and len(last.equal) == len(region.equal)

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal:
        """Maximise the cost. Each effort has its own settings, and the later ones use plainer cones too."""
        if not is_finite(region, cost):
            return NOT_FINITE
        if effort == UPDATED_TRY:
            return self._propose_updated(region, cost, deadline)
        if effort != _FIRST_TRY and "geometric" in region.cone_rows.kinds:  # Clarabel's least robust cone
            simpler = WithoutGeometric(region, cost)
            return simpler.restore(self.propose(simpler.region, simpler.cost, deadline, effort))
        settings = self._settings(_preset(region, effort), deadline)
        movable = quadratic_cones(region, cost)
        if len(movable.cones) and self._takes_quadratics and effort != _CAUTIOUS_TRY:
            objective = QuadraticObjective(region, cost, movable)
            layout = Layout(objective.region)
            return objective.restore(_run(layout, _new_solver(layout, objective.cost, settings, objective.hessian)))
        if effort == _FIRST_TRY:
            return self._propose_live(region, cost, settings)
        layout = Layout(region)
        return _run(layout, _new_solver(layout, cost, settings))

    def _propose_live(self, region: Region, cost: Array, settings: Any) -> Proposal:
        """Use the last solver again if it holds this region, and keep the solver for the next call."""
        layout = self._layout
        solver = self._solver
        is_held = layout is not None and layout.region is region
        if is_held and self._is_updated:
            self._credit -= _COST_OF_FAILED_UPDATE
        if layout is not None and is_held and not self._is_updated and solver.is_data_update_allowed():
            solver.update(q=-cost[1:], settings=settings)
        else:
            layout = Layout(region)
            solver = _new_solver(layout, cost, settings)
        self._is_updated = False
        return self._run_live(layout, solver)

    def _propose_updated(self, region: Region, cost: Array, deadline: float) -> Proposal:
        """Put the region's numbers into the live solver, if they stand in the same places."""
        layout = Layout(region)
        if self._layout is None or not layout.is_like(self._layout):
            return Proposal(None, "")
        settings = self._settings({**_preset(region, _FIRST_TRY), **_UNREFINED}, deadline)
        slopes, constants = layout.numbers()
        self._solver.update(q=-cost[1:], A=slopes.tolist(), b=constants, settings=settings)
        self._is_updated = True
        self._credit += 1
        return self._run_live(layout, self._solver)

    def _run_live(self, layout: Layout, solver: Any) -> Proposal:
        self._layout = None
        proposal = _run(layout, solver)
        if proposal.point is not None:  # one that panicked is not to be used again
            self._layout = layout
            self._solver = solver
        return proposal

    def _settings(self, preset: Mapping[str, Any], deadline: float) -> Any:
        """Clarabel's settings, with the user's options over the preset."""
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        for name, value in {**preset, **self._options}.items():
            try:
                setattr(settings, name, value)
            except (AttributeError, TypeError, OverflowError) as error:
                raise ValueError(f"Clarabel does not take the solver option {name}={value!r}.") from error
        settings.time_limit = min(settings.time_limit, max(deadline - time.perf_counter(), 0.0))
        return settings


def _preset(region: Region, effort: int) -> Mapping[str, Any]:
    if effort == _TIGHT_TRY:
        return _TIGHT
    if effort == _CAUTIOUS_TRY:
        return _CAUTIOUS
    if effort == BALANCED_TRY:
        return _BALANCED
    if region.is_linear and len(region.equal) >= _MANY_ROWS:
        return {**_LINEAR, **_UNREFINED}
    if region.is_linear:
        return _LINEAR
    if len(region.cone_rows.exp):
        return _USUAL
    if "psd" in region.cone_rows.kinds:
        return _SEMIDEFINITE
    return _SYMMETRIC


def _run(layout: Layout, solver: Any) -> Proposal:
    """Solve, and read the answer. Clarabel's statuses of reduced accuracy count as the full ones."""
    try:
        raw = solver.solve()
    except BaseException as error:  # a panic in Rust is no Exception, and its class cannot be imported
        if type(error).__name__ != "PanicException":
            raise
        return Proposal(None, "a panic")
    status = str(raw.status)
    if "DualInfeasible" in status:
        return Proposal(Termination.UNBOUNDED, status, np.concatenate([[0.0], raw.x]))
    end = None
    if "Infeasible" in status:
        end = Termination.INFEASIBLE
    elif "Solved" in status:
        end = Termination.SOLVED
    return Proposal(end, status, np.concatenate([[1.0], raw.x]), layout.duals(_finite(raw.z)))


def _finite(multipliers: list[float]) -> Array:
    array = np.array(multipliers)
    return array if np.isfinite(array).all() else np.nan_to_num(array)


def _new_solver(layout: Layout, cost: Array, settings: Any, hessian: Matrix | None = None) -> Any:
    """One that minimises x' P x / 2 + q' x with b - A x in the cones."""
    count = len(cost) - 1
    slopes, constants = layout.matrices()
    triangle = sp.csc_matrix((count, count) if hessian is None else sp.triu(hessian))
    cones = [clarabel.ZeroConeT(layout.equalities), clarabel.NonnegativeConeT(layout.inequalities)]
    cones += [_native(cone) for cone in layout.cone_rows.cones]
    try:
        return clarabel.DefaultSolver(triangle, -cost[1:], slopes, constants, cones, settings)
    except Exception as error:  # Clarabel checks the settings' values only here, and has no class for the fault
        if "Bad settings" not in str(error):
            raise
        raise ValueError(f"Clarabel does not take these solver options. {error}.") from error


def _native(cone: Cone) -> Any:
    """Clarabel's object for a standard cone."""
    match cone.kind:
        case "soc" | "rotated":
            return clarabel.SecondOrderConeT(cone.size)
        case "psd":
            return clarabel.PSDTriangleConeT(cone.order)
        case "exp":
            return clarabel.ExponentialConeT()
        case "power":
            return clarabel.PowerConeT(cone.exponents[0])
        case "geometric":
            return clarabel.GenPowerConeT(list(cone.exponents), cone.size - len(cone.exponents))
