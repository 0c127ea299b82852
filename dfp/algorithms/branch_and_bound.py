"""A proved optimum of several ratios: fixed-point incumbents, and a search over boxes of denominators.

The bound at a node is the lifted relaxation. The search splits the denominator of the ratio that the
relaxation overstates most. A box that reaches 0 or infinity never shrinks to a point, so there it splits the
ratio's own range too. Integer columns are split first, unless the solver branches on them itself.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.algorithms import integer_search
from dfp.algorithms.charnes_cooper import charnes_cooper, homogenise
from dfp.algorithms.domain import ZERO, find_point
from dfp.algorithms.fixed_point import Ascent
from dfp.algorithms.lifted import Lifted, Node, Relaxed
from dfp.algorithms.run import INFEASIBLE, End, Outcome, Run
from dfp.algorithms.tree import explore
from dfp.backends.solution import Verdict
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, CONCAVE, CONVEX
from dfp.program.standard import Kind, Standard

MOST_RATIOS = 50
_GIVE_UP = 6  # failed solves in a row on one branch


def branch_and_bound(p: Standard, run: Run) -> Outcome:
    search = _Search(p, run)
    if search.root is None:
        return INFEASIBLE
    inner = _scalable_columns(p)
    open_ended = (p.den.curvature == AFFINE) & ((search.root.low <= 0) | np.isinf(search.root.high))
    if inner is None or not open_ended.all():
        return search.solve()

    # The ratios ignore scale, so search a section of the hull, where every denominator is bounded.
    def restore(y: Array) -> Array:
        return np.where(inner, y[1:], y[1] * y[1:])

    inside = find_point(p, run)
    if inside.point is None:
        return inside
    scaled = run.transformed(lambda y: restore(y) / y[1] if y[1] > ZERO else None)
    outcome = _Search(homogenise(p, inner), scaled).solve()
    if outcome.end is End.SOLVED and outcome.point is not None:
        return replace(outcome, point=restore(outcome.point))
    return replace(outcome, point=run.point, value=run.value)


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
    def __init__(self, p: Standard, run: Run) -> None:
        self.p, self.run = p, run
        self.integers = np.flatnonzero(p.region.integer)
        self.branch_integers = run.pool.name is None or not run.pool.takes_integers(p.region)
        self.corners: list[Array] = []
        self.wild = -1  # a ratio that kept some node from having a bound
        self.root = self._first_box()

    def _first_box(self) -> Node | None:
        p, region = self.p, self.p.region.relaxed()
        low, high = p.den.floor.copy(), np.full(p.count, np.inf)
        for i in range(p.count):
            for sign in (-1, 1):
                if p.den.curvature[i] == sign:
                    continue  # slack in the form reaches that end
                with suppress(SolverError):
                    found = self.run.pool.solve(
                        region, sign * arrays.to_vector(p.den.forms, i), "range", 1e-8
                    )
                    if found.verdict is Verdict.INFEASIBLE:
                        return None
                    if found.solved and found.accurate:
                        self.corners.append(found.point)
                        if sign > 0:
                            high[i] = max(found.bound, ZERO)
                        elif -found.bound > 100 * ZERO:
                            low[i] = max(low[i], -found.bound)
        wide = np.full(p.count, np.inf)
        return Node(
            low,
            np.maximum(high, low),
            -wide,
            wide,
            p.region.lower[self.integers],
            p.region.upper[self.integers],
        )

    def solve(self) -> Outcome:
        p, run = self.p, self.run
        if self.root is None:
            return INFEASIBLE
        self.p = p = replace(p, den=replace(p.den, floor=self.root.low))
        inside = find_point(p, run) if not self.corners or not self.root.low.all() else None
        if inside is not None and inside.point is None:
            return inside
        for i in np.flatnonzero(p.den.curvature == CONCAVE):
            if (
                run.pool.solve(p.region.relaxed(), arrays.to_vector(p.num, i), accuracy=1e-10).value
                > 10 * ZERO
            ):
                return Outcome(End.NEGATIVE, culprit=p.den.index[i])
        self.ascent = Ascent(p, run)
        self.lifted = Lifted(p, run, self.root.low, self.branch_integers)
        start = np.mean(self.corners, axis=0) if inside is None else inside.point
        self._improve(run.point if run.point is not None else start)
        root = self.root
        if self.lifted.lazy:
            root = replace(
                root, working=self.lifted.first_working_set([start if run.point is None else run.point])
            )
        size = 64 * p.count * (p.count + 20) + 16 * len(self.integers)
        try:
            explore(root, self._expand, run, size, dive=len(self.integers) > 0)
        except _Pole as pole:
            note = "The ratio {ratio} has no limit, and the rest of the objective does not make up for it."
            return Outcome(End.UNBOUNDED, run.point, np.inf, note=note, culprit=pole.args[0])
        if run.point is None and run.bound == -np.inf:
            return INFEASIBLE
        if run.bound > run.cutoff and self.wild >= 0:
            note = (
                "No bound could be proved, because the ratio {ratio} is not bounded. Bound it, or keep "
                "its denominator {denominator} between positive limits."
            )
            return run.outcome(End.STATIONARY, note, self.wild)
        if run.point is not None:
            with suppress(SolverError):
                self._local(run.point).climb(run.point, 30)
        return run.outcome(End.SOLVED)

    def _local(self, point: Array) -> Ascent:
        """The local method, with the integer columns held at `point`."""
        return (
            Ascent(self.p.over(self.p.region.fibre(point)), self.run) if len(self.integers) else self.ascent
        )

    def _improve(self, point: Array) -> None:
        """Try for a better incumbent near a relaxation's point."""
        p, before = self.p, self.run.cutoff
        with suppress(SolverError):
            if len(self.integers):
                fibre = p.region.fibre(point)
                point = np.clip(point, fibre.lower, fibre.upper)
                if not p.is_sum or p.region.violation(point) > ZERO or not p.region.is_linear:
                    found = self.run.pool.solve(
                        fibre, np.where(p.ratio_columns, 0.0, p.cost) * p.is_sum, "fibre"
                    )
                    if not found.solved:
                        return
                    point = self._nearest(point, found.point)
            ascent = self._local(point) if not p.is_sum else self.ascent
            feasible = ascent.complete(point)
            if feasible is not None and self.run.value > before and not self._all_whole:
                self._local(point).climb(feasible, 8)

    def _nearest(self, wanted: Array, feasible: Array) -> Array:
        """The relaxation's point if rounding barely moved it, else a feasible one with the same integers."""
        return wanted if self.p.region.violation(wanted) <= ZERO and self.p.region.is_linear else feasible

    @property
    def _all_whole(self) -> bool:
        return bool((self.p.region.integer | self.p.ratio_columns)[1:].all())

    def _expand(self, node: Node, bound: float) -> tuple[float, list[Node]]:
        try:
            relaxed = self.lifted.solve(node, max(0.05 * self.run.tolerance, 1e-10))
        except SolverError:
            return bound, self._split_blindly(replace(node, failures=node.failures + 1))
        found = relaxed.solution
        if found.verdict is Verdict.INFEASIBLE:
            return -np.inf, []
        if found.verdict is Verdict.UNBOUNDED:
            return bound, self._split_unbounded(node)
        trusted = found.accurate and found.solved
        if found.bound > self.run.cutoff and found.accurate:
            self._improve(found.point)
        node = replace(node, working=relaxed.working, failures=0 if trusted else node.failures + 1)
        if trusted and found.bound <= self.run.cutoff:
            return found.bound, []
        return found.bound if trusted else bound, self._split(node, relaxed)

    def _split(self, node: Node, relaxed: Relaxed) -> list[Node]:
        p, point = self.p, relaxed.solution.point
        if node.failures > _GIVE_UP:
            return []
        values = point[self.integers]
        if np.abs(values - np.round(values)).max(initial=0.0) > integer_search.WHOLE:
            return self._split_integers(node, values)
        d, claimed = p.den.forms @ point, point[p.column]
        ratios = np.where(d > ZERO, p.ratios(point), -np.inf)
        excess = np.minimum(np.where(p.exact, np.abs(claimed - ratios), claimed - ratios), 1e6)
        excess[node.high - node.low <= 1e-9 * node.low] = 0.0
        i = int(np.argmax(excess * (relaxed.prices + 1e-6 * relaxed.prices.max() + 1e-12)))
        if excess[i] <= 1e-11 * max(abs(claimed[i]), 1.0) or node.depth > 200 * p.count:
            # Exact as far as the solver can tell; what is left of the gap is rounding.
            return self._split_integers(node, values) or (self._split_blindly(node) if node.failures else [])
        low, high = node.low[i], node.high[i]
        if p.den.curvature[i] == AFFINE and (low <= 0 or high == np.inf):
            cornered = high < 1e-2 if low <= 0 else low > 1e2
            if cornered and (node.depth % 3 or high < 1e-8 or low > 1e8):
                return self._split_ratio(node, i, claimed[i], ratios[i])
        return self._split_denominator(node, i, d[i])

    def _split_denominator(self, node: Node, i: int, at: float) -> list[Node]:
        low, high = node.low[i], node.high[i]
        if high == np.inf:
            cut = min(max(1.5 * at, 3 * low, 1e-3), max(1e3 * low, 1e3))
        elif low <= 0:
            cut = float(np.clip(0.7 * at, 0.05 * high, 0.5 * high))
        else:
            share = np.log(np.clip(at, low, high) / low) / np.log(high / low)
            cut = low * (high / low) ** (0.25 + 0.5 * share)
        if not 1e-10 < cut < 1e12:
            self.wild = self.p.den.index[i]
            return []
        node = replace(node, depth=node.depth + 1)
        return [replace(node, high=_with(node.high, i, cut)), replace(node, low=_with(node.low, i, cut))]

    def _split_ratio(self, node: Node, i: int, claimed: float, actual: float) -> list[Node]:
        low, high = node.ratio_low[i], node.ratio_high[i]
        actual = actual if np.isfinite(actual) else max(low, claimed - max(abs(claimed), 1.0))
        cut = 0.5 * (claimed + max(actual, low))
        if np.isfinite(high - low):
            if high - low <= 1e-10 * max(abs(high), 1.0):
                return []
            cut = float(np.clip(cut, low + 0.2 * (high - low), high - 0.2 * (high - low)))
        node = replace(node, depth=node.depth + 1)
        return [
            replace(node, ratio_low=_with(node.ratio_low, i, cut)),
            replace(node, ratio_high=_with(node.ratio_high, i, cut)),
        ]

    def _split_integers(self, node: Node, values: Array | None) -> list[Node]:
        halves = integer_search.split((node.integer_low, node.integer_high), values)
        return [replace(node, integer_low=low, integer_high=high) for low, high in halves]

    def _split_blindly(self, node: Node) -> list[Node]:
        """With no relaxation to go by, halve the widest range."""
        with np.errstate(divide="ignore"):
            i = int(np.argmax(node.high / node.low))
        if node.failures > _GIVE_UP or node.high[i] <= node.low[i]:
            return []
        middle = np.sqrt(node.low[i] * node.high[i]) if 0 < node.low[i] < node.high[i] < np.inf else 1.0
        return self._split_denominator(node, i, middle)

    def _split_unbounded(self, node: Node) -> list[Node]:
        """Either prove the problem unbounded, or try to isolate where the relaxation is."""
        p = self.p
        if self.wild < 0 or node.depth < 4:
            self.wild = self._find_wild_ratio()
        if np.isfinite(node.integer_high - node.integer_low).all() and (
            halves := self._split_integers(node, None)
        ):
            return halves
        if (node.low > 0).all() and np.isfinite(node.high).all():
            self.wild = max(self.wild, p.den.index[0])
        return self._split_blindly(replace(node, failures=node.failures + 1))

    def _find_wild_ratio(self) -> int:
        """A ratio with no upper limit. Raises _Pole if it can grow while the rest of a sum holds its ground."""
        p, wild = self.p, -1
        point = self.run.point
        for i in range(p.count):
            one = np.arange(p.count) == i
            alone = replace(
                p,
                kind=Kind.SINGLE,
                region=p.region.relaxed(),
                num=arrays.take(p.num, one),
                den=p.den.take(one),
            )
            with suppress(SolverError):
                if charnes_cooper(alone, self.run.aside()).end is not End.UNBOUNDED:
                    continue
                wild = p.den.index[i]
                if point is not None and p.is_sum:
                    region = p.region.fibre(point).add_rows(self._holding_ground(point, one))
                    if charnes_cooper(alone.over(region), self.run.aside()).end is End.UNBOUNDED:
                        raise _Pole(wild)
        return wild

    def _holding_ground(self, point: Array, free: Array) -> arrays.Matrix:
        """Rows that keep every term of a sum, but the free ratio, above some finite level."""
        p = self.p
        ratios = p.ratios(point)
        levels = ratios - 1e3 * (1 + np.abs(ratios))
        rest = np.where(p.ratio_columns, 0.0, p.cost)
        rest[0] -= rest @ point - 1e3 * (1 + abs(rest @ point))
        levels = np.where(p.den.curvature == CONVEX, 0.0, levels)
        return arrays.stack([arrays.take(p.level_rows(levels), ~free), arrays.from_vector(rest)], len(point))


class _Pole(Exception):
    pass


def _with(values: Array, i: int, value: float) -> Array:
    changed = values.copy()
    changed[i] = value
    return changed
