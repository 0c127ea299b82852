"""A quadratic that is not written as a sum of squares, made one by completing the square.

Multiplied out, it is x' Q x + 2 b' x + c. If Q = R' R, and m is a point where the slope is zero, then it equals
|R (x - m)|^2 + its value at m. So it is a squared norm just when Q is semidefinite, there is such an m, and the value
there is not negative.

Q, b and c are in different units, so each test is made against the terms that its own number was summed from. The
value at m is worked out from the quadratic as typed, which keeps its digits when m is far from the origin.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis.linear import Columns, Term
from dfp.analysis.rewrites.factors import ROUNDED_SIZE_SHARE, Indefinite, factor
from dfp.analysis.tree import Expression, flat
from dfp.program.arrays import Array
from dfp.program.tolerances import ACCUMULATED_ROUNDING, DIRECT_SOLVE_TOL

_NEWTON_STEPS = 3  # the first finds the least point, and the others take out its rounding


class Form(NamedTuple):
    """left' @ matrix @ right"""

    left: Any
    matrix: Any
    right: Any

    @property
    def is_square(self) -> bool:
        """Whether both sides are one vector."""
        return self.left is self.right


class Quadratic(NamedTuple):
    """The sum of some forms of expressions, some terms in variables, and a constant."""

    forms: list[Form]
    linear: list[Term]
    constant: float


class Square(NamedTuple):
    """The squared length of `vector`, if there is one, plus `least`."""

    vector: Expression | None
    least: float


class _Numbers(NamedTuple):
    """The same quadratic with each side as a matrix over z = (x, 1), and the rest as one row."""

    forms: list[Form]
    row: Array

    def magnitudes(self) -> "_Numbers":
        """The quadratic whose slope and curvature at |z| are the sizes of this one's terms at z."""
        return _Numbers([Form(*map(abs, form)) for form in self.forms], np.abs(self.row))

    def curvature(self) -> Any:
        """Q"""
        parts = [form.left[:, :-1].T @ form.matrix @ form.right[:, :-1] for form in self.forms]
        total = sum(parts[1:], parts[0])
        return sp.csr_array(total + total.T) / 2

    def half_slope(self, point: Array) -> Array:
        """Q x + b"""
        slope = self.row
        for left, matrix, right in self.forms:
            slope = slope + left.T @ (matrix @ (right @ point)) + right.T @ (matrix.T @ (left @ point))
        return slope[:-1] / 2

    def value(self, point: Array) -> tuple[float, float]:
        """The value, and how far it moves if each number moves by a share of its size, over that share."""
        value = self.row @ point
        size = np.abs(self.row) @ np.abs(point)
        for left, matrix, right in self.forms:
            value += (left @ point) @ (matrix @ (right @ point))
            size += np.abs(left @ point) @ (abs(matrix) @ (abs(right) @ np.abs(point)))
            size += (abs(left) @ np.abs(point)) @ (abs(matrix) @ np.abs(right @ point))
        return float(value), float(size)


def complete_square(quadratic: Quadratic) -> Square:
    """The quadratic, whose sides must be real and affine, as a sum of squares. Raises Indefinite."""
    variables = _variables(quadratic)
    numbers = _as_numbers(quadratic, Columns(variables))
    magnitudes = numbers.magnitudes()
    curvature = numbers.curvature()
    scales = np.sqrt(magnitudes.curvature().diagonal())
    scales[scales == 0] = 1.0
    root = sp.csr_array(factor(curvature))
    noise = _clipped_share(root, curvature, scales)

    point = _stationary_point(numbers, root, scales)
    slope_sizes = magnitudes.half_slope(np.abs(point))
    if (np.abs(numbers.half_slope(point)) > max(noise, DIRECT_SOLVE_TOL) * slope_sizes).any():
        raise Indefinite(dips=True)
    least, size = numbers.value(point)
    rounding = max(noise, ACCUMULATED_ROUNDING) * size
    if least < -rounding:
        raise Indefinite(dips=True)
    if least <= rounding:
        least = 0.0
    if root.shape[0] == 0:
        return Square(None, least)
    entries = cp.hstack([flat(variable) for variable in variables])
    return Square(root @ entries - root @ point[:-1], least)


def _variables(quadratic: Quadratic) -> list[cp.Variable]:
    parts = [side for form in quadratic.forms for side in (form.left, form.right)]
    parts += [term.node for term in quadratic.linear]
    return list({id(variable): variable for part in parts for variable in part.variables()}.values())


def _as_numbers(quadratic: Quadratic, columns: Columns) -> _Numbers:
    def matrix_of(affine: Expression) -> Any:
        return sp.csr_array(columns.affine_map(affine))

    forms = [Form(matrix_of(form.left), sp.csr_array(form.matrix), matrix_of(form.right)) for form in quadratic.forms]
    row = np.zeros(columns.width)
    row[-1] = quadratic.constant
    for term in quadratic.linear:
        row += np.real(term.weights) @ matrix_of(term.node)
    return _Numbers(forms, row)


def _clipped_share(root: Any, curvature: Any, scales: Array) -> float:
    """How much of its own terms the factor leaves out of a row of Q. Raises Indefinite if that is no rounding.

    A negative eigenvalue can be small beside the largest only because its variable is in small units.
    """
    unscale = sp.diags_array(1 / scales)
    clipped = root.T @ root - curvature
    share = float(abs(unscale @ clipped @ unscale).sum(axis=1).max())
    if share > ROUNDED_SIZE_SHARE:
        raise Indefinite(-float(abs(clipped).max()))
    return share


def _stationary_point(numbers: _Numbers, root: Any, scales: Array) -> Array:
    """The (m, 1) with the least slope, by Newton's method. The inverse of S' S on its range is S' (S S')^-2 S."""
    point = np.append(np.zeros(len(scales)), 1.0)
    if root.shape[0] == 0 or not numbers.half_slope(point).any():
        return point
    scaled_root = root @ sp.diags_array(1 / scales)
    solve = sp.linalg.splu(sp.csc_array(scaled_root @ scaled_root.T)).solve
    for _ in range(_NEWTON_STEPS):
        slope = numbers.half_slope(point) / scales
        point[:-1] -= scaled_root.T @ solve(solve(scaled_root @ slope)) / scales
    return point
