"""The plan for one case of a problem: what `explain` prints, and `solve` runs."""

from dataclasses import replace
from typing import NamedTuple

from dfp._options import ALGORITHMS, AUTO, BRANCH_AND_BOUND, CHARNES_COOPER, DINKELBACH, SIMPLEX, Options
from dfp.forms.conic.form import ConicForm
from dfp.forms.form import Form
from dfp.methods import registry
from dfp.methods.method import Method, Role
from dfp.methods.selection import Selection, Step
from dfp.program.standard import Kind

_CALIBRATIONS = 2


class Retry(NamedTuple):
    """Another way to presolve and solve a conic form, after its answer has failed the check."""

    description: str
    needs_point: bool = False  # whether it differs from the first attempt only by the point found
    centred: bool = False
    scaled: bool = True
    second_method: bool = False


RETRIES = (
    Retry("in units taken from that answer", needs_point=True),
    Retry("about that answer, by another method", centred=True, second_method=True),
    Retry("in those units, by another method", second_method=True),
    Retry("about that answer", centred=True),
    Retry("unscaled, by another method", scaled=False, second_method=True),
)


class Plan(NamedTuple):
    """Each stage runs only while the problem is not settled."""

    form: Form
    calibrations: int  # runs of the steps whose point only serves to fit a matrix that was clipped to be semidefinite
    steps: list[Step]
    retries: tuple[Retry, ...]
    rescues: list[Step]  # for a point that is left with no bound

    @property
    def main_step(self) -> Step:
        """The first that is more than a preparation."""
        return next(step for step in self.steps if step.method.public_name)

    @property
    def takes_solver(self) -> bool:
        """Whether the solver that the user names has a part in it."""
        if any(step.runs_scip for step in self.steps):
            return True
        if isinstance(self.form, ConicForm) and self.form.compilation.spares_solver:
            return False
        return self.form.takes_solver

    def on(self, form: Form) -> "Plan":
        """The same steps on a form that differs only in its numbers."""
        steps = [Step(step.method, form, step.algorithm) for step in self.steps]
        rescues = [Step(step.method, form, step.algorithm) for step in self.rescues]
        return Plan(form, self.calibrations, steps, self.retries, rescues)

    def describe(self) -> list[str]:
        """A line for each stage."""
        lines = []
        if self.calibrations:
            lines.append(f"{self.calibrations} rough solves, to fit a matrix that is semidefinite but for rounding")
        has_tried = False
        for step in self.steps:
            lines.append(f"if the gap is still open, {step_name(step)}" if has_tried else step_name(step))
            has_tried = has_tried or step.method.role is Role.TRIES
        if self.retries:
            lines.append(
                f"if the answer fails its check, up to {len(self.retries)} retries in other units or by another method"
            )
        return lines + [f"if there is still no bound, {step_name(step)}" for step in self.rescues]


def step_name(step: Step) -> str:
    detail = step.method.detail
    return step.method.name if detail is None else f"{step.method.name} ({detail(step.form)})"


def make_plan(form: Form, options: Options, *, with_calculus: bool = True) -> Plan:
    """Raises ValueError if the algorithm that the user named does not fit."""
    methods = [method for method in registry.METHODS if with_calculus or not method.by_calculus]
    selection = Selection(methods, form, options)
    steps = selection.steps()
    if not steps:
        raise ValueError(_misfit(form, options, selection))
    rescues = [step for step in steps if step.method.role is Role.RESCUES]
    steps = steps[: len(steps) - len(rescues)]
    if not isinstance(form, ConicForm):
        return Plan(form, 0, steps, (), rescues)
    # Other coordinates change nothing for the graph, which is built from the user's own expressions.
    retries = RETRIES if steps[-1].form is form else ()
    return Plan(form, _CALIBRATIONS if form.compilation.has_clipped_form else 0, steps, retries, rescues)


def retry_steps(form: ConicForm, options: Options, retry: Retry) -> list[Step]:
    """The steps on a form that has been presolved again."""
    steps = _conic_steps(form, options)
    if retry.second_method and steps and form.kind is not Kind.GENERAL and options.algorithm != SIMPLEX:
        for algorithm in (CHARNES_COOPER, DINKELBACH, BRANCH_AND_BOUND):
            others = _conic_steps(form, replace(options, algorithm=algorithm))
            if others and others[0].method is not steps[0].method:
                return others
    return steps


def _conic_steps(form: ConicForm, options: Options) -> list[Step]:
    methods: list[Method] = [m for m in registry.METHODS if isinstance(form, m.form) and m.role is not Role.RESCUES]
    return Selection(methods, form, options).steps()


def _misfit(form: Form, options: Options, selection: Selection) -> str:
    fitting = [
        name for name in ALGORITHMS if Selection(registry.METHODS, form, replace(options, algorithm=name)).steps()
    ]
    reason = f" It needs {selection.refusals[-1].needs}." if selection.refusals else ""
    return (
        f"The algorithm {options.algorithm!r} does not fit this problem ({', '.join(form.traits)}).{reason} "
        f"Use {', '.join(map(repr, fitting))} or {AUTO!r}."
    )
