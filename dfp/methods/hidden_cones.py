"""Ratios that are convex constraints in disguise.

Two shapes make r <= n / d a rotated second-order cone:

    n = a d - b with b >= 0  (c / x, x / (a x + b)):    (a - r) d >= b
    n = -u^2                 (square(x) / y):           (-r) d >= u^2

Both read (a - r) d >= w^2, and hold for a concave d too when a = 0.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone
from dfp.program.ratios import AFFINE, CONVEX
from dfp.program.standard import Kind, Standard
from dfp.program.tolerances import ACCUMULATED_ROUNDING, SOLVER_NOISE, TINY


def as_cones(p: Standard, cones_allowed: bool) -> Standard | None:
    """The problem with its disguised ratios written as cones, or None if that is no gain."""
    if not cones_allowed or not _possible(p).any():
        return None
    slope, w, found = _recognise(p)
    # A search over a linear region is faster than one over cones, even with fewer ratios.
    if not found.any() or (p.region.is_linear and not found.all()):
        return None
    width, count = p.region.width, int(found.sum())
    room = arrays.constants(slope[found], width) - arrays.select(p.column[found], width)
    d, w = arrays.take(p.den.forms, found), arrays.take(w, found)
    # Balance the two factors, taking d to be near 1.
    size = arrays.row_max(w)
    size[size == 0] = 1.0
    room, d = arrays.scale_rows(room, 1 / size), arrays.scale_rows(d, size)
    rows = arrays.stack([room, d, w], width)
    region = p.region.add_cones(
        arrays.take(rows, np.arange(3 * count).reshape(3, count).T.ravel()), (Cone("rotated", 3),) * count
    )
    return replace(
        p,
        kind=Kind.CONVEX if found.all() else Kind.GENERAL,
        region=region,
        num=arrays.take(p.num, ~found),
        root=arrays.take(p.root, ~found),
        den=p.den.take(~found),
        shift=p.shift[~found],
        column=p.column[~found],
        exact=p.exact[~found],
    )


def _possible(p: Standard) -> Array:
    """A quick test that most ratios fail: a square, a constant numerator, or two leading slopes that agree."""
    samples = np.random.default_rng(0).uniform(1, 2, (p.region.width, 2))
    samples[0] = 0.0
    n, d = p.num @ samples, p.den.forms @ samples
    cross = np.abs(n[:, 0] * d[:, 1] - n[:, 1] * d[:, 0])
    return (cross <= SOLVER_NOISE * np.abs(n).sum(axis=1) * np.abs(d).sum(axis=1)) | (np.diff(p.root.indptr) > 0)


def _recognise(p: Standard) -> tuple[Array, Matrix, Array]:
    """For each ratio a and w, and whether it has such a form at all."""
    width = p.region.width
    varying = sp.diags_array(np.arange(width) > 0, dtype=float)
    n, d = sp.csr_array(p.num @ varying), sp.csr_array(p.den.forms @ varying)
    slope = n.multiply(d).sum(axis=1) / np.maximum(d.multiply(d).sum(axis=1), TINY)
    parallel = arrays.row_max(n - arrays.scale_rows(d, slope)) <= ACCUMULATED_ROUNDING * arrays.row_max(n)
    deficit = -(p.level_rows(slope) @ np.eye(1, width)[0])
    hyperbola = parallel & (deficit >= 0) & ((p.den.curvature == AFFINE) | (slope == 0))
    square = (np.diff(p.root.indptr) > 0) & ~hyperbola
    w = arrays.constants(np.sqrt(np.where(hyperbola, deficit, 0.0)), width) + arrays.scale_rows(p.root, square)
    return np.where(hyperbola, slope, 0.0), w, (hyperbola | square) & ~p.exact & (p.den.curvature != CONVEX)
