"""A problem with one ratio, compiled apart from any solve, for `parametric` and `reformulate`."""

import cvxpy as cp

from dfp._errors import DenominatorError, DFPError
from dfp._options import Options
from dfp.analysis.messages import refusals
from dfp.analysis.messages.printing import show
from dfp.analysis.model import RuleSet
from dfp.forms.conic.compilation import Compilation
from dfp.forms.conic.form import ConicForm, conic_forms
from dfp.forms.conic.presolve.signs import Proof
from dfp.program.standard import Kind


def one_ratio(
    problem: cp.Problem, purpose: str, *, exposed: bool = False, compilation: Compilation | None = None
) -> ConicForm:
    """Its form at the parameters' present values. `purpose` names the function that needs it, for the errors."""
    refusals.require_values(problem.parameters())
    if compilation is None or not compilation.refresh(Options()):
        compilation = Compilation(problem, RuleSet(), Options(), exposed=exposed)
    form = conic_forms(compilation, Options())[0]
    if form.kind is not Kind.SINGLE:
        raise DFPError(
            f"{purpose} needs an objective that is one ratio, or a monotone function of one. The class of "
            f"{show(problem.objective)} is: {form.kind}. Use dfp.solve for it."
        )
    if form.presolved.signs.proof[0] == Proof.EACH_SIDE:
        name = form.names(form.standard.den.index[0])["denominator"]
        raise DenominatorError(
            f"The denominator {name} crosses zero, and {purpose} needs one sign. Constrain it to the side you mean."
        )
    return form
