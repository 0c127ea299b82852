"""The Charnes-Cooper solve of one scenario in a sweep over a small linear ratio."""

import numpy as np

from dfp._options import CHARNES_COOPER, Options
from dfp.forms.conic.sweep import SweepForm
from dfp.methods.method import Guarantee, Method, Role, always
from dfp.program.tolerances import SMALL_VALUE
from dfp.search.homogenisation import with_any_scale
from dfp.search.state import SearchState
from dfp.verify.claim import Claim


def _run(form: SweepForm, state: SearchState, options: Options) -> Claim | None:
    problem = form.sweep.first.standard
    solution = form.sweep.rows.maximise(np.concatenate(([0.0], form.n)), np.concatenate(([-1.0], form.d)))
    if not solution.solved:
        return None
    y = with_any_scale(problem.region, form.n, form.d, solution.point[1:])
    # Whether an optimum near infinity, or near a zero denominator, is attained takes more solves.
    point = y / y[0] if y[0] > SMALL_VALUE * np.abs(y).max() else None
    if point is None or (problem.constraint_den.witness @ point).min(initial=1.0) < SMALL_VALUE:
        return None
    state.update_incumbent(point, solution.value)
    state.update_bound(solution.proof)
    state.record_iteration(last=True)
    return state.claim()


METHOD = Method(
    name="the Charnes-Cooper transformation, on the last scenario's rows",
    public_name=CHARNES_COOPER,
    guarantee=Guarantee.ONE_SOLVE,
    role=Role.DECIDES,
    form=SweepForm,
    accepts=always,
    run=_run,
)
