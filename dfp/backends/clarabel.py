"""Clarabel as a live model.

Clarabel's tolerances are absolute on its own scaling, so "Solved" can be far from the accuracy asked for.
Each answer is measured, and one that falls short is solved again: with tight tolerances, then with the
problem rescaled around the last point.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from dfp.backends.solution import (
    INFEASIBLE,
    REDUCED_ACCURACY,
    UNBOUNDED,
    Solution,
    Stop,
    certify,
    empty_within,
)
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Cone, Duals, Region

_USUAL = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}
_TIGHT = {
    "tol_gap_abs": 1e-12,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
    "static_regularization_constant": 1e-10,
}
_CAUTIOUS = {**_USUAL, "max_step_fraction": 0.8, "equilibrate_enable": False, "max_iter": 500}
_FINE = {**_USUAL, "tol_feas": 1e-9}
# Settings, and whether to rescale around the last point.
_RETRIES = ((_TIGHT, False), (_TIGHT, True), (_CAUTIOUS, True), (_CAUTIOUS, False))


class Clarabel:
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = options
        self._layout: _Layout | None = None
        self._solver: Any = None

    def solve(self, region: Region, cost: Array, deadline: float, accuracy: float | None) -> Solution:
        if self._layout is None or self._layout.region is not region:
            self._layout, self._solver = _Layout(region), None
        best, guess, status = None, None, ""
        # On symmetric cones one more iteration often saves a second solve; on the others it takes several.
        first = _FINE if accuracy is None and "exp" not in region.cone_kinds else _USUAL
        for preset, rescale in ((first, False), *_RETRIES):
            if rescale and guess is None:
                continue
            status, found = self._attempt(self._layout, cost, preset, guess if rescale else None, deadline)
            if status == "MaxTime" and time.perf_counter() >= deadline:
                raise Stop("the time limit")
            usable = best is not None and best.residual <= REDUCED_ACCURACY
            if found is UNBOUNDED and not usable:
                return UNBOUNDED
            if not usable and found.duals is not None and "Solved" not in status:
                radius = empty_within(region, found.duals)
                if radius > (1e4 if status == "PrimalInfeasible" else 1e6):
                    return INFEASIBLE
            if "Infeasible" in status or not np.isfinite(found.error):
                continue
            guess = found.point
            best = found if best is None else _best_of(region, cost, best, found)
            wanted = max(1.5e-7 * abs(best.value), 5e-11) if accuracy is None else 5 * accuracy
            # A near miss is not worth the last resorts.
            if best.accurate and best.error <= wanted * (1 if preset is first else 3):
                break
        if best is None or best.residual > REDUCED_ACCURACY:
            raise SolverError(
                f"Clarabel failed ({status}). The data may be badly scaled: "
                "try other units, other solver_options or another solver."
            )
        return best

    def _attempt(
        self, layout: "_Layout", cost: Array, preset: Mapping[str, Any], guess: Array | None, deadline: float
    ) -> tuple[str, Solution]:
        settings = self._settings(preset, deadline)
        matrix, columns, turn, size = layout.matrix, np.ones(len(cost)), None, 1.0
        if guess is not None:
            columns, turn = layout.centre(guess)
            matrix = turn @ matrix @ sp.diags_array(columns)
            size = np.abs(cost * columns)[1:].max() or 1.0
        q = -(cost * columns)[1:] / size
        reusable = preset is _USUAL or preset is _FINE
        if reusable and self._solver is not None and self._solver.is_data_update_allowed():
            solver = self._solver
            solver.update(q=q, settings=settings)
        else:
            whole = sp.csc_array(matrix)
            whole.sort_indices()
            start, count = whole.indptr[1], len(q)
            b = np.bincount(whole.indices[:start], whole.data[:start], whole.shape[0]).astype(float)
            parts = (-whole.data[start:], whole.indices[start:], whole.indptr[1:] - start)
            a = sp.csc_matrix(parts, shape=(whole.shape[0], count))
            solver = clarabel.DefaultSolver(sp.csc_matrix((count, count)), q, a, b, layout.cones, settings)
            if reusable:
                self._solver = solver
        raw = solver.solve()
        point = np.concatenate([[1.0], raw.x]) * columns
        dual, slack = np.array(raw.z) * size, np.array(raw.s)
        if turn is not None:
            dual, slack = turn.T @ dual, sp.linalg.spsolve(sp.csc_array(turn), slack)
        ray = np.concatenate([[0.0], point[1:]])
        if "DualInfeasible" in str(raw.status) and np.abs(layout.matrix @ ray - slack).max(initial=0.0) < 1e-6 * (
            cost @ ray
        ):
            return str(raw.status), UNBOUNDED
        with np.errstate(all="ignore"):
            return str(raw.status), certify(layout.region, cost, point, layout.duals(dual), slack[layout.linear :])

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


def _best_of(region: Region, cost: Array, a: Solution, b: Solution) -> Solution:
    """A stalled solve often has a good point or good multipliers, but not both; so try them crosswise too."""
    best = _better(a, b)
    for primal, dual in ((a, b), (b, a)):
        if (
            dual.duals is not None
            and (crossed := certify(region, cost, primal.point, dual.duals, primal.slack)).accurate
        ):
            best = _better(best, crossed)
    return best


def _better(a: Solution, b: Solution) -> Solution:
    if not (a.accurate and b.accurate):
        return min(a, b, key=lambda solution: solution.residual)
    best = min(a, b, key=lambda solution: solution.error)
    # A bound that the other attempt's point beats was wrong, and casts doubt on both.
    agree = min(a.bound, b.bound) >= max(a.value, b.value)
    return replace(best, bound=min(a.bound, b.bound) if agree else max(a.bound, b.bound))


class _Layout:
    """A region in Clarabel's order: equalities, inequalities, cones. Column bounds become rows."""

    def __init__(self, region: Region) -> None:
        self.region = region
        fixed = region.lower == region.upper
        low = 1 + np.flatnonzero(np.isfinite(region.lower[1:]))
        high = 1 + np.flatnonzero((np.isfinite(region.upper) & ~fixed)[1:])
        self._columns = np.concatenate([low, high])
        self._signs = np.concatenate([np.ones(len(low)), -np.ones(len(high))])
        ends = np.concatenate([region.lower[low], region.upper[high]])
        # A far bound must not set the scale of Clarabel's residuals.
        self._signs /= np.maximum(np.abs(ends), 1.0)
        bounds = arrays.csr(
            np.column_stack([-ends * self._signs, self._signs]).ravel(),
            np.column_stack([np.zeros_like(self._columns), self._columns]).ravel(),
            2 * np.arange(len(ends) + 1),
            region.width,
        )
        equal = np.concatenate([region.equal, fixed[self._columns]])
        self._order = np.argsort(~equal, kind="stable")
        linear = arrays.take(arrays.stack([region.rows, bounds], region.width), self._order)
        self.linear = len(equal)
        self.matrix = arrays.stack([linear, region.conic], region.width)
        zero = int(equal.sum())
        self.cones = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(self.linear - zero)]
        self.cones += [_native(cone) for cone in region.cones]

    def duals(self, dual: Array) -> Duals:
        linear = np.empty(self.linear)
        linear[self._order] = dual[: self.linear]
        count = len(self.region.equal)
        bounds = np.bincount(self._columns, -self._signs * linear[count:], self.region.width).astype(float)
        return Duals(linear[:count], dual[self.linear :], bounds)

    def centre(self, point: Array) -> tuple[Array, Matrix]:
        """Column scales, and a map of the rows that keeps K, under which `point` has entries near 1.

        CVXPY writes t >= x^2 as |(1 - t, 2x)| <= 1 + t, which cancels when t is far from 1. A hyperbolic
        rotation of a second-order cone's first two rows keeps the cone and evens out their sum and difference.
        """
        size = np.abs(point)
        typical = np.median(size[1:][size[1:] > 1e-6 * size[1:].max()]) if size[1:].any() else 1.0
        columns = np.maximum(size, min(typical, 1.0))
        columns[0] = 1.0
        height = self.matrix.shape[0]
        sizes = np.bincount(self.region.cone_of_row, minlength=len(self.region.cones))
        first = self.linear + self.region.cone_starts[(self.region.cone_kinds == "soc") & (sizes > 2)]
        values = self.matrix @ point
        plus, minus = np.abs(values[first] + values[first + 1]), np.abs(values[first] - values[first + 1])
        floor = 1e-10 * (plus + minus) + 1e-300
        angle = 0.5 * np.log((minus + floor) / (plus + floor))
        diagonal = np.ones(height)
        diagonal[first] = diagonal[first + 1] = np.cosh(angle)
        mixing = sp.csr_array((np.sinh(angle), (first, first + 1)), shape=(height, height))
        turn = sp.csr_array(sp.diags_array(diagonal) + mixing + mixing.T)
        largest = arrays.row_max(sp.csr_array(turn @ self.matrix @ sp.diags_array(columns)))
        by_cone = np.zeros(len(sizes))
        np.maximum.at(by_cone, self.region.cone_of_row, largest[self.linear :])
        largest[self.linear :] = by_cone[self.region.cone_of_row]
        return columns, arrays.scale_rows(turn, 1 / np.where(largest > 0, largest, 1.0))


def _native(cone: Cone) -> Any:
    match cone.kind:
        case "soc":
            return clarabel.SecondOrderConeT(cone.size)
        case "psd":
            return clarabel.PSDTriangleConeT(cone.order)
        case "exp":
            return clarabel.ExponentialConeT()
        case "power":
            return clarabel.PowerConeT(cone.exponents[0])
        case "geometric":
            return clarabel.GenPowerConeT(list(cone.exponents), cone.size - len(cone.exponents))
