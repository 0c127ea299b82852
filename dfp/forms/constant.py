"""The form of a problem with no variable, which only has to be evaluated. As in CVXPY, its value may be infinite."""

import math

import cvxpy as cp

from dfp._options import Options
from dfp.analysis.messages.printing import show
from dfp.analysis.typed import Typed
from dfp.forms.form import Form
from dfp.program.arrays import Array
from dfp.solvers.pool import Pool
from dfp.verify.evaluation import Evaluation, evaluate
from dfp.verify.restorable import Conflict
from dfp.verify.units import Units


class ConstantForm(Form):
    """Its one point is the empty vector."""

    def __init__(self, problem: cp.Problem, options: Options) -> None:
        self.typed = Typed(problem)
        self.units = Units(options, self.typed.sense, self.typed.sense)
        self.pool = Pool()
        self.evaluation = evaluate(self.typed, {})
        if self.evaluation.feasible and math.isnan(self.evaluation.value):
            raise ValueError(f"{show(self.typed.objective)} has no value: its data leaves the domain of a function.")

    @property
    def traits(self) -> list[str]:
        return ["convex", "constant"]

    @property
    def solver_name(self) -> str:
        return ""

    def restore(self, point: Array) -> Evaluation:
        return self.evaluation

    def conflict(self) -> Conflict:
        assert self.evaluation.broken is not None
        return Conflict(f"{show(self.evaluation.broken)} does not hold.", {})
