"""A proved optimum of several ratios: fixed-point incumbents, and a search over boxes of denominators.

The bound at a node is the lifted relaxation. A node whose solve fails or is inaccurate keeps its parent's
bound. The search branches on integer columns too, unless the user named a solver that does so itself.

Ratios ignore scale. If the objective sees the variables only through them, the search runs over the section of
the hull where the denominators have a fixed sum. That takes one dimension off the boxes, bounds every
denominator, and makes a shared one constant.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.methods.charnes_cooper import homogenise
from dfp.methods.fixed_point import Ascent
from dfp.methods.separate_ratios import find_unbounded_ratio
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, CONCAVE
from dfp.program.standard import Standard
from dfp.program.tolerances import CERTIFICATE_TOL, GUIDE_ACCURACY, SIGN_ACCURACY, SOLVER_NOISE
from dfp.search import branching
from dfp.search.domain import find_point
from dfp.search.lifted import Node
from dfp.search.neighbours import Neighbours
from dfp.search.relaxation import Relaxation
from dfp.search.state import INFEASIBLE, Claim, SearchState
from dfp.search.tree import Settled, explore
from dfp.verify.points import holds
from dfp.verify.solution import Termination

MOST_RATIOS = 50


def branch_and_bound(p: Standard, state: SearchState) -> Claim:
    scale_free = not arrays.used_columns(p.region.width, p.num, p.den.forms)[0]
    inner = _scalable_columns(p) if scale_free or (p.den.curvature == AFFINE).all() else None
    if inner is None:
        box = first_box(p, state)
        return INFEASIBLE if box is None else _Search(p, state, *box).solve()
    inside = find_point(p, state)
    if inside.point is None:
        return inside

    def restore(y: Array) -> Array:
        return np.where(inner, y[1:], y[1] * y[1:])

    section = homogenise(p, p.count, inner)
    scaled = state.transformed(lambda y: restore(y) / y[1] if y[1] > SOLVER_NOISE else None)
    if state.point is not None:
        t = p.count / (p.den.forms @ state.point).sum()
        scaled.update_incumbent(np.concatenate([[1.0], np.where(inner, t, 1.0) * state.point]), state.value)
    if (box := first_box(section, scaled)) is None:
        raise SolverError("The solver contradicted itself on whether the problem is feasible.")
    outcome = _Search(section, scaled, *box).solve()
    if outcome.end is Termination.SOLVED and outcome.point is not None:
        return replace(outcome, point=restore(outcome.point))
    if (end := outcome.path_end) is not None:
        moves_inner = end[1:][inner].any()
        start = inside.point if state.point is None else state.point
        return replace(outcome, point=start, path_end=restore(end) if moves_inner else end[1:])
    return replace(outcome, point=inside.point if state.point is None and p.is_sum else state.point, value=state.value)


def first_box(p: Standard, state: SearchState) -> tuple[Node, list[Array]] | None:
    """The range of every denominator, and the points that reach its ends. None if the region is empty."""
    region, corners = p.region.relaxed(), []
    low, high = p.den.floor.copy(), np.full(p.count, np.inf)
    ascent = Ascent(p, state) if p.is_sum and not p.region.has_integers else None
    for sign in (-1, 1):
        # Slack in a form that is not affine reaches one end by itself.
        for i in np.flatnonzero(p.den.curvature != sign):
            with suppress(SolverError):
                found = state.pool.solve(region, sign * arrays.to_vector(p.den.forms, i), "range", GUIDE_ACCURACY)
                if found.end is Termination.INFEASIBLE:
                    return None
                if not found.solved:
                    continue
                if found.accurate:
                    corners.append(found.point)
                    if ascent is not None:  # something to show, should time run out here
                        ascent.complete(found.point)
                if sign > 0:
                    high[i] = max(found.bound, SOLVER_NOISE)
                elif -found.bound > max(found.noise, CERTIFICATE_TOL):
                    low[i] = max(low[i], -found.bound)
    wide, whole = np.full(p.count, np.inf), p.region.integer
    return Node(low, np.maximum(high, low), -wide, wide, region.lower[whole], region.upper[whole]), corners


def _scalable_columns(p: Standard) -> Array | None:
    """The columns under the ratios, if they reach the objective through the ratios alone."""
    inner = arrays.used_columns(p.region.width, p.num, p.den.forms)
    while True:
        inner[0] = False
        part = p.region.keep(*p.region.split(inner))
        reached = inner | arrays.used_columns(p.region.width, part.rows, part.conic)
        if (reached[1:] == inner[1:]).all():
            break
        inner = reached
    if p.region.has_integers or p.cost[inner].any() or inner[p.column].any():
        return None
    inner[0] = True
    return inner


class _Search:
    """The tree over one problem, from its first box."""

    def __init__(self, p: Standard, state: SearchState, root: Node, corners: list[Array]) -> None:
        self.p = p = replace(p, den=replace(p.den, floor=root.low))
        self.state, self.root, self.corners = state, root, corners
        self.ascent = Ascent(p, state, hold_integers=True)
        keep_integers = state.pool.name is not None and state.pool.takes_integers(p.region)
        self.relaxation = Relaxation(p, state, root.low, keep_integers)
        self.neighbours = Neighbours(p) if Neighbours.fits(p) else None
        self.unbounded_ratio = -1  # a ratio that kept some node from having a bound

    def solve(self) -> Claim:
        p, state = self.p, self.state
        if self.corners and self.root.low.all():
            start = np.mean(self.corners, axis=0)
        elif (
            inside := find_point(p if state.pool.takes_integers(p.region) else p.over(p.region.relaxed()), state)
        ).point is not None:
            start = inside.point
        else:
            return inside
        for i in np.flatnonzero(p.den.curvature == CONCAVE):
            highest = state.pool.solve(p.region.relaxed(), arrays.to_vector(p.num, i), accuracy=SIGN_ACCURACY)
            if highest.value > max(GUIDE_ACCURACY, highest.error):
                return Claim(Termination.WRONG_SIGN, culprit=p.den.index[i])
        self._improve(start, climb=False)
        if state.point is not None:
            self._climb(state.point, 8)
        root = self.relaxation.start(self.root, start if state.point is None else state.point)
        size = 64 * p.count * (p.count + 20) + 2 * root.integer_low.nbytes
        try:
            explore(root, self._expand, state, size, dive=p.region.has_integers)
            if state.bound > state.cutoff:
                self._examine_ratios()
        except Settled as settled:
            return settled.outcome
        if state.point is None and state.bound == -np.inf:
            return INFEASIBLE
        if state.bound > state.cutoff and self.unbounded_ratio >= 0:
            note = (
                "No bound could be proved, because the ratio {ratio} is not bounded. Bound it, or keep "
                "its denominator {denominator} between positive limits."
            )
            return replace(state.outcome(Termination.STATIONARY, note, self.unbounded_ratio), bound=np.inf)
        if state.point is not None:
            self._climb(state.point, 30)
        return state.outcome(Termination.SOLVED)

    def _expand(self, node: Node, bound: float) -> tuple[float, list[Node]]:
        if (tighter := branching.propagate(self.p, node)) is None:
            return -np.inf, []
        node = tighter
        try:
            relaxed = self.relaxation.solve(node)
        except SolverError:
            return bound, branching.split_blindly(self.p, replace(node, failures=node.failures + 1))
        found = relaxed.solution
        if found.end is Termination.UNBOUNDED:
            return bound, self._split_unbounded(node)
        if found.bound > self.state.cutoff and found.accurate:
            self._improve(found.point)
        if found.bound <= self.state.cutoff:
            return found.bound, []
        # If only the solver's error keeps the node open, splitting it is unlikely to help.
        setback = 2 if found.value <= self.state.cutoff else 0 if found.accurate and found.bound < np.inf else 1
        node = replace(node, working=relaxed.working, failures=setback and node.failures + setback)
        return found.bound, branching.split(self.p, node, relaxed, self.state.value)

    def _improve(self, point: Array, climb: bool = True) -> None:
        """Try for a better incumbent near a relaxation's point."""
        p, before = self.p, self.state.cutoff if climb else np.inf
        with suppress(SolverError):
            if p.region.has_integers:
                with_integers_fixed = p.region.with_integers_fixed(point)
                point = np.clip(point, with_integers_fixed.lower, with_integers_fixed.upper)
                if p.is_sum and not (p.region.is_linear and holds(p.region, point, SOLVER_NOISE, SOLVER_NOISE)):
                    if self.neighbours is not None or (refitted := self.ascent.refit(point)) is None:
                        return
                    point = refitted
            feasible = self.ascent.complete(point if self.neighbours is None else self.neighbours.climb(point))
            if feasible is not None and self.state.value > before:
                self._climb(feasible, 8)

    def _climb(self, point: Array, patience: int) -> None:
        if not (self.p.region.integer | self.p.ratio_columns)[1:].all():
            with suppress(SolverError):
                self.ascent.climb(point, patience)

    def _split_unbounded(self, node: Node) -> list[Node]:
        """Either prove the problem unbounded, or try to isolate the part where the relaxation is."""
        if node.depth < 4 and not node.failures:
            if self.state.point is None and self.p.region.has_integers:
                # With no bound to prune by, the tree might never find that no integers fit.
                if (inside := find_point(self.p, self.state)).point is None:
                    raise Settled(inside)
                self._improve(inside.point, climb=False)
            self._examine_ratios()
        finite = np.isfinite(node.integer_high - node.integer_low).all()
        halves = branching.split_integers(node, None) if finite else []
        return halves or branching.split_blindly(self.p, replace(node, failures=node.failures + 1))

    def _examine_ratios(self) -> None:
        self.unbounded_ratio, path = find_unbounded_ratio(self.p, self.state)
        if path is not None:
            raise Settled(path)
