"""`dfp.reformulate`: the Charnes-Cooper transformation as an ordinary CVXPY problem."""

from dataclasses import replace
from typing import Literal, overload

import cvxpy as cp
import numpy as np

from dfp._errors import DFPError
from dfp._result import Result
from dfp.analysis.messages import faults
from dfp.analysis.messages.printing import show
from dfp.api.one_ratio import one_ratio
from dfp.api.reformulate_dpp import ParametricReformulation
from dfp.api.solve import deliver
from dfp.engine.driver import find_answer
from dfp.engine.monitor import Monitor
from dfp.engine.objective_map import ObjectiveMap
from dfp.engine.options import Options, as_problem
from dfp.engine.status import StatusCheck
from dfp.methods import choice
from dfp.methods.charnes_cooper import charnes_cooper, section_duals, typical
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, Flaw, RatioFault
from dfp.program.region import Duals
from dfp.program.scaling import substitute, translate
from dfp.program.tolerances import INTERIOR_POINT_NOISE, SOLVER_NOISE
from dfp.search.state import Claim, SearchState
from dfp.solvers.modelled import Modelled
from dfp.verify.solution import Termination


class Reformulation:
    """The transformed problem, at the values that the parameters had when it was made.

    `problem` is DCP and has the original's optimal value. `scale` is t = 1 / |denominator|. To add the
    constraint `a @ x <= b`, solve `problem` with `a @ scaled(x) <= b * scale` appended, then call `recover`.
    """

    def __init__(self, original: cp.Problem) -> None:
        self._original = original
        self._session, self._presolved = session, presolved = one_ratio(original, "dfp.reformulate", exposed=True)
        p, model = presolved.standard, session.model
        if p.region.has_integers:
            raise DFPError(
                "dfp.reformulate needs continuous variables: t times an integer is not whole. Use dfp.solve."
            )
        self._require_exact()
        self._level = typical(p.region, p.d)
        self._modelled = Modelled(p.region.normalised(p.d, self._level), "y")
        self._y = self._modelled.x / (self._level * presolved.den_sizes[0])
        core = model.core_sense * (presolved.offset + (presolved.unit / self._level * p.n) @ self._modelled.x)
        objective = type(model.objective)(core if model.outer is None else model.outer.around(core))
        if not objective.is_dcp():
            raise DFPError(
                f"{show(model.objective)} is not DCP in its ratio. Reformulate the ratio alone: the point is the same."
            )
        constraints = self._modelled.constraints
        if np.isfinite(presolved.least):
            constraints = [*constraints, p.n @ self._modelled.x >= presolved.least * self._level]
        self.problem = cp.Problem(objective, constraints)
        self.scale = self._y[0]

    def scaled(self, variable: cp.Variable) -> cp.Expression:
        """t times one of the original variables."""
        reduction = self._presolved.reduction
        for candidate, forms in self._session.compiler.variable_forms():
            if candidate is variable and np.isin(forms.indices, reduction.columns).all():
                return cp.reshape(
                    substitute(
                        forms if reduction.origin is None else translate(forms, reduction.origin, 0.0),
                        reduction.columns,
                        reduction.scales,
                    )
                    @ self._y,
                    variable.shape,
                    order="F",
                )
        raise ValueError(f"{variable} is not a variable of the original problem, or it only bounds a ratio.")

    def recover(self) -> Result:
        """Fill the original variables from the last solve of `problem`, or of one with constraints added."""
        x, p = self._modelled.x, self._presolved.standard
        if x.value is None and self.problem.status is None:
            raise ValueError("Solve the reformulation's `problem` first; `recover` found no solution to start from.")
        own = self.problem.status is not None and (x.value is None or self._holds_own_solution())
        y = None if x.value is None else np.array(x.value)
        if y is not None and y[0] <= 0 and p.region.is_cone and p.n[0] == p.d[0] == 0:
            y[0] = 1.0
        monitor = Monitor(Options())
        if own and (
            y is None or not y[0] / np.abs(y).max() > INTERIOR_POINT_NOISE or y[0] * INTERIOR_POINT_NOISE > self._level
        ):
            # Unattained, attained elsewhere, infeasible or unbounded: only further solves can tell.
            return deliver(self._original, monitor, find_answer(self._original, monitor))
        if y is None or y[0] <= SOLVER_NOISE * np.abs(y).max():
            raise cp.SolverError("The solution has scale = 0, so it stands for no point. Bound the variables.")
        monitor.algorithm, monitor.solver = choice.CHARNES_COOPER, self._session.pool.in_use
        units = ObjectiveMap.of(self._session.model, self._presolved, monitor.options)
        with self._session.wording():
            answer = StatusCheck(self._session, self._presolved, monitor.options, self._outcome(y, units, own)).answer()
        return deliver(self._original, monitor, answer)

    def _outcome(self, y: Array, units: ObjectiveMap, own: bool) -> Claim:
        p, duals = self._presolved.standard, self._modelled.duals()
        value = float(p.n @ y) / self._level
        # The user's solver may be a loose one, so the bound is ours. It holds with more constraints too.
        outcome = Claim(Termination.SOLVED, y / y[0], value, charnes_cooper(p, SearchState(self._session.pool)).bound)
        if duals is None:
            return outcome
        duals = duals.times(self._level / (self._presolved.unit * units.slope(value)))
        if not own:
            return replace(outcome, bound=min(outcome.bound, self._bound_with_more(y, duals)))
        within = section_duals(p.region, duals, p.n - value * p.d)
        return replace(
            outcome, duals=within and within.times(y[0] / self._level), weights=np.array([y[0] / self._level])
        )

    def _bound_with_more(self, y: Array, duals: Duals) -> float:
        """With every other constraint homogeneous, the multiplier of d @ y = level is the dual objective.

        The added constraints are out of sight, so their part in it is the solver's word. What can be checked is that
        the rest of the multipliers fit the point: each is zero unless its constraint binds.
        """
        section, point = self._modelled.region, np.append(1.0, y)
        slack = np.abs(duals.rows * (section.rows @ point)).sum() + np.abs(duals.bounds[1:] * y).sum()
        return -float(duals.rows[-1]) + float(slack) / self._level

    def _holds_own_solution(self) -> bool:
        solved = self.problem.solution.primal_vars.get(self._modelled.x.id)
        return solved is not None and np.array_equal(solved, self._modelled.x.value)

    def _require_exact(self) -> None:
        """Over a denominator that is not affine, the transformation is exact only with a numerator >= 0."""
        p = self._presolved.standard
        if p.den.curvature[0] != AFFINE:
            highest = self._session.pool.solve(p.region, arrays.to_vector(p.num), accuracy=SOLVER_NOISE)
            if highest.value > -np.inf and highest.value * p.den.curvature[0] < -SOLVER_NOISE:
                raise faults.word(RatioFault(Flaw.NEGATIVE_NUMERATOR, p.den.index[0]), self._session.model, [])


@overload
def reformulate(problem: cp.Problem, *, keep_parameters: Literal[False] = False) -> Reformulation: ...
@overload
def reformulate(
    problem: cp.Problem, *, keep_parameters: Literal[True], denominator: Literal["positive", "negative"] | None = None
) -> ParametricReformulation: ...
def reformulate(
    problem: cp.Problem, *, keep_parameters: bool = False, denominator: str | None = None
) -> Reformulation | ParametricReformulation:
    """One continuous ratio as a DCP problem, for any solver.

    The result has `problem`, `scale`, `scaled(x)` and `recover()`. With `keep_parameters`, `problem` is DPP in the
    user's own parameters. A denominator's sign must then follow from declared signs, or be promised by `denominator`.
    """
    if denominator is not None and not keep_parameters:
        raise TypeError("denominator is a promise for keep_parameters=True. Without that, dfp proves the sign itself.")
    return (
        ParametricReformulation(as_problem(problem), denominator)
        if keep_parameters
        else Reformulation(as_problem(problem))
    )
