"""Changes of origin and of units, which keep a region the same set.

Scales are powers of two and cost no rounding. A cone's rows cannot be scaled one by one, but each cone has maps onto
itself that even them out:

    a b >= |w|^2       is  (a / k) (k b) >= |w|^2,
    y exp(x / y) <= z  is  y exp((x - y log k) / y) <= z / k,
    M semidefinite     is  D M D semidefinite, for a diagonal D.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Duals, Region

LEAVE = 5  # sizes within this many powers of two of 1 stay as they are: a solver copes better than a guess does


def substitute(forms: Matrix, columns: Array, scales: Array) -> Matrix:
    """The forms in terms of x, where z[columns] = scales * x. They must use no other column."""
    place = np.zeros(forms.shape[1], np.int32)
    place[columns] = np.arange(len(columns))
    indices = place[forms.indices]
    return arrays.csr(forms.data * scales[indices], indices, forms.indptr, len(columns))


def translate(forms: Matrix, origin: Array, rounding: float) -> Matrix:
    """The forms in terms of z - origin, where origin[0] = 1. A constant that cancels to `rounding` becomes 0."""
    constants = forms @ origin
    constants[np.abs(constants) <= rounding * arrays.terms(forms, origin)] = 0.0
    rest = arrays.csr(forms.data * (forms.indices > 0), forms.indices, forms.indptr, forms.shape[1])
    moved = arrays.without_zeros(rest + arrays.constants(constants, forms.shape[1]))
    moved.sort_indices()
    return moved


def normalise(forms: Matrix) -> tuple[Matrix, Array]:
    """Forms whose largest entry is near 1, and what each was divided by."""
    sizes = power_of_two(arrays.row_max(forms))
    return arrays.scale_rows(forms, 1 / sizes), sizes


def power_of_two(sizes: Array) -> Array:
    return 2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))


class Scaled(NamedTuple):
    """A scaled region, and what was done to the rows of the first."""

    region: Region
    row_sizes: Array  # each linear row was divided by this
    cone_sizes: Array  # and each conic row by this
    cone_map: Matrix | None  # after this was applied to them

    def cone_duals(self, duals: Array) -> Array:
        duals = duals / self.cone_sizes
        return duals if self.cone_map is None else arrays.combine(duals, self.cone_map)

    def duals(self, duals: Duals) -> Duals:
        """The multipliers of the first region's rows and cones."""
        return duals._replace(rows=duals.rows / self.row_sizes, cones=self.cone_duals(duals.cones))


def rescale(region: Region, columns: Array, scales: Array, leave: int = LEAVE) -> Scaled:
    """The region in terms of x, where z[columns] = scales * x, with rows of size about 1."""
    rows, conic = substitute(region.rows, columns, scales), substitute(region.conic, columns, scales)
    # A far right-hand side must not shrink the coefficients below the solver's notice.
    row_sizes = power_of_two(arrays.row_max(rows, np.abs(rows.data) * (rows.indices > 0)))
    cone_sizes, cone_map = _even_cones(replace(region, conic=conic), leave) if region.cones else (np.ones(0), None)
    scaled = Region(
        arrays.scale_rows(rows, 1 / row_sizes),
        region.equal,
        arrays.scale_rows(conic if cone_map is None else arrays.product(cone_map, conic), 1 / cone_sizes),
        region.cones,
        region.lower[columns] / scales,
        region.upper[columns] / scales,
        region.integer[columns],
    )
    return Scaled(scaled, row_sizes, cone_sizes, cone_map)


def _even_cones(region: Region, leave: int) -> tuple[Array, Matrix | None]:
    index, largest = region.cone_rows, arrays.row_max(region.measured_conic)
    logs, count = np.log2(power_of_two(largest)), len(region.cones)
    own = np.zeros(len(logs))  # the logarithm of what each row is divided by, apart from its whole cone
    factors, x = index.factors, index.exp
    own[factors] = logs[factors] - np.bincount(index.owner, index.exponents * logs, count)[index.owner[factors]]
    own[x + 2] = 0.5 * (logs[x + 2] - logs[x + 1])
    for rows in map(index.block, index.psd):
        j, i = np.tril_indices(int(np.sqrt(2 * len(logs[rows]))))
        diagonal = logs[rows][i == j] - logs[rows][i == j].mean()
        own[rows] = 0.5 * (diagonal[i] + diagonal[j])
    lopsided = np.bincount(index.owner, 2 * np.abs(own) > leave, count) > 0
    own *= lopsided[index.owner]
    own[x + 2] *= 2
    by_cone = np.zeros(count)
    np.maximum.at(by_cone, index.owner, largest / 2.0**own)
    by_cone = power_of_two(by_cone)
    by_cone[np.abs(np.log2(by_cone)) <= leave] = 1.0
    sizes = by_cone[index.owner] * 2.0**own
    if not own[x + 2].any():
        return sizes, None
    shift = sp.csr_array((-np.log(2) * own[x + 2], (x, x + 1)), shape=(len(logs), len(logs)))
    return sizes, sp.csr_array(sp.eye_array(len(logs)) + shift)
