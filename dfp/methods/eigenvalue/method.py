"""One quadratic over another, by eigenvalues.

On a basis of the equations' null space, the best ratio z' N z / z' D z is the largest eigenvalue of the pair (N, D).
If every multiple of x has the same ratio, the constant is left out of z, and a feasible multiple is chosen afterwards.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfp._options import DINKELBACH, EIGENVALUE, Options
from dfp.forms.quadratic.form import QuadraticRatioForm
from dfp.methods.eigenvalue.constrained import is_inside
from dfp.methods.eigenvalue.dense import solve_dense
from dfp.methods.eigenvalue.pencil import Pencil
from dfp.methods.eigenvalue.sparse import solve_sparse
from dfp.methods.method import Guarantee, Method, Role, always
from dfp.program.arrays import Array
from dfp.program.quadratic_ratio import QuadraticRatio
from dfp.program.tolerances import ACCUMULATED_ROUNDING, INTERIOR_POINT_NOISE, REDUCED_FEASIBILITY_TOL
from dfp.search.state import SearchState
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination

_LEAST_SPARSE_ORDER = 500


def _run(form: QuadraticRatioForm, state: SearchState, options: Options) -> Claim | None:
    program = form.program
    if _is_scale_free(program):
        # A step of unit length from a far origin would lose its digits in the user's variables.
        multiple = _FeasibleMultiple(program, free_length=max(1.0, form.typed.distance_of_origin))
        claim = _solve(_without_constant(program), multiple, state, scale_free=True)
        # The best direction may have no feasible multiple, but only be the limit of some that have.
        if not _has_linear_term(program) or (claim and claim.point is not None and form.restore(claim.point).feasible):
            return claim
        state.forget_incumbent()
    return _solve(program, _with_unit_constant, state, scale_free=False)


def _solve(
    program: QuadraticRatio, to_point: Callable[[Array], Array], state: SearchState, *, scale_free: bool
) -> Claim | None:
    def as_incumbent(z: Array) -> Array | None:
        return to_point(z) if scale_free or _has_constant(z) else None

    claim = None
    if _is_large_and_sparse(program):
        claim = solve_sparse(program, state.transformed(as_incumbent))
    if claim is None or claim.point is None or as_incumbent(claim.point) is None:
        claim = solve_dense(Pencil(program, scale_free=scale_free), state.transformed(as_incumbent))
    if claim is None or claim.point is None:
        return claim
    point = to_point(claim.point)
    end = claim.path_end
    if end is None:
        return replace(claim, point=point)
    if program.strict and (claim.end is Termination.UNATTAINED or not is_inside(program.limit, end)):
        # On the cone's edge no multiple is feasible, so the path ends in a ray.
        side = np.sign(point[:-1] @ claim.point)
        return replace(claim, point=point, path_end=np.append(side * end, 0.0))
    return replace(claim, point=point, path_end=to_point(end))


def _is_large_and_sparse(program: QuadraticRatio) -> bool:
    is_sparse = sp.issparse(program.numerator) and sp.issparse(program.denominator)
    return is_sparse and program.limit is None and program.numerator.shape[0] > _LEAST_SPARSE_ORDER


def _has_constant(z: Array) -> bool:
    return bool(abs(z[-1]) >= INTERIOR_POINT_NOISE * np.abs(z).max())


def _with_unit_constant(z: Array) -> Array:
    return z / (z[-1] or 1.0)


def _last_row(matrix: Any) -> Array:
    return matrix[[-1]].toarray()[0] if sp.issparse(matrix) else matrix[-1]


def _is_scale_free(program: QuadraticRatio) -> bool:
    """Whether only the quadratic constraint has a constant or a linear term."""
    parts = (_last_row(program.numerator), _last_row(program.denominator), program.equations[:, -1])
    return not any(part.any() for part in parts)


def _has_linear_term(program: QuadraticRatio) -> bool:
    return program.limit is not None and bool(_last_row(program.limit)[:-1].any())


def _without_constant(program: QuadraticRatio) -> QuadraticRatio:
    constant = 0.0 if program.limit is None else _last_row(program.limit)[-1]
    cone = _feasible_directions(program, constant)
    return QuadraticRatio(
        numerator=program.numerator[:-1, :-1],
        denominator=program.denominator[:-1, :-1],
        equations=program.equations[:, :-1],
        limit=cone,
        equal=program.equal and not constant,
        strict=cone is not None and bool(constant) and not _has_linear_term(program),
    )


def _feasible_directions(program: QuadraticRatio, constant: float) -> Any:
    """The matrix of a cone that holds each direction with a feasible multiple. None if it holds them all.

    With the constraint x' B x + 2 b' x + c, the multiple is a root of a quadratic. So (b' x)^2 - c x' B x >= 0.
    """
    if program.limit is None or (constant > 0 and not program.equal):
        return None
    cone = -program.limit[:-1, :-1] if constant > 0 else program.limit[:-1, :-1]
    if _has_linear_term(program):
        slopes = _last_row(program.limit)[:-1]
        if not constant:
            return None
        cone = cone + np.outer(slopes, slopes) / abs(constant)
        return None if np.linalg.eigvalsh(cone)[0] >= -ACCUMULATED_ROUNDING * np.abs(cone).max() else cone
    is_positive_diagonal = (cone.diagonal() > 0).all() and (cone != 0).sum() == cone.shape[0]
    return None if constant and is_positive_diagonal else cone


class _FeasibleMultiple:
    """From a direction to a point: on the constraint's boundary if it meets that, else of `free_length`."""

    def __init__(self, program: QuadraticRatio, free_length: float) -> None:
        self._free_length = free_length
        self._constraint = program.limit

    def __call__(self, x: Array) -> Array:
        x = x / (x[np.abs(x).argmax()] or 1.0)
        if self._constraint is not None:
            image = self._constraint @ np.append(x, 0.0)
            roots = np.roots([x @ image[:-1], 2 * image[-1], _last_row(self._constraint)[-1]])
            # Rounding splits the double root of a tangent direction.
            roots = roots.real[np.abs(roots.imag) < REDUCED_FEASIBILITY_TOL * np.abs(roots.real)]
            if len(roots):
                positive = roots[roots > 0]
                return np.append(x * (positive.min() if len(positive) else roots.max()), 1.0)
            if image[-1] < 0:  # a half-space through the origin holds the opposite direction
                x = -x
        return np.append(x * self._free_length / (np.linalg.norm(x) or 1.0), 1.0)


METHOD = Method(
    name="an extreme eigenvalue of the two matrices",
    public_name=EIGENVALUE,
    stands_in_for=(DINKELBACH,),
    guarantee=Guarantee.DIRECT,
    role=Role.DECIDES,
    form=QuadraticRatioForm,
    accepts=always,
    run=_run,
)
