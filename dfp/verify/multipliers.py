"""A bound on a linear cost, or a proof that a region is empty, from any multipliers at all.

Put the multipliers y into the dual cones. Then every point has cost @ z <= g @ z, where

    g = cost + rows' @ y_rows + conic' @ y_cones,

and g @ z is at most its largest value over a box that holds the region (Neumaier and Shcherbina). A solver leaves a
residual in g. Where that is tiny beside the column's own terms, |cost_j| + sum_i |a_ij y_i|, the multipliers are exact
for data as near as that, and it is charged at the point found. Any other residual is priced at the far end of the
box, which makes the bound infinite if there is none. With no cost, a negative bound proves emptiness (Farkas).
"""

from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.cones import fold, unfold
from dfp.program.region import Duals, Region
from dfp.program.tolerances import CERTIFICATE_TOL, ROUNDING, TINY

Box = tuple[Array, Array]
_FARKAS_MARGIN = 10  # how many times the constant must outweigh what forgiven residuals could do to it


class DualBound(NamedTuple):
    """What some multipliers prove."""

    value: float
    terms: float  # the sum of the magnitudes that `value` was added up from
    duals: Duals  # in the dual cones, with g as the multipliers of the bounds
    charges: Array  # each column's share of `value`


def dual_bound(
    region: Region, cost: Array, duals: Duals, point: Array, box: Box | None = None, tolerance: float = CERTIFICATE_TOL
) -> DualBound:
    """An upper bound on `cost` over the part of the region in `box`, by default its own bounds."""
    duals, terms = _lagrangian(region, cost, duals)
    g = duals.bounds
    charges = _priced(g, box or (region.lower, region.upper))
    at_point = g * point
    charges = np.where(np.abs(g) <= tolerance * terms, np.minimum(charges, at_point + np.abs(at_point)), charges)
    size = float(terms @ np.abs(point))
    value = float(charges.sum()) + ROUNDING * size
    return DualBound(value if value == value else np.inf, size, duals, charges)


def farkas_bound(region: Region, duals: Duals, box: Box | None = None) -> DualBound:
    """The region is empty if this bound is negative."""
    duals, terms = _lagrangian(region, np.zeros(region.width), duals)
    lower, upper = box or (region.lower, region.upper)
    charges, share = _priced(duals.bounds, (lower, upper)), np.abs(duals.bounds) / (terms + TINY)
    forgiven = (share <= CERTIFICATE_TOL) & (charges > 0)
    forgiven[0] = False
    charges[forgiven] = 0.0
    size = float(terms @ np.abs(np.minimum(np.maximum(lower, 0.0), upper)) + np.abs(charges).sum())
    value = float(charges.sum()) + _FARKAS_MARGIN * max(ROUNDING, share[forgiven].max(initial=0.0)) * size
    return DualBound(value if value == value else np.inf, size, duals, charges)


def _priced(g: Array, box: Box) -> Array:
    return g * np.where(g > 0, box[1], np.where(g < 0, box[0], 0.0))


def _lagrangian(region: Region, cost: Array, duals: Duals) -> tuple[Duals, Array]:
    """Valid multipliers with their g, and each column's terms."""
    rows = np.where(region.equal, duals.rows, np.maximum(duals.rows, 0.0))
    cones = _into_dual_cones(region, duals.cones) if region.cones else duals.cones
    g, terms = cost, np.abs(cost)
    for weights, matrix in ((rows, region.rows), (cones, region.conic))[: 1 + bool(region.cones)]:
        products = matrix.data * weights.repeat(arrays.lengths(matrix))
        g = g + np.bincount(matrix.indices, products, region.width)
        terms = terms + np.bincount(matrix.indices, np.abs(products), region.width)
    return Duals(rows, cones, g), terms


def _into_dual_cones(region: Region, duals: Array) -> Array:
    """Multipliers near `duals` whose product with every point of K is at least 0."""
    index, y = region.cone_rows, duals.copy()
    for signed in (index.factors, index.exp + 2):
        y[signed] = np.maximum(y[signed], 0.0)
    if len(index.tails):
        lengths = index.lengths(y)
        for i, rows, form in index.with_forms:
            y[rows], lengths[i] = form.dual(y[rows])
        room = index.products(y / np.where(index.exponents > 0, index.exponents, 1.0))
        y[index.tails] *= (np.minimum(room, lengths) / (lengths + TINY))[index.owner[index.tails]]
    if len(first := index.exp):
        u = y[first] = np.where(y[first + 2] > 0, np.minimum(y[first], 0.0), 0.0)
        y[first + 1] = np.maximum(y[first + 1], u * (1 + np.log(y[first + 2] + TINY) - np.log(TINY - u)))
    for rows in map(index.block, index.psd):
        values, vectors = np.linalg.eigh(unfold(y[rows]))
        if values[0] < 0:
            y[rows] = fold((vectors * np.maximum(values, 0.0)) @ vectors.T)
    return y
