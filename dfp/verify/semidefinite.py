"""A floor under a form over semidefinite matrices, with no solve.

If M(z) and Z are semidefinite, then <Z, M(z)> is not negative. Where each entry of M holds at most one
column, as for a matrix variable, a form's coefficients on those columns say what Z would have to be. What is left of
the form is bounded over the columns' own bounds. That settles `trace(B X) + 2` for a semidefinite B.
"""

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import unfold
from dfp.program.region import Region
from dfp.program.tolerances import ACCUMULATED_ROUNDING, ROUNDING
from dfp.verify.box import ranges


def semidefinite_floor(region: Region, form: Array) -> float:
    """A lower bound on a form over the region, which may be -inf."""
    rest = form.copy()
    for block in region.cone_rows.psd_blocks:
        entries = arrays.span(region.conic, block.start, block.stop)
        if arrays.variable_counts(entries).max() > 1:
            continue
        squares = np.bincount(entries.indices, entries.data**2, region.width)
        held = squares > 0
        held[0] = False
        multiplier = entries @ np.divide(rest, squares, out=np.zeros(region.width), where=held)
        if _is_semidefinite(unfold(multiplier)):
            rest[held] = 0.0
            rest[0] -= _constant_at_most(entries, multiplier)
    low, _ = ranges(arrays.from_vector(rest), (region.lower, region.upper))
    return float(low[0])


def _constant_at_most(entries: Matrix, multiplier: Array) -> float:
    """The constant term of <Z, M>, rounded up."""
    products = multiplier * arrays.constant_terms(entries)
    return float(products.sum() + ROUNDING * np.abs(products).sum())


def _is_semidefinite(matrix: Array) -> bool:
    """Whether the matrix is semidefinite but for the rounding of its entries, in whatever units its rows are."""
    diagonal = matrix.diagonal()
    used = diagonal > 0
    if matrix[~used].any():
        return False
    roots = np.sqrt(diagonal[used])
    correlations = matrix[np.ix_(used, used)] / np.outer(roots, roots)
    if not np.isfinite(correlations).all():
        return False
    return bool(np.linalg.eigvalsh(correlations).min(initial=0.0) >= -ACCUMULATED_ROUNDING)
