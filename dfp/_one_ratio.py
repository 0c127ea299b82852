"""A problem with one ratio, compiled apart from any solve, for `parametric` and `reformulate`."""

import cvxpy as cp

from dfp._errors import DenominatorError, DFPError
from dfp._options import Options
from dfp._session import Session
from dfp.presolve.case import Case
from dfp.presolve.signs import Proof
from dfp.program.standard import Kind
from dfp.rules import faults
from dfp.rules.printing import show


def one_ratio(problem: cp.Problem, purpose: str, exposed: bool = False) -> tuple[Session, Case]:
    session = Session()
    session.load(problem, Options(), exposed=exposed)
    case = session.cases()[0]
    if case.standard.kind is not Kind.SINGLE:
        raise DFPError(
            f"{purpose} needs an objective that is one ratio, or a monotone function of one. The class of "
            f"{show(problem.objective)} is: {case.standard.kind}. Use dfp.solve for it."
        )
    if case.signs.proof[0] == Proof.EACH_SIDE:
        name = faults.names(session.model, case.standard.den.index[0])["denominator"]
        raise DenominatorError(
            f"The denominator {name} crosses zero, and {purpose} needs one sign. Constrain it to the side you mean."
        )
    return session, case
