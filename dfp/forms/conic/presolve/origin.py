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

_CANCELLATION = 2.0**10  # a constant that a move shrinks by this much has cancelled; no shorter move is worth making
_WORTH_A_FIT = 2.0**17  # a constant this many times its form's slopes is worth a search for such a move
_MAX_FITS = 3
_MAX_LSQR_ITERATIONS = 100


class Coordinates(NamedTuple):
    """How to choose the origin and the units. By default, from the data."""

    point: Array | None = None  # over the program's columns, near where the answer seems to be
    centred: bool = False  # whether the origin moves there; with no point, to where the constants cancel best
    scaled: bool = True


def choose_origin(program: RatioProgram, bounded: Region, coordinates: Coordinates) -> Array | None:
    """Where the origin should be, or None to leave it. `bounded` is the region with its bounds read off its rows."""
    region = program.region
    ratios = program.ratios
    nearest = np.minimum(np.maximum(bounded.lower, 0.0), bounded.upper)
    if coordinates.centred:
        centre = coordinates.point
        if centre is None:
            centre = _least_constants(arrays.stack([ratios.num, ratios.den, region.conic], region.width))
        origin = np.clip(centre, bounded.lower, bounded.upper)
    else:
        origin = _corner(program, bounded, nearest)
        origin = origin + _common_offset(program, origin)
    origin = np.where(region.integer, np.round(origin), origin)
    origin[ratios.column] = 0.0
    origin[0] = 1.0
    if origin[1:].any() and np.isfinite(origin).all() and _keeps_constants(program, origin, nearest):
        return origin
    return None


def moved(program: RatioProgram, origin: Array | None) -> RatioProgram:
    """The program in terms of z - origin."""
    if origin is None:
        return program
    shift = np.append(0.0, origin[1:])
    region = replace(
        program.region,
        rows=translate(program.region.rows, origin, ROUNDING),
        conic=translate(program.region.conic, origin, ROUNDING),
        lower=program.region.lower - shift,
        upper=program.region.upper - shift,
    )
    ratios = replace(
        program.ratios,
        num=translate(program.ratios.num, origin, ROUNDING),
        den=translate(program.ratios.den, origin, ROUNDING),
        root=translate(program.ratios.root, origin, ROUNDING),
    )
    cost = np.append(program.cost @ origin, program.cost[1:])
    return RatioProgram(region, cost, ratios)


def _corner(program: RatioProgram, bounded: Region, nearest: Array) -> Array:
    """A corner of the box, in the columns where that is far beside the box, or makes a constant cancel."""
    smaller_ends = np.where(np.abs(bounded.lower) <= np.abs(bounded.upper), bounded.lower, bounded.upper)
    farther = np.where((np.abs(smaller_ends) > _CANCELLATION) & np.isfinite(smaller_ends), smaller_ends, nearest)
    if not farther[1:].any():
        return farther
    blocks = [program.ratios.num, program.ratios.den, bounded.conic]
    if np.abs(farther).max() > _CANCELLATION:
        blocks.append(bounded.rows)
    forms = arrays.stack(blocks, bounded.width)
    constants = np.abs(arrays.constant_terms(forms))
    widths = bounded.upper - bounded.lower
    origin = nearest * ((np.abs(nearest) > 2.0**LEAVE * widths) & (widths > 0))
    for corner in (nearest, farther):
        cancels = np.abs(forms @ corner) * _CANCELLATION < constants
        origin = np.where(arrays.used_columns(bounded.width, arrays.take(forms, cancels)), corner, origin)
    origin[0] = 1.0
    return origin


def _common_offset(program: RatioProgram, start: Array) -> Array | float:
    """A further move that makes every form cancel, but for the inequalities that have room. 0 if there is none."""
    region = program.region
    forms = arrays.stack([region.rows, program.ratios.num, program.ratios.den, region.conic], region.width)
    values = forms @ start
    is_inequality = np.zeros(len(values), bool)
    is_inequality[: len(region.equal)] = ~region.equal
    slopes = arrays.largest_slopes(forms)
    fitted = (slopes > 0) & ~(is_inequality & (values > 0))
    far = fitted & (np.abs(values) > _WORTH_A_FIT * slopes)
    if not far.any():
        return 0.0
    forms = translate(forms, start, ROUNDING)
    for _ in range(_MAX_FITS):
        offset = _least_constants(arrays.take(forms, fitted))
        # Whole numbers keep the products with whole coefficients exact.
        offset[1:] = np.round(offset[1:]) * (np.abs(offset[1:]) > _CANCELLATION)
        remainders = forms @ offset
        cancels = np.abs(remainders) * _CANCELLATION <= arrays.terms(forms, offset)
        now_tight = is_inequality & ~fitted & (slopes > 0) & (cancels | (remainders < 0))
        if not now_tight.any():
            break
        fitted |= now_tight
    offset[0] = 0.0
    affected = arrays.touches(forms, offset != 0)
    if cancels[far | (fitted & affected)].all():
        return offset
    return 0.0


def _keeps_constants(program: RatioProgram, origin: Array, nearest: Array) -> bool:
    """Whether each constant survives the move's rounding, beside its form's terms at the `nearest` feasible values.

    If one does not, the moved problem is another problem, and what is proved of it is not true of the user's.
    """
    region = program.region
    forms = arrays.stack([region.rows, region.conic, program.ratios.num, program.ratios.den], region.width)
    forms = arrays.take(forms, arrays.constant_terms(forms) != 0)
    return bool((ROUNDING * arrays.terms(forms, origin) <= CERTIFICATE_TOL * arrays.terms(forms, nearest)).all())


def _least_constants(forms: Matrix) -> Array:
    """The point where the forms, each over its largest slope, have the least sum of squares."""
    sizes = arrays.largest_slopes(forms)
    forms = arrays.scale_rows(forms, 1 / np.where(sizes > 0, sizes, np.inf))
    solution, *_ = sp.linalg.lsqr(
        forms[:, 1:],
        -arrays.constant_terms(forms),
        atol=DIRECT_SOLVE_TOL,
        btol=DIRECT_SOLVE_TOL,
        iter_lim=_MAX_LSQR_ITERATIONS,
    )
    return np.append(1.0, solution)
