"""Solve an expression graph by the method that its structure allows, and check the answer as typed."""

import math
import time
from dataclasses import replace

import numpy as np

from dfp._budget import Stop
from dfp._result import Status
from dfp.analysis.model import Model
from dfp.engine.answer import Answer, without_point
from dfp.engine.evaluation import evaluate
from dfp.engine.monitor import Monitor
from dfp.engine.objective_map import ObjectiveMap
from dfp.engine.options import Options
from dfp.engine.status import PROVED, grade
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.forms.graph.builder import Unsupported
from dfp.forms.graph.model import GraphModel
from dfp.forms.graph.presolve import tightened
from dfp.methods import choice, graph_choice
from dfp.methods.branch_and_bound import MOST_RATIOS
from dfp.program.graph import Graph
from dfp.program.scaling import power_of_two
from dfp.program.standard import Kind, Standard
from dfp.search.boxes import bound_at_root
from dfp.search.local import LocalSearch
from dfp.search.state import Claim, SearchState
from dfp.solvers.pool import Pool
from dfp.verify.enclosures import enclose
from dfp.verify.solution import Termination

_TURN = 1.0  # seconds for a search over boxes, where the lifted one may do better or no proof is expected


def graph_for(model: Model, sides: list[Presolved], pool: Pool, options: Options) -> "GraphSolve | None":
    """For several ratios that have a standard form too: the solve on their graph, if that is the better."""
    p = sides[0].standard
    if (
        p.kind is not Kind.GENERAL
        or len(sides) > 1
        or options.solver is not None
        or options.solver_options
        or model.rule_set.confined
    ):
        return None
    if options.algorithm not in ("auto", choice.BRANCH_AND_BOUND) and not (
        options.algorithm == choice.FIXED_POINT and p.count > MOST_RATIOS
    ):
        return None
    if choice.fitting(p, pool)[0] == choice.CONVEX or not graph_choice.may_suit(
        p, sum(v.size for v in model.variables)
    ):
        return None
    try:
        search = GraphSolve(
            GraphModel(model, model.rewritten, model.rewriter), pool, options, nonconvex=False, standard=p
        )
    except Unsupported:
        return None
    return search if search.structure else None


def with_graph_bound(answer: Answer, model: Model, options: Options) -> Answer:
    """An answer that has no bound, with the one that the graph gives over the variables' whole box."""
    try:
        tight = tightened(GraphModel(model, model.rewritten, model.rewriter).graph, Pool(None, {}))
    except Unsupported:
        return answer
    if tight is None or answer.value is None:
        return answer
    bound = model.sense * max(bound_at_root(tight[0]), model.sense * answer.value)
    return replace(
        answer, bound=bound, gap=ObjectiveMap(options, model.sense, model.sense, 0.0, 1.0).gap(answer.value, bound, 0.0)
    )


