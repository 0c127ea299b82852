"""The best ratio of two dense quadratics.

Where the denominator is definite, it is the top eigenvalue of the pair. Where that is singular or indefinite,
Dinkelbach's method takes the same steps with the identity in its place. An answer with no constant part, t = 0, is a
direction and no point.
"""

from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.methods.eigenvalue.constrained import Top, constrained_top, is_inside, on_boundary, top_eigenpair
from dfp.methods.eigenvalue.pencil import Pencil
from dfp.program.arrays import Array
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, ROUNDING, SIGN_ACCURACY, SMALL_VALUE
from dfp.search.dinkelbach import iterate
from dfp.search.state import SearchState
from dfp.verify import bounds, pencils
from dfp.verify.bounds import Bound
from dfp.verify.claim import Claim
from dfp.verify.definite import is_definite
from dfp.verify.solution import Termination

# The levels that are tried as a bound, in allowed gaps above the value. The first is more than rounding, and no more.
_BOUND_MARGINS = (SMALL_VALUE, 0.5, 100, 10_000)

_MOST_STEPS = 100
_OFF_POLE = 0.01  # how far from a pole its path starts
_SHOWN_CONSTANT = 1e-3  # the t of the point shown for a supremum at infinity, beside its length

_NO_LIMIT = "The ratio has no limit."
_RUNS_OFF = "The {extremum} is approached only as these run off to infinity: {running}."


def solve_dense(pencil: Pencil, state: SearchState) -> Claim | None:
    """The claim's points are in the program's coordinates. WRONG_SIGN comes with a point of negative denominator.

    None if the quadratic constraint holds only with equality, where the S-lemma does not.
    """
    empty = _without_points(pencil)
    if empty is not None:
        return empty
    if not _has_interior(pencil):
        return None
    if _is_clearly_definite(pencil.d):
        top = pencil.top(pencil.n, pencil.d)
        bound = _least_bound(pencil, top, state)
        if bound.value < np.inf:
            return _claim(pencil, top, bound, state)
    # The denominator is singular or indefinite, or so nearly singular that nothing could be proved.
    claim = _make_denominator_positive(pencil) or _pole(pencil)
    if claim is not None:
        return claim
    top = pencil.top(pencil.n, pencil.d) if _is_clearly_definite(pencil.d) else _Newton(pencil, state).solve()
    return _claim(pencil, top, _least_bound(pencil, top, state), state)


def _is_clearly_definite(matrix: Array) -> bool:
    """Rounding can leave a singular matrix a large last pivot, but not once its diagonal is lowered by as much."""
    return is_definite(matrix - ROUNDING * np.diag(matrix.diagonal()))


def _signed_constraints(pencil: Pencil) -> list[Array]:
    """Each G that must not be negative, unless its diagonal shows that it can be positive."""
    if pencil.g is None:
        return []
    signed = [pencil.g, -pencil.g] if pencil.equal else [pencil.g]
    return [g for g in signed if g.diagonal().max() <= 0]


def _without_points(pencil: Pencil) -> Claim | None:
    if pencil.scale_free and not len(pencil.n):
        return Claim(Termination.ZERO_DENOMINATOR)
    if not pencil.scale_free and np.abs(pencil.towards_constant).max(initial=0.0) < DIRECT_SOLVE_TOL:
        return Claim.infeasible(bounds.from_numerical_test(-np.inf, "the equalities have no solution"))
    for g in _signed_constraints(pencil):
        bound = pencils.emptiness(g)
        if bound.value == -np.inf:
            return Claim.infeasible(bound)
    return None


def _has_interior(pencil: Pencil) -> bool:
    return all(top_eigenpair(g)[0] > DIRECT_SOLVE_TOL * np.abs(g).max() for g in _signed_constraints(pencil))


def _least_bound(pencil: Pencil, top: Top, state: SearchState) -> Bound:
    """The least of a few levels that the checker accepts."""
    value = pencil.ratio(top.vector)
    lagrangian = pencil.lagrangian(top.multiplier)
    for margin in _BOUND_MARGINS:
        bound = pencils.dense_bound(value + margin * state.tolerance_at(value), lagrangian, pencil.d)
        if bound.value < np.inf:
            return bound
    return bounds.NO_BOUND


