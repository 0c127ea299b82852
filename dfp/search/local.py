"""Local optima of an expression graph, from seeded starts."""

import numpy as np

from dfp._budget import current_budget
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.graph import Graph
from dfp.program.tolerances import ACCUMULATED_ROUNDING, DIRECT_SOLVE_TOL, ROUNDING, SIDE_MARGIN, SOLVER_NOISE, TINY
from dfp.search.local_problem import Coordinates, LocalProblem, dense_forms, evaluation_work
from dfp.search.local_solvers import MOST_FOR_SLSQP, maximise_locally
from dfp.search.state import SearchState
from dfp.verify.polish import nearest_zero

_FIXED_STARTS = 2  # the top corner and the middle
_FREE_STARTS = 4  # after these, most starts change only a part of the incumbent
_FREE_START_PERIOD = 3
_CHANGED_SHARES = (0.02, 0.25)  # of the variables, in such a start
_ENDLESS_SPREADS = (1.0, 3.0, 9.0, 27.0)  # in turn, of a variable that has no box
_OFF_ZERO = 0.01  # how far from a saddle, or from the flat end of a square root, a start is moved
_BACK_FROM_POLE = 10.0 ** -np.arange(9)  # shares of the way back to the start
_NEWTON_STEPS = 4
_FEW_ROWS = 20


def feasible_values(graph: Graph, points: Array) -> Array:
    """The objective at points of the box, which are the columns. Minus infinity where one is not feasible."""
    with np.errstate(all="ignore"):
        columns, args = graph.values(points)
        feasible = np.isfinite(columns).all(axis=0)
        if len(graph.equal):
            slack = graph.rows @ columns
            breach = np.where(graph.equal[:, None], np.abs(slack), -slack)
            violation = (breach / (arrays.terms(graph.rows, columns) + TINY)).max(axis=0, initial=0.0)
            feasible &= violation <= SOLVER_NOISE
            feasible &= _keeps_sides(graph, columns, args, violation)
        return np.where(feasible, graph.objective @ columns, -np.inf)


def _keeps_sides(graph: Graph, columns: Array, args: list[list[Array]], violation: Array) -> Array:
    """Whether each denominator has its proved sign, and is off zero by more than the point's own violation."""
    kept = np.ones(columns.shape[1], bool)
    for layer, layer_args in zip(graph.layers, args, strict=True):
        if layer.divides:
            forms = layer.args[1]
            values = layer_args[1]
            wrong = ((forms.low >= 0) & (values < 0)) | ((forms.high <= 0) & (values > 0))
            if forms.is_mixed or columns.min() < 0:  # else nothing cancels
                terms = abs(forms.slopes) @ np.abs(columns[forms.columns]) + np.abs(forms.constant)
                wrong |= np.abs(values) <= (ROUNDING + SIDE_MARGIN * violation) * terms
            kept &= ~wrong.any(axis=0)
    return kept


