"""The choices of one solve, kept for the next while the facts that they rest on hold.

The next solve goes straight to the form that served, past those that were refused. A conic form's compilation keeps the
presolve, the scales and the live solver. Each method still says whether it takes the new numbers, unless none of them
had a say in its choice.
"""

from dataclasses import dataclass

from dfp._budget import WORK_PER_SECOND
from dfp._options import Options
from dfp.engine.formulations import Formulation, Formulations, Lowering
from dfp.engine.plan import Plan, make_plan
from dfp.forms.conic.form import ConicForm
from dfp.forms.form import Form
from dfp.program.standard import Kind

_SHORT_SEARCH = WORK_PER_SECOND  # beside a longer one, it costs little to try the proof by calculus again


@dataclass(frozen=True, eq=False)
class KeptPlan:
    """`traits` has an entry for each case. `fixed` is the plan, if no number had a say in it."""

    lowering: Lowering
    options: Options
    traits: list[list[str]]
    with_calculus: bool
    fixed: Plan | None

    @staticmethod
    def of(formulation: Formulation, plans: list[Plan], options: Options, work: float) -> "KeptPlan | None":
        """From a solve that was settled by so much work. A log tells of every choice, so it has them made afresh."""
        # A callback may hold the problem, and so keep its cache alive for ever.
        if options.verbose or options.callback is not None:
            return None
        if formulation.lowering is None or len(plans) < len(formulation.cases):
            return None
        is_proved_convex = any(step.method.by_calculus for plan in plans for step in plan.steps)
        with_calculus = is_proved_convex or not formulation.has_several_ratios or work > _SHORT_SEARCH
        fixed = plans[0] if len(plans) == 1 and _is_fixed(plans[0]) else None
        return KeptPlan(formulation.lowering, options, [plan.form.traits for plan in plans], with_calculus, fixed)

    def formulation(self, formulations: Formulations, options: Options) -> Formulation | None:
        """At the parameters' present values. None if they, or the options, call for other choices."""
        formulation = self.lowering(formulations) if _are_same(options, self.options) else None
        if formulation is None:
            return None
        traits = [case.traits for case in formulation.cases if not isinstance(case, Exception)]
        return formulation if traits == self.traits else None

    def plan(self, form: Form, options: Options) -> Plan:
        """For one case of that formulation."""
        if self.fixed is not None and isinstance(form, ConicForm) and not form.compilation.has_clipped_form:
            return self.fixed.on(form)
        return make_plan(form, options, with_calculus=self.with_calculus)


def _is_fixed(plan: Plan) -> bool:
    form = plan.form
    if not isinstance(form, ConicForm) or form.kind is not Kind.SINGLE or form.has_integers or plan.calibrations:
        return False
    return all(step.form is form for step in [*plan.steps, *plan.rescues])


def _are_same(first: Options, second: Options) -> bool:
    """A solver's settings may hold arrays, or change in place."""
    return first is second or (not (first.solver_options or second.solver_options) and first == second)
