"""Make a solver's nearly right vector exactly right, so that the checker can accept it.

An interior-point solver leaves noise where the answer has zeros, and beside its own terms noise is not small. Each
function here moves a vector as little as it can, entry by entry in proportion to its size, until the forms that
should vanish do. Nothing here is trusted: the checker sees the result.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Duals, Region
from dfp.program.tolerances import ACCUMULATED_ROUNDING, DIRECT_SOLVE_TOL, INTERIOR_POINT_NOISE, TINY
from dfp.verify.points import broken_rows, holds, vanish, within_bounds

_CUTS = (0.0, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3)  # shares of the largest entry, below which others may be noise
_DENSE = 150  # equations; up to here a dense solve is the faster
_LONG = 100  # a column in more of the equations than this would fill their normal matrix


def nearest_zero(forms: Matrix, vector: Array, weights: Array, target: Array | float = 0.0) -> Array:
    """The vector at which the forms equal `target`, with the least sum of squared changes over `weights`."""
    wanted = target - forms @ vector
    if forms.shape[0] > _DENSE:
        weights = weights * (np.bincount(forms.indices, minlength=len(vector)) <= _LONG)
    roots = np.sqrt(weights)
    scaled = arrays.without_zeros(
        arrays.csr(forms.data * roots[forms.indices], forms.indices, forms.indptr, len(vector))
    )
    sizes = np.sqrt(arrays.row_sum(scaled, scaled.data**2)) + TINY
    scaled, wanted = arrays.scale_rows(scaled, 1 / sizes), np.where(sizes > TINY, wanted, 0.0) / sizes
    if not (np.isfinite(wanted).all() and np.isfinite(scaled.data).all()):
        return vector
    if len(wanted) <= _DENSE:
        used = np.flatnonzero(arrays.used_columns(len(vector), scaled))
        step, dense = np.zeros(len(vector)), arrays.dense_columns(scaled, used)
        normal = dense @ dense.T + ACCUMULATED_ROUNDING * np.eye(len(wanted))
        for _ in range(2):
            step[used] += np.linalg.solve(normal, wanted - dense @ step[used]) @ dense
    else:
        normal = sp.csc_array(scaled @ scaled.T + ACCUMULATED_ROUNDING * sp.eye_array(len(wanted)))
        # The usual ordering takes quadratic time over a dense row, which the other sets aside.
        ordering = "COLAMD" if np.diff(normal.indptr).max() > 10 * _LONG else "MMD_AT_PLUS_A"
        solve = sp.linalg.splu(normal, ordering, 0.0, options={"SymmetricMode": True}).solve
        step = arrays.combine(solve(wanted), scaled)
        step += arrays.combine(solve(wanted - scaled @ step), scaled)
    moved = vector + roots * step
    return np.where(np.abs(moved) <= INTERIOR_POINT_NOISE * np.abs(vector), 0.0, moved)


def without_residual(region: Region, cost: Array, duals: Duals, columns: Array) -> Duals:
    """Multipliers near `duals` that leave no reduced cost on the masked columns."""
    matrix = arrays.stack([region.rows, region.conic], region.width)
    y = np.concatenate([duals.rows, duals.cones])
    y = nearest_zero(
        arrays.columns_as_rows(matrix, columns), y, np.abs(y) / (arrays.row_max(matrix) + TINY), -cost[columns]
    )
    return duals._replace(rows=y[: len(duals.rows)], cones=y[len(duals.rows) :])


def without_noise(region: Region, duals: Duals, cut: float) -> Duals:
    """With no multiplier for the rows, and the whole cones, that weigh less than `cut` of the heaviest."""
    rows, cones = np.abs(duals.rows) * arrays.row_max(region.rows), np.zeros(len(region.cones))
    np.maximum.at(cones, region.cone_of_row, np.abs(duals.cones) * arrays.row_max(region.conic))
    least = cut * max(rows.max(initial=0.0), cones.max(initial=0.0))
    return duals._replace(rows=duals.rows * (rows > least), cones=duals.cones * (cones > least)[region.cone_of_row])


def exact_vectors(region: Region, y: Array, zeros: Matrix | None = None) -> Iterator[Array]:
    """Vectors near y = (t, t z), the nearest first, that lie in the cone over the region and make `zeros` vanish."""
    zeros = arrays.empty(len(y)) if zeros is None else zeros
    largest, count = np.abs(y).max(), -1
    for cut in _CUTS:
        moved = np.where(np.abs(y) > cut * largest, y, 0.0)
        moved[0] = y[0]
        for end in (region.lower, region.upper) if y[0] > 0 else ():
            moved = np.where(np.abs(moved - y[0] * end) <= cut * y[0], y[0] * end, moved)
        moved = within_bounds(region, moved)
        tight = region.equal | broken_rows(region, moved, DIRECT_SOLVE_TOL)
        flat = vanish(region.conic, moved, cut) & ~vanish(region.conic, moved)
        if count == (count := (moved != y).sum() + flat.sum()):
            continue
        for _ in range(3):
            if vanish(zeros, moved).all() and holds(region, moved, DIRECT_SOLVE_TOL):
                yield moved
                break
            forms = arrays.stack([arrays.take(region.rows, tight), arrays.take(region.conic, flat), zeros], len(y))
            if not forms.shape[0]:
                break
            free = (np.arange(len(y)) > 0) & ~(region.integer & (y[0] > 0))
            if y[0] > 0:
                free &= (moved != y[0] * region.lower) & (moved != y[0] * region.upper)
            moved = within_bounds(region, nearest_zero(forms, moved, np.abs(moved) * free))
            tight = tight | broken_rows(region, moved, DIRECT_SOLVE_TOL)
