"""`dfp.reformulate(problem, keep_parameters=True)`: the Charnes-Cooper transformation in the user's own parameters."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dfp._errors import DenominatorError, DFPError
from dfp._result import Result
from dfp.analysis import atoms
from dfp.analysis.linear import expand
from dfp.analysis.messages import refusals
from dfp.analysis.messages.printing import show
from dfp.analysis.model import RuleSet
from dfp.analysis.signs import Signs, declared_sign
from dfp.analysis.tree import Expression, nodes, substitute, varies
from dfp.analysis.typed import Typed
from dfp.api.one_ratio import require_one_ratio
from dfp.api.solve import deliver
from dfp.engine.driver import find_answer, prove_sign
from dfp.engine.evaluation import evaluate
from dfp.engine.monitor import Monitor
from dfp.engine.options import Options
from dfp.engine.session import Session
from dfp.engine.stand_ins import with_stand_ins
from dfp.engine.status import StatusCheck
from dfp.forms.conic.presolve.signs import require_fit
from dfp.methods import choice
from dfp.methods.charnes_cooper import charnes_cooper
from dfp.program.tolerances import INTERIOR_POINT_NOISE
from dfp.search.state import Claim, SearchState
from dfp.solvers.modelled import memberships
from dfp.solvers.standard_cones import StandardCones
from dfp.verify.solution import Termination

_SIGNS = {"positive": 1, "negative": -1}


class ParametricReformulation:
    """The transformed problem, for every value of the parameters.

    `problem` is DPP. `scale` and each `scaled(x)` are Variables, so that a differentiable layer can return them; the
    original variable is `scaled(x) / scale`.
    """

    def __init__(self, original: cp.Problem, denominator: str | None) -> None:
        if denominator not in (None, *_SIGNS):
            raise ValueError(f"denominator must be 'positive', 'negative' or None, not {denominator!r}.")
        self._original, self._session = original, Session()
        self._fixed = [c for c in original.constraints if not c.parameters()]
        self._limits: list[tuple[Expression, int]] = []
        self._cleared = cp.Problem(
            original.objective, [self._without_ratio(c, denominator) for c in original.constraints]
        )
        with with_stand_ins(original):
            self._session.load(self._cleared, Options(), RuleSet(), exposed=True)
            self._require_fit(denominator)
            compiler, model, region = self._session.compiler, self._session.model, self._session.program.region
            symbolic, rows, cone_map = compiler.symbolic(StandardCones(region).map)
        self._y = y = symbolic.y
        self.scale = cp.Variable(nonneg=True, name="scale")
        self._scaled = {id(v): cp.Variable(v.shape, name=f"scaled_{v.name()}") for v in model.variables}
        top, bottom = (symbolic.rows(compiler.probe(i))[0] for i in (0, 1))
        self._level = self._sign * bottom == 1
        constraints = [self._level, y[0] == self.scale]
        constraints += [symbolic.take(rows[region.equal]) == 0] if region.equal.any() else []
        constraints += [symbolic.take(rows[~region.equal]) >= 0] if not region.equal.all() else []
        constraints += memberships(StandardCones(region).region.cones, symbolic.rows(cone_map)) if region.cones else []
        constraints += [cp.vec(self._scaled[id(v)], order="F") == forms @ y for v, forms in compiler.variable_forms()]
        core = (self._weight * self._sign) * top + self._offset
        objective = type(model.objective)(core if model.outer is None else model.outer.around(core))
        self.problem = cp.Problem(objective, constraints)
        if not self.problem.is_dpp():
            raise DFPError(
                f"{show(model.objective)} is not DPP in its ratio. Reformulate the ratio alone: the point is the same."
            )

    def scaled(self, variable: cp.Variable) -> cp.Variable:
        """t times one of the original variables."""
        if id(variable) not in self._scaled:
            raise ValueError(f"{variable} is not a variable of the original problem.")
        return self._scaled[id(variable)]

    def recover(self) -> Result:
        """Check the signs at the parameters' present values, and fill the original variables from the last solve."""
        if self._y.value is None and self.problem.status is None:
            raise ValueError("Solve the reformulation's `problem` first; `recover` found no solution to start from.")
        session, monitor, y = self._session, Monitor(Options()), self._y.value
        refusals.require_values(self._original.parameters())
        session.load(self._cleared, monitor.options, RuleSet(), exposed=True)
        presolved = require_one_ratio(session, self._original, "dfp.reformulate")
        signs = Signs(self._cleared.constraints, prove_sign)
        broken = [part for part, sign in self._limits if signs.proved(part) != sign]
        for part in broken + [session.model.quotients[0].parts[1]] * bool(presolved.signs.sign[0] != self._sign):
            raise DenominatorError(
                f"At these values, the denominator {show(part)} does not keep the sign that was promised."
            )
        own = charnes_cooper(presolved.standard, SearchState(session.pool))
        solved = None if self.problem.solution is None else self.problem.solution.primal_vars.get(self._y.id)
        extended = y is not None and (solved is None or not np.array_equal(solved, y))
        if y is None or own.end is not Termination.SOLVED or not y[0] > INTERIOR_POINT_NOISE * np.abs(y).max():
            if extended:
                raise cp.SolverError("The solution has scale = 0, so it stands for no point. Bound the variables.")
            return deliver(self._original, monitor, find_answer(self._original, monitor))
        point = presolved.start(y / y[0])
        outcome = Claim(Termination.SOLVED, point, float(presolved.standard.ratios(point)[0]), own.bound)
        if extended and self._level.dual_value is not None and session.model.outer is None:
            # The added constraints are out of sight, so their part in the bound is the solver's word.
            claimed = (
                session.model.sense * self._offset + float(self._level.dual_value) - presolved.offset
            ) / presolved.unit
            outcome = replace(outcome, bound=min(own.bound, claimed))
        monitor.algorithm = choice.CHARNES_COOPER
        with session.wording():
            answer = StatusCheck(session, presolved, monitor.options, outcome).answer()
        if answer.values and (zero := evaluate(Typed(self._original), answer.values).zero) is not None:
            raise cp.SolverError(
                f"The solution makes the denominator {show(zero)} zero. Use dfp.solve for these values."
            )
        return deliver(self._original, monitor, answer)

    def _sign_of(self, part: Expression, promise: str | None) -> int:
        """One that holds for every value of the parameters."""
        signs = Signs(self._fixed, prove_sign)
        signed = {id(v): s * cp.Variable(v.shape, nonneg=True) for v in part.variables() if (s := signs.plain(v))}
        sign = declared_sign(substitute(part, signed)) or (0 if part.parameters() else signs.proved(part))
        if not sign and promise is None:
            raise DenominatorError(
                f"The sign of the denominator {show(part)} is not known for every value of the parameters. "
                "Declare the signs of its parameters and variables, or "
                "promise it with denominator='positive', which recover() checks."
            )
        return sign or _SIGNS[promise or ""]

    def _without_ratio(self, constraint: cp.Constraint, promise: str | None) -> cp.Constraint:
        """A limit on a ratio, multiplied through by its denominator."""
        if not any(map(atoms.is_quotient, nodes(constraint.args, varies))):
            return constraint
        first = atoms.is_quotient(constraint.args[0])
        ratio, limit = (
            constraint.args[:: 1 if first else -1] if len(constraint.args) == 2 else (constraint.args[0],) * 2
        )
        if (
            varies(limit)
            or not atoms.is_quotient(ratio)
            or not isinstance(constraint, (atoms.Inequality, atoms.Equality))
        ):
            raise DFPError(
                f"With keep_parameters, a ratio in a constraint must stand alone against a constant: "
                f"{show(constraint)}."
            )
        self._limits.append((ratio.args[1], sign := self._sign_of(ratio.args[1], promise)))
        excess = (sign if first else -sign) * (ratio.args[0] - cp.multiply(limit, ratio.args[1]))
        return excess <= 0 if isinstance(constraint, atoms.Inequality) else excess == 0

    def _require_fit(self, promise: str | None) -> None:
        session, model, name = self._session, self._session.model, show(self._original.objective)
        total = expand(model.core, np.ones(1))
        if (
            len(session.program.ratios) != 1
            or len(total.terms) != 1
            or total.terms[0][1] is not model.quotients[0].variable
        ):
            raise DFPError(
                f"dfp.reformulate needs an objective that is one ratio, or a monotone function of one. {name} is not."
            )
        if session.program.region.has_integers or any(
            leaf.is_complex() for leaf in [*model.variables, *model.parameters]
        ):
            raise DFPError("With keep_parameters, dfp.reformulate needs real continuous variables and real parameters.")
        in_matrix = any(kept.matrix.parameters() for kept in model.rewriter.kept)
        if (
            in_matrix
            or total.uses_parameters
            or model.rewriter.holds_values
            or (model.parameters and not session.compiler.is_dpp)
        ):
            raise DFPError(
                f"The parameters of {name} cannot be kept. Each numerator, denominator and constraint must be DPP, "
                "with no parameter as a factor outside the ratio. For a covariance, make its factor the parameter, "
                "and write cp.norm(factor @ w)."
            )
        self._weight, self._offset = float(total.terms[0][0][0]), total.constant
        self._sign, ratios = self._sign_of(model.quotients[0].denominator, promise), session.program.ratios
        with session.wording():
            require_fit(ratios, ratios.push, np.array([self._sign]))
