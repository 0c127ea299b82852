"""Is a point in a region, or a direction in its cone of recession?

Both are vectors y = (t, t z) of the cone over the region, with t = 0 for a direction. Each row may be off by a share
of its own terms, the sum of |a_j y_j|, and no more.
"""

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import unfold
from dfp.program.region import Region
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL


def holds(region: Region, y: Array, tolerance: float, noise: Array | float = 0.0) -> bool:
    """Whether the rows and cones hold at `y`, which must be within its bounds. Each entry may be off by `noise` too."""
    return not broken_rows(region, y, tolerance, noise).any() and _in_cones(
        region, y, max(tolerance, CERTIFICATE_TOL), noise
    )


def is_ray(region: Region, cost: Array, ray: Array) -> bool:
    """Whether the cost grows without limit along `ray`, from every point of the region."""
    gains = cost @ ray > DIRECT_SOLVE_TOL * (np.abs(cost) @ np.abs(ray))
    return bool(
        ray[0] == 0 and gains and (within_bounds(region, ray) == ray).all() and holds(region, ray, DIRECT_SOLVE_TOL)
    )


def vanish(forms: Matrix, y: Array, tolerance: float = DIRECT_SOLVE_TOL) -> Array:
    """Which forms are zero at `y`, but for the rounding of their own terms."""
    return np.abs(forms @ y) <= tolerance * arrays.terms(forms, y)


def within_bounds(region: Region, y: Array) -> Array:
    """The nearest vector with the same t that keeps the bounds on single columns."""
    if y[0] > 0:
        return np.minimum(np.maximum(y, y[0] * region.lower), y[0] * region.upper)
    return np.where(np.isinf(np.where(y > 0, region.upper, region.lower)), y, 0.0)


def broken_rows(region: Region, y: Array, tolerance: float, noise: Array | float = 0.0) -> Array:
    values = region.rows @ y
    breach = np.where(region.equal, np.abs(values), -values)
    if not (suspect := ~(breach <= 0)).any():
        return suspect
    return ~(breach <= _allowance(region.rows, y, tolerance, noise))


def _allowance(forms: Matrix, y: Array, tolerance: float, noise: Array | float) -> Array:
    doubt = tolerance * np.abs(y) + noise
    doubt[0] = tolerance * y[0]
    return arrays.terms(forms, doubt)


def _in_cones(region: Region, y: Array, tolerance: float, noise: Array | float) -> bool:
    """Move each row by its allowance in the way that helps, and test exactly."""
    if region.is_linear:
        return True
    index, values, room = region.cone_rows, region.conic @ y, _allowance(region.conic, y, tolerance, noise)
    raised = values + room
    if not (raised[index.nonnegative] >= 0).all():
        return False
    lengths = index.lengths(np.maximum(np.abs(values) - room, 0.0))
    for i, rows, form in index.with_forms:
        lengths[i] = form.norm(values[rows]) - np.linalg.norm(np.sqrt(form.matrix.diagonal()) * room[rows])
    if not (index.products(raised) >= lengths).all():
        return False
    if len(first := index.exp):
        x, z = values[first] - room[first], raised[first + 2]
        ends = np.maximum(values[first + 1] - room[first + 1], 0.0), raised[first + 1]
        with np.errstate(all="ignore"):
            inside = [np.where(end > 0, end * np.exp(x / end) <= z, x <= 0) for end in ends]
        if not (inside[0] | inside[1]).all():
            return False
    for rows in map(index.block, index.psd):
        if np.linalg.eigvalsh(unfold(values[rows]) + np.diag(unfold(room[rows]).sum(axis=1)))[0] < 0:
            return False
    return True