def _claim(pencil: Pencil, top: Top, bound: Bound, state: SearchState) -> Claim:
    z = top.vector
    claim = Claim(Termination.SOLVED, pencil.lifted_to_point(z), pencil.ratio(z), bound)
    assert claim.point is not None
    if not pencil.scale_free and abs(claim.point[-1] / pencil.scales[-1]) <= SIGN_ACCURACY * np.linalg.norm(z):
        claim = _from_infinity(pencil, top, claim)
    elif pencil.strict and not is_inside(pencil.g, z):
        claim = _from_edge(pencil, z, claim)
    assert claim.point is not None
    state.update_incumbent(claim.point, claim.value)
    state.update_bound(bound)
    state.record_iteration(last=True)
    return claim


def _from_infinity(pencil: Pencil, top: Top, claim: Claim) -> Claim:
    """The top eigenvector is a direction. Another vector of its eigenspace may be a point."""
    z = top.vector
    values, vectors = np.linalg.eigh(claim.value * pencil.d - pencil.lagrangian(top.multiplier))
    size = np.abs(pencil.n).max() + abs(claim.value) * np.abs(pencil.d).max()
    space = vectors[:, values <= DIRECT_SOLVE_TOL * size]
    constants = pencil.on_first_basis(space)[-1]
    if len(constants) > 1 and np.abs(constants).max() > CERTIFICATE_TOL:
        other = space @ constants
        if pencil.g is not None:
            # Both vectors on the boundary are optimal, and under a linear constraint one of them is z itself.
            other = on_boundary(z, other, pencil.g, np.outer(pencil.towards_constant, pencil.towards_constant))
        return replace(claim, point=pencil.lifted(other))
    step = _into_constraint(pencil, z, _SHOWN_CONSTANT * np.linalg.norm(z) * _towards_point(pencil))
    start = pencil.lifted(z + step)
    ray = np.append(pencil.lifted(z)[:-1], 0.0) * np.sign(start[-1])
    return replace(claim, end=Termination.UNATTAINED, point=start, path_end=ray, note=_RUNS_OFF)


def _towards_point(pencil: Pencil) -> Array:
    """A vector with a constant part, inside the constraint if need be, as a ray may run parallel to its boundary."""
    constant = pencil.towards_constant
    if pencil.g is None or pencil.equal or constant @ pencil.g @ constant >= 0:
        return constant
    inside = top_eigenpair(pencil.g)[1]
    return inside if abs(constant @ inside) > SMALL_VALUE else constant


def _from_edge(pencil: Pencil, z: Array, claim: Claim) -> Claim:
    """The best direction is on the edge of an open cone, and so is only a limit, unless one inside is as good.

    That one would be a local maximum with no constraint, and so a top eigenvector of the pair itself.
    """
    assert pencil.g is not None
    values, vectors = np.linalg.eigh(claim.value * pencil.d - pencil.n)
    noise = _noise(pencil.n) + abs(claim.value) * _noise(pencil.d)
    space = vectors[:, values <= noise]
    if values[0] >= -noise and space.size:
        height, weights = top_eigenpair(space.T @ pencil.g @ space)
        if height > _noise(pencil.g):
            return replace(claim, point=pencil.lifted(_off_zero(pencil, space @ weights, z)))
    step = _into_constraint(pencil, z, _SHOWN_CONSTANT * np.linalg.norm(z) * top_eigenpair(pencil.g)[1])
    start = pencil.lifted(z + step)
    return replace(claim, end=Termination.UNATTAINED, point=start, path_end=pencil.lifted(z), note=_RUNS_OFF)


def _off_zero(pencil: Pencil, inside: Array, z: Array) -> Array:
    """A direction inside the cone, with some of z added if its denominator is zero."""
    if inside @ pencil.d @ inside > _noise(pencil.d):
        return inside
    return inside + _into_constraint(pencil, inside, z / np.linalg.norm(z))


