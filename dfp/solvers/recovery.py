"""Solve a convex problem until the checker accepts the answer, or every way has been tried.

A solver's tolerances are absolute on its own scaling, so it can call a problem solved, empty or unbounded when it is
not. But even a wrong answer shows how large the columns are: the point, the far end of a false ray, or the box that
bounds imply. The next attempt has tighter settings, or those sizes for its units.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from cvxpy.error import SolverError

from dfp._budget import Stop
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.program.scaling import power_of_two, rescale
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, REDUCED_FEASIBILITY_TOL, TINY
from dfp.solvers.conditioning import Conditioned
from dfp.verify import certify
from dfp.verify.box import proved_box
from dfp.verify.points import holds
from dfp.verify.solution import EMPTY, Proposal, Solution, Termination

# With no accuracy asked for, the error may be this share of the value, or this much near zero.
_USUAL_ERROR, _LEAST_ERROR = 1.5e-7, 5e-11
_WIDEST = 1e40  # no scale is taken further than this from 1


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
    attempts: Sequence[Attempt], region: Region, cost: Array, deadline: float, accuracy: float | None, **hints: Any
) -> Solution:
    """Maximise `cost` over a continuous region. `hints` go to the first attempt."""
    state = _Evidence(region, cost, accuracy)
    statuses: dict[str, None] = {}
    for number, attempt in enumerate(attempts):
        if attempt.for_certificate and not state.unproved_claim:
            continue
        with np.errstate(all="ignore"):
            scales = state.scales() if attempt.rescaled else None
        if attempt.rescaled and scales is None:
            continue
        if attempt.rescaled and state.best is not None and state.best.duals is not None and Conditioned.fits(region):
            basis = Conditioned(region, cost, state.best)
            proposal = basis.restore(_propose(attempt, basis.region, basis.cost, deadline, np.ones(region.width), {}))
        else:
            proposal = _propose(attempt, region, cost, deadline, scales, hints if number == 0 else {})
        statuses |= {proposal.status: None} if proposal.status else {}
        if proposal.end is Termination.STOPPED and proposal.point is not None:
            return Solution(Termination.STOPPED, proposal.point, float(cost @ proposal.point), np.inf)
        if proposal.end is None and time.perf_counter() >= deadline:
            raise Stop("the time limit")  # repairing a half-finished answer can take far longer than the solve did
        with np.errstate(all="ignore"):
            # A near miss is not worth the last resorts.
            found = state.weigh(proposal, scales, attempt.backend.exact, 1 if number == 0 else 3)
        if found is not None:
            return found
        if time.perf_counter() >= deadline:
            raise Stop("the time limit")
    if state.best is not None and holds(
        region, state.best.point, 0.2 * REDUCED_FEASIBILITY_TOL, 0.2 * REDUCED_FEASIBILITY_TOL
    ):
        return state.best
    raise SolverError(
        f"{attempts[0].backend.name} gave no answer that passed the check (it ended with: {', '.join(statuses)}). "
        "Try other solver_options, or another solver."
    )


def _propose(
    attempt: Attempt, region: Region, cost: Array, deadline: float, scales: Array | None, hints: dict[str, Any]
) -> Proposal:
    if scales is None:
        return attempt.backend.propose(region, cost, deadline, attempt.effort, **hints)
    scaled = rescale(region, np.arange(region.width), scales, leave=1)
    size = float(np.abs(cost * scales)[1:].max()) or 1.0
    found = attempt.backend.propose(scaled.region, cost * scales / size, deadline, attempt.effort)
    with np.errstate(all="ignore"):
        return found._replace(
            point=None if found.point is None else found.point * scales,
            duals=None if found.duals is None else scaled.duals(found.duals).times(size),
            bound=None if found.bound is None else found.bound * size,
        )


class _Evidence:
    """What the attempts so far have proved, and what they suggest about the columns' sizes."""

    def __init__(self, region: Region, cost: Array, accuracy: float | None) -> None:
        self._region, self._cost, self._accuracy = region, cost, accuracy
        self.best: Solution | None = None
        self.unproved_claim = False
        self._last: tuple[Solution, Array] | None = None
        self._ray: Array | None = None

    def weigh(self, proposal: Proposal, scales: Array | None, vertex: bool, patience: int) -> Solution | None:
        """The solution, if there now is one that is good enough."""
        region, cost, point, duals = self._region, self._cost, proposal.point, proposal.duals
        self.unproved_claim |= proposal.end in (Termination.INFEASIBLE, Termination.UNBOUNDED)
        if proposal.end is Termination.UNBOUNDED:
            self._ray = point
            return None if point is None else certify.growth(region, cost, point)
        if duals is not None and proposal.end is not Termination.SOLVED and (empty := certify.emptiness(region, duals)):
            return empty
        if proposal.end is Termination.INFEASIBLE or point is None or not np.isfinite(point).all():
            return EMPTY if proposal.end is Termination.INFEASIBLE and np.greater(*proved_box(region)).any() else None
        noise = (DIRECT_SOLVE_TOL if vertex else CERTIFICATE_TOL) * (1.0 if scales is None else scales)
        if duals is None:
            value, bound = float(cost @ point), np.inf if proposal.bound is None else proposal.bound
            accurate = holds(region, point, 2 * CERTIFICATE_TOL, noise)
            found = Solution(Termination.SOLVED, point, value, max(bound, value), None, accurate, abs(bound - value))
            self._last = found, np.zeros(region.width, bool)
        else:
            self._last = certify.optimum(region, cost, point, duals, self._wanted, noise, vertex)
        self._ray = None
        self.best = best = self._last[0] if self.best is None else _better(self.best, self._last[0])
        return best if best.accurate and best.error <= patience * self._wanted(best.value) else None

    def _wanted(self, value: float) -> float:
        return max(_USUAL_ERROR * abs(value), _LEAST_ERROR) if self._accuracy is None else 5 * self._accuracy

    def scales(self) -> Array | None:
        """A size for each column, from the last answer. None if it suggests nothing."""
        region = self._region
        lower, upper = proved_box(region)
        if self._ray is not None:
            sizes = np.maximum(np.abs(_far_end(region, self._ray)), np.minimum(upper - lower, 1.0))
        elif self._last is not None:
            sizes = _sizes_at(region, self._cost, *self._last, upper - lower)
        else:
            sizes = np.abs(np.clip(1.0, lower, upper))
        sizes = power_of_two(np.clip(np.nan_to_num(sizes, nan=1.0), 1 / _WIDEST, _WIDEST) * (sizes > 0))
        sizes[0] = 1.0
        return None if self._last is None and (sizes == 1).all() else sizes


