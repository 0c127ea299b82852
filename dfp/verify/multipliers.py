"""A bound on a linear cost, or a proof that a region is empty, from any multipliers at all.

Put the multipliers y into the dual cones. Then every point has cost @ z <= g @ z, where

    g = cost + rows' @ y_rows + conic' @ y_cones,

and g @ z is at most its largest value over a box that holds the region (Neumaier and Shcherbina). A solver leaves a
residual in g. Where that is tiny beside the column's own terms, |cost_j| + sum_i |a_ij y_i|, the multipliers are exact
for data as near as that, and it is charged at the point found. Any other residual is priced at the far end of the
box, which makes the bound infinite if there is none. With no cost, a negative bound proves emptiness (Farkas).
Multipliers or a point that are not finite give an infinite bound, which proves nothing.

A forgiven residual may lead to infinity, where terms cancel and the cost creeps up to its limit like -a / z. The
multipliers are then the tangent at some other z. Let c be the residual's worth at the point, and s the slack between
the Lagrangian and the cost there. The limit is (sqrt(c) + sqrt(s))^2 above the cost, and a reserve makes up that much.
"""

import math
from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import ConeRows, fold, unfold
from dfp.program.region import Duals, Region
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, ROUNDING, TINY

Box = tuple[Array, Array]
_NO_CORRELATION = 2.0  # a finite value that no semidefinite matrix with a unit diagonal has in it
_FARKAS_MARGIN = 10  # how many times the constant must outweigh what forgiven residuals could do to it


class DualBound(NamedTuple):
    """What some multipliers prove."""

    value: float
    terms: float  # the sum of the magnitudes that `value` was added up from
    duals: Duals  # in the dual cones, with g as the multipliers of the bounds
    charges: Array  # each column's share of `value`
    reserve: float = 0.0  # for the way to infinity, on top of `value`. It at most doubles the gap.


def dual_bound(
    region: Region, cost: Array, duals: Duals, point: Array, box: Box | None = None, tolerance: float = CERTIFICATE_TOL
) -> DualBound:
    """An upper bound on `cost` over the part of the region in `box`, by default its own bounds."""
    duals, terms = _lagrangian(region, cost, duals)
    residuals = duals.bounds
    charges = _most_over_box(residuals, box or (region.lower, region.upper))
    worth = np.maximum(residuals * point, 0.0)
    forgiven = (np.abs(residuals) <= tolerance * terms) & (charges > 2 * worth)
    in_full = float(charges.sum())
    charges = np.where(forgiven, 2 * worth, charges)
    value = float(charges.sum())
    outward = float(worth @ forgiven)
    reserve = 0.0
    if outward > 0 and value < math.inf:
        slack = max(value - outward - float(cost @ point), 0.0)
        reserve = min(2 * math.sqrt(outward * slack), in_full - value)
    size = float(terms @ np.abs(point))
    return DualBound(_or_infinite(value + ROUNDING * size), size, duals, charges, reserve)


def farkas_bound(region: Region, duals: Duals, box: Box | None = None) -> DualBound:
    """The region is empty if this bound is negative."""
    duals, terms = _lagrangian(region, np.zeros(region.width), duals)
    lower, upper = box or (region.lower, region.upper)
    charges = _most_over_box(duals.bounds, (lower, upper))
    shares = np.abs(duals.bounds) / (terms + TINY)
    forgiven = (shares <= CERTIFICATE_TOL) & (charges > 0)
    forgiven[0] = False
    charges[forgiven] = 0.0
    nearest_to_origin = np.minimum(np.maximum(lower, 0.0), upper)
    least_terms = max(float(terms @ np.abs(nearest_to_origin)), _least_terms(region, duals.rows, terms))
    size = least_terms + float(np.abs(charges).sum())
    largest_forgiven = max(ROUNDING, shares[forgiven].max(initial=0.0))
    value = float(charges.sum()) + _FARKAS_MARGIN * largest_forgiven * size
    return DualBound(_or_infinite(value), size, duals, charges)


def _least_terms(region: Region, multipliers: Array, terms: Array) -> float:
    """A floor under `terms @ |z|` at any point that meets the row whose constant does the most for the proof.

    Without it, a huge multiple of rows that sum to zero, as balances of flow do, would have any residual forgiven.
    """
    constants = arrays.constant_terms(region.rows)
    shares = multipliers * constants
    if not (shares < 0).any():
        return 0.0
    row = int(np.argmin(shares))
    slopes = np.abs(arrays.to_vector(region.rows, row))[1:]
    used = slopes > 0
    if not used.any():
        return 0.0
    return float(abs(constants[row]) * (terms[1:][used] / slopes[used]).min())


