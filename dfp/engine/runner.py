"""Run the plan for one case: each step, its check, and the retries."""

import math
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp._budget import WORK_PER_SECOND, Stop
from dfp._errors import DFPError
from dfp.engine.advice import with_advice
from dfp.engine.monitor import Monitor
from dfp.engine.plan import Plan, Retry, make_plan, retry_steps, step_name
from dfp.forms.conic.form import ConicForm, conic_forms
from dfp.forms.conic.points import outward_ray
from dfp.forms.conic.presolve.origin import Coordinates
from dfp.forms.form import Form
from dfp.methods.selection import Step
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.tolerances import CERTIFICATE_TOL
from dfp.search.state import SearchState
from dfp.solvers.catalogue import SCIP
from dfp.verify.audit import audit
from dfp.verify.check import check, failure
from dfp.verify.claim import Claim
from dfp.verify.combine import over_steps
from dfp.verify.finding import Finding
from dfp.verify.restorable import AlwaysZeroError
from dfp.verify.solution import Termination

# A solve that has a point after this much work is not repeated.
_MOST_WORK_FOR_RETRY = 5 * WORK_PER_SECOND


def run_plan(plan: Plan, monitor: Monitor) -> Finding:
    """What is found for one case."""
    for _ in range(plan.calibrations):
        rough = _Runner(monitor).run(plan._replace(retries=(), rescues=[]))
        if rough.point is None:
            return rough
        assert isinstance(plan.form, ConicForm)
        compilation = plan.form.compilation
        compilation.program = compilation.compiler.fit_forms(rough.point.values)
        plan = make_plan(_presolved_again(plan.form, monitor, None) or plan.form, monitor.options)
    finding = _Runner(monitor).run(plan)
    with monitor.budget.suspended():
        return with_advice(finding, plan, monitor.options)


class _Runner:
    """Collects the findings of one plan's steps."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._findings: list[Finding] = []
        self._last_point: Array | None = None  # over the conic program's columns, for the retries

    def run(self, plan: Plan) -> Finding:
        self._run_steps(plan.steps)
        if not self._findings:
            return Finding(plan.form.typed.sense)
        for retry in plan.retries:
            if not self._may_retry():
                break
            assert isinstance(plan.form, ConicForm)
            self._retry(plan.form, retry)
        finding = over_steps(self._findings)
        if finding.is_settled:
            return finding
        if finding.has_point and finding.bound.value == math.inf:
            with self._monitor.budget.suspended():
                self._run_steps(plan.rescues)
            finding = over_steps(self._findings)
        return _with_hint(finding, plan) if plan.retries and self._has_failed_check() else finding

    def _run_steps(self, steps: list[Step]) -> None:
        """A step that makes no claim hands its state to the next one on the same form."""
        state = None
        for last, step in zip([*steps[:1], *steps], steps, strict=False):
            if state is not None and step.form is not last.form:
                self._keep_progress(last, state)
                state = None
            if state is None:
                state = self._monitor.new_state(step.form, self._findings)
            finding = self._run_step(step, state)
            if finding is None:
                continue
            self._findings.append(replace(finding, algorithm=step.algorithm))
            if finding.stopped or isinstance(finding.error, DFPError) or over_steps(self._findings).is_settled:
                return
            state = None

    def _keep_progress(self, step: Step, state: SearchState) -> None:
        """The next step, on another form, may never reach the point and the bound of one that gave way."""
        if state.point is None:
            return
        with self._monitor.budget.suspended():
            finding = _audited(step.form, check(step.form, state.claim(Termination.STATIONARY), with_duals=False))
        if finding.error is None:
            self._findings.append(replace(finding, algorithm=step.algorithm))

    def _run_step(self, step: Step, state: SearchState) -> Finding | None:
        monitor = self._monitor
        form = step.form
        monitor.begin_step(step, step_name(step) if monitor.options.verbose else "")
        try:
            with monitor.budget.searching() if step.method.open_ended else nullcontext():
                claim = self._claim(step, state)
        except (Stop, KeyboardInterrupt) as stop:
            claim = state.claim(Termination.STOPPED, monitor.stopped_by(stop))
        except SolverError as error:
            self._remember(form, state)
            return failure(form.typed.sense, error)
        monitor.solver = SCIP if step.runs_scip else form.solver_name
        if claim is None:
            return None
        with monitor.budget.suspended():  # the check may need a small solve
            finding = check(form, claim, with_duals=state.wants_duals)
            finding = _audited(form, finding)
            if finding.is_settled:
                return finding
            self._remember(form, state)
            return _with_merit_beyond(form, claim, finding)

    def _claim(self, step: Step, state: SearchState) -> Claim | None:
        monitor = self._monitor
        claim = step.form.presolve_claim()
        if claim is not None:
            return claim
        if monitor.options.warm_start and state.point is None:
            step.form.warm_start(state)
        if step.method.public_name:
            monitor.require_iterations()
        return step.method.run(step.form, state, monitor.options)

    def _remember(self, form: object, state: SearchState) -> None:
        """Even a failed attempt shows the problem's sizes."""
        if isinstance(form, ConicForm) and state.point is not None:
            point = form.presolved.point(state.point)
            if np.isfinite(point).all():
                self._last_point = point

    def _has_failed_check(self) -> bool:
        """Whether the last method ran to its end, and what it claimed was not borne out."""
        last = self._findings[-1]
        gave_local_optimum = last.is_local and last.point is not None
        return not (last.stopped or gave_local_optimum or isinstance(last.error, DFPError))

    def _may_retry(self) -> bool:
        finding = over_steps(self._findings)
        if finding.is_settled or not self._has_failed_check():
            return False
        return finding.point is None or self._monitor.budget.work <= _MOST_WORK_FOR_RETRY

    def _retry(self, form: ConicForm, retry: Retry) -> None:
        monitor = self._monitor
        if retry.needs_point and self._last_point is None:
            return
        monitor.log.say(f"The answer did not pass the check. Trying again {retry.description}.")
        form.compilation.restart()
        coordinates = Coordinates(self._last_point if retry.scaled else None, retry.centred, retry.scaled)
        try:
            with suppress(SolverError, DFPError):  # the first presolve has passed, so these are numerical
                other = _presolved_again(form, monitor, coordinates)
                if other is not None:
                    other.units = replace(other.units, first_unit=form.units.unit)
                    self._run_steps(retry_steps(other, monitor.options, retry))
        except (Stop, KeyboardInterrupt) as stop:
            self._findings.append(Finding(form.typed.sense, stopped=True, note=monitor.stopped_by(stop)))