class LocalSearch:
    """Offers every feasible point that it ends on to the state."""

    def __init__(self, graph: Graph, state: SearchState) -> None:
        self.graph = graph
        self.starts = 0
        self._state = state
        self._rng = np.random.default_rng(0)
        self._forms = dense_forms(graph)
        self._coordinates = Coordinates(graph)

    def offer(self, points: Array) -> None:
        """Take the best feasible one of some points, which are the columns."""
        values = feasible_values(self.graph, points)
        best = int(np.argmax(values))
        self._state.update_incumbent(points[:, best].copy(), float(values[best]))

    def offer_rounded(self, x: Array) -> None:
        """Take a point after rounding its integers and mending the rows that it just breaks."""
        graph = self.graph
        x = np.clip(np.where(graph.integer, np.round(x), x), graph.lower, graph.upper)
        self.offer(self._onto_rows(x, ~graph.integer)[:, None])

    def restart(self) -> None:
        """Climb from the next start: the top corner, the middle, and then at random, often near the incumbent."""
        self.starts += 1
        x = self._random_point()
        from_zero = self.starts % 2 == 0 and self.graph.lower.max() < 0
        is_free = self.starts <= _FREE_STARTS or self.starts % _FREE_START_PERIOD == 0 or from_zero
        if self._state.point is not None and not is_free:
            draws = self._rng.random(self.graph.size)
            share = max(2 / self.graph.size, self._rng.uniform(*_CHANGED_SHARES))
            x = np.where(draws < share, x, self._state.point)
        self.climb(x)

    def climb(self, x: Array) -> None:
        """To a local optimum near x. In every second start integers first move freely; they are then held."""
        graph = self.graph
        lower = graph.lower
        upper = graph.upper
        x = np.clip(x, lower, upper)
        with np.errstate(all="ignore"):
            if graph.integer.any():
                relaxed = self._optimise(x, lower, upper) if self.starts % 2 else x
                x = np.where(graph.integer, np.round(relaxed), x)
                lower = np.where(graph.integer, x, lower)
                upper = np.where(graph.integer, x, upper)
            end = self._optimise(x, lower, upper)
            self.offer_rounded(end)
            if self._state.point is None:  # the climb may have ended on a pole
                self.offer(end[:, None] + (x - end)[:, None] * _BACK_FROM_POLE)

    def _random_point(self) -> Array:
        graph = self.graph
        coordinates = self._coordinates
        u = np.full(graph.size, 1.0 / self.starts) if self.starts <= _FIXED_STARTS else self._rng.random(graph.size)
        if self.starts % 2 == 0:  # a variable of either sign may sit on a saddle at 0, and do best to grow from there
            near_zero = coordinates.to_u(np.zeros(graph.size)) + _OFF_ZERO * self._rng.standard_normal(graph.size)
            u = np.where((graph.lower < 0) & (graph.upper > 0) & ~coordinates.rooted, near_zero, u)
        far = np.ones(graph.size)
        if self.starts > 1:
            far = self._rng.standard_normal(graph.size) * _ENDLESS_SPREADS[self.starts % len(_ENDLESS_SPREADS)]
        far = np.where(graph.lower > -np.inf, np.abs(far), far)
        return coordinates.to_x(np.where(np.isinf(graph.upper - graph.lower), far, u))

    def _optimise(self, x: Array, lower: Array, upper: Array) -> Array:
        if self._forms is None or (lower == upper).all():
            return x
        coordinates = self._coordinates
        low = coordinates.to_u(lower)
        high = coordinates.to_u(upper)
        u = coordinates.to_u(x)
        u = np.clip(np.where(coordinates.rooted, np.maximum(u, _OFF_ZERO), u), low, high)
        u = maximise_locally(LocalProblem(self.graph, self._forms, coordinates, u), u, low, high)
        snapped = np.where(high - u < DIRECT_SOLVE_TOL, upper, coordinates.to_x(u))
        snapped = np.where(u - low < DIRECT_SOLVE_TOL, lower, snapped)
        if np.isfinite(snapped).all():
            return np.clip(snapped, lower, upper)
        return x

    def _onto_rows(self, x: Array, movable: Array) -> Array:
        """Newton's steps onto the rows that a solver left just broken."""
        graph = self.graph
        held = graph.equal
        if not len(held) or self._forms is None:
            return x
        scale = self._coordinates.scale
        for _ in range(_NEWTON_STEPS):
            current_budget().spend(evaluation_work(graph, gradients=1))
            columns, args = graph.values(x[:, None])
            slack = graph.rows @ columns[:, 0]
            breach = np.where(graph.equal, np.abs(slack), -slack)
            broken = breach > ACCUMULATED_ROUNDING * arrays.terms(graph.rows, columns[:, 0])
            if not broken.any() or not np.isfinite(slack).all():
                break
            held = held | broken
            slopes = np.nan_to_num(graph.gradients(arrays.take(graph.rows, held).toarray().T, args).T)
            room = np.minimum(np.minimum(x - graph.lower, graph.upper - x), scale) * movable
            step = nearest_zero(arrays.from_dense(slopes), np.zeros(graph.size), room * scale, -slack[held])
            x = np.clip(x + step, graph.lower, graph.upper)
        return x


def is_cheap_to_climb(graph: Graph) -> bool:
    """Whether a local search on the graph beats the convex solves of the fixed-point scheme."""
    rows = len(graph.equal)
    return (graph.size <= MOST_FOR_SLSQP or rows <= _FEW_ROWS) and rows * graph.width < arrays.MOST_DENSE


def polish_incumbent(graph: Graph, state: SearchState) -> None:
    """Climb from a small problem's best point, for more digits in it."""
    if state.point is not None and graph.size <= MOST_FOR_SLSQP:
        LocalSearch(graph, state).climb(state.point)
