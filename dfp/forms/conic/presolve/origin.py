"""Where to put the origin, so that timestamps and map coordinates do not swamp what is measured from them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import RatioProgram
from dfp.program.region import Region
from dfp.program.scaling import LEAVE, translate
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, ROUNDING

_FAR = 2.0**10  # a constant that a move shrinks by this much has cancelled
_VERY_FAR = 2.0**17  # one this many times its form's slopes is worth a search for such a move


class Coordinates(NamedTuple):
    """How to choose the origin and the units. By default, from the data."""

    point: Array | None = None  # over the program's columns, near where the answer seems to be
    centred: bool = False  # whether the origin moves there; with no point, to where the constants cancel best
    scaled: bool = True


def choose_origin(program: RatioProgram, bounded: Region, coordinates: Coordinates) -> Array | None:
    """Where the origin should be, or None to leave it. `bounded` is the region with its bounds read off its rows."""
    region, ratios = program.region, program.ratios
    nearest = np.minimum(np.maximum(bounded.lower, 0.0), bounded.upper)
    if coordinates.centred:
        forms = arrays.stack([ratios.num, ratios.den, region.conic], region.width)
        origin = np.clip(
            _least_constants(forms) if coordinates.point is None else coordinates.point, bounded.lower, bounded.upper
        )
    else:
        origin = _corner(program, bounded, nearest)
        origin = origin + _common_offset(program, origin)
    origin = np.where(region.integer, np.round(origin), origin)
    origin[ratios.column], origin[0] = 0.0, 1.0
    usable = origin[1:].any() and np.isfinite(origin).all()
    return origin if usable and _keeps_constants(program, origin, nearest) else None


def _corner(program: RatioProgram, bounded: Region, nearest: Array) -> Array:
    """A corner of the box, in the columns where that is far beside the box, or makes a constant cancel."""
    ends = np.where(np.abs(bounded.lower) <= np.abs(bounded.upper), bounded.lower, bounded.upper)
    farther = np.where((np.abs(ends) > _FAR) & np.isfinite(ends), ends, nearest)
    if not farther[1:].any():
        return farther
    rows = [bounded.rows] * bool(np.abs(farther).max() > _FAR)
    forms = arrays.stack([program.ratios.num, program.ratios.den, bounded.conic, *rows], bounded.width)
    origin = nearest * (
        (np.abs(nearest) > 2.0**LEAVE * (bounded.upper - bounded.lower)) & (bounded.upper > bounded.lower)
    )
    for corner in (nearest, farther):
        cancels = np.abs(forms @ corner) * _FAR < np.abs(arrays.constant_terms(forms))
        origin = np.where(arrays.used_columns(bounded.width, arrays.take(forms, cancels)), corner, origin)
    origin[0] = 1.0
    return origin


def _common_offset(program: RatioProgram, start: Array) -> Array | float:
    """A further move that makes every form cancel, but for the inequalities that have room. 0 if there is none."""
    region, ratios = program.region, program.ratios
    forms = arrays.stack([region.rows, ratios.num, ratios.den, region.conic], region.width)
    values, is_limit = forms @ start, np.arange(forms.shape[0]) < len(region.equal)
    is_limit[: len(region.equal)] &= ~region.equal
    slopes = arrays.row_max(forms, np.abs(forms.data) * (forms.indices > 0))
    fitted = (slopes > 0) & ~(is_limit & (values > 0))
    if not (far := fitted & (np.abs(values) > _VERY_FAR * slopes)).any():
        return 0.0
    forms = translate(forms, start, ROUNDING)
    for _ in range(3):
        offset = _least_constants(arrays.take(forms, fitted))
        # Whole numbers keep the products with whole coefficients exact.
        offset[1:] = np.round(offset[1:]) * (np.abs(offset[1:]) > _FAR)
        left = forms @ offset
        cancels = np.abs(left) * _FAR <= arrays.terms(forms, offset)
        if not (more := is_limit & ~fitted & (slopes > 0) & (cancels | (left < 0))).any():
            break
        fitted |= more
    moves = arrays.touches(forms, np.append(False, offset[1:] != 0))
    return np.append(0.0, offset[1:]) if cancels[far | (fitted & moves)].all() else 0.0


def _keeps_constants(program: RatioProgram, origin: Array, nearest: Array) -> bool:
    """Whether each constant survives the move's rounding, beside its form's terms at the `nearest` feasible values.

    If one does not, the moved problem is another problem, and what is proved of it is not true of the user's.
    """
    region, ratios = program.region, program.ratios
    forms = arrays.stack([region.rows, region.conic, ratios.num, ratios.den], region.width)
    forms = arrays.take(forms, arrays.constant_terms(forms) != 0)
    return bool((ROUNDING * arrays.terms(forms, origin) <= CERTIFICATE_TOL * arrays.terms(forms, nearest)).all())


def _least_constants(forms: Matrix) -> Array:
    sizes = arrays.row_max(forms, np.abs(forms.data) * (forms.indices > 0))
    forms = arrays.scale_rows(forms, 1 / np.where(sizes > 0, sizes, np.inf))
    found = sp.linalg.lsqr(
        forms[:, 1:], -arrays.constant_terms(forms), atol=DIRECT_SOLVE_TOL, btol=DIRECT_SOLVE_TOL, iter_lim=100
    )
    return np.append(1.0, found[0])


def moved(program: RatioProgram, origin: Array | None) -> RatioProgram:
    """The program in terms of z - origin."""
    if origin is None:
        return program
    region, ratios, shift = program.region, program.ratios, np.append(0.0, origin[1:])
    rows, conic, num, den, root = (
        translate(forms, origin, ROUNDING) for forms in (region.rows, region.conic, ratios.num, ratios.den, ratios.root)
    )
    return RatioProgram(
        replace(region, rows=rows, conic=conic, lower=region.lower - shift, upper=region.upper - shift),
        np.append(program.cost @ origin, program.cost[1:]),
        replace(ratios, num=num, den=den, root=root),
    )
