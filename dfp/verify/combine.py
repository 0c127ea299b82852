"""One finding from several: from the steps on one case, or from the cases that cover a problem."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from cvxpy.error import SolverError

from dfp._errors import DFPError
from dfp.verify import bounds
from dfp.verify.finding import Finding


def over_steps(findings: Sequence[Finding]) -> Finding:
    """The best point and the best bound. One step's bound may prove another's point, and a point may refute a bound."""
    beyond = max(finding.beyond for finding in findings)
    if len(findings) == 1:
        return _unless_refuted(findings[0], [], beyond)
    exact = [finding for finding in findings if finding.is_exactly_feasible]
    findings = [_unless_refuted(finding, exact, beyond) for finding in findings]
    last = findings[-1]
    if last.is_settled:
        return last
    # A point that beats its own bound may owe that to the constraints' tolerance, so neither is used with the others.
    consistent = [finding for finding in findings if finding.error is None and not finding.refutes(finding.bound)]
    standing = [one.bound for one in consistent if not any(other.refutes(one.bound) for other in consistent)]
    bound = reduce(bounds.least, standing, bounds.NO_BOUND)
    candidates = []
    for finding in findings:
        if finding in consistent:
            finding = replace(finding, bound=bound)
        if finding.point is not None:
            candidates.append(finding)
    if not candidates:
        return _without_point(findings, bound)
    best = max(candidates, key=_rank)
    was_stopped = any(finding.stopped for finding in findings)
    if best.is_optimal or (best.is_nearly_optimal and not best.is_local and not was_stopped):
        return best
    ending = next((finding for finding in reversed(findings) if finding.stopped or finding.is_local), best)
    return replace(best, stopped=ending.stopped, is_local=ending.is_local, note=ending.note)


def over_cases(findings: Sequence[Finding]) -> Finding:
    """The best point of any case, under the highest of their bounds.

    An error is its own case's outcome. It reaches the user only if that case might hold a better point.
    """
    if len(findings) == 1:
        return findings[0]
    for finding in findings:
        if finding.is_unbounded:
            return finding
    bound = bounds.most(finding.bound for finding in findings)
    candidates = [replace(finding, bound=bound) for finding in findings if finding.point is not None]
    if not candidates:
        return _without_point(sorted(findings, key=lambda finding: -finding.bound.value), bound)
    best = max(candidates, key=_rank)
    if best.is_settled:
        return best
    highest = max(findings, key=lambda finding: finding.bound.value)
    if isinstance(highest.error, DFPError):
        return highest
    ending = next((finding for finding in findings if finding.stopped), highest)
    if ending.error is not None:
        return replace(best, is_local=True, note=f"One case of the problem could not be solved. {ending.error}")
    note = ending.note if ending.stopped or ending.is_local else ""
    return replace(best, stopped=ending.stopped, is_local=ending.is_local, note=note)


def _unless_refuted(finding: Finding, witnesses: Sequence[Finding], beyond: float) -> Finding:
    """The finding, without its bound if another step's point beats that, or a merit reached further out does."""
    is_passed = beyond > finding.bound.value and beyond - finding.bound.value > finding.allowed(beyond)
    if not is_passed and not any(witness is not finding and witness.refutes(finding.bound) for witness in witnesses):
        return finding
    if finding.point is None:
        return Finding(finding.sense, error=SolverError("A feasible point refutes the bound that was found."))
    return replace(finding, bound=bounds.NO_BOUND, limit=None, note="")


def _rank(finding: Finding) -> tuple[int, float]:
    """A point that attains the bound comes before a path that approaches it, and then the nearest misses."""
    assert finding.point is not None
    if finding.limit is None and finding.is_optimal:
        return 3, finding.merit
    if finding.is_unattained:
        return 2, finding.merit
    if finding.is_nearly_optimal:
        return 1, -abs(finding.bound.value - finding.sense * finding.point.value)
    return 0, finding.merit


def _without_point(findings: Sequence[Finding], bound: bounds.Bound) -> Finding:
    """What to report when there is no point: a broken rule, a stop, the first failure, or that there is none."""
    for finding in findings:
        if isinstance(finding.error, DFPError) and finding.bound.value >= bound.value:
            return finding
    for finding in findings:
        if finding.stopped:
            return replace(finding, bound=bound)
    for finding in findings:
        if finding.error is not None:
            return finding
    return replace(findings[0], bound=bound, is_empty=findings[0].is_empty and bound.value == -math.inf)
