"""The live models of one problem, and the choice of a backend for each region."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from cvxpy.error import SolverError

from dfp._budget import current_budget
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.tolerances import ACCUMULATED_ROUNDING, CERTIFICATE_TOL, GUIDE_ACCURACY, SMALL_VALUE
from dfp.solvers import catalogue
from dfp.solvers.active_set import ActiveSet, is_least_norm
from dfp.solvers.clarabel import BALANCED_TRY, UPDATED_TRY, Clarabel
from dfp.solvers.column_generation import ColumnGeneration, has_many_columns
from dfp.solvers.conditioning import Conditioned, can_condition
from dfp.solvers.cvxpy_solver import CvxpySolver
from dfp.solvers.dualised import Dualised, has_small_dual
from dfp.solvers.first_order import FirstOrder
from dfp.solvers.highs import Highs
from dfp.solvers.kept_rows import KeptRows
from dfp.solvers.recovery import Attempt, solve_checked
from dfp.solvers.row_generation import RowGeneration, has_many_rows
from dfp.solvers.shapes import is_banded
from dfp.verify import bounds, certify
from dfp.verify.bounds import Basis
from dfp.verify.points import holds, within_bounds
from dfp.verify.solution import EMPTY_BOX, Proposal, Solution, Termination

_NATIVE: dict[str, type[Highs] | type[Clarabel]] = {"HIGHS": Highs, "CLARABEL": Clarabel}

_FEW_COLUMNS = 25  # below this, no shortcut pays but that for a dense quadratic form
_MOST_COLUMNS_ON_KEPT_ROWS = 40
_SECTION = "normalised"  # the slot of `solve_section`
_LARGEST_SCALED_COST = 4 / 3  # so that a cost of 1, or near it, keeps its size
_SHORTCUT_EFFORTS = 2
_SECOND_OPINION_EFFORTS = 3

# The work of one solve: a fixed part, and a part for each entry of its linear rows and of its cones.
_WORK_PER_SOLVE = 700
_WORK_PER_LINEAR_ENTRY = 2
_WORK_PER_CONIC_ENTRY = 20


class Pool:
    """Models are kept by `slot`, so that a run of similar solves shares one, across calls of `solve` too."""

    def __init__(self, name: Any = None, options: Mapping[str, Any] | None = None, main: str | None = None) -> None:
        """With no solver named, both defaults may be used, and the options are for the `main` one."""
        self.name = name
        self.options = options or {}
        self.main = name or main
        self.trusted: set[Basis] = set()  # each solver's word that has been taken, until a caller clears it
        self.used: set[Any] = set()  # each solver that has been called, likewise
        self._models: dict[tuple[Any, str], Any] = {}
        self._attempts: dict[tuple[Any, str, bool, bool], list[Attempt]] = {}
        self._sectioned: Region | None = None  # by the last call of `solve_section`
        self._kept_rows: KeptRows | None = None
        self._first_order = FirstOrder()

    @property
    def in_use(self) -> str:
        """The solver to report, which may have been chosen by the problem's shape."""
        if self.name is None and FirstOrder.name in self.used and not self._first_order.has_failed:
            return FirstOrder.name
        for name in ("DAQP", "CLARABEL"):
            if self.name is None and name in self.used:
                return name
        return catalogue.name_of(self.main or "")

    def solver_for(self, region: Region) -> Any:
        return self.name or default_solver(region)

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
        slot: str = "subproblem",
        accuracy: float | None = None,
        tries: int | None = None,
        share: float = 0.0,
        start: Array | None = None,
        **simplex: Any,
    ) -> Solution:
        """Maximise `cost`, and check the answer. `accuracy` is the error in the value that the caller can accept.

        `tries` caps the attempts, for a caller that has a way round a loose bound. An error of that `share` of
        the value is accepted too, for a caller that needs the accuracy only near zero. `start` is a point for
        a search over integers to beat.
        """
        budget = current_budget()
        budget.check()
        budget.spend(_work(region))
        if (region.lower > region.upper).any():
            return Solution.empty(EMPTY_BOX)
        if not np.isfinite(cost).all():
            raise SolverError("A subproblem's objective overflowed. Bound the variables, or change their units.")
        if region.width == 1:
            return certify.constant(region, cost)
        # Solvers judge optimality in absolute terms, so the largest cost is brought near 1.
        size = 2.0 ** np.frexp(np.abs(cost[1:]).max() / _LARGEST_SCALED_COST)[1]
        if accuracy is not None:
            accuracy /= size
        solver = self.solver_for(region)
        self.used.add(solver)
        if region.has_integers:
            solution = self._solve_integer(self._model(solver, slot), region, cost / size, accuracy, start)
        else:
            attempts = self._usual_attempts(solver, slot, region)
            if not simplex:
                attempts = self._shortcut_attempts(solver, slot, region, cost) + attempts
            if tries is None and self._may_choose and self._first_order.suits(region):
                self.used.add(FirstOrder.name)
                attempts = [Attempt(self._first_order, 0, rescaled=False), *attempts]
            solution = solve_checked(attempts[:tries], region, cost / size, accuracy, share, **simplex)
        self.trusted.update(basis for basis in solution.proof.basis if not basis.checked)
        return solution.times(size)

    def solve_section(self, region: Region, form: Array, level: float, cost: Array, *, with_duals: bool) -> Solution:
        """Maximise `cost` over `region.normalised(form, level)`, which a sweep does for one region after another.

        If it is the last one again, small and linear, the answer is tried on the rows that have mattered so far.
        """
        is_repeated = region is self._sectioned
        self._sectioned = region
        if is_repeated and self._may_choose and region.is_linear and region.width <= _MOST_COLUMNS_ON_KEPT_ROWS:
            current_budget().check()
            if self._kept_rows is None or self._kept_rows.region is not region.homogenised:
                self._kept_rows = KeptRows(region.homogenised, self.highs("kept rows"))
            with suppress(SolverError):
                solution = self._kept_rows.maximise(cost, np.concatenate(([-level], form)), with_duals=with_duals)
                if solution.solved and solution.accurate and _is_off_infinity(region, form, cost, solution.point):
                    return solution
        return self.solve(region.normalised(form, level), cost, _SECTION)

    def _usual_attempts(self, solver: Any, slot: str, region: Region) -> list[Attempt]:
        """The solver's own settings in turn, and then one of the defaults, for a second opinion."""
        key = (solver, slot, region.is_linear, can_condition(region))
        if key not in self._attempts:
            self._attempts[key] = self._own_attempts(solver, slot, region) + self._second_opinions(solver, region)
        return self._attempts[key]

    def _own_attempts(self, solver: Any, slot: str, region: Region) -> list[Attempt]:
        if solver == "HIGHS" and not region.is_linear:  # a quadratic program
            model = spare = CvxpySolver(solver, self.options)
        elif solver in _NATIVE:
            model = self._model(solver, slot)
            spare = self._model(solver, "spare")  # so that a rescaled problem does not displace the live one
        else:
            model = spare = self._model(solver, slot)
        attempts = [Attempt(spare if rescaled else model, effort, rescaled) for effort, rescaled in model.efforts]
        if can_condition(region):
            conditioned = Conditioned(spare, BALANCED_TRY if solver == "CLARABEL" else 0)
            place = next(i for i, attempt in enumerate(attempts) if attempt.rescaled)
            attempts[place:place] = [Attempt(conditioned, *effort) for effort in conditioned.efforts]
        return attempts

    def _second_opinions(self, solver: Any, region: Region) -> list[Attempt]:
        attempts = []
        for name in dict.fromkeys([default_solver(region), "CLARABEL"]):
            if name == solver and not self.options:
                continue
            model = self._kept(name, "second opinion", lambda name=name: _NATIVE[name]({}))  # type: ignore[misc]
            for effort, rescaled in model.efforts[:_SECOND_OPINION_EFFORTS]:
                attempts.append(Attempt(model, effort, rescaled, for_certificate=self.name is not None))
        return attempts

    def _shortcut_attempts(self, solver: Any, slot: str, region: Region, cost: Array) -> list[Attempt]:
        """Those of a backend that suits the problem's shape, to try before the usual one."""
        model = None
        if solver == "HIGHS":
            model = self._linear_shortcut(slot, region, cost)
        elif solver == "CLARABEL" and (region.width >= _FEW_COLUMNS or region.cone_rows.with_forms):
            model = self._conic_shortcut(slot, region, cost)
        if model is None and solver == "CLARABEL" and slot == _SECTION:
            live = self._model(solver, slot)
            return [Attempt(live, UPDATED_TRY, rescaled=False)] if live.may_update(region) else []
        if model is None:
            return []
        self.used.add(model.name)
        return [Attempt(model, effort, rescaled) for effort, rescaled in model.efforts[:_SHORTCUT_EFFORTS]]

    @property
    def _may_choose(self) -> bool:
        return self.name is None and not self.options

    def _linear_shortcut(self, slot: str, region: Region, cost: Array) -> Any:
        if has_many_rows(region):
            if self._may_choose and region.width < _FEW_COLUMNS:
                return self._kept("dense rows", slot, lambda: RowGeneration(ActiveSet(self.highs(slot))))
            return self._kept("rows", slot, lambda: RowGeneration(self.highs(slot)))
        if region.is_linear and not self.options and has_small_dual(region, cost):
            return self._kept("dual", slot, Dualised)
        if self._may_choose and is_banded(region):
            return self._model("CLARABEL", slot)
        return None

    def _conic_shortcut(self, slot: str, region: Region, cost: Array) -> Any:
        inner = clarabel = self._model("CLARABEL", slot)
        least_norm = self._may_choose and is_least_norm(region, cost)
        if least_norm:
            inner = self._kept("dense", slot, lambda: ActiveSet(clarabel))
        if has_many_columns(region):
            return self._kept(f"columns for {inner.name}", slot, lambda: ColumnGeneration(inner))
        if least_norm and region.cones[0].form is not None:
            return inner
        return None

    def _solve_integer(
        self, model: Any, region: Region, cost: Array, accuracy: float | None, start: Array | None
    ) -> Solution:
        """A tree of nodes is no certificate that dfp can see, so the bound and emptiness are the solver's word."""
        budget = current_budget()
        if isinstance(model, Highs):
            proposal = model.propose(region, cost, budget.deadline, 0, accuracy=accuracy, start=start)
            budget.spend(model.integer_work)
        else:
            proposal = model.propose(region, cost, budget.deadline, 0, accuracy=accuracy)
        budget.interrupted = model.interrupted
        if proposal.end is Termination.INFEASIBLE:
            return Solution.empty(bounds.from_solver(-np.inf, model.name))
        if proposal.end is Termination.UNBOUNDED or proposal.point is None:
            return self._without_point(model, proposal, region, cost)
        point = self._whole_point(proposal, region, cost)
        value = float(cost @ point)
        word = np.inf if proposal.bound is None else max(proposal.bound, value)
        finished = proposal.end is Termination.SOLVED and not budget.interrupted
        return Solution(
            end=Termination.SOLVED if finished else Termination.STOPPED,
            point=point,
            value=value,
            proof=bounds.from_solver(word, model.name),
            accurate=holds(region, point, CERTIFICATE_TOL, CERTIFICATE_TOL),
            error=word - value,
            noise=GUIDE_ACCURACY,
        )

    def _without_point(self, model: Any, proposal: Proposal, region: Region, cost: Array) -> Solution:
        """A mixed-integer solver shows no ray, and may not tell unbounded from infeasible. The relaxation does."""
        current_budget().check()
        relaxed = self.solve(region.relaxed(), cost, "fixed integers")
        if not relaxed.solved:
            return relaxed
        if proposal.end is Termination.UNBOUNDED and cost[1:].any():
            feasibility = self.solve(region, np.zeros(region.width))
            if feasibility.end is Termination.INFEASIBLE:
                return feasibility
        raise SolverError(f"{model.name} gave no usable answer (it ended with: {proposal.status}).")

    def _whole_point(self, proposal: Proposal, region: Region, cost: Array) -> Array:
        """The solver's point with its integers rounded, and the other columns solved again if that matters."""
        assert proposal.point is not None
        point = within_bounds(region, np.where(region.integer, np.round(proposal.point), proposal.point))
        moved = np.abs(point - proposal.point).max() > ACCUMULATED_ROUNDING or not region.is_linear
        if moved and not region.integer[1:].all() and proposal.end is Termination.SOLVED:
            refit = self.solve(region.with_integers_fixed(point), cost, "fixed integers")
            if refit.solved:
                return np.where(region.integer, point, refit.point)
        return point

    def _model(self, solver: Any, slot: str) -> Any:
        options = self.options if solver == self.main else {}
        if solver in _NATIVE:
            return self._kept(solver, slot, lambda: _NATIVE[solver](options))
        return self._kept(solver, slot, lambda: CvxpySolver(solver, options))

    def _kept(self, kind: Any, slot: str, make: Callable[[], Any]) -> Any:
        if (kind, slot) not in self._models:
            self._models[kind, slot] = make()
        return self._models[kind, slot]


def _is_off_infinity(region: Region, form: Array, cost: Array, point: Array) -> bool:
    """Whether t is well above zero, or stands nowhere. Only a vertex tells a far point from a ray."""
    return bool((form[0] == 0 and cost[1] == 0 and region.is_cone) or point[1] > SMALL_VALUE * np.abs(point[1:]).max())


def default_solver(region: Region) -> str:
    return "HIGHS" if region.is_linear else "CLARABEL"


def _work(region: Region) -> float:
    linear = _WORK_PER_LINEAR_ENTRY * len(region.rows.data)
    return _WORK_PER_SOLVE + linear + _WORK_PER_CONIC_ENTRY * len(region.conic.data)