class GraphSolve:
    """With a `standard` form to fall back on, the structure is empty unless the graph promises more."""

    def __init__(
        self, model: GraphModel, pool: Pool, options: Options, nonconvex: bool, standard: Standard | None = None
    ) -> None:
        self._model, self._pool, self._options, self._nonconvex, self._standard = (
            model,
            pool,
            options,
            nonconvex,
            standard,
        )
        self._tight = tightened(model.graph, Pool(None, {})) if (model.graph.lower <= model.graph.upper).all() else None
        self.structure = graph_choice.FEW
        if self._tight is not None:
            local_only = options.algorithm == choice.FIXED_POINT
            self.structure = graph_choice.structure(self._tight[0], standard, nonconvex, local_only)
        self.algorithm = graph_choice.ALGORITHMS.get(self.structure, choice.BRANCH_AND_BOUND)

    def solve(self, monitor: Monitor, kind: str, relaxed: Answer | None = None) -> Answer | None:
        """None if it found nothing to say. `relaxed` has a valid bound, and a point to start from."""
        model, pool, options, sense = self._model, self._pool, self._options, self._model.typed.sense
        monitor.algorithm = self.algorithm
        monitor.set_deadlines(pool)
        monitor.announce(kind, self.structure)
        if self._tight is None:
            return without_point(
                Status.INFEASIBLE, sense, "No point meets the constraints: the bounds that they imply cross."
            )
        with np.errstate(all="ignore"):
            ranges = enclose(graph := self._tight[0], graph.lower[:, None], graph.upper[:, None])
            sizes = np.abs(graph.objective[1:, None] * np.hstack([ranges.low, ranges.high])[1:])
        unit = float(power_of_two(np.minimum(sizes.max(initial=0.0, where=np.isfinite(sizes)), 1.0)))
        graph = replace(graph, objective=graph.objective / unit)
        units = ObjectiveMap(options, sense, sense, 0.0, unit)
        state, limited = (
            monitor.watch(pool, units),
            options.time_limit is not None or options.max_iterations is not None,
        )
        pool.deadline, now = pool.search_deadline, time.perf_counter()
        shares = (self._standard is not None and self._standard.count <= graph_choice.FEW_RATIOS) or (
            self._nonconvex and not limited
        )
        until = now + min(_TURN, 0.3 * (pool.deadline - now)) if shares else np.inf
        starts = [model.present()] * options.warm_start + (
            [model.point(relaxed.values)] if relaxed and relaxed.values else []
        )
        try:
            monitor.require_iterations()
            state.update_bound(np.inf if relaxed is None else units.standard(relaxed.bound))
            search = graph_choice.Search(
                graph, self._tight[1], state, [x for x in starts if x is not None], self._narrowed
            )
            outcome = search.execute(self.structure, until, options.time_limit is not None and not self._nonconvex)
        except (Stop, KeyboardInterrupt) as stop:
            outcome = state.outcome(Termination.STOPPED, monitor.stopped_by(stop))
        pool.deadline = np.inf
        return self._answer(outcome, units, wants_duals=state.wants_duals)

    def _narrowed(self, graph: Graph, cutoff: float) -> Graph | None:
        found = tightened(graph, self._pool, cutoff)
        return found and found[0]

    def _answer(self, outcome: Claim, units: ObjectiveMap, wants_duals: bool) -> Answer | None:
        model, sense, bound = self._model, self._model.typed.sense, units.bound(outcome.bound)
        stopped = outcome.end is Termination.STOPPED
        if outcome.end is Termination.INFEASIBLE:
            return without_point(
                Status.INFEASIBLE, sense, "No point meets the constraints: a search ruled out every box."
            )
        seen = None if outcome.point is None else evaluate(model.typed, model.values(outcome.point))
        if seen is None or not seen.feasible or not math.isfinite(seen.value):
            return (
                without_point(Status.USER_LIMIT, sense, f"{outcome.note} No point was found.", bound)
                if stopped
                else None
            )
        allowed = units.allowed(seen.value, outcome.value)
        if sense * (seen.value - bound) > 0:
            bound = seen.value if abs(seen.value - bound) <= allowed else sense * np.inf
        status, note = grade(seen, abs(bound - seen.value), allowed), PROVED
        if status is not Status.OPTIMAL:
            status = Status.USER_LIMIT if stopped else Status.STATIONARY
            note = outcome.note or "A local optimum, with a bound but no proof that it is global."
            note += " No bound was proved: bound the variables, and keep each denominator away from zero." * math.isinf(
                bound
            )
        duals = {}
        if wants_duals and outcome.point is not None and not stopped and not model.graph.integer.any():
            found = LocalSearch(model.graph, SearchState(self._pool)).multipliers(outcome.point)
            duals = {} if found is None else model.duals(found[0][len(model.graph.pieces) :], found[1])
        gap, improvable = (
            units.gap(seen.value, bound, outcome.value),
            status is Status.STATIONARY and self.structure != graph_choice.LARGE,
        )
        return Answer(status, seen.value, bound, gap, note, seen.ratios, seen.values, duals, improvable, allowed)
