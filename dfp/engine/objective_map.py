"""Values in the standard form's units and in the user's, and when a value and a bound count as equal."""

import math

import numpy as np

from dfp.certificates.tolerances import EXACT, ROUNDING, TINY, ZERO
from dfp.engine.options import Options
from dfp.presolve.presolved import Presolved
from dfp.rules.model import Model


class ObjectiveMap:
    """The user's objective is a monotone function of a core, which is affine in the standard form's."""

    def __init__(self, model: Model, presolved: Presolved, options: Options) -> None:
        self.model, self.presolved, self._options = model, presolved, options

    def core(self, value: float) -> float:
        """The objective inside any monotone function."""
        return self.model.core_sense * (self.presolved.offset + self.presolved.unit * value)

    def objective(self, value: float) -> float:
        """NaN outside the monotone function's domain."""
        outer, core = self.model.outer, self.core(value)
        if outer is None:
            return core
        value = outer(core)
        # Solver noise must not take a core at the edge of the domain outside it.
        on_edge = math.isnan(value) and abs(core) <= ZERO * self.presolved.unit and math.isfinite(outer(0.0))
        return outer(0.0) if on_edge else value

    def standard(self, core: float) -> float:
        return (self.model.core_sense * core - self.presolved.offset) / self.presolved.unit

    def best_known(self, value: float) -> float:
        objective = self.objective(value) if value > -np.inf else np.nan
        return -self.model.sense * np.inf if math.isnan(objective) else objective

    def bound(self, bound: float) -> float:
        objective = self.objective(bound)
        return self.model.sense * np.inf if math.isnan(objective) else objective

    def slope(self, value: float) -> float:
        """How much of the objective one unit of the core is worth."""
        return 1.0 if self.model.outer is None else self.model.outer.slope(self.core(value), self.presolved.unit)

    def allowed(self, objective: float, value: float) -> float:
        """The gap that the options allow, in the user's units."""
        return max(self._options.rel_gap * abs(objective), self._near_zero(value))

    def gap(self, objective: float, bound: float, value: float) -> float:
        if not math.isfinite(objective - bound):
            return np.inf
        floor = min(self._near_zero(value) / Options.rel_gap, 1.0)
        return abs(bound - objective) / max(abs(objective), floor, TINY)

    def tolerance(self, value: float) -> float:
        """The allowed gap in the standard form's units."""
        plain = self.allowed(self.core(value), value) / self.presolved.unit
        if self.model.outer is None:
            return plain
        slope = self.slope(value)
        through = self.allowed(self.objective(value), value) / (slope * self.presolved.unit) if slope > 0 else np.nan
        return plain if math.isnan(through) else min(plain, max(through, 0.1 * EXACT * abs(value)))

    def _near_zero(self, value: float) -> float:
        """The default `abs_gap` is for objectives near zero; it must not swallow one in tiny units."""
        slope = self.slope(value)
        unit, gap = self.presolved.unit * (slope if 0 < slope < np.inf else 1.0), self._options.abs_gap
        return max(gap * min(1.0, 100 * unit) if gap <= Options.abs_gap else gap, 5 * ROUNDING * unit)
