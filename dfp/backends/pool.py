"""The live models of one problem, and the choice of a backend for each region."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dfp.backends import catalogue
from dfp.backends.clarabel import Clarabel
from dfp.backends.highs import Highs
from dfp.backends.other import CvxpySolver
from dfp.backends.row_generation import RowGeneration, has_many_rows
from dfp.backends.solution import INFEASIBLE, Solution, Stop, Termination
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region

_NATIVE: dict[str, type[Highs] | type[Clarabel]] = {"HIGHS": Highs, "CLARABEL": Clarabel}


class Pool:
    """Models are kept by `slot`, so that a run of similar solves shares one, across calls of `solve` too."""

    def __init__(self, name: str | None, options: Mapping[str, Any], main: str | None = None) -> None:
        """With no solver named, both defaults may be used, and the options are for the `main` one."""
        self.name, self.options, self.main = name, options, name or main
        self.deadline = self.search_deadline = np.inf
        self.interrupted = False
        self._generators: dict[str, RowGeneration] = {}
        self._models: dict[tuple[str, str], Clarabel | Highs | CvxpySolver] = {}

    @property
    def in_use(self) -> str:
        """The solver to report: a linear problem can need Clarabel, for ratios that are cones in disguise."""
        return "CLARABEL" if any(name == "CLARABEL" for name, _ in self._models) else self.main or ""

    def solver_for(self, region: Region) -> str:
        return self.name or ("HIGHS" if region.is_linear else "CLARABEL")

    def takes_integers(self, region: Region) -> bool:
        """Whether the solver branches by itself. A named solver's fitness is checked before the run."""
        return catalogue.supports(self.solver_for(region), {"integer"})

    def takes_cones(self) -> bool:
        return self.name is None or catalogue.supports(self.name, {"soc"})

    def highs(self, slot: str) -> Highs:
        model = self._model("HIGHS", slot)
        assert isinstance(model, Highs)
        return model

    def solve(
        self, region: Region, cost: Array, slot: str = "aside", accuracy: float | None = None, **simplex: Any
    ) -> Solution:
        """Maximise `cost`. `accuracy` is the error in the value that the caller can accept."""
        if self.interrupted or time.perf_counter() >= self.deadline:
            raise self.stop()
        if (region.lower > region.upper).any():
            return INFEASIBLE
        if region.width == 1:
            return _constant(region, cost)
        # Solvers judge optimality in absolute terms.
        size = float(np.abs(cost[1:]).max()) or 1.0
        model = self._model(self.solver_for(region), slot)
        engine: Any = model
        if isinstance(model, Highs) and not simplex and has_many_rows(region):
            engine = self._generators.setdefault(slot, RowGeneration(model))
        wanted = None if accuracy is None else accuracy / size
        found = engine.solve(region, cost / size, self.deadline, wanted, **simplex)
        if not len(found.point):
            return found
        self.interrupted = found.end is Termination.STOPPED and isinstance(model, Highs) and model.interrupted
        duals = None if found.duals is None else found.duals.times(size)
        found = replace(
            found, value=found.value * size, bound=found.bound * size, error=found.error * size, duals=duals
        )
        return self._round(region, cost, found) if region.has_integers else found

    def stop(self) -> Stop:
        """Why a solve was cut short."""
        if self.interrupted:
            return Stop("Ctrl-C")
        return Stop("the time limit" if time.perf_counter() >= self.deadline else "a limit in solver_options")

    def _round(self, region: Region, cost: Array, found: Solution) -> Solution:
        """Make the integer columns exactly whole, and fit the others to them."""
        point = np.where(region.integer, np.round(found.point), found.point)
        moved = np.abs(point - found.point).max() > 1e-13 or not region.is_linear
        if moved and not region.integer[1:].all() and found.end is Termination.SOLVED:
            refit = self.solve(region.fibre(point), cost, "fibre")
            if refit.solved:
                point = np.where(region.integer, point, refit.point)
        value = float(cost @ point)
        return replace(found, point=point, value=value, bound=max(found.bound, value), residual=region.violation(point))

    def _model(self, name: str, slot: str) -> Clarabel | Highs | CvxpySolver:
        if (name, slot) not in self._models:
            native = _NATIVE.get(name)
            options = self.options if name == self.main else {}
            self._models[name, slot] = native(options) if native else CvxpySolver(name, options)
        return self._models[name, slot]


def _constant(region: Region, cost: Array) -> Solution:
    """A region with no variable is one point, or empty."""
    point = np.ones(1)
    if region.violation(point) > 1e-9:
        return INFEASIBLE
    duals = Duals(np.zeros(len(region.equal)), np.zeros(region.conic.shape[0]), cost)
    return Solution(Termination.SOLVED, point, float(cost[0]), float(cost[0]), duals)
