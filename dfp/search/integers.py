"""Branch-and-bound on integer columns, for problems whose continuous relaxation is solved exactly.

That covers a convex problem, one ratio and max-min, over any cone. A relaxation may have a pole or a zero
denominator that no integer point has, so such findings count only once every integer column is fixed.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from cvxpy.error import SolverError

from dfp.program.arrays import Array
from dfp.program.standard import Standard
from dfp.program.tolerances import INTEGRALITY_TOL, SOLVER_NOISE
from dfp.search.indicators import Indicators
from dfp.search.state import INFEASIBLE, Claim, SearchState
from dfp.search.tree import Settled, explore
from dfp.verify.multipliers import Box
from dfp.verify.solution import Termination

Method = Callable[[Standard, SearchState], Claim]
_MOST_FAILURES = 100


class _Node(NamedTuple):
    """Bounds on the integer columns, and the parent's optimum, which may still be this node's."""

    box: Box
    parent: Claim | None = None


def integer_search(p: Standard, state: SearchState, relax: Method) -> Claim:
    """`relax` solves a continuous problem of the same kind."""
    search = _Search(p, state, relax)
    root = _Node((p.region.lower[p.region.integer], p.region.upper[p.region.integer]))
    try:
        explore(root, search.expand, state, 2 * root.box[0].nbytes + p.cost.nbytes, dive=True)
    except Settled as settled:
        return settled.outcome
    if search.wrong_sign is not None and search.wrong_sign.bound > state.cutoff:
        return search.wrong_sign
    if state.point is None and state.bound == -np.inf:
        return search.vanishes or INFEASIBLE
    if search.best is not None and search.best.point is state.point:
        return replace(search.best, bound=state.bound, duals=None)
    return state.outcome(Termination.SOLVED)


class _Search:
    """Expands nodes, and keeps what their relaxations found besides points."""

    def __init__(self, p: Standard, state: SearchState, relax: Method) -> None:
        self.p, self.state, self.relax = p, state, relax
        self.columns, self.indicators = np.flatnonzero(p.region.integer), Indicators(p)
        self.is_indicator = np.isin(self.columns, self.indicators.columns)
        self.best: Claim | None = None
        self.wrong_sign: Claim | None = None
        self.vanishes: Claim | None = None
        self.failures = 0

    def expand(self, node: _Node, bound: float) -> tuple[float, list[_Node]]:
        lower, upper = self.p.region.lower.copy(), self.p.region.upper.copy()
        lower[self.columns], upper[self.columns] = node.box
        if not self.indicators.propagate(lower, upper):
            return -np.inf, []
        box = lower[self.columns], upper[self.columns]
        leaf = bool((box[0] == box[1]).all())
        found = self._relaxation(lower, upper, node.parent, leaf)
        if found is None:
            return bound, [_Node(half) for half in split(box, None)] if self.failures < _MOST_FAILURES else []
        if found.end in (Termination.INFEASIBLE, Termination.ZERO_DENOMINATOR):
            self.vanishes = found if found.end is Termination.ZERO_DENOMINATOR else self.vanishes
            return -np.inf, []
        if found.end is Termination.WRONG_SIGN and (leaf or found.bound <= 0):
            if found.bound > 0:
                raise Settled(found)
            self.wrong_sign = found
            return found.bound, []
        bound = min(bound, found.bound)
        if leaf:
            self._accept(found, lower)
        if leaf or bound <= self.state.cutoff:
            return bound, []
        if found.point is None:
            return bound, [_Node(half) for half in split(box, None)]
        self._round(found, lower, upper, bound)
        parent = replace(found, duals=None) if found.end is Termination.SOLVED else None
        return bound, [_Node(half, parent) for half in self._branch(box, found.point[self.columns])]

    def _relaxation(self, lower: Array, upper: Array, parent: Claim | None, leaf: bool) -> Claim | None:
        """The node's continuous optimum, by the cheapest means. None if the solver fails."""
        indicators = self.indicators
        if len(indicators.columns):
            low, high = indicators.bounds(lower, upper)
            inside = parent is not None and parent.point is not None
            if inside and parent is not None and parent.point is not None:
                moved = np.abs(np.clip(parent.point, low, high) - parent.point)
                moved[indicators.columns] = 0.0
                inside = not moved.any()
            found = parent if inside else self._solve(indicators.without(low, high))
            if found is not None and (
                found.end is Termination.INFEASIBLE or (found.point is None and found.bound <= self.state.cutoff)
            ):
                return found
            if found is not None and found.end is Termination.SOLVED and found.point is not None:
                point = found.point if inside else indicators.widen(found.point)
                if (filled := indicators.fill(point, lower)) is not None or found.bound <= self.state.cutoff:
                    return replace(found, point=filled)
        found = self._solve(self.p.over(replace(self.p.region, lower=lower, upper=upper).relaxed()))
        if leaf and found is not None and found.end is Termination.UNBOUNDED:
            raise Settled(found)
        return found

    def _round(self, found: Claim, lower: Array, upper: Array, bound: float) -> None:
        """Look for an integer point near a relaxation's."""
        assert found.point is not None
        point = self.indicators.fill(found.point, lower, whole=True) if self.is_indicator.any() else found.point
        if point is None:
            return
        values = point[self.columns]
        if np.abs(values - np.round(values)).max() <= INTEGRALITY_TOL or self.state.point is None or bound == np.inf:
            lower, upper = lower.copy(), upper.copy()
            lower[self.columns] = upper[self.columns] = np.clip(
                np.round(values), lower[self.columns], upper[self.columns]
            )
            if (fixed := self._relaxation(lower, upper, None, leaf=True)) is not None:
                self._accept(fixed, lower)

    def _accept(self, found: Claim, lower: Array) -> None:
        if found.end in (Termination.SOLVED, Termination.UNATTAINED) and found.point is not None:
            point = np.where(self.p.region.integer, lower, found.point)
            if self.state.update_incumbent(point, found.value):
                self.best = replace(found, point=point)

    def _branch(self, box: Box, values: Array) -> list[Box]:
        """The weightiest open indicator is the one whose loss costs most, so both of its branches soon close."""
        open_shares = np.where(self.is_indicator & (box[0] < box[1]) & (values < 1 - INTEGRALITY_TOL), values, 0.0)
        if (
            open_shares.max() <= SOLVER_NOISE
            or np.abs(values - np.round(values))[~self.is_indicator].max(initial=0.0) > INTEGRALITY_TOL
        ):
            return split(box, values)
        return _halves(box, int(np.argmax(open_shares * self.indicators.weights[self.columns])), 0.0)[::-1]

    def _solve(self, p: Standard) -> Claim | None:
        try:
            return self.relax(p, self.state.for_subproblem())
        except SolverError:
            self.failures += 1
            return None


def split(box: Box, values: Array | None) -> list[Box]:
    """Two halves, cut at the most fractional of `values`, or else across the widest range. None at a leaf."""
    lower, upper = box
    if (lower == upper).all():
        return []
    values = np.clip(0.0 if values is None else values, lower, upper)
    distance = np.abs(values - np.round(values))
    j = int(np.argmax(distance if distance.max() > INTEGRALITY_TOL else upper - lower))
    if distance[j] > INTEGRALITY_TOL:
        cut = np.floor(values[j])
    elif np.isfinite(upper[j] - lower[j]):
        cut = np.floor(0.5 * (lower[j] + upper[j]))
    else:  # double the reach each time, so that any integer is met in logarithmic depth
        cut = np.round(values[j]) + (abs(np.round(values[j])) if upper[j] == np.inf else -abs(np.round(values[j])) - 1)
    return _halves(box, j, cut)[:: 1 if values[j] - cut < 0.5 else -1]


def _halves(box: Box, j: int, cut: float) -> list[Box]:
    below, above = box[1].copy(), box[0].copy()
    below[j], above[j] = cut, cut + 1
    return [(box[0], below), (above, box[1])]
