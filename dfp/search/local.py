"""Local optima of an expression graph, by SciPy's L-BFGS-B and SLSQP, from seeded starts.

A variable that a denominator or a logarithm sees over many orders of magnitude moves in its square root. Many
variables under constraints are left to an augmented Lagrangian, as SLSQP's work grows with their cube.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.graph import Graph, Operation
from dfp.program.tolerances import (
    ACCUMULATED_ROUNDING,
    CERTIFICATE_TOL,
    DIRECT_SOLVE_TOL,
    FEASIBILITY_TOL,
    SOLVER_NOISE,
    TINY,
)
from dfp.search.state import SearchState
from dfp.verify.polish import nearest_zero

_MOST_FOR_SLSQP = 100
_WIDE = 100  # how many times over a variable must be able to raise such an argument
_KKT_RESIDUAL = 1e-3  # beside the gradient's terms; more than this and the point is not stationary


class LocalSearch:
    """Offers every feasible point that it ends on to the run."""

    def __init__(self, graph: Graph, state: SearchState) -> None:
        self.graph, self.state, self.starts = graph, state, 0
        self.rng = np.random.default_rng(0)
        self._weights = (
            np.vstack([graph.pieces, graph.rows.toarray()]).T
            if len(graph.equal) * graph.width < arrays.MOST_DENSE
            else None
        )
        finite = np.isfinite(graph.upper - graph.lower)
        self._origin = np.where(finite, graph.lower, np.clip(0.0, graph.lower, graph.upper))
        self._scale = np.where(finite & (graph.upper > graph.lower), graph.upper - graph.lower, 1.0)
        self._rooted = finite & ~graph.integer & (self._scale > _WIDE * knees(graph))

    @property
    def usable(self) -> bool:
        return self._weights is not None

    def offer(self, points: Array) -> None:
        """Take the best feasible one of some points, which are the columns."""
        graph = self.graph
        with np.errstate(all="ignore"):
            v = graph.values(points)[0]
            values = np.where(np.isfinite(v).all(axis=0), graph.objective @ v, -np.inf)
            better = np.flatnonzero(values > self.state.value)
            if len(better) and len(graph.equal):
                v = v[:, better]
                slack, terms = graph.rows @ v, abs(graph.rows) @ np.abs(v)
                better = better[
                    (np.where(graph.equal[:, None], -np.abs(slack), slack) >= -SOLVER_NOISE * terms).all(axis=0)
                ]
        if len(better):
            best = better[np.argmax(values[better])]
            self.state.update_incumbent(points[:, best].copy(), float(values[best]))

    def restart(self) -> None:
        """Climb from the next start: the top corner, the middle, and then at random, often near the best point."""
        graph, size, best = self.graph, self.graph.size, self.state.point
        self.starts += 1
        u = np.full(size, 1.0 / self.starts) if self.starts <= 2 else self.rng.random(size)
        if self.starts % 2 == 0:  # a variable of either sign may sit on a saddle at 0, and do best to grow from there
            near_zero = self._to_u(np.zeros(size)) + 0.01 * self.rng.standard_normal(size)
            u = np.where((graph.lower < 0) & (graph.upper > 0) & ~self._rooted, near_zero, u)
        endless = np.isinf(graph.upper - graph.lower)
        u = np.where(endless, self.rng.standard_normal(size) * 3.0 ** (self.starts % 4) if self.starts > 1 else 1.0, u)
        x = self._to_x(np.where(endless & (graph.lower > -np.inf), np.abs(u), u))
        if (
            best is not None
            and self.starts > 4
            and self.starts % 3
            and not (self.starts % 2 == 0 and graph.lower.max() < 0)
        ):
            x = np.where(self.rng.random(size) < max(2 / size, self.rng.uniform(0.02, 0.25)), x, best)
        self.climb(x)

    def climb(self, x: Array) -> None:
        """To a local optimum near x. Integers first move freely, and are then rounded and held."""
        graph = self.graph
        lower, upper = graph.lower, graph.upper
        x = np.clip(x, lower, upper)
        with np.errstate(all="ignore"):
            if graph.integer.any():
                x = np.where(graph.integer, np.round(self._optimise(x, lower, upper) if self.starts % 2 else x), x)
                lower, upper = np.where(graph.integer, x, lower), np.where(graph.integer, x, upper)
            x = self._optimise(x, lower, upper)
            self.offer(self.onto_rows(x, lower < upper)[:, None])

    def multipliers(self, x: Array) -> tuple[Array, Array] | None:
        """Of the objective's pieces and the rows, and of the bounds, if x is stationary."""
        graph, count = self.graph, len(self.graph.pieces)
        if self._weights is None:
            return None
        with np.errstate(all="ignore"):
            v, args = graph.values(x[:, None])
            slack, terms, slopes = (
                self._weights.T @ v[:, 0],
                np.abs(self._weights.T) @ np.abs(v[:, 0]),
                graph.gradients(self._weights, args),
            )
        if not np.isfinite(slopes).all():
            return None
        slack[:count] -= slack[:count].min()
        equal = np.pad(graph.equal, (count, 0))
        active = np.flatnonzero(equal | (slack <= 10 * FEASIBILITY_TOL * terms))
        room = FEASIBILITY_TOL * np.where(self._rooted, FEASIBILITY_TOL * self._scale + np.abs(x), self._scale)
        free = (x - graph.lower > room) & (graph.upper - x > room) & ~graph.integer
        sizes = np.maximum(np.abs(x - self._origin), FEASIBILITY_TOL * self._scale)[free, None]
        # The pieces' weights add up to 1.
        system = slopes[free][:, active] * sizes
        unit = np.abs(system[:, active < count]).max(initial=0.0) + FEASIBILITY_TOL * terms[0] + TINY
        system = np.vstack([system / unit, 100.0 * (active < count)])
        lengths = np.abs(system).max(axis=0) + TINY
        bounds = np.where(equal[active], -np.inf, 0.0), np.inf
        found = scipy.optimize.lsq_linear(
            system / lengths, 100.0 * np.eye(1, len(system), len(system) - 1)[0], bounds, "bvls"
        )
        weights = np.zeros(len(slack))
        weights[active] = found.x / lengths
        weights /= weights[:count].sum() + TINY
        gradient = slopes @ weights
        stray = np.where(
            free, np.abs(gradient), np.where(x - graph.lower <= room, gradient, -gradient) * (graph.upper > graph.lower)
        )
        worth = stray * ~graph.integer * np.where(free, np.abs(x - self._origin), np.minimum(self._scale, knees(graph)))
        return (weights, gradient * ~free) if worth.max(initial=0.0) <= _KKT_RESIDUAL * (unit + terms[0]) else None

    def _to_x(self, u: Array) -> Array:
        return self._origin + self._scale * np.where(self._rooted, u * u, u)

    def _to_u(self, x: Array) -> Array:
        u = (x - self._origin) / self._scale
        return np.where(self._rooted, np.sqrt(np.abs(u)), u)

    def _optimise(self, x: Array, lower: Array, upper: Array) -> Array:
        graph, weights, count = self.graph, self._weights, len(self.graph.pieces)
        if weights is None or (lower == upper).all():
            return x
        # The slope in the square root is zero at zero, so start just off it.
        bounds = np.column_stack([self._to_u(lower), self._to_u(upper)])
        u = np.clip(np.where(self._rooted, np.maximum(self._to_u(x), 0.01), self._to_u(x)), *bounds.T)
        last: dict[str, Any] = {}

        def at(u: Array) -> tuple[Array, Callable[[Array], Array]]:
            """The pieces and rows, and what gives the gradients of combinations of them."""
            if last.get("key") != (key := u.tobytes()):
                v, args = graph.values(self._to_x(u)[:, None])
                chain = (self._scale * np.where(self._rooted, 2 * u, 1.0))[:, None]
                last.update(
                    key=key,
                    at=(v[:, 0] @ weights, lambda mix: np.nan_to_num(graph.gradients(weights @ mix, args) * chain)),
                )
            return last["at"]

        values, gradients = at(u)
        every = np.eye(len(values))
        sizes = np.linalg.norm(gradients(every), axis=0) if len(values) > 1 else np.abs(values)
        sizes[:count] = max(np.abs(np.nan_to_num(values[:count])).max(), 0.001 * sizes[:count].max())
        sizes = np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)
        equal = np.pad(graph.equal, (count, 0))
        if len(values) > 1 and graph.size <= _MOST_FOR_SLSQP:
            u = self._slsqp(u, bounds, lambda u: at(u)[0] / sizes, lambda u: at(u)[1](every / sizes).T, equal)
        else:
            u = self._lagrangian(
                u, bounds, lambda u: (at(u)[0] / sizes, lambda mix: at(u)[1]((mix / sizes)[:, None])[:, 0]), equal
            )
        snapped = np.where(
            u - bounds[:, 0] < DIRECT_SOLVE_TOL,
            lower,
            np.where(bounds[:, 1] - u < DIRECT_SOLVE_TOL, upper, self._to_x(u)),
        )
        return np.clip(snapped, lower, upper) if np.isfinite(snapped).all() else x

    def _watch(self, _: Array) -> None:
        if time.perf_counter() > self.state.pool.deadline:
            raise StopIteration

    def _slsqp(
        self,
        u: Array,
        bounds: Array,
        values: Callable[[Array], Array],
        jacobian: Callable[[Array], Array],
        equal: Array,
    ) -> Array:
        """A last variable stands for the least of the pieces."""
        count = len(self.graph.pieces)
        is_piece, height = (np.arange(len(equal)) < count) * 1.0, np.eye(1, len(u) + 1, len(u))[0]
        constraints = [
            {
                "type": kind,
                "fun": lambda z, rows=rows: np.nan_to_num(
                    values(z[:-1]) - z[-1] * is_piece, nan=-1 / CERTIFICATE_TOL, neginf=-1 / CERTIFICATE_TOL
                )[rows],
                "jac": lambda z, rows=rows: np.column_stack([jacobian(z[:-1]), -is_piece])[rows],
            }
            for kind, rows in (("eq", equal), ("ineq", ~equal))
            if rows.any()
        ]
        start, limits = (
            np.append(u, np.nan_to_num(values(u)[:count].min(), neginf=0.0)),
            np.vstack([bounds, [-np.inf, np.inf]]),
        )
        options = {"ftol": 0.1 * DIRECT_SOLVE_TOL, "maxiter": 60 + 3 * len(u)}
        return scipy.optimize.minimize(
            lambda z: -z[-1],
            start,
            method="SLSQP",
            jac=lambda _: -height,
            bounds=limits,
            constraints=constraints,
            options=options,
        ).x[:-1]

    def _lagrangian(
        self, u: Array, bounds: Array, at: Callable[[Array], tuple[Array, Callable[[Array], Array]]], equal: Array
    ) -> Array:
        """With no row and one piece, this is one run of L-BFGS-B."""
        count, prices, penalty, breach = len(self.graph.pieces), np.zeros(len(equal)), 10.0, np.inf
        prices[:count] = 1 / count

        def updated(values: Array) -> Array:
            new = prices - penalty * values
            new[count:] = np.where(equal[count:], new[count:], np.maximum(new[count:], 0.0))
            new[:count] = _onto_simplex(new[:count]) if count > 1 else 1.0
            return new

        def loss(u: Array) -> tuple[float, Array]:
            values, gradient = at(u)
            if not np.isfinite(values).all():
                return 1 / CERTIFICATE_TOL, 0 * u
            new = updated(values)
            return -float(new @ values + ((new - prices) ** 2).sum() / (2 * penalty)), -gradient(new)

        for _ in range(1 if len(equal) == 1 else 12):
            options = {
                "ftol": 0.1 * DIRECT_SOLVE_TOL if breach < 0.01 or len(equal) == 1 else CERTIFICATE_TOL,
                "gtol": SOLVER_NOISE,
                "maxiter": 1000,
            }
            u = scipy.optimize.minimize(
                loss,
                u,
                method="L-BFGS-B",
                jac=True,
                bounds=scipy.optimize.Bounds(*bounds.T),
                options=options,
                callback=self._watch,
            ).x
            new = updated(at(u)[0])
            before, breach, prices = breach, np.abs(new - prices).max() / penalty, new
            if not breach > CERTIFICATE_TOL or time.perf_counter() > self.state.pool.deadline:
                break
            penalty *= 10 if breach > 0.1 * before else 1
        return u

    def onto_rows(self, x: Array, movable: Array) -> Array:
        """Newton's steps onto the rows that a solver left just broken."""
        graph, held = self.graph, self.graph.equal
        for _ in range(4 if len(held) and self._weights is not None else 0):
            v, args = graph.values(x[:, None])
            slack, terms = graph.rows @ v[:, 0], arrays.terms(graph.rows, v[:, 0])
            broken = np.where(graph.equal, np.abs(slack), -slack) > ACCUMULATED_ROUNDING * terms
            if not broken.any() or not np.isfinite(slack).all():
                break
            held = held | broken
            slopes = arrays.from_dense(
                np.nan_to_num(graph.gradients(arrays.take(graph.rows, held).toarray().T, args).T)
            )
            room = np.minimum(np.minimum(x - graph.lower, graph.upper - x), self._scale) * movable
            x = np.clip(x + nearest_zero(slopes, 0 * x, room * self._scale, -slack[held]), graph.lower, graph.upper)
        return x


def knees(graph: Graph) -> Array:
    """How far each variable must rise from its lower bound to double some denominator or logarithm's argument."""
    rates = np.zeros(graph.width)
    with np.errstate(all="ignore"):
        args = graph.values(np.nan_to_num(graph.lower, neginf=0.0)[:, None])[1]
        for layer, at in zip(graph.layers, args, strict=True):
            if layer.operation in (Operation.QUOTIENT, Operation.LOG_RATIO) or (
                layer.function and layer.function.least == 0
            ):
                matrix, size = layer.args[-1].matrix, np.maximum(at[-1], layer.args[-1].low)[:, 0]
                shares = arrays.scale_rows(matrix, np.where(size > 0, 1 / size, 0.0))
                rates = np.fmax(rates, arrays.column_max(shares, shares.data))
        return 1 / rates[1 : 1 + graph.size]


def _onto_simplex(y: Array) -> Array:
    ordered = np.sort(y)[::-1]
    return np.maximum(y - ((ordered.cumsum() - 1) / np.arange(1, len(y) + 1)).max(), 0.0)
