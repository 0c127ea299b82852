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
from dfp.search.state import SearchState
from dfp.search.tree import Expansion, Settled, explore
from dfp.verify import bounds
from dfp.verify.bounds import Bound
from dfp.verify.claim import Claim
from dfp.verify.multipliers import Box
from dfp.verify.solution import EMPTY_BOX, Termination

Relax = Callable[[Standard, SearchState], Claim]

_MOST_FAILURES = 100


class _Node(NamedTuple):
    """Bounds on the integer columns, and the parent's optimum, which may still be this node's."""

    box: Box
    parent: Claim | None = None


def integer_search(problem: Standard, state: SearchState, relax: Relax) -> Claim:
    """`relax` solves a continuous problem of the same kind."""
    search = _Search(problem, state, relax)
    region = problem.region
    root = _Node((region.lower[region.integer], region.upper[region.integer]))
    try:
        explore(root, search.expand, state, 2 * root.box[0].nbytes + problem.cost.nbytes, dive=True)
    except Settled as settled:
        return settled.claim
    if search.wrong_sign is not None and search.wrong_sign.bound.value > state.cutoff:
        return replace(search.wrong_sign, bound=state.bound)
    if state.is_empty and search.zero_denominator is not None:
        return replace(search.zero_denominator, bound=state.bound)
    if search.best is not None and search.best.point is state.point:
        return replace(search.best, bound=state.bound, duals=None)
    return state.claim()


def fractionality(values: Array) -> Array:
    return np.abs(values - np.round(values))


def split(box: Box, values: Array | None) -> list[Box]:
    """Two halves, cut at the most fractional of `values`, or else across the widest range. None at a leaf."""
    lower, upper = box
    if (lower == upper).all():
        return []
    values = np.clip(0.0 if values is None else values, lower, upper)
    distance = fractionality(values)
    if distance.max() > INTEGRALITY_TOL:
        j = int(np.argmax(distance))
        cut = np.floor(values[j])
    else:
        j = int(np.argmax(upper - lower))
        cut = _middle(lower[j], upper[j], np.round(values[j]))
    below, above = _halves(box, j, cut)
    if values[j] - cut < 0.5:
        return [below, above]
    return [above, below]


def _middle(lower: float, upper: float, value: float) -> float:
    """Where to cut a range. An endless one doubles its reach, so that any integer is met in logarithmic depth."""
    if np.isfinite(upper - lower):
        return np.floor(0.5 * (lower + upper))
    if upper == np.inf:
        return value + abs(value)
    return value - abs(value) - 1


def _halves(box: Box, j: int, cut: float) -> tuple[Box, Box]:
    lower, upper = box
    below = upper.copy()
    below[j] = cut
    above = lower.copy()
    above[j] = cut + 1
    return (lower, below), (above, upper)


def _dealt(box: Box, rivals: Array) -> list[Box]:
    """At most one of these can be on, so it is at an even place among them or at an odd one."""
    lower, upper = box
    halves = [(lower, upper.copy()), (lower, upper.copy())]
    halves[0][1][rivals[1::2]] = 0.0
    halves[1][1][rivals[::2]] = 0.0
    return halves


