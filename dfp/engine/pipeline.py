"""One solve from end to end: analyse, plan, run and verify. It leaves the problem untouched."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from weakref import WeakKeyDictionary

import cvxpy as cp
import scipy.sparse as sp

from dfp._budget import Stop, current_budget
from dfp._errors import DFPError
from dfp._options import Options
from dfp._threads import one_blas_thread
from dfp.analysis.messages import refusals
from dfp.analysis.tree import nodes
from dfp.engine.cache import Cache, cache_of
from dfp.engine.formulations import Formulation, Formulations
from dfp.engine.kept_plan import KeptPlan
from dfp.engine.monitor import CallbackFailure, Monitor
from dfp.engine.plan import Plan, make_plan
from dfp.engine.runner import run_plan
from dfp.forms.conic.form import OutsideDomain
from dfp.forms.form import Form
from dfp.verify.check import failure
from dfp.verify.combine import over_cases
from dfp.verify.finding import Finding
from dfp.verify.verdict import NO_POINT, Verdict, judge

_ORDER_FOR_THREADS = 2000
_KEPT_PLANS: "WeakKeyDictionary[Cache, KeptPlan | None]" = WeakKeyDictionary()


def solve(problem: cp.Problem, monitor: Monitor) -> Verdict:
    """Raises DFPError if no form takes the problem, and SolverError if no answer passes the check."""
    monitor.log.open()
    try:
        with monitor.budget.active():
            return judge(_find(problem, monitor))
    except CallbackFailure as error:
        raise error.__cause__ or error from None
    finally:
        monitor.bar.close()


def plan(problem: cp.Problem, options: Options, *, with_values: bool) -> tuple[Formulation, list[Plan]]:
    """What `solve` would do first. Without the parameters' values, only curvatures are checked."""
    refusals.require_values(problem.parameters())
    formulation = next(iter(Formulations(problem, options, Cache(), _solve_related, presolve=with_values)))
    cases = formulation.cases if with_values else []
    return formulation, [make_plan(case, options) for case in cases if not isinstance(case, Exception)]


def _find(problem: cp.Problem, monitor: Monitor) -> Finding:
    refusals.require_values(problem.parameters())
    cache = cache_of(problem)
    try:
        with cache.lock, nullcontext() if cache.knows(_has_large_matrix, problem) else one_blas_thread():
            return _by_kept_plan(problem, cache, monitor) or _by_first_formulation(problem, cache, monitor)
    except (Stop, KeyboardInterrupt) as stop:
        sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
        return Finding(sense, stopped=True, note=monitor.stopped_by(stop))


def _has_large_matrix(problem: cp.Problem) -> bool:
    """Whether threads could pay, in factoring a dense one."""
    sides = [arg for constraint in problem.constraints for arg in constraint.args]
    for node in nodes([problem.objective.expr, *sides]):
        is_large = isinstance(node, (cp.Constant, cp.Parameter)) and min(node.shape, default=0) >= _ORDER_FOR_THREADS
        if is_large and node.ndim == 2 and not sp.issparse(node.value):
            return True
    return False


def _by_kept_plan(problem: cp.Problem, cache: Cache, monitor: Monitor) -> Finding | None:
    """What the last solve's plan finds, if it still serves. An error is left to the usual way, which words it."""
    kept = _KEPT_PLANS.pop(cache, None)
    if kept is None:
        return None
    try:
        formulation = kept.formulation(Formulations(problem, monitor.options, cache, _solve_related), monitor.options)
        if formulation is None:
            return None
        finding, _ = _solve_cases(formulation, monitor, kept.plan)
    except (OutsideDomain, DFPError, cp.SolverError):
        return None
    if finding.error is not None or not finding.has_outcome:
        return None
    if finding.is_settled:
        _KEPT_PLANS[cache] = kept
    return finding


def _by_first_formulation(problem: cp.Problem, cache: Cache, monitor: Monitor) -> Finding:
    monitor.log.section("Compilation")
    formulations = Formulations(problem, monitor.options, cache, _solve_related)
    for number, formulation in enumerate(formulations):
        try:
            finding, plans = _solve_cases(formulation, monitor, make_plan)
        except (OutsideDomain, DFPError, cp.SolverError) as error:
            formulations.reject(error)
            continue
        if finding.error is not None:
            formulations.reject(finding.error)
        elif finding.has_outcome:
            if number == 0 and finding.is_settled:
                _KEPT_PLANS[cache] = KeptPlan.of(formulation, plans, monitor.options, monitor.budget.work)
            return finding
        elif finding.algorithm:
            formulations.reject(cp.SolverError(finding.note or NO_POINT))
    raise AssertionError("the formulations end with an error")


def _solve_cases(
    formulation: Formulation, monitor: Monitor, plan_for: Callable[[Form, Options], Plan]
) -> tuple[Finding, list[Plan]]:
    """What they show together, and the plans that were run."""
    sense = formulation.typed.sense
    findings: list[Finding] = []
    plans: list[Plan] = []
    for number, case in enumerate(formulation.cases, 1):
        if isinstance(case, Exception):
            findings.append(failure(sense, case))
        elif any(finding.stopped or finding.is_unbounded for finding in findings):
            findings.append(Finding(sense))
        else:
            plans.append(plan_for(case, monitor.options))
            other_bound = max((finding.bound.value for finding in findings), default=-math.inf)
            monitor.begin_case(plans[-1], findings, math.inf if number < len(formulation.cases) else other_bound)
            findings.append(run_plan(plans[-1], monitor))
    finding = over_cases(findings)
    if formulation.epigraph is not None:
        finding = formulation.epigraph.restore(finding, formulation.basis)
    return finding, plans


def _solve_related(problem: cp.Problem, options: Options) -> Finding | None:
    """Solve a relaxation for a method, silently and within the same budget. None if that fails."""
    monitor = Monitor(replace(options, max_iterations=None), budget=current_budget(), silent=True)
    try:
        return _find(problem, monitor)
    except (DFPError, cp.SolverError):
        return None
