"""Which solver suits a large linear program."""

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.region import Region

_LONG = 50  # entries; such rows and columns are few, and a factorisation leaves them to the end
_NARROW = 30


def is_banded(region: Region) -> bool:
    """Whether it is long and thin, as a time series is, but for a few dense rows and columns.

    The simplex method then needs a pivot for each step in time, while an interior-point method's factors stay sparse.
    """
    rows, (height, width) = region.rows, region.rows.shape
    if height < 1000:
        return False
    long_columns, long_rows = np.bincount(rows.indices, minlength=width) > _LONG, arrays.lengths(rows) > 10 * _LONG
    if long_columns.sum() + long_rows.sum() > 0.05 * height:
        return False
    owner = arrays.row_of_entry(rows)
    kept = ~long_columns[rows.indices] & ~long_rows[owner]
    ends = owner[kept], height + rows.indices[kept]
    graph = sp.csr_array(
        (np.ones(2 * kept.sum(), np.int8), (np.concatenate(ends), np.concatenate(ends[::-1]))), (height + width,) * 2
    )
    places = np.argsort(sp.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    return bool(np.abs(places[ends[0]] - places[ends[1]]).sum() <= _NARROW * kept.sum())
