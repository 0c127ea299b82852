"""Ratios that are convex constraints in disguise.

Two shapes make r <= n / d a rotated second-order cone:

    n = a d - b with b >= 0  (c / x, x / (a x + b)):    (a - r) d >= b
    n = -u^2                 (square(x) / y):           (-r) d >= u^2

Both read (a - r) d >= w^2, and hold for a concave d too when a = 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone
from dfp.program.ratios import AFFINE, CONVEX
from dfp.program.standard import Kind, Standard
from dfp.program.tolerances import ACCUMULATED_ROUNDING, SOLVER_NOISE, TINY


class _Shapes(NamedTuple):
    """For each ratio a and w, and whether it has such a shape at all."""

    a: Array
    w: Matrix
    is_cone: Array


def with_hidden_cones(problem: Standard) -> Standard:
    """The problem with its disguised ratios written as cones, or itself if that is no gain."""
    if not _may_have_shape(problem).any():
        return problem
    shapes = _shapes(problem)
    moved = shapes.is_cone
    # A search over a linear region is faster than one over cones, even with fewer ratios.
    if not moved.any() or (problem.region.is_linear and not moved.all()):
        return problem
    width = problem.region.width
    count = int(moved.sum())
    room = arrays.constants(shapes.a[moved], width) - arrays.select(problem.column[moved], width)
    d = arrays.take(problem.den.forms, moved)
    w = arrays.take(shapes.w, moved)
    # Balance the two factors, taking d to be near 1.
    size = arrays.row_max(w)
    size[size == 0] = 1.0
    rows = arrays.stack([arrays.scale_rows(room, 1 / size), arrays.scale_rows(d, size), w], width)
    by_cone = arrays.take(rows, np.arange(3 * count).reshape(3, count).T.ravel())
    return replace(
        problem,
        kind=Kind.CONVEX if moved.all() else Kind.GENERAL,
        region=problem.region.add_cones(by_cone, (Cone("rotated", 3),) * count),
        num=arrays.take(problem.num, ~moved),
        root=arrays.take(problem.root, ~moved),
        den=problem.den.take(~moved),
        shift=problem.shift[~moved],
        column=problem.column[~moved],
        exact=problem.exact[~moved],
    )


def _may_have_shape(problem: Standard) -> Array:
    """A quick test that most ratios fail: a square, a constant numerator, or slopes that agree in two directions."""
    directions = np.random.default_rng(0).uniform(1, 2, (problem.region.width, 2))
    directions[0] = 0.0
    n = problem.num @ directions
    d = problem.den.forms @ directions
    cross = np.abs(n[:, 0] * d[:, 1] - n[:, 1] * d[:, 0])
    parallel = cross <= SOLVER_NOISE * np.abs(n).sum(axis=1) * np.abs(d).sum(axis=1)
    return parallel | (arrays.lengths(problem.root) > 0)


def _shapes(problem: Standard) -> _Shapes:
    width = problem.region.width
    curvature = problem.den.curvature
    varying = sp.diags_array(np.arange(width) > 0, dtype=float)
    n = sp.csr_array(problem.num @ varying)
    d = sp.csr_array(problem.den.forms @ varying)
    a = n.multiply(d).sum(axis=1) / np.maximum(d.multiply(d).sum(axis=1), TINY)
    parallel = arrays.row_max(n - arrays.scale_rows(d, a)) <= ACCUMULATED_ROUNDING * arrays.row_max(n)
    b = -arrays.constant_terms(problem.level_rows(a))
    hyperbola = parallel & (b >= 0) & ((curvature == AFFINE) | (a == 0))
    square = (arrays.lengths(problem.root) > 0) & ~hyperbola
    w = arrays.constants(np.sqrt(np.where(hyperbola, b, 0.0)), width) + arrays.scale_rows(problem.root, square)
    return _Shapes(np.where(hyperbola, a, 0.0), w, (hyperbola | square) & ~problem.exact & (curvature != CONVEX))
