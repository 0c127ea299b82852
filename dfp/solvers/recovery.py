"""Solve a convex problem until the checker accepts the answer, or every way has been tried.

A solver's tolerances are absolute on its own scaling, so it can call a problem solved, empty or unbounded when it is
not. But even a wrong answer shows how large the columns are: the point, the far end of a false ray, or the box that
bounds imply. The next attempt has tighter settings, or those sizes for its units.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from cvxpy.error import SolverError

from dfp._budget import current_budget
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.program.scaling import power_of_two, rescale
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, TINY
from dfp.verify import bounds, certify
from dfp.verify.box import proved_box
from dfp.verify.certify import POINT_TOL, Checked
from dfp.verify.points import holds
from dfp.verify.solution import EMPTY_BOX, Proposal, Solution, Termination

# With no accuracy asked for, the error may be this share of the value, or this much near zero.
_USUAL_RELATIVE_ERROR = 1.5e-7
_USUAL_ABSOLUTE_ERROR = 5e-11

# How many times the accuracy asked for is accepted. After one attempt, a near miss is not worth the last resorts.
ACCEPTED_ERRORS = 5
_NEAR_MISS = 3

# If no attempt is accurate, the best is still returned if it is feasible to this.
_LAST_RESORT_TOL = 2e-4

# No scale is taken further than this from 1, and a column at fault is scaled up by at least the second.
_WIDEST_SCALE = 1e40
_FAULTY_GROWTH = 1e3


class Backend(Protocol):
    """A solver. `efforts` lists its settings in the order to try them, and whether to rescale for each."""

    name: str
    exact: bool  # whether it ends at a vertex, with no noise but rounding
    efforts: Any

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal: ...


class Attempt(NamedTuple):
    """One way to solve."""

    backend: Backend
    effort: int
    rescaled: bool
    for_certificate: bool = False  # only to show what another solver claimed without proof


def solve_checked(
    attempts: Sequence[Attempt], region: Region, cost: Array, accuracy: float | None, share: float = 0.0, **hints: Any
) -> Solution:
    """Maximise `cost` over a continuous region. `hints` go to the first attempt."""
    budget = current_budget()
    evidence = _Evidence(region, cost, accuracy, share)
    patience = 1
    for attempt in attempts:
        proposal = evidence.propose(attempt, budget.deadline, hints)
        if proposal is None:
            continue
        if proposal.end is Termination.STOPPED and proposal.point is not None:
            return Solution(Termination.STOPPED, proposal.point, float(cost @ proposal.point), bounds.NO_BOUND)
        if proposal.end is None:
            budget.check()  # repairing a half-finished answer can take far longer than the solve did
        with np.errstate(all="ignore"):
            solution = evidence.weigh(proposal, attempt.backend, patience)
        if solution is not None:
            return solution
        budget.check()
        hints = {}
        patience = _NEAR_MISS
    return evidence.last_resort(attempts[0].backend.name)


class _Evidence:
    """What the attempts so far have proved, and what they suggest about the columns' sizes."""

    def __init__(self, region: Region, cost: Array, accuracy: float | None, share: float) -> None:
        self._region = region
        self._cost = cost
        self._accuracy = accuracy
        self._share = share
        self._best: Solution | None = None
        self._last: Checked | None = None
        self._ray: Array | None = None
        self._scales: Array | None = None  # of the attempt in hand
        self._unproved_claim = False
        self._statuses: list[str] = []

    def propose(self, attempt: Attempt, deadline: float, hints: dict[str, Any]) -> Proposal | None:
        """The solver's answer, in the region's own units. None if the attempt has nothing to add."""
        region = self._region
        if attempt.for_certificate and not self._unproved_claim:
            return None
        if not attempt.rescaled:
            self._scales = None
            return attempt.backend.propose(region, self._cost, deadline, attempt.effort, **hints)
        with np.errstate(all="ignore"):
            self._scales = self._column_sizes()
        if self._scales is None:
            return None
        return _propose_scaled(attempt, region, self._cost, deadline, self._scales)

    def weigh(self, proposal: Proposal, backend: Backend, patience: int) -> Solution | None:
        """The solution, if there now is one that is good enough."""
        self._statuses.append(proposal.status)
        if proposal.end in (Termination.INFEASIBLE, Termination.UNBOUNDED):
            self._unproved_claim = True
        if proposal.end is Termination.UNBOUNDED:
            return self._growth(proposal.point)
        if proposal.end is not Termination.SOLVED:
            empty = self._emptiness(proposal)
            if empty is not None or proposal.end is Termination.INFEASIBLE:
                return empty
        if proposal.point is None or not np.isfinite(proposal.point).all():
            return None
        self._ray = None
        self._last = self._check(proposal, proposal.point, backend)
        best = self._best = _better(self._best, self._last.solution)
        if best.accurate and best.error <= patience * self._allowed_error(best.value):
            return best
        return None

    def last_resort(self, solver: str) -> Solution:
        best = self._best
        if best is not None and holds(self._region, best.point, _LAST_RESORT_TOL, _LAST_RESORT_TOL):
            return best
        statuses = ", ".join(dict.fromkeys(filter(None, self._statuses)))
        raise SolverError(
            f"{solver} gave no answer that passed the check (it ended with: {statuses}). "
            "Try other solver_options, or another solver."
        )

    def _growth(self, ray: Array | None) -> Solution | None:
        self._ray = ray
        if ray is None:
            return None
        return certify.growth(self._region, self._cost, ray)

    def _emptiness(self, proposal: Proposal) -> Solution | None:
        if proposal.duals is not None:
            empty = certify.emptiness(self._region, proposal.duals)
            if empty is not None:
                return empty
        if proposal.end is Termination.INFEASIBLE and np.greater(*proved_box(self._region)).any():
            return Solution.empty(EMPTY_BOX)
        return None

    def _check(self, proposal: Proposal, point: Array, backend: Backend) -> Checked:
        region = self._region
        noise: Array | float = DIRECT_SOLVE_TOL if backend.exact else CERTIFICATE_TOL
        if self._scales is not None:
            noise = noise * self._scales
        value = float(self._cost @ point)
        if proposal.duals is not None:
            allowed = self._allowed_error(value)
            return certify.optimum(
                region, self._cost, point, proposal.duals, allowed=allowed, noise=noise, vertex=backend.exact
            )
        word = np.inf if proposal.bound is None else proposal.bound
        solution = Solution(
            end=Termination.SOLVED,
            point=point,
            value=value,
            proof=bounds.from_solver(max(word, value), backend.name),
            accurate=holds(region, point, POINT_TOL, noise),
            error=abs(word - value),
        )
        return Checked(solution, np.zeros(region.width, bool))

    def _allowed_error(self, value: float) -> float:
        if self._accuracy is None:
            return max(_USUAL_RELATIVE_ERROR * abs(value), _USUAL_ABSOLUTE_ERROR)
        return max(ACCEPTED_ERRORS * self._accuracy, self._share * abs(value))

    def _column_sizes(self) -> Array | None:
        """A size for each column, from the last answer. None if it suggests nothing."""
        region = self._region
        lower, upper = proved_box(region)
        if self._ray is not None:
            sizes = np.maximum(np.abs(_far_end(region, self._ray)), np.minimum(upper - lower, 1.0))
        elif self._last is not None:
            sizes = _sizes_at(region, self._cost, self._last, upper - lower)
        else:
            sizes = np.abs(np.clip(1.0, lower, upper))
        clipped = np.clip(np.nan_to_num(sizes, nan=1.0), 1 / _WIDEST_SCALE, _WIDEST_SCALE)
        sizes = power_of_two(np.where(sizes > 0, clipped, 1.0))
        sizes[0] = 1.0
        if self._last is None and (sizes == 1).all():
            return None
        return sizes


