"""Clarabel as a live model: a new cost on the same region keeps the symbolic factorisation."""

import time
from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone
from dfp.program.region import Duals, Region
from dfp.solvers.quadratic import QuadraticObjective, quadratic_cones
from dfp.solvers.standard_cones import StandardCones, WithoutGeometric
from dfp.verify.solution import Proposal, Termination

_USUAL = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}
# On symmetric cones one more iteration often saves a second solve; on the others it takes several.
_SYMMETRIC = {**_USUAL, "tol_feas": 1e-9}
_LINEAR = dict.fromkeys(_SYMMETRIC, 1e-11)
_TIGHT = {
    "tol_infeas_rel": 1e-12,
    "tol_gap_abs": 1e-12,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
    "static_regularization_constant": 1e-10,
}
_CAUTIOUS = {**_USUAL, "tol_feas": 1e-10, "max_step_fraction": 0.8, "equilibrate_enable": False, "max_iter": 500}
_FAR = 1e3  # a limit's constant over its coefficients, beyond which it must not set the scale of the residuals


class Clarabel:
    """A `Backend` for every cone."""

    name, exact = "CLARABEL", False
    efforts = ((0, False), (1, False), (1, True), (2, True), (1, True), (2, False))

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = options
        self._layout: _Layout | None = None
        self._solver: Any = None

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal:
        first = _LINEAR if region.is_linear else _USUAL if len(region.cone_rows.exp) else _SYMMETRIC
        preset = (first, _TIGHT, _CAUTIOUS)[effort]
        settings = self._settings(preset, deadline)
        if effort and "geometric" in region.cone_rows.kinds:  # Clarabel's own such cone is its least robust
            simpler = WithoutGeometric(region)
            found = self.propose(simpler.region, np.pad(cost, (0, simpler.region.width - len(cost))), deadline, effort)
            point = None if found.point is None else found.point[: region.width]
            return found._replace(point=point, duals=found.duals and simpler.duals(found.duals))
        cones, rows = quadratic_cones(region, cost)
        if len(cones) and effort < 2:
            objective = QuadraticObjective(region, cost, cones, rows)
            layout = _Layout(objective.region)
            return objective.restore(_run(layout, layout.solver(objective.cost, settings, objective.hessian)))
        if effort:
            layout = _Layout(region)
            return _run(layout, layout.solver(cost, settings))
        if self._layout is not None and self._layout.region is region and self._solver.is_data_update_allowed():
            self._solver.update(q=-cost[1:], settings=settings)
            layout, solver = self._layout, self._solver
        else:
            layout = _Layout(region)
            solver = layout.solver(cost, settings)
        self._layout = None
        found = _run(layout, solver)
        if found.point is not None:  # one that panicked is not to be used again
            self._layout, self._solver = layout, solver
        return found

    def _settings(self, preset: Mapping[str, Any], deadline: float) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        for name, value in {**preset, **self._options}.items():
            try:
                setattr(settings, name, value)
            except (AttributeError, TypeError, OverflowError) as error:
                raise ValueError(f"Clarabel does not take the solver option {name}={value!r}.") from error
        settings.time_limit = min(settings.time_limit, max(deadline - time.perf_counter(), 0.0))
        return settings


def _run(layout: "_Layout", solver: Any) -> Proposal:
    try:
        raw = solver.solve()
    except BaseException as error:  # a panic in Rust is no Exception, and its class cannot be imported
        if type(error).__name__ != "PanicException":
            raise
        return Proposal(None, "a panic")
    status = str(raw.status)
    if "DualInfeasible" in status:
        return Proposal(Termination.UNBOUNDED, status, np.concatenate([[0.0], raw.x]))
    end = Termination.INFEASIBLE if "Infeasible" in status else Termination.SOLVED if "Solved" in status else None
    return Proposal(end, status, np.concatenate([[1.0], raw.x]), layout.duals(np.nan_to_num(np.array(raw.z))))


class _Layout:
    """A region in Clarabel's order: equalities, inequalities, cones. Column bounds become rows."""

    def __init__(self, region: Region) -> None:
        self.region, self._standard = region, StandardCones(region)
        fixed = region.lower == region.upper
        low = 1 + np.flatnonzero(np.isfinite(region.lower[1:]))
        high = 1 + np.flatnonzero((np.isfinite(region.upper) & ~fixed)[1:])
        columns = np.concatenate([low, high])
        signs = np.concatenate([np.ones(len(low)), -np.ones(len(high))])
        ends = np.concatenate([region.lower[low], region.upper[high]])
        signs /= np.maximum(np.abs(ends), 1.0)
        bounds = arrays.csr(
            np.column_stack([-ends * signs, signs]).ravel(),
            np.column_stack([np.zeros_like(columns), columns]).ravel(),
            2 * np.arange(len(ends) + 1),
            region.width,
        )
        rows = region.rows
        far = arrays.constant_terms(rows) * ~region.equal
        self._sizes = np.where(far > _FAR * np.maximum(arrays.lengths(rows), 1), far, 1.0)
        equal = np.concatenate([region.equal, fixed[columns]])
        self._order = np.argsort(~equal, kind="stable")
        linear = arrays.take(
            arrays.stack([arrays.scale_rows(rows, 1 / self._sizes), bounds], region.width), self._order
        )
        self._matrix = arrays.stack([linear, self._standard.region.conic], region.width)
        zero = int(equal.sum())
        self._cones = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(len(equal) - zero)]
        self._cones += [_native(cone) for cone in self._standard.region.cones]

    def solver(self, cost: Array, settings: Any, hessian: Matrix | None = None) -> Any:
        whole = self._matrix.tocsc()
        whole.sum_duplicates()
        start, count = whole.indptr[1], len(cost) - 1
        b = np.bincount(whole.indices[:start], whole.data[:start], whole.shape[0]).astype(float)
        a = sp.csc_matrix((-whole.data[start:], whole.indices[start:], whole.indptr[1:] - start), (len(b), count))
        upper = sp.csc_matrix((count, count)) if hessian is None else sp.csc_matrix(sp.triu(hessian))
        return clarabel.DefaultSolver(upper, -cost[1:], a, b, self._cones, settings)

    def duals(self, dual: Array) -> Duals:
        linear = np.empty(len(self._order))
        linear[self._order] = dual[: len(linear)]
        cones = self._standard.cone_duals(dual[len(linear) :])
        return Duals(linear[: len(self._sizes)] / self._sizes, cones, np.zeros(self.region.width))


def _native(cone: Cone) -> Any:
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
