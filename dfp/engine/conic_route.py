"""The usual route: rewrite, put a variable in place of each quotient, compile to cones, and solve the standard form."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dfp._result import Status
from dfp.analysis.messages.printing import show
from dfp.analysis.model import RuleSet
from dfp.analysis.signs import Prover
from dfp.engine.answer import Answer
from dfp.engine.attempts import Attempts
from dfp.engine.graph_solve import graph_for
from dfp.engine.monitor import Monitor
from dfp.engine.options import Options
from dfp.engine.plan import Plan
from dfp.engine.session import Session
from dfp.engine.status import OutsideDomain
from dfp.forms.conic.presolve.signs import require_fit
from dfp.methods import choice


class ConicRoute:
    """A `Route`. `wider` is as in `Reading`."""

    def __init__(self, problem: cp.Problem, session: Session, wider: int, prove: Prover) -> None:
        self._problem, self._session, self._wider, self._prove = problem, session, wider, prove

    def solve(self, monitor: Monitor) -> Answer:
        first, model = self._in_domain(monitor, 1), self._session.model
        return _better(first, self._in_domain(monitor, -1), model.sense) if model.moduli.two_sided else first

    def plan(self, options: Options, with_values: bool) -> Plan:
        session = self._session
        session.load(self._problem, options, RuleSet(self._wider), self._prove)
        model, ratios = session.model, session.program.ratios
        if not with_values:
            used = ratios.take(ratios.up | ratios.down)
            with session.wording():
                require_fit(used, used.push, np.where(used.den_sign, used.den_sign, 1))
            return Plan(model, [], "", ratios=ratios)
        sides = session.sides()
        p = sides[0].standard
        name, structure = choice.fitting(p, session.pool)[0], choice.structure(p, session.pool)
        if (graph := graph_for(model, sides, session.pool, options)) is not None:
            name, structure = graph.algorithm, graph.structure
        traits = [str(p.kind), "linear" if p.region.is_linear else "conic"] + ["mixed-integer"] * p.region.has_integers
        traits += ["convex in disguise"] * (name == choice.CONVEX and p.count > 0)
        traits += ["inside a monotone function"] * (model.outer is not None) + [
            "once for each sign"
        ] * model.moduli.two_sided
        return Plan(model, traits, name, structure, ratios, sides[0])

    def _in_domain(self, monitor: Monitor, side: int) -> Answer:
        """What the rewrites leave out of the domain is imposed only if it turns out to matter."""
        session, options = self._session, monitor.options
        for confined in (False, True):
            monitor.log.section("Compilation")
            session.load(
                self._problem, options, RuleSet(self._wider, side, confined), self._prove, exposed=options.warm_start
            )
            region = session.program.region
            monitor.log.say(
                f"Ratios: {len(session.program.ratios)}. Columns: {region.width - 1}. "
                f"Linear rows: {len(region.equal)}. Cones: {len(region.cones)}."
            )
            session.require_solver(options)
            try:
                return self._with_true_forms(monitor)
            except OutsideDomain:
                continue
        raise cp.SolverError(
            f"{show(self._problem.objective)} is not defined at the best ratio. Constrain the ratio to its domain."
        )

    def _with_true_forms(self, monitor: Monitor) -> Answer:
        """A matrix whose rounding was clipped away is fitted again, to agree with the user's at the point found."""
        session = self._session
        for _ in range(2 * any(kept.form.clipped and kept.believed for kept in session.model.rewriter.kept)):
            if not (rough := Attempts(session, monitor).best(retry=False)).values:
                return rough
            session.program = session.compiler.fit_forms(rough.values)
        return Attempts(session, monitor).best()


def _better(a: Answer, b: Answer, sense: int) -> Answer:
    """The answer to a problem from those to its two halves."""
    best, other = sorted(
        (a, b),
        key=lambda x: (-np.inf if x.value is None else sense * x.value, x.status is Status.OPTIMAL),
        reverse=True,
    )
    bound = sense * max(sense * a.bound, sense * b.bound)
    if best.status is Status.UNBOUNDED or bound == best.bound or other.status in (Status.OPTIMAL, Status.UNATTAINED):
        return replace(best, bound=bound)
    weaker = other.status if other.status is not Status.INFEASIBLE else best.status
    return replace(
        best,
        status=weaker,
        bound=bound,
        gap=max(a.gap, b.gap),
        message=other.message,
        value=best.value if best.values else None,
    )
