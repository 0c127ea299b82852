"""Values in an algorithm's units and in the user's, and when a value and a bound count as equal."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dfp.analysis.model import Model
from dfp.engine.options import Options
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.program.standard import Kind
from dfp.program.tolerances import DIRECT_SOLVE_TOL, ROUNDING, SOLVER_NOISE, TINY

_STEP = 1e-6  # of a finite difference, relative to its place


@dataclass(frozen=True)
class ObjectiveMap:
    """The user's objective is `outer` of a core, which is core_sense * (offset + unit * the value maximised)."""

    options: Options
    sense: int
    core_sense: int
    offset: float
    unit: float
    outer: Callable[[float], float] | None = None  # monotone, and NaN outside its domain
    ratio_unit: float | None = None  # with one ratio, the user's over the algorithm's

    @staticmethod
    def of(model: Model, presolved: Presolved, options: Options) -> "ObjectiveMap":
        ratio_unit = presolved.ratio_unit if presolved.standard.kind is Kind.SINGLE else None
        return ObjectiveMap(
            options, model.sense, model.core_sense, presolved.offset, presolved.unit, model.outer, ratio_unit
        )

    def core(self, value: float) -> float:
        return self.core_sense * (self.offset + self.unit * value)

    def standard(self, core: float) -> float:
        return (self.core_sense * core - self.offset) / self.unit

    def objective(self, value: float) -> float:
        outer, core = self.outer, self.core(value)
        if outer is None:
            return core
        value = outer(core)
        # Solver noise must not take a core at the edge of the domain outside it.
        on_edge = math.isnan(value) and abs(core) <= SOLVER_NOISE * self.unit and math.isfinite(outer(0.0))
        return outer(0.0) if on_edge else value

    def best_known(self, value: float) -> float:
        objective = self.objective(value) if value > -np.inf else np.nan
        return -self.sense * np.inf if math.isnan(objective) else objective

    def bound(self, bound: float) -> float:
        objective = self.objective(bound)
        return self.sense * np.inf if math.isnan(objective) else objective

    def slope(self, value: float) -> float:
        """How much of the objective one unit of the core is worth."""
        if self.outer is None:
            return 1.0
        step = _STEP * (abs(core := self.core(value)) or _STEP * self.unit)
        return abs(self.outer(core + step) - self.outer(core - step)) / (2 * step)

    def allowed(self, objective: float, value: float) -> float:
        """The gap that the options allow, in the user's units."""
        return max(self.options.rel_gap * abs(objective), self._near_zero(value))

    def gap(self, objective: float, bound: float, value: float) -> float:
        if not math.isfinite(objective - bound):
            return np.inf
        return abs(bound - objective) / max(abs(objective), min(self._near_zero(value) / Options.rel_gap, 1.0), TINY)

    def tolerance(self, value: float) -> float:
        """The allowed gap in the algorithm's units."""
        plain = self.allowed(self.core(value), value) / self.unit
        if self.outer is None:
            return plain
        slope = self.slope(value)
        through = self.allowed(self.objective(value), value) / (slope * self.unit) if slope > 0 else np.nan
        return plain if math.isnan(through) else min(plain, max(through, 0.1 * DIRECT_SOLVE_TOL * abs(value)))

    def _near_zero(self, value: float) -> float:
        """The default `abs_gap` is for objectives near zero; it must not swallow one in tiny units."""
        slope = self.slope(value)
        unit, gap = self.unit * (slope if 0 < slope < np.inf else 1.0), self.options.abs_gap
        return max(gap * min(1.0, 100 * unit) if gap <= Options.abs_gap else gap, 5 * ROUNDING * unit)
