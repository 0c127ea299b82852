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
from dfp.program.ldl import factor_symmetric
from dfp.program.region import Duals, Region
from dfp.program.tolerances import ACCUMULATED_ROUNDING, DIRECT_SOLVE_TOL, INTERIOR_POINT_NOISE, TINY
from dfp.verify.points import broken_rows, holds, vanish, within_bounds

_NOISE_CUTS = (0.0, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3)  # shares of the largest entry, below which others may be noise
_MAX_REPAIRS = 3  # of one vector, as each repair may break other rows
_MAX_DENSE_EQUATIONS = 150  # up to here a dense solve is the faster
_LONG_COLUMN = 100  # a column in more of the equations than this would fill their normal matrix
_LONG_NORMAL_ROW = 1000  # the usual ordering takes quadratic time over a row with more entries


def nearest_zero(forms: Matrix, vector: Array, weights: Array, target: Array | float = 0.0) -> Array:
    """The vector at which the forms equal `target`, with the least sum of squared changes over `weights`."""
    width = len(vector)
    is_large = forms.shape[0] > _MAX_DENSE_EQUATIONS
    if is_large:
        weights = weights * (np.bincount(forms.indices, minlength=width) <= _LONG_COLUMN)
    roots = np.sqrt(weights)
    scaled = arrays.without_zeros(arrays.csr(forms.data * roots[forms.indices], forms.indices, forms.indptr, width))
    sizes = np.sqrt(arrays.row_sum(scaled, scaled.data**2)) + TINY
    scaled = arrays.scale_rows(scaled, 1 / sizes)
    wanted = np.where(sizes > TINY, target - forms @ vector, 0.0) / sizes
    if not (np.isfinite(wanted).all() and np.isfinite(scaled.data).all()):
        return vector
    least_step = _sparse_least_step if is_large else _dense_least_step
    moved = vector + roots * least_step(scaled, wanted)
    cancelled = np.abs(moved) <= INTERIOR_POINT_NOISE * np.abs(vector)
    return np.where(cancelled, 0.0, moved)


def _dense_least_step(forms: Matrix, wanted: Array) -> Array:
    """The shortest step with forms @ step = wanted, by the normal equations and one refinement."""
    step = np.zeros(forms.shape[1])
    used = np.flatnonzero(arrays.used_columns(len(step), forms))
    dense = arrays.dense_columns(forms, used)
    normal = dense @ dense.T + ACCUMULATED_ROUNDING * np.eye(len(wanted))
    for _ in range(2):
        step[used] += np.linalg.solve(normal, wanted - dense @ step[used]) @ dense
    return step


def _sparse_least_step(forms: Matrix, wanted: Array) -> Array:
    """The same step by a sparse factorisation, or no step if that fails."""
    normal = sp.csc_array(forms @ forms.T + ACCUMULATED_ROUNDING * sp.eye_array(len(wanted)))
    if np.diff(normal.indptr).max() > _LONG_NORMAL_ROW:
        factors = factor_symmetric(normal, ordering="COLAMD")
    else:
        factors = factor_symmetric(normal)
    if factors is None:
        return np.zeros(forms.shape[1])
    step = arrays.combine(factors.solve(wanted), forms)
    return step + arrays.combine(factors.solve(wanted - forms @ step), forms)


def without_residual(region: Region, cost: Array, duals: Duals, columns: Array) -> Duals:
    """Multipliers near `duals` that leave no reduced cost on the masked columns."""
    matrix = arrays.stack([region.rows, region.conic], region.width)
    multipliers = np.concatenate([duals.rows, duals.cones])
    weights = np.abs(multipliers) / (arrays.row_max(matrix) + TINY)
    multipliers = nearest_zero(arrays.columns_as_rows(matrix, columns), multipliers, weights, target=-cost[columns])
    height = len(duals.rows)
    return duals._replace(rows=multipliers[:height], cones=multipliers[height:])


def without_noise(region: Region, duals: Duals, cut: float) -> Duals:
    """With no multiplier for the rows, and the whole cones, that weigh less than `cut` of the heaviest."""
    row_weights = np.abs(duals.rows) * arrays.row_max(region.rows)
    cone_weights = np.zeros(len(region.cones))
    np.maximum.at(cone_weights, region.cone_of_row, np.abs(duals.cones) * arrays.row_max(region.conic))
    least = cut * max(row_weights.max(initial=0.0), cone_weights.max(initial=0.0))
    rows = duals.rows * (row_weights > least)
    cones = duals.cones * (cone_weights > least)[region.cone_of_row]
    return duals._replace(rows=rows, cones=cones)


def exact_vectors(region: Region, vector: Array, zeros: Matrix | None = None) -> Iterator[Array]:
    """Vectors near (t, t z), the nearest first, that lie in the cone over the region and make `zeros` vanish."""
    if zeros is None:
        zeros = arrays.empty(len(vector))
    previous_changes = None
    for cut in _NOISE_CUTS:
        snapped = _snapped(region, vector, cut)
        nearly_zero = vanish(region.conic, snapped, cut) & ~vanish(region.conic, snapped)
        changes = (snapped != vector).sum() + nearly_zero.sum()
        if changes == previous_changes:
            continue
        previous_changes = changes
        exact = _repaired(region, snapped, nearly_zero, zeros)
        if exact is not None:
            yield exact


def _snapped(region: Region, vector: Array, cut: float) -> Array:
    """The vector with each entry that is within `cut` of zero, or of a bound, put there."""
    scale = vector[0]
    sizes = np.abs(vector)
    snapped = np.where(sizes > cut * sizes.max(), vector, 0.0)
    snapped[0] = scale
    if scale > 0:
        for end in (scale * region.lower, scale * region.upper):
            snapped = np.where(np.abs(snapped - end) <= cut * scale, end, snapped)
    return within_bounds(region, snapped)


def _repaired(region: Region, vector: Array, conic_zeros: Array, zeros: Matrix) -> Array | None:
    """The vector moved onto the rows that it breaks, with the masked conic rows and `zeros` at zero. None if not."""
    tight = region.equal
    for _ in range(_MAX_REPAIRS):
        if vanish(zeros, vector).all() and holds(region, vector, DIRECT_SOLVE_TOL):
            return vector
        tight = tight | broken_rows(region, vector, DIRECT_SOLVE_TOL)
        blocks = [arrays.take(region.rows, tight), arrays.take(region.conic, conic_zeros), zeros]
        forms = arrays.stack(blocks, len(vector))
        if not forms.shape[0]:
            return None
        weights = np.abs(vector) * _movable(region, vector)
        vector = within_bounds(region, nearest_zero(forms, vector, weights))
    return None


def _movable(region: Region, vector: Array) -> Array:
    """The entries that a repair may change: not t, nor a point's whole entries, nor those on a bound."""
    scale = vector[0]
    movable = np.arange(len(vector)) > 0
    if scale > 0:
        movable &= ~region.integer & (vector != scale * region.lower) & (vector != scale * region.upper)
    return movable