def _into_constraint(pencil: Pencil, z: Array, step: Array) -> Array:
    """The step or its opposite, whichever does not lead out of the quadratic constraint."""
    if pencil.g is not None and z @ pencil.g @ step < 0:
        return -step
    return step


def _noise(matrix: Array) -> float:
    return DIRECT_SOLVE_TOL * np.abs(matrix).max()


def _make_denominator_positive(pencil: Pencil) -> Claim | None:
    """A claim if it is always zero, or takes both signs."""
    values = np.linalg.eigvalsh(pencil.d)
    noise = _noise(values)
    if not noise:
        return Claim(Termination.ZERO_DENOMINATOR)
    if values[0] < -noise:
        lowest = pencil.top(-pencil.d).vector
        highest = pencil.top(pencil.d).vector
        if highest @ pencil.d @ highest <= noise:
            pencil.turn_signs()
        elif lowest @ pencil.d @ lowest < -noise:
            return Claim(Termination.WRONG_SIGN, pencil.lifted(pencil.with_constant(lowest)))
    pencil.drop_idle_directions()
    return None


def _pole(pencil: Pencil) -> Claim | None:
    """Where the denominator is zero, a numerator that is positive, or is zero and has a slope."""
    values, vectors = np.linalg.eigh(pencil.d)
    null = vectors[:, np.abs(values) <= _noise(values)]
    if not null.shape[1]:
        return None
    g = None
    if pencil.g is not None:
        g = null.T @ pencil.g @ null
        if top_eigenpair(g)[0] < -_noise(pencil.g):
            return None
    end = null @ constrained_top(null.T @ pencil.n @ null, None, g, equal=pencil.equal).vector
    height = end @ pencil.n @ end
    if height > _noise(pencil.n):
        return _path_to(pencil, end, vectors[:, -1])
    if height < -_noise(pencil.n) or pencil.g is not None:
        return None
    slope = pencil.n @ end
    return _path_to(pencil, end, slope / np.linalg.norm(slope))


def _path_to(pencil: Pencil, pole: Array, step: Array) -> Claim:
    end = pencil.lifted_to_point(pole)
    start = end + _OFF_POLE * np.linalg.norm(end / pencil.scales) * pencil.lifted(_into_constraint(pencil, pole, step))
    if not pencil.scale_free and abs(end[-1]) <= _noise(end):  # the pole is at infinity
        if abs(start[-1]) <= _noise(start):
            # The sign of t decides which way the ray runs, and a linear constraint allows only one.
            inwards = _into_constraint(pencil, pole, pencil.towards_constant)
            start = start + pencil.lifted(inwards * (1.0 if pencil.g is None else _OFF_POLE))
        end = np.append(end[:-1], 0.0) * np.sign(start[-1])
    return Claim(Termination.UNBOUNDED, start, np.inf, note=_NO_LIMIT, path_end=end)


class _Newton:
    """Dinkelbach's subproblems, on vectors of unit length."""

    def __init__(self, pencil: Pencil, state: SearchState) -> None:
        self._pencil = pencil
        self._state = state
        self._top = pencil.top(pencil.d)

    def solve(self) -> Top:
        # Its vectors may be directions, so they are no incumbents for the user's state.
        if iterate(self, self._state.for_subproblem(), _MOST_STEPS) is None:
            raise SolverError("The ratio of quadratics keeps growing as its denominator tends to zero.")
        return self._top

    def next_level(self) -> float:
        """Just above the best ratio, so that the last multiplier proves it."""
        ratio = self._pencil.ratio(self._top.vector)
        return ratio + _BOUND_MARGINS[0] * self._state.tolerance_at(ratio)

    def solve_at(self, level: float) -> Claim | None:
        pencil = self._pencil
        z, multiplier = pencil.top(pencil.n - level * pencil.d)
        if z @ pencil.d @ z > ROUNDING * np.abs(pencil.d).max() and pencil.ratio(z) > level:
            self._top = Top(z, multiplier)
            return None
        self._top = Top(self._top.vector, multiplier)
        return Claim(Termination.SOLVED)