def _propose_scaled(attempt: Attempt, region: Region, cost: Array, deadline: float, scales: Array) -> Proposal:
    scaled = rescale(region, np.arange(region.width), scales, leave=1)
    size = float(np.abs(cost * scales)[1:].max()) or 1.0
    proposal = attempt.backend.propose(scaled.region, cost * scales / size, deadline, attempt.effort)
    with np.errstate(all="ignore"):
        if proposal.point is not None:
            proposal = proposal._replace(point=proposal.point * scales)
        if proposal.duals is not None:
            proposal = proposal._replace(duals=scaled.duals(proposal.duals).times(size))
        if proposal.bound is not None:
            proposal = proposal._replace(bound=proposal.bound * size)
    return proposal


def _better(old: Solution | None, new: Solution) -> Solution:
    """A stalled solve often has a good point or good multipliers, but not both; so take the best of each."""
    if old is None:
        return new
    dual, other = sorted((old, new), key=lambda solution: solution.bound)
    # A bound charges its residuals at its own point, so a far better point elsewhere can refute it.
    if other.accurate and other.value - other.error > dual.bound:
        dual = other

    def error(solution: Solution) -> float:
        own_gap = solution.bound - solution.value
        overshoot = max(solution.error - own_gap, 0.0) if own_gap < np.inf else 0.0
        return abs(dual.bound - solution.value) + overshoot

    primal = min(new, old, key=lambda solution: (not solution.accurate, error(solution), -solution.value))
    if primal is dual:
        return primal
    return replace(primal, proof=dual.proof, duals=dual.duals, error=error(primal), noise=dual.noise)


def _far_end(region: Region, ray: Array) -> Array:
    """Where a false ray meets the first bound or row that stops it."""
    ray = ray / (np.abs(ray).max() + TINY)
    slopes = region.rows @ ray
    to_bounds = np.where(ray > 0, region.upper, region.lower) / ray
    to_rows = arrays.constant_terms(region.rows) / -slopes
    stops = np.concatenate([to_bounds[ray != 0], to_rows[slopes < 0]])
    stops = stops[(stops > 1) & np.isfinite(stops)]
    if len(stops):
        return ray * stops.min()
    # With nothing linear in its way a cone stopped it, beyond where the solver could see.
    return ray / CERTIFICATE_TOL


def _sizes_at(region: Region, cost: Array, last: Checked, widths: Array) -> Array:
    """A column's size is its value; near zero, it is how far the column must move to be worth the whole objective."""
    sizes = np.abs(last.solution.point)
    duals = last.solution.duals or Duals(np.zeros(len(region.equal)), np.zeros(region.conic.shape[0]), cost)
    matrix = arrays.stack([region.rows, region.conic], region.width)
    magnitudes = arrays.csr(np.abs(matrix.data), matrix.indices, matrix.indptr, region.width)
    terms = np.abs(cost) + arrays.combine(np.abs(np.concatenate([duals.rows, duals.cones])), magnitudes)
    worth = float(max(np.abs(cost[1:]) @ sizes[1:], terms[0] - abs(cost[0]))) or 1.0
    reach = np.minimum(worth / (terms + TINY), widths)
    if_faulty = np.minimum(np.maximum(reach, _FAULTY_GROWTH * sizes), widths)
    return np.maximum(sizes, np.where(last.faulty, if_faulty, np.minimum(reach, 1.0)))
