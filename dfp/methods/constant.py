"""A problem with no variable: its value is its own bound."""

import numpy as np

from dfp._options import ALGORITHMS, CONVEX, Options
from dfp.forms.constant import ConstantForm
from dfp.methods.method import Guarantee, Method, Role, always
from dfp.search.state import SearchState
from dfp.verify import bounds
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination


def _run(form: ConstantForm, state: SearchState, options: Options) -> Claim:
    evaluation = form.evaluation
    if not evaluation.feasible:
        return Claim.infeasible(bounds.from_evaluation(-np.inf))
    value = form.typed.sense * evaluation.value
    return Claim(Termination.SOLVED, np.zeros(0), value, bounds.from_evaluation(value))


METHOD = Method(
    name="evaluation, as there is no variable",
    public_name=CONVEX,
    stands_in_for=ALGORITHMS,
    guarantee=Guarantee.DIRECT,
    role=Role.DECIDES,
    form=ConstantForm,
    accepts=always,
    run=_run,
)
