"""Maps of a cone onto itself that even out the sizes of its rows.

CVXPY writes t >= x^2 as |(1 - t, 2x)| <= 1 + t, and t <= log(x) as (t, 1, x) in the exponential cone. Far from
x = 1 the first cancels and the second is lopsided, and no scaling of whole cones can help. But

    a b >= |w|^2       is  (a / k) (k b) >= |w|^2,
    y exp(x / y) <= z  is  y exp((x - y log k) / y) <= z / k.
"""

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region


class ConeBalance:
    """`rows` are the conic rows with each rotated cone's first two turned into its factors a and b."""

    def __init__(self, region: Region) -> None:
        conic, self._height = region.conic, region.conic.shape[0]
        kinds, starts = region.cone_kinds, region.cone_starts
        sizes = np.bincount(region.cone_of_row, minlength=len(starts))
        self.exponential = starts[kinds == "exp"]
        first = starts[(kinds == "soc") & (sizes > 2)]
        if len(first):
            unlike = abs(abs(arrays.take(conic, first)) - abs(arrays.take(conic, first + 1)))
            first = first[arrays.row_max(unlike) == 0]
        self.rotated = first
        self.rows = conic
        if len(first):
            self.rows = sp.csr_array(self._mixing(0.5, 0.5, 0.5, -0.5) @ conic)
            self.rows.eliminate_zeros()
        # Rows that can only be scaled together form a group.
        opens = np.zeros(self._height, bool)
        opens[np.concatenate([starts, first + 1, first + 2, self.exponential + 2])] = True
        self.group = np.cumsum(opens) - 1

    def ties(self, groups: int) -> Matrix:
        """For each rotated cone, log a + log b - 2 log w, over the groups' logarithmic sizes."""
        columns = (self.group[self.rotated, None] + np.arange(3)).ravel()
        return arrays.csr(
            np.tile([1.0, 1.0, -2.0], len(self.rotated)),
            columns,
            3 * np.arange(len(self.rotated) + 1),
            groups,
        )

    def even_out(self, leave: float) -> tuple[Matrix, Matrix] | None:
        """The new rows and the map, for cones whose rows differ by more than 2 ** leave. None if none do."""
        sizes = np.log2(np.maximum(arrays.row_max(self.rows), 1e-300))

        def imbalance(first: Array, second: Array) -> Array:
            gap = np.round(sizes[first] - sizes[second])
            return np.where((np.abs(gap) > leave) & (np.minimum(sizes[first], sizes[second]) > -900), gap, 0.0)

        k = 2.0 ** np.round(0.5 * imbalance(self.rotated, self.rotated + 1))
        x, excess = self.exponential, imbalance(self.exponential + 2, self.exponential + 1)
        if (k == 1).all() and not excess.any():
            return None
        shrink = np.ones(self._height)
        shrink[x + 2] = 2.0**-excess
        shift = sp.csr_array((-np.log(2) * excess, (x, x + 1)), shape=(self._height, self._height))
        # Going through the factors avoids the very cancellation that this is meant to cure.
        from_factors = arrays.scale_rows(self._mixing(1 / k, k, 1 / k, -k), shrink) + shift
        rows = sp.csr_array(from_factors @ self.rows)
        rows.sort_indices()
        return rows, from_factors @ self._mixing(0.5, 0.5, 0.5, -0.5)

    def _mixing(self, *block: Array | float) -> Matrix:
        """The identity, but for a 2 x 2 block on each rotated cone's first two rows."""
        first, diagonal = self.rotated, np.ones(self._height)
        diagonal[first], diagonal[first + 1] = block[0], block[3]
        data = np.concatenate([diagonal, np.ones(len(first)) * block[1], np.ones(len(first)) * block[2]])
        every = np.arange(self._height)
        places = np.concatenate([every, first, first + 1]), np.concatenate([every, first + 1, first])
        return sp.csr_array((data, places), shape=(self._height, self._height))