class _Search:
    """Expands nodes, and keeps what their relaxations found besides points."""

    def __init__(self, problem: Standard, state: SearchState, relax: Relax) -> None:
        self._problem = problem
        self._state = state
        self._relax = relax
        self._columns = np.flatnonzero(problem.region.integer)
        self._indicators = Indicators(problem)
        self._is_indicator = np.isin(self._columns, self._indicators.columns)
        self._failures = 0
        self.best: Claim | None = None
        self.wrong_sign: Claim | None = None
        self.zero_denominator: Claim | None = None

    def expand(self, node: _Node, bound: Bound) -> Expansion[_Node]:
        lower = self._problem.region.lower.copy()
        upper = self._problem.region.upper.copy()
        lower[self._columns], upper[self._columns] = node.box
        lower, upper = self._indicators.propagate(lower, upper)
        if (lower > upper).any():
            return Expansion(EMPTY_BOX, [])
        box = (lower[self._columns], upper[self._columns])
        is_leaf = bool((box[0] == box[1]).all())
        relaxed = self._relaxation(lower, upper, node.parent, is_leaf=is_leaf)
        if relaxed is None:
            return Expansion(bound, _split_blindly(box) if self._failures < _MOST_FAILURES else [])
        if self._ends_branch(relaxed, is_leaf=is_leaf):
            return Expansion(relaxed.bound, [])
        bound = bounds.least(bound, relaxed.bound)
        if is_leaf:
            self._accept(relaxed, lower)
        if is_leaf or bound.value <= self._state.cutoff:
            return Expansion(bound, [])
        if relaxed.point is None:
            return Expansion(bound, _split_blindly(box))
        self._round(relaxed.point, lower, upper, bound)
        parent = replace(relaxed, duals=None) if relaxed.end is Termination.SOLVED else None
        return Expansion(bound, [_Node(half, parent) for half in self._branch(lower, upper, relaxed.point)])

    def _ends_branch(self, relaxed: Claim, *, is_leaf: bool) -> bool:
        """Whether the relaxation shows that the node has no point that counts."""
        if relaxed.end is Termination.ZERO_DENOMINATOR:
            self.zero_denominator = relaxed
            return True
        if relaxed.end is Termination.WRONG_SIGN and relaxed.bound.value <= 0:
            self.wrong_sign = relaxed
            return True
        if relaxed.end is Termination.WRONG_SIGN and is_leaf:
            raise Settled(relaxed)
        return relaxed.end is Termination.INFEASIBLE

    def _relaxation(self, lower: Array, upper: Array, parent: Claim | None, *, is_leaf: bool) -> Claim | None:
        """The node's continuous optimum, by the cheapest means. None if the solver fails."""
        if len(self._indicators.columns):
            relaxed = self._without_indicators(lower, upper, parent)
            if relaxed is not None:
                return relaxed
        region = replace(self._problem.region, lower=lower, upper=upper).relaxed()
        relaxed = self._solve(self._problem.over(region))
        if is_leaf and relaxed is not None and relaxed.end is Termination.UNBOUNDED:
            raise Settled(relaxed)
        return relaxed

    def _without_indicators(self, lower: Array, upper: Array, parent: Claim | None) -> Claim | None:
        """The optimum of the smaller problem, if it decides the node."""
        indicators = self._indicators
        low, high = indicators.bounds(lower, upper)
        if parent is not None and parent.point is not None and indicators.contains(low, high, parent.point):
            relaxed = parent
        else:
            smaller = self._solve(indicators.without(low, high))
            if smaller is None or smaller.end is Termination.INFEASIBLE:
                return smaller
            if smaller.point is None:
                return smaller if smaller.bound.value <= self._state.cutoff else None
            if smaller.end is not Termination.SOLVED:
                return None
            relaxed = replace(smaller, point=indicators.widen(smaller.point))
        assert relaxed.point is not None
        point = indicators.fill(relaxed.point, lower)
        if point is None and relaxed.bound.value > self._state.cutoff:
            return None
        return replace(relaxed, point=point)

    def _round(self, relaxed: Array, lower: Array, upper: Array, bound: Bound) -> None:
        """Look for an integer point near a relaxation's."""
        point = self._indicators.fill(relaxed, lower, whole=True) if self._is_indicator.any() else relaxed
        if point is None:
            return
        columns = self._columns
        is_whole = fractionality(point[columns]).max() <= INTEGRALITY_TOL
        if not (is_whole or self._state.point is None or bound.value == np.inf):
            return
        lower = lower.copy()
        upper = upper.copy()
        lower[columns] = upper[columns] = np.clip(np.round(point[columns]), lower[columns], upper[columns])
        fixed = self._relaxation(lower, upper, None, is_leaf=True)
        if fixed is not None:
            self._accept(fixed, lower)

    def _accept(self, fixed: Claim, lower: Array) -> None:
        if fixed.end in (Termination.SOLVED, Termination.UNATTAINED) and fixed.point is not None:
            point = np.where(self._problem.region.integer, lower, fixed.point)
            if self._state.update_incumbent(point, fixed.value):
                self.best = replace(fixed, point=point)

    def _branch(self, lower: Array, upper: Array, point: Array) -> list[Box]:
        """The weightiest open indicator is the one whose loss costs most, so both of its branches soon close."""
        box = (lower[self._columns], upper[self._columns])
        values = point[self._columns]
        is_open = self._is_indicator & (box[0] < box[1]) & (values < 1 - INTEGRALITY_TOL)
        shares = np.where(is_open, values, 0.0)
        others_fractional = fractionality(values)[~self._is_indicator].max(initial=0.0) > INTEGRALITY_TOL
        if shares.max() <= SOLVER_NOISE or others_fractional:
            return split(box, values)
        weights = shares * self._indicators.weights[self._columns]
        j = int(np.argmax(weights))
        rivals = self._columns.searchsorted(self._indicators.exclusive(lower, upper, self._columns[j]))
        if np.count_nonzero(weights[rivals]) > 1:
            return _dealt(box, rivals[np.argsort(-weights[rivals], kind="stable")])
        off, on = _halves(box, j, 0.0)
        return [on, off]

    def _solve(self, problem: Standard) -> Claim | None:
        try:
            return self._relax(problem, self._state.for_subproblem())
        except SolverError:
            self._failures += 1
            return None


def _split_blindly(box: Box) -> list[_Node]:
    return [_Node(half) for half in split(box, None)]