def _or_infinite(bound: float) -> float:
    return math.inf if math.isnan(bound) else bound


def _most_over_box(slopes: Array, box: Box) -> Array:
    """The most of each term slope * z."""
    lower, upper = box
    return slopes * np.where(slopes > 0, upper, np.where(slopes < 0, lower, 0.0))


def _lagrangian(region: Region, cost: Array, duals: Duals) -> tuple[Duals, Array]:
    """Valid multipliers with their g, and each column's terms."""
    rows = np.where(region.equal, duals.rows, np.maximum(duals.rows, 0.0))
    residuals, terms = _add_multiples(cost, np.abs(cost), rows, region.rows)
    cones = duals.cones
    if region.cones:
        cones = _into_dual_cones(region.cone_rows, cones)
        residuals, terms = _add_multiples(residuals, terms, cones, region.conic)
    return Duals(rows, cones, residuals), terms


def _add_multiples(total: Array, terms: Array, weights: Array, matrix: Matrix) -> tuple[Array, Array]:
    """`total + weights @ matrix`, and `terms` plus the magnitudes that were added."""
    products = matrix.data * weights.repeat(arrays.lengths(matrix))
    total = total + np.bincount(matrix.indices, products, len(total))
    terms = terms + np.bincount(matrix.indices, np.abs(products), len(total))
    return total, terms


def _into_dual_cones(index: ConeRows, duals: Array) -> Array:
    """Multipliers near `duals` whose product with every point of K is at least 0."""
    duals = duals.copy()
    duals[index.factors] = np.maximum(duals[index.factors], 0.0)
    if len(index.tails):
        _shorten_tails(index, duals)
    if len(index.exp):
        duals[index.exp + 2] = np.maximum(duals[index.exp + 2], 0.0)
        _into_dual_exponential(index.exp, duals)
    for rows in index.psd_blocks:
        duals[rows] = _nearest_semidefinite(duals[rows])
    return duals


def _shorten_tails(index: ConeRows, duals: Array) -> None:
    """Shrink each w in place until it is in the dual cone, where the product of (a_i / p_i)^p_i is at least |w|."""
    lengths = index.lengths(duals)
    for i, rows, form in index.with_forms:
        duals[rows], lengths[i] = form.dual(duals[rows])
    allowed = index.products(duals / np.where(index.exponents > 0, index.exponents, 1.0))
    shrink = np.minimum(allowed, lengths) / (lengths + TINY)
    duals[index.tails] *= shrink[index.owner[index.tails]]


def _into_dual_exponential(starts: Array, duals: Array) -> None:
    """Move each (u, v, w), with w >= 0, in place until u <= 0 and v >= u (1 + log(w / -u))."""
    last = duals[starts + 2]
    first = np.where(last > 0, np.minimum(duals[starts], 0.0), 0.0)
    least_middle = first * (1 + np.log(last + TINY) - np.log(TINY - first))
    duals[starts] = first
    duals[starts + 1] = np.maximum(duals[starts + 1], least_middle)


def _nearest_semidefinite(triangle: Array) -> Array:
    """A semidefinite matrix near this one, or NaN if there is none to take.

    A projection spreads the rounding of the largest entries over all the others, and over the zeros. So a matrix
    that is short only by rounding, in its own rows' units, has its diagonal raised instead.
    """
    if not np.isfinite(triangle).all():
        return np.full(len(triangle), np.nan)
    matrix = unfold(triangle)
    diagonal = matrix.diagonal()
    if (diagonal > TINY).all():
        roots = np.sqrt(diagonal)
        correlations = np.clip(matrix / np.outer(roots, roots), -_NO_CORRELATION, _NO_CORRELATION)
        shortfall = -np.linalg.eigvalsh(correlations)[0]
        if shortfall <= 0:
            return triangle
        if shortfall <= DIRECT_SOLVE_TOL:
            return triangle + fold(np.diag(shortfall * diagonal))
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= 0:
        return triangle
    return fold((vectors * np.maximum(values, 0.0)) @ vectors.T)
