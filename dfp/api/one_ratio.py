"""A problem with one ratio, compiled apart from any solve, for `parametric` and `reformulate`."""

import cvxpy as cp

from dfp._errors import DenominatorError, DFPError
from dfp.analysis.messages import faults, refusals
from dfp.analysis.messages.printing import show
from dfp.analysis.model import RuleSet
from dfp.engine.options import Options
from dfp.engine.session import Session
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.forms.conic.presolve.signs import Proof
from dfp.program.standard import Kind


def one_ratio(problem: cp.Problem, purpose: str, exposed: bool = False) -> tuple[Session, Presolved]:
    session = Session()
    refusals.require_values(problem.parameters())
    session.load(problem, Options(), RuleSet(), exposed=exposed)
    return session, require_one_ratio(session, problem, purpose)


def require_one_ratio(session: Session, problem: cp.Problem, purpose: str) -> Presolved:
    presolved = session.sides()[0]
    if presolved.standard.kind is not Kind.SINGLE:
        raise DFPError(
            f"{purpose} needs an objective that is one ratio, or a monotone function of one. The class of "
            f"{show(problem.objective)} is: {presolved.standard.kind}. Use dfp.solve for it."
        )
    if presolved.signs.proof[0] == Proof.EACH_SIDE:
        name = faults.names(session.model, presolved.standard.den.index[0])["denominator"]
        raise DenominatorError(
            f"The denominator {name} crosses zero, and {purpose} needs one sign. Constrain it to the side you mean."
        )
    return presolved
