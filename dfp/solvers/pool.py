"""The live models of one problem, and the choice of a backend for each region."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from cvxpy.error import SolverError

from dfp._budget import Stop
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.program.tolerances import ACCUMULATED_ROUNDING, CERTIFICATE_TOL, GUIDE_ACCURACY, ROUNDING
from dfp.solvers import catalogue
from dfp.solvers.active_set import ActiveSet, is_least_norm
from dfp.solvers.clarabel import Clarabel
from dfp.solvers.column_generation import ColumnGeneration, has_many_columns
from dfp.solvers.cvxpy_solver import CvxpySolver
from dfp.solvers.dualised import Dualised, has_small_dual
from dfp.solvers.highs import Highs
from dfp.solvers.recovery import Attempt, solve_checked
from dfp.solvers.row_generation import RowGeneration, has_many_rows
from dfp.solvers.shapes import is_banded
from dfp.verify.points import holds, within_bounds
from dfp.verify.solution import EMPTY, Solution, Termination

_FEW_COLUMNS = 25  # below this, no shortcut pays
_NATIVE: dict[str, type[Highs] | type[Clarabel]] = {"HIGHS": Highs, "CLARABEL": Clarabel}


class Pool:
    """Models are kept by `slot`, so that a run of similar solves shares one, across calls of `solve` too."""

    def __init__(self, name: Any, options: Mapping[str, Any], main: str | None = None) -> None:
        """With no solver named, both defaults may be used, and the options are for the `main` one."""
        self.name, self.options, self.main = name, options, name or main
        self.deadline = self.search_deadline = np.inf
        self.interrupted = False
        self._used: set[Any] = set()
        self._models: dict[tuple[Any, str], Any] = {}
        self._attempts: dict[tuple[Any, str, bool], list[Attempt]] = {}

    @property
    def in_use(self) -> str:
        """The solver to report, which may have been chosen by the problem's shape."""
        chosen = [name for name in ("DAQP", "CLARABEL") if name in self._used and self.name is None]
        return chosen[0] if chosen else catalogue.name_of(self.main or "")

    def solver_for(self, region: Region) -> Any:
        return self.name or ("HIGHS" if region.is_linear else "CLARABEL")

    def takes_integers(self, region: Region) -> bool:
        """Whether the solver branches by itself. A named solver's fitness is checked before the run."""
        return catalogue.supports(self.solver_for(region), {"integer"})

    def takes_cones(self) -> bool:
        return self.name is None or catalogue.supports(self.name, {"soc"})

    def highs(self, slot: str) -> Highs:
        return self._model("HIGHS", slot)

    def solve(
        self,
        region: Region,
        cost: Array,
        slot: str = "aside",
        accuracy: float | None = None,
        tries: int | None = None,
        **simplex: Any,
    ) -> Solution:
        """Maximise `cost`, and check the answer. `accuracy` is the error in the value that the caller can accept.

        `tries` caps the attempts, for a caller that has a way round a loose bound.
        """
        self.require_time()
        if (region.lower > region.upper).any():
            return EMPTY
        if region.width == 1:
            return _constant(region, cost)
        # Solvers judge optimality in absolute terms.
        size = 2.0 ** np.frexp(np.abs(cost[1:]).max() * 0.75)[1]
        wanted = None if accuracy is None else accuracy / size
        self._used.add(solver := self.solver_for(region))
        if region.has_integers:
            found = self._solve_integer(self._model(solver, slot), region, cost / size, wanted)
        else:
            shortcuts = [] if simplex else self._shortcuts(solver, slot, region, cost)
            attempts = [Attempt(model, *way) for model in shortcuts for way in model.efforts[:2]] + self._ways(
                solver, slot, region
            )
            self._used.update(model.name for model in shortcuts)
            found = solve_checked(attempts[:tries], region, cost / size, self.deadline, wanted, **simplex)
        if size == 1 or not np.isfinite(found.value):
            return found
        duals = found.duals and found.duals.times(size)
        value, bound, error, noise = (size * x for x in (found.value, found.bound, found.error, found.noise))
        return Solution(found.end, found.point, value, bound, duals, found.accurate, error, noise)

    def require_time(self) -> None:
        if self.interrupted or time.perf_counter() >= self.deadline:
            raise self.stop()

    def stop(self) -> Stop:
        """Why a solve was cut short."""
        if self.interrupted:
            return Stop("Ctrl-C")
        return Stop("the time limit" if time.perf_counter() >= self.deadline else "a limit in solver_options")

    def _ways(self, solver: Any, slot: str, region: Region) -> list[Attempt]:
        """The solver's own settings in turn, and then one of the defaults, for a second opinion."""
        key = solver, slot, region.is_linear
        if key not in self._attempts:
            cones = solver == "HIGHS" and not region.is_linear  # a quadratic program
            model = CvxpySolver(solver, self.options) if cones else self._model(solver, slot)
            spare = self._model(solver, "spare") if solver in _NATIVE and not cones else model
            ways = [Attempt(spare if rescaled else model, effort, rescaled) for effort, rescaled in model.efforts]
            for name in ["HIGHS"] * region.is_linear + ["CLARABEL"]:
                if name != solver or self.options:
                    other = self._model(name, "second opinion", plain=True)
                    ways += [
                        Attempt(other, *way)._replace(for_certificate=self.name is not None)
                        for way in other.efforts[:3]
                    ]
            self._attempts[key] = ways
        return self._attempts[key]

    def _shortcuts(self, solver: Any, slot: str, region: Region, cost: Array) -> list[Any]:
        """Backends that suit the problem's shape, to try before the usual one."""

        def kept(kind: str, make: Callable[[], Any]) -> Any:
            return self._models.get((kind, slot)) or self._models.setdefault((kind, slot), make())

        own_choice = self.name is None and not self.options
        if solver == "HIGHS" and has_many_rows(region):
            if own_choice and region.width < _FEW_COLUMNS:
                return [kept("dense rows", lambda: RowGeneration(ActiveSet(self.highs(slot))))]
            return [kept("rows", lambda: RowGeneration(self.highs(slot)))]
        if solver == "HIGHS" and region.is_linear and not self.options and has_small_dual(region, cost):
            return [kept("dual", Dualised)]
        if solver == "HIGHS" and own_choice and is_banded(region):
            return [self._model("CLARABEL", slot)]
        if solver != "CLARABEL" or region.width < _FEW_COLUMNS:
            return []
        dense = own_choice and is_least_norm(region, cost)
        inner = self._model(solver, slot)
        inner = kept("dense", lambda: ActiveSet(self._model(solver, slot))) if dense else inner
        if has_many_columns(region):
            return [kept(f"columns for {inner.name}", lambda: ColumnGeneration(inner))]
        return [inner] if dense and region.cones[0].form is not None else []

    def _solve_integer(self, model: Any, region: Region, cost: Array, accuracy: float | None) -> Solution:
        """A tree of nodes is no certificate that dfp can see, so the bound and emptiness are the solver's word."""
        found = model.propose(region, cost, self.deadline, 0, accuracy=accuracy)
        self.interrupted = model.interrupted
        if found.end is Termination.INFEASIBLE:
            return EMPTY
        if found.end is Termination.UNBOUNDED:
            relaxed = self.solve(region.relaxed(), cost, "fibre")
            if not relaxed.solved:
                return relaxed
            if cost[1:].any() and not len(self.solve(region, 0 * cost).point):
                return EMPTY
        if found.point is None:
            if self.interrupted or time.perf_counter() >= self.deadline:
                raise self.stop()
            raise SolverError(f"{model.name} gave no usable answer (it ended with: {found.status}).")
        point = within_bounds(region, np.where(region.integer, np.round(found.point), found.point))
        moved = np.abs(point - found.point).max() > ACCUMULATED_ROUNDING or not region.is_linear
        if moved and not region.integer[1:].all() and found.end is Termination.SOLVED:
            refit = self.solve(region.with_integers_fixed(point), cost, "fibre")
            point = np.where(region.integer, point, refit.point) if refit.solved else point
        value = float(cost @ point)
        bound = max(np.inf if found.bound is None else found.bound, value)
        end = Termination.SOLVED if found.end is Termination.SOLVED and not self.interrupted else Termination.STOPPED
        return Solution(
            end,
            point,
            value,
            bound,
            None,
            holds(region, point, CERTIFICATE_TOL, CERTIFICATE_TOL),
            bound - value,
            GUIDE_ACCURACY,
        )

    def _model(self, solver: Any, slot: str, plain: bool = False) -> Any:
        if (solver, slot) not in self._models:
            native = _NATIVE.get(solver)
            options = self.options if solver == self.main and not plain else {}
            self._models[solver, slot] = native(options) if native else CvxpySolver(solver, options)
        return self._models[solver, slot]


def _constant(region: Region, cost: Array) -> Solution:
    """A region with no variable is one point, or empty."""
    point = np.ones(1)
    if not holds(region, point, ROUNDING):
        return EMPTY
    duals = Duals(np.zeros(len(region.equal)), np.zeros(region.conic.shape[0]), cost)
    return Solution(Termination.SOLVED, point, float(cost[0]), float(cost[0]), duals)
