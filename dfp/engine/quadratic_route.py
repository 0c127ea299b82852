"""The route for one quadratic over another, which needs no cone program."""

import math

import cvxpy as cp
import numpy as np

from dfp._budget import Stop
from dfp._errors import DenominatorError
from dfp._result import Status
from dfp.analysis.messages.printing import assignments, show
from dfp.engine.answer import Answer, without_point
from dfp.engine.evaluation import Evaluation, evaluate
from dfp.engine.monitor import Monitor
from dfp.engine.objective_map import ObjectiveMap
from dfp.engine.options import Options
from dfp.engine.paths import Path
from dfp.engine.plan import Plan
from dfp.engine.status import PROVED, grade
from dfp.forms.quadratic.model import NotQuadratic, QuadraticModel, may_be_quadratic
from dfp.methods import choice
from dfp.methods.eigenvalue import NoInterior, eigenvalue
from dfp.program.arrays import Array
from dfp.search.state import Claim
from dfp.solvers.pool import Pool
from dfp.verify.solution import Termination


class QuadraticRoute:
    """A `Route`. With `only_if_plain`, it takes only ratios that the matrices' diagonals show to bend the wrong way."""

    def __init__(self, problem: cp.Problem, only_if_plain: bool) -> None:
        self._problem, self._only_if_plain = problem, only_if_plain

    def plan(self, options: Options, with_values: bool) -> Plan | None:
        model = self._model()
        return None if model is None else Plan(model, ["one quadratic over another"], choice.EIGENVALUE)

    def solve(self, monitor: Monitor) -> Answer | None:
        if (model := self._model()) is None:
            return None
        options, program, pool = monitor.options, model.program, Pool(None, {})
        choice.require_among(options.algorithm, [choice.DINKELBACH], ["one quadratic over another"])
        monitor.algorithm, monitor.solver = choice.EIGENVALUE, "SCIPY"
        monitor.set_deadlines(pool)
        monitor.announce("one quadratic over another", "")
        sizes = [float(abs(matrix).max()) or 1.0 for matrix in (program.numerator, program.denominator)]
        units = ObjectiveMap(options, model.sense, 1, 0.0, sizes[0] / sizes[1], model.function)
        state = monitor.watch(pool, units)
        try:
            monitor.require_iterations()
            pool.require_time()
            outcome = eigenvalue(
                program._replace(numerator=program.numerator / sizes[0], denominator=program.denominator / sizes[1]),
                state,
            )
        except NoInterior:
            return None
        except (Stop, KeyboardInterrupt) as stop:
            return without_point(
                Status.USER_LIMIT,
                model.sense,
                f"{monitor.stopped_by(stop)} No point was found.",
                units.bound(state.bound),
            )
        return _answer(model, units, outcome)

    def _model(self) -> QuadraticModel | None:
        if not may_be_quadratic(self._problem):
            return None
        try:
            model = QuadraticModel(self._problem)
        except NotQuadratic:
            return None
        return model if not self._only_if_plain or model.bends_wrongly else None


def _answer(model: QuadraticModel, units: ObjectiveMap, outcome: Claim) -> Answer:
    sense, denominator = model.sense, show(model.ratios[0][1])

    def at(z: Array) -> Evaluation:
        return evaluate(model, model.values(z[1:] / z[0]))

    if outcome.end is Termination.ZERO_DENOMINATOR:
        raise DenominatorError(
            f"The denominator {denominator} is always zero on the feasible set. Check its data, and the constraints."
        )
    if outcome.point is None:
        return without_point(
            Status.INFEASIBLE,
            sense,
            f"No point meets the constraints. These clash: {'; '.join(map(show, model.constraints))}.",
        )
    start = np.roll(outcome.point, 1)
    seen = at(start)
    if outcome.end is Termination.WRONG_SIGN and seen.feasible and seen.ratios[0].denominator < 0:
        where = assignments(model.variables, seen.values)
        raise DenominatorError(
            f"The denominator {denominator} takes both signs: it is negative at {where}. "
            "Its matrix must be semidefinite, or a ball must keep the variables where it has one sign."
        )
    value, bound = units.objective(outcome.value), units.bound(outcome.bound)
    if outcome.path_end is not None:
        end = np.roll(outcome.path_end, 1)
        path = Path(at, model.variables, start, end * (1.0 if end[0] else np.abs(start).max() / np.abs(end).max()))
        if outcome.end is Termination.UNBOUNDED and path.grows(sense):
            cause = (
                f"These can run off to infinity: {path.running()}."
                if path.is_ray
                else f"The denominator {denominator} can tend to zero."
            )
            return without_point(Status.UNBOUNDED, sense, f"The ratio has no limit. {cause}")
        if (
            outcome.end is Termination.UNATTAINED
            and path.stops
            and grade(seen, abs(bound - value), units.allowed(value, outcome.value))
        ):
            seen = (
                next(
                    (
                        stop
                        for stop in path.stops
                        if abs(stop.value - value) <= 10 * units.allowed(value, outcome.value)
                    ),
                    None,
                )
                or seen
            )
            if grade(seen, abs(seen.value - value), 10 * units.allowed(value, outcome.value)) is not None:
                note = f"The supremum is approached only as these run off to infinity: {path.running()}."
                return Answer(
                    Status.UNATTAINED,
                    value,
                    bound,
                    units.gap(value, bound, outcome.value),
                    note,
                    seen.ratios,
                    seen.values,
                )
    status = grade(seen, abs(bound - seen.value), units.allowed(seen.value, outcome.value))
    if status is None and not (seen.feasible and math.isfinite(seen.value) and sense * (bound - seen.value) > 0):
        raise cp.SolverError(
            f"The eigenvector failed the check. The matrix in {denominator} may be too near to singular."
        )
    bound = sense * max(sense * bound, sense * seen.value)
    note = (
        PROVED
        if status is Status.OPTIMAL
        else f"The gap stayed open: the objective is {seen.value:.9g} and its bound {bound:.9g}."
    )
    duals = model.duals(start[1:] / start[0], units.slope(outcome.value)) if status is not None else {}
    return Answer(
        status or Status.STATIONARY,
        seen.value,
        bound,
        units.gap(seen.value, bound, outcome.value),
        note,
        seen.ratios,
        seen.values,
        duals,
    )
