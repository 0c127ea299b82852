"""One quadratic over another, by eigenvalues.

On a basis of the equations' null space, the best ratio z' N z / z' D z is the largest eigenvalue of the pair (N, D).
One more quadratic constraint makes it the least, over m >= 0, of that of (N + m G, D), by the S-lemma. This is convex
in m, with slope z' G z. Two eigenvectors whose slopes differ in sign span a plane that holds a point with z' G z = 0,
which also settles the trust region's hard case. Where D is singular or indefinite, Dinkelbach's method takes the
same steps with the identity in its place. An answer with no constant part, t = 0, is a direction and no point.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from cvxpy.error import SolverError

from dfp.methods.sparse_eigenvalue import sparse_eigenvalue
from dfp.program.arrays import Array
from dfp.program.quadratic_ratio import QuadraticRatio
from dfp.program.scaling import power_of_two
from dfp.program.tolerances import (
    ACCUMULATED_ROUNDING,
    CERTIFICATE_TOL,
    DIRECT_SOLVE_TOL,
    INTERIOR_POINT_NOISE,
    ROUNDING,
    SIGN_ACCURACY,
    TINY,
)
from dfp.search.state import INFEASIBLE, Claim, SearchState
from dfp.verify.definite import is_definite
from dfp.verify.solution import Termination

_WORTH_SPARSE = 500
_PATIENCE = 100
_SLIVER = 1e-3  # of the allowed gap, or of a vector: a step that is more than rounding and changes nothing that shows
_NEAR = 1e-6  # how far along the path to a supremum at infinity the point shown is, as t


class NoInterior(Exception):
    """The quadratic constraint holds only with equality, where the S-lemma does not."""


def eigenvalue(program: QuadraticRatio, state: SearchState) -> Claim:
    """Points are z = (x, t). WRONG_SIGN says that the denominator takes both signs, and comes with a negative point."""
    program, place = _without_scale(program)
    matrices = program.numerator, program.denominator
    sparse = all(map(sp.issparse, matrices)) and program.limit is None and matrices[0].shape[0] > _WORTH_SPARSE
    outcome = sparse_eigenvalue(program, state) if sparse else None
    z = None if outcome is None else outcome.point
    if outcome is None or z is None or (place is None and abs(z[-1]) < INTERIOR_POINT_NOISE * np.abs(z).max()):
        outcome = _Pencil(program, state, scale_free=place is not None).solve()
    if outcome.point is None:
        return outcome
    place = place or (lambda z: z / z[-1] if z[-1] else z)
    return replace(
        outcome, point=place(outcome.point), path_end=None if outcome.path_end is None else place(outcome.path_end)
    )


def _without_scale(program: QuadraticRatio) -> tuple[QuadraticRatio, Callable[[Array], Array] | None]:
    """If every multiple of x has the same ratio, the program on x alone, and the way to a multiple that is feasible."""
    n, d, equations, g, equal = program

    def last_row(matrix: Any) -> Array:
        return matrix[[-1]].toarray()[0] if sp.issparse(matrix) else matrix[-1]

    if last_row(n).any() or last_row(d).any() or equations[:, -1].any() or (g is not None and last_row(g)[:-1].any()):
        return program, None
    level = 0.0 if g is None else float(last_row(g)[-1])
    # The constraint x' B x + level >= 0 leaves a cone of directions, unless small multiples keep it anyway.
    limit = None if g is None or (level > 0 and not equal) else g[:-1, :-1] * (-1 if level > 0 else 1)
    if limit is not None and level and (limit.diagonal() > 0).all() and (limit != 0).sum() == limit.shape[0]:
        limit = None  # every direction has a feasible multiple

    def place(x: Array) -> Array:
        x = x / (x[np.abs(x).argmax()] or 1.0)
        size = float(np.append(x, 0.0) @ (g @ np.append(x, 0.0))) if g is not None else 0.0
        return np.append(x * np.sqrt(-level / size) if size * level < 0 else x / (np.linalg.norm(x) or 1.0), 1.0)

    return QuadraticRatio(n[:-1, :-1], d[:-1, :-1], equations[:, :-1], limit, equal and not level), place


class _Pencil:
    """The dense matrices on a basis of the points that keep the equations."""

    n: Any
    d: Any
    g: Any  # None if there is no quadratic constraint

    def __init__(self, program: QuadraticRatio, state: SearchState, scale_free: bool) -> None:
        self.state, self.equal, self.scale_free = state, program.equal, scale_free
        given = (program.numerator, program.denominator, *([] if program.limit is None else [program.limit]))
        matrices = [m.toarray() if sp.issparse(m) else np.asarray(m) for m in given]
        sizes = np.sum([np.abs(m.diagonal()) / (np.abs(m.diagonal()).max() + TINY) for m in matrices], axis=0)
        self.scales = 2.0 ** -np.round(0.5 * np.log2(np.where(sizes > 0, sizes, 1.0)))
        if np.ptp(np.log2(self.scales)) <= 4:
            self.scales[:] = 1.0
        if len(program.equations) and not scale_free:
            # The constant must not look like noise beside the smallest point that the equations allow.
            rows = _unit_rows(program.equations * self.scales)
            self.scales[-1] /= power_of_two(np.abs(np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]).max(initial=1.0))
        if (self.scales != 1).any():
            matrices = [m * self.scales * self.scales[:, None] for m in matrices]
        self.basis: Array | None = None
        self.spare = np.zeros((len(sizes), 0))  # directions that change nothing
        self.n, self.d, self.g = (*matrices, None)[:3]
        if len(program.equations):
            self._restrict(scipy.linalg.null_space(_unit_rows(program.equations * self.scales)))

    def solve(self) -> Claim:
        if not len(self.n) or (
            not self.scale_free and self.basis is not None and np.abs(self.basis[-1]).max() < DIRECT_SOLVE_TOL
        ):
            return Claim(Termination.ZERO_DENOMINATOR, bound=-np.inf) if self.scale_free else INFEASIBLE
        if self.g is not None and (empty := self._without_interior()) is not None:
            return empty
        if is_definite(self.d) and (outcome := self._certified(*self._best(self.n, self.d), or_none=True)) is not None:
            return outcome
        # The denominator is singular or indefinite, or so nearly singular that nothing could be proved.
        if (settled := self._examine_denominator()) is not None:
            return settled
        outcome = self._certified(*(self._best(self.n, self.d) if is_definite(self.d) else self._dinkelbach()))
        assert outcome is not None
        return outcome

    def _certified(self, z: Array, multiplier: float, or_none: bool = False) -> Claim | None:
        """The outcome at z, with the least of a few levels that the checker accepts as a bound."""
        value, constraint = self._ratio(z), 0 if self.g is None else multiplier * self.g
        levels = value + np.array([_SLIVER, 0.5, 100, 10_000]) * self.state.tolerance_at(value)
        bound = next((level for level in levels if is_definite(level * self.d - self.n - constraint)), np.inf)
        if or_none and bound == np.inf:
            return None
        self.state.update_incumbent(z, value)
        self.state.update_bound(float(bound))
        self.state.record_iteration(last=True)
        return self._attained(z, value, multiplier)

    def _restrict(self, basis: Array) -> None:
        self.n, self.d, self.g = (None if m is None else basis.T @ m @ basis for m in (self.n, self.d, self.g))
        self.basis = basis if self.basis is None else self.basis @ basis

    def _lifted(self, z: Array) -> Array:
        return (z if self.basis is None else self.basis @ z) * self.scales

    def _ratio(self, z: Array) -> float:
        return float(z @ self.n @ z / (z @ self.d @ z))

    def _without_interior(self) -> Claim | None:
        for sign in (1, -1)[: 1 + self.equal]:
            if (sign * self.g.diagonal()).max() > 0:
                continue
            if is_definite(-sign * self.g):
                return INFEASIBLE
            if _top(sign * self.g, None)[0] <= DIRECT_SOLVE_TOL * np.abs(self.g).max():
                raise NoInterior
        return None

    def _examine_denominator(self) -> Claim | None:
        """Make it positive, take out what nothing depends on, and look for a pole."""
        values = np.linalg.eigvalsh(self.d)
        noise = DIRECT_SOLVE_TOL * np.abs(values).max()
        if not noise:
            return Claim(Termination.ZERO_DENOMINATOR, bound=-np.inf)
        if values[0] < -noise:
            lowest, highest = (self._best(sign * self.d, None)[0] for sign in (-1, 1))
            if highest @ self.d @ highest <= noise:
                self.n, self.d = -self.n, -self.d
            elif lowest @ self.d @ lowest < -noise:
                return Claim(Termination.WRONG_SIGN, self._lifted(self._with_constant(lowest)))
        matrices = [m / (np.abs(m).max() + TINY) for m in (self.n, self.d, self.g) if m is not None]
        _, sizes, directions = np.linalg.svd(np.vstack(matrices), full_matrices=False)
        if (idle := sizes <= DIRECT_SOLVE_TOL * sizes[0]).any():
            self.spare = directions[idle].T if self.basis is None else self.basis @ directions[idle].T
            self._restrict(directions[~idle].T)
        values, vectors = np.linalg.eigh(self.d)
        return self._pole(vectors[:, np.abs(values) <= noise], vectors[:, -1])

    def _pole(self, null: Array, away: Array) -> Claim | None:
        """Where the denominator is zero, a numerator that is positive, or is zero and has a slope."""
        if not null.shape[1]:
            return None
        n, g = null.T @ self.n @ null, None if self.g is None else null.T @ self.g @ null
        if g is not None and _top(g, None)[0] < -DIRECT_SOLVE_TOL * np.abs(self.g).max():
            return None
        end = null @ _constrained_top(n, None, g, self.equal, self.state)[0]
        height, slope, noise = end @ self.n @ end, self.n @ end, DIRECT_SOLVE_TOL * np.abs(self.n).max()
        if height < -noise or (height <= noise and self.g is not None):
            return None
        step = away if height > noise else slope / np.linalg.norm(slope)
        if self.g is not None and end @ self.g @ step < 0:
            step = -step
        end = self._whole(end)
        start = end + 0.01 * np.linalg.norm(end / self.scales) * self._lifted(step)
        if not self.scale_free and abs(end[-1]) <= DIRECT_SOLVE_TOL * np.abs(end).max():
            end[-1] = 0.0
            start = (
                start
                if abs(start[-1]) > DIRECT_SOLVE_TOL * np.abs(start).max()
                else start + self._lifted(self._with_constant(0 * step))
            )
            end *= np.sign(start[-1])
        return Claim(Termination.UNBOUNDED, start, np.inf, path_end=end)

    def _best(self, top: Array, metric: Array | None) -> tuple[Array, float]:
        return _constrained_top(top, metric, self.g, self.equal, self.state)

    def _dinkelbach(self) -> tuple[Array, float]:
        z, multiplier = self._best(self.d, None)
        for _ in range(_PATIENCE):
            q = self._ratio(z)
            self.state.update_incumbent(z, q)
            # Just above the best ratio, so that the last multiplier proves it.
            better, multiplier = self._best(self.n - (q + _SLIVER * self.state.tolerance) * self.d, None)
            if (
                not better @ self.d @ better > ROUNDING * np.abs(self.d).max()
                or self._ratio(better) <= q + _SLIVER * self.state.tolerance
            ):
                return z, multiplier
            z = better
        raise SolverError("The ratio of quadratics keeps growing as its denominator tends to zero.")

    def _whole(self, z: Array) -> Array:
        """On the first coordinates, with a constant part if an idle direction can give it one."""
        z, spare = self._lifted(z), self.spare @ self.spare[-1] * self.scales
        if (
            self.scale_free
            or abs(z[-1]) > CERTIFICATE_TOL * np.abs(z).max()
            or abs(spare[-1]) <= DIRECT_SOLVE_TOL * self.scales[-1]
        ):
            return z
        return z + spare * np.abs(z).max() / np.abs(spare).max()

    def _with_constant(self, z: Array) -> Array:
        """z, or if it has no constant part, a vector near it that has."""
        towards = np.eye(1, len(z), len(z) - 1)[0] if self.basis is None else self.basis[-1]
        if self.scale_free or abs(towards @ z) > CERTIFICATE_TOL * np.linalg.norm(z):
            return z
        return z + (_SLIVER * np.linalg.norm(z) or 1.0) * towards

    def _attained(self, z: Array, value: float, multiplier: float) -> Claim:
        outcome = Claim(Termination.SOLVED, point := self._whole(z), value, max(self.state.bound, value))
        if self.scale_free or abs(point[-1] / self.scales[-1]) > SIGN_ACCURACY * np.linalg.norm(z):
            return outcome
        # Another vector of the top eigenspace may be a point.
        values, vectors = np.linalg.eigh(value * self.d - self.n - (0 if self.g is None else multiplier * self.g))
        space = vectors[:, values <= DIRECT_SOLVE_TOL * (np.abs(self.n).max() + abs(value) * np.abs(self.d).max())]
        constants = (space if self.basis is None else self.basis @ space)[-1]
        if np.abs(constants).max(initial=0.0) > CERTIFICATE_TOL:
            other = space @ constants
            return replace(
                outcome,
                point=self._lifted(other if self.g is None else _on_limit(z, other, self.g, self.n - value * self.d)),
            )
        step = self._with_constant(0 * z) * np.linalg.norm(z) * np.sqrt(_NEAR)
        step *= -1 if self.g is not None and z @ self.g @ step < 0 else 1
        start, end = self._lifted(z + step), np.append(point[:-1], 0.0)
        return replace(outcome, end=Termination.UNATTAINED, point=start, path_end=end * np.sign(start[-1]))


def _unit_rows(equations: Array) -> Array:
    """Each divided by its largest slope, or by its constant if it has none."""
    sizes = np.abs(equations[:, :-1]).max(axis=1, initial=0.0)
    return equations / np.where(sizes > 0, sizes, np.abs(equations[:, -1]) + TINY)[:, None]


def _top(matrix: Array, metric: Array | None) -> tuple[float, Array]:
    last = len(matrix) - 1
    values, vectors = scipy.linalg.eigh(matrix, metric, subset_by_index=[last, last], check_finite=False)
    if not len(values):  # LAPACK's bisection can miss an eigenvalue that is one of many equal ones
        values, vectors = scipy.linalg.eigh(matrix, metric)
    return float(values[-1]), vectors[:, -1]


def _constrained_top(
    top: Array, metric: Array | None, g: Array | None, equal: bool, state: SearchState
) -> tuple[Array, float]:
    """The z that maximises z' top z at z' metric z = 1 under the constraint, and the constraint's multiplier."""
    value, z = _top(top, metric)
    if g is None or (slope := float(z @ g @ z)) == 0 or (slope > 0 and not equal) or not g.any():
        return z, 0.0
    sign = -np.sign(slope)
    g, size = sign * g, np.abs(top).max() or 1.0
    low, high, m, best = (0.0, value, sign * slope, z), None, size / np.abs(g).max(), (value, 0.0)
    for turn in range(_PATIENCE):
        state.pool.require_time()
        value, z = _top(top + m * g, metric)
        found, best = (m, value, float(z @ g @ z), z), min(best, (value, m))
        low, high = (found, high) if found[2] < 0 else (low, found)
        if high is None:
            m *= 4
            continue
        z = _on_limit(low[3], high[3], g, top, metric)
        reached = z @ top @ z / (z @ (z if metric is None else metric @ z))
        if (
            best[0] - reached <= ACCUMULATED_ROUNDING * max(abs(reached), size * (metric is None))
            or high[0] - low[0] <= ROUNDING * high[0]
        ):
            break
        # In turn: where the slope's secant is zero, and where the tangents meet, which finds a kink.
        rise = high[2] - low[2]
        m = (
            low[0] - low[2] * (high[0] - low[0]) / rise
            if turn % 2
            else (low[1] - high[1] + high[0] * high[2] - low[0] * low[2]) / rise
        )
        m = m if low[0] < m < high[0] else 0.5 * (low[0] + high[0])
    return z / np.linalg.norm(z), float(sign * best[1])


def _on_limit(a: Array, b: Array, g: Array, top: Array, metric: Array | None = None) -> Array:
    """The better of the two vectors in the plane of a and b with z' g z = 0, or b if there is none."""
    plane = np.linalg.qr(np.column_stack([a, b]))[0]
    values, vectors = np.linalg.eigh(plane.T @ g @ plane)
    if len(values) < 2 or values[0] > 0 or values[1] < 0:
        return b
    candidates = [plane @ vectors @ np.array([np.sqrt(values[1]), sign * np.sqrt(-values[0])]) for sign in (1, -1)]
    return max(candidates, key=lambda z: z @ top @ z / (z @ (z if metric is None else metric @ z) + TINY))