def _audited(form: Form, finding: Finding) -> Finding:
    """The finding, or the error that drops the form. The form says whether it needs an audit."""
    is_claim = finding.error is None or isinstance(finding.error, AlwaysZeroError)
    if not is_claim or not form.needs_audit:
        return finding
    try:
        audit(form, finding)
    except SolverError as mismatch:
        return failure(form.typed.sense, mismatch)
    form.pass_audit()
    return finding


def _with_merit_beyond(form: Form, claim: Claim, finding: Finding) -> Finding:
    """A solver that falls short may have stopped on its way to infinity, which a retry about its point cannot see."""
    if not isinstance(form, ConicForm) or claim.end is not Termination.SOLVED or not finding.has_point:
        return finding
    assert claim.point is not None
    ray = outward_ray(form.standard.region, claim.point)
    if not ray.any():
        return finding
    stop = form.path(claim.point, ray).stop_beyond(finding.merit)
    if stop is None:
        return finding
    return replace(finding, beyond=finding.sense * stop.value)


def _presolved_again(form: ConicForm, monitor: Monitor, coordinates: Coordinates | None) -> ConicForm | None:
    """The same case, or a form that covers it. None if presolve now splits it."""
    for other in conic_forms(form.compilation, monitor.options, coordinates):
        if other.side in (None, form.side):
            return other
    return None


def _with_hint(finding: Finding, plan: Plan) -> Finding:
    """Say so if the failure may be due to entries that no scaling brings together."""
    assert isinstance(plan.form, ConicForm)
    problem = plan.form.standard
    region = problem.region
    forms = arrays.without_zeros(
        arrays.stack([region.rows, region.conic, problem.num, problem.den.forms], region.width)
    )
    spread = float((arrays.row_max(forms) * arrays.row_max(forms, 1 / np.abs(forms.data))).max(initial=1.0))
    if spread * CERTIFICATE_TOL <= 1:
        return finding
    hint = f"The data is badly scaled: even after scaling, one row's entries differ by {spread:.0e}."
    if isinstance(finding.error, SolverError):
        return replace(finding, error=SolverError(f"{finding.error} {hint}"))
    return replace(finding, remarks=f"{finding.remarks} {hint}")