def _better(a: Solution, b: Solution) -> Solution:
    """A stalled solve often has a good point or good multipliers, but not both; so take the best of each."""
    dual, other = sorted((a, b), key=lambda found: found.bound)
    # A bound charges its residuals at its own point, so a far better point elsewhere can refute it.
    if other.accurate and other.value - other.error > dual.bound:
        dual = other

    def error(found: Solution) -> float:
        own_gap = found.bound - found.value
        return abs(dual.bound - found.value) + (max(found.error - own_gap, 0.0) if own_gap < np.inf else 0.0)

    primal = min(b, a, key=lambda found: (not found.accurate, error(found), -found.value))
    if primal is dual:
        return primal
    return replace(primal, bound=dual.bound, duals=dual.duals, error=error(primal), noise=dual.noise)


def _far_end(region: Region, ray: Array) -> Array:
    """Where a false ray meets the first bound or row that stops it."""
    ray = ray / (np.abs(ray).max() + TINY)
    with np.errstate(all="ignore"):
        slopes = region.rows @ ray
        stops = np.concatenate(
            [np.where(ray > 0, region.upper, region.lower) / ray, arrays.constant_terms(region.rows) / -slopes]
        )
    stops = stops[(stops > 1) & np.isfinite(stops) & np.concatenate([ray != 0, slopes < 0])]
    # With nothing linear in its way a cone stopped it, beyond where the solver could see.
    return ray * (stops.min() if len(stops) else 1 / CERTIFICATE_TOL)


def _sizes_at(region: Region, cost: Array, found: Solution, faulty: Array, widths: Array) -> Array:
    """A column's size is its value; near zero, it is how far the column must move to be worth the whole objective."""
    sizes, duals = np.abs(found.point), found.duals or Duals(0 * region.equal, np.zeros(region.conic.shape[0]), cost)
    matrix = arrays.stack([region.rows, region.conic], region.width)
    magnitudes = arrays.csr(np.abs(matrix.data), matrix.indices, matrix.indptr, region.width)
    terms = np.abs(cost) + arrays.combine(np.abs(np.concatenate([duals.rows, duals.cones])), magnitudes)
    worth = float(max(np.abs(cost[1:]) @ sizes[1:], terms[0] - abs(cost[0]))) or 1.0
    reach = np.minimum(worth / (terms + TINY), widths)
    return np.maximum(
        sizes, np.where(faulty, np.minimum(np.maximum(reach, 1e3 * sizes), widths), np.minimum(reach, 1.0))
    )
