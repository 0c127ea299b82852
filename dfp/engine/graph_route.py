"""The route for problems that have no cone program: ratios inside ratios, products, and those of `nonconvex=True`."""

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.composition import is_composition
from dfp.analysis.messages.printing import show
from dfp.analysis.rewrites.catalogue import RULES, WIDER_RULES
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.signs import Prover, Signs
from dfp.analysis.tree import nodes, varies
from dfp.analysis.typed import Typed
from dfp.engine.answer import Answer
from dfp.engine.graph_solve import GraphSolve
from dfp.engine.monitor import Monitor
from dfp.engine.options import Options
from dfp.engine.plan import Plan
from dfp.engine.secants import SolveAside, secant_bound
from dfp.forms.graph.builder import Unsupported
from dfp.forms.graph.model import GraphModel
from dfp.methods import choice
from dfp.solvers.pool import Pool


class GraphRoute:
    """A `Route`."""

    def __init__(self, problem: cp.Problem, prove: Prover, solve_aside: SolveAside, nonconvex: bool) -> None:
        self._problem, self._prove, self._solve_aside, self._nonconvex = problem, prove, solve_aside, nonconvex
        self._kind = "outside the rules, taken on request" if nonconvex else "ratios inside ratios or products"
        self._obstacle = ""

    def plan(self, options: Options, with_values: bool) -> Plan | None:
        if (model := self._model()) is None:
            return None
        search = GraphSolve(model, Pool(None, {}), options, self._nonconvex)
        return Plan(model.typed, [self._kind], search.algorithm * with_values, search.structure)

    def solve(self, monitor: Monitor) -> Answer | None:
        if (model := self._model()) is None:
            return None
        choice.require_among(monitor.options.algorithm, [choice.BRANCH_AND_BOUND, choice.FIXED_POINT], [self._kind])
        search = GraphSolve(model, Pool(None, {}), monitor.options, self._nonconvex)
        relaxed = (
            secant_bound(model, self._objective, self._solve_aside, self._prove, monitor.options)
            if self._nonconvex
            else None
        )
        monitor.solver = "SCIPY"
        answer = search.solve(monitor, self._kind, relaxed)
        if answer is None:
            raise cp.SolverError(
                "No feasible point was found. Bound the variables, or give a point with warm_start=True."
            )
        return answer

    def advice(self, asked: bool) -> str:
        """What to add to a refusal, if the option would take the problem."""
        if asked:
            return f"The option nonconvex=True cannot take it either: {self._obstacle}" * bool(self._obstacle)
        return "With nonconvex=True, dfp returns the best point that it finds, with a valid bound." * (
            self._model() is not None
        )

    def _model(self) -> GraphModel | None:
        typed = Typed(self._problem)
        signs = Signs(typed.constraints, None if self._nonconvex else self._prove)
        rewriter = Rewriter(RULES if self._nonconvex else (*RULES, *WIDER_RULES), signs)
        self._objective = rewriter(typed.objective.expr)
        if not self._nonconvex:
            rewritten = [c.copy([rewriter(arg) for arg in c.args]) for c in typed.constraints]
            if not is_composition(self._objective, typed.sense, rewritten, signs):
                return None
        elif not any(map(atoms.is_quotient, nodes(typed.roots, varies))):
            self._obstacle = "it holds no ratio."
            return None
        try:
            return GraphModel(typed, self._objective, rewriter)
        except Unsupported as obstacle:
            self._obstacle = f"its search has no rule for {show(rewriter.typed(obstacle.args[0]))}."
            return None
