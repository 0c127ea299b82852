"""Which solver suits a large linear program."""

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.region import Region

_MIN_ROWS = 1000
# A factorisation leaves long rows and columns to the end, which costs little while they are a small share.
_LONG_COLUMN = 50
_LONG_ROW = 500
_MAX_LONG_SHARE = 0.05
_MAX_BANDWIDTH = 30  # the mean distance of an entry from the diagonal, in the best order


def is_banded(region: Region) -> bool:
    """Whether it is long and thin, as a time series is, but for a few dense rows and columns.

    The simplex method then needs a pivot for each step in time, while an interior-point method's factors stay sparse.
    """
    rows = region.rows
    height, width = rows.shape
    if height < _MIN_ROWS:
        return False
    long_columns = np.bincount(rows.indices, minlength=width) > _LONG_COLUMN
    long_rows = arrays.lengths(rows) > _LONG_ROW
    if long_columns.sum() + long_rows.sum() > _MAX_LONG_SHARE * height:
        return False
    # Order the graph that has a vertex for each row and each column, and an edge for each entry.
    row_of_entry = arrays.row_of_entry(rows)
    kept = ~long_columns[rows.indices] & ~long_rows[row_of_entry]
    row_ends = row_of_entry[kept]
    column_ends = height + rows.indices[kept]
    both_ways = (np.concatenate([row_ends, column_ends]), np.concatenate([column_ends, row_ends]))
    size = height + width
    graph = sp.csr_array((np.ones(2 * len(row_ends), np.int8), both_ways), shape=(size, size))
    places = np.argsort(sp.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    return bool(np.abs(places[row_ends] - places[column_ends]).sum() <= _MAX_BANDWIDTH * len(row_ends))
