"""Name the problem's class, prove its signs, check its curvatures, and scale it into standard form."""

from dataclasses import replace

import numpy as np

from dfp.forms.conic.presolve.origin import moved
from dfp.forms.conic.presolve.presolved import Extension, Presolved
from dfp.forms.conic.presolve.ratio_constraints import Cleared
from dfp.forms.conic.presolve.reduction import Reduction
from dfp.forms.conic.presolve.scaling import column_scales
from dfp.forms.conic.presolve.signs import Proof, Signs, confine, fits, prove_signs, require_fit, sign_fault
from dfp.forms.conic.presolve.terms import Terms, terms_of_minimum, terms_of_sum
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, RatioProgram
from dfp.program.region import Region
from dfp.program.scaling import normalise, power_of_two, rescale, substitute
from dfp.program.standard import Kind, Standard
from dfp.program.tolerances import SIGN_ACCURACY
from dfp.solvers.pool import Pool


def standardise(program: RatioProgram, reduction: Reduction, pool: Pool) -> list[Presolved]:
    """One standard form, or two if the only ratio's denominator takes both signs."""
    program = moved(program, reduction.origin)
    read_terms = terms_of_minimum if reduction.epigraph else terms_of_sum
    terms = read_terms(program, reduction)
    ratios = reduction.on_base(terms.ratios)
    require_fit(ratios, terms.push, ratios.den_sign)
    den, den_sizes = normalise(ratios.den)
    ratios = replace(ratios, num=arrays.scale_rows(ratios.num, 1 / den_sizes), den=den)
    terms = replace(terms, ratios=ratios)
    sides = []
    for cleared in reduction.cleared:
        with reduction.restoring_faults():
            choices = _sign_choices(program, reduction, cleared.region, terms, pool)
        for signs in choices:
            side = _assemble(program, reduction, cleared, terms, signs=signs, den_sizes=den_sizes, pool=pool)
            sides.append(side)
    return sides


def _sign_choices(program: RatioProgram, reduction: Reduction, region: Region, terms: Terms, pool: Pool) -> list[Signs]:
    """The denominators' signs if they are proved, or else each side of the only denominator that needs solving."""
    ratios = terms.ratios
    signs = prove_signs(region, ratios, terms.push, pool)
    require_fit(ratios, terms.push, signs.sign)
    unknown = signs.sign == 0
    if not unknown.any():
        return [signs]
    first = int(np.argmax(unknown))
    sides = []
    if len(np.unique(ratios.index[ratios.index >= 0])) == 1 and ratios.den_curvature[first] == AFFINE:
        sides = _sides_to_solve(program, reduction, terms)
    if not sides:
        raise sign_fault(region, ratios, first, pool)
    proof = np.where(unknown, Proof.EACH_SIDE, signs.proof)
    return [Signs(np.where(unknown, side, signs.sign), signs.floor, proof) for side in sides]


def _sides_to_solve(program: RatioProgram, reduction: Reduction, terms: Terms) -> list[int]:
    """The signs of the only denominator that between them cover the problem. Empty if the rules do not allow it."""
    sides = [sign for sign in (1, -1) if fits(terms.ratios, terms.push, sign).all()]
    if len(sides) == 2:
        return sides
    # A numerator of one sign makes the ratio worse on one side than anywhere on the other.
    better_side = terms.ratios.num_sign[0] * terms.push[0]
    if sides == [better_side] and _is_one_ratio(program, reduction, terms):
        return sides
    return []


def _is_one_ratio(program: RatioProgram, reduction: Reduction, terms: Terms) -> bool:
    """Whether the objective is a single ratio that stands nowhere else."""
    if len(terms.ratios) != 1 or not terms.free[0]:
        return False
    return not (program.cost[reduction.columns[1:]].any() or program.cost[reduction.outer_only].any())


def _assemble(
    program: RatioProgram,
    reduction: Reduction,
    cleared: Cleared,
    terms: Terms,
    *,
    signs: Signs,
    den_sizes: Array,
    pool: Pool,
) -> Presolved:
    """The standard form on one side: every ratio turned so that it is pushed up, and the problem's class named."""
    ratios = terms.ratios
    region, den = confine(cleared.region, ratios, signs)
    direction = np.where(terms.push == 0, np.where(terms.gain < 0, -1, 1), terms.push)
    num, units = normalise(arrays.scale_rows(ratios.num, direction * signs.sign))
    standard = Standard(
        kind=Kind.GENERAL,
        region=region,
        cost=np.zeros(region.width),
        num=num,
        root=arrays.scale_rows(ratios.root, 1 / np.sqrt(den_sizes * units)),
        den=den,
        constraint_den=cleared.constraint_den,
        shift=np.zeros(len(ratios)),
        column=np.zeros(0, int),
        exact=np.zeros(0, bool),
    )
    presolved = Presolved(
        standard=standard,
        offset=float(program.cost[0]),
        unit=1.0,
        program=program,
        reduction=reduction,
        cleared=cleared,
        terms=terms,
        signs=signs,
        den_sizes=den_sizes,
    )
    if not len(ratios):
        cost, unit = _normal_cost(program.cost[reduction.columns] * reduction.scales)
        return replace(presolved, standard=replace(standard, kind=Kind.CONVEX, cost=cost), unit=unit)
    if reduction.epigraph or _is_one_ratio(program, reduction, terms):
        return _as_minimum(presolved, units * np.abs(terms.gain), pool)
    return _as_general(presolved, direction * units)


def _as_minimum(presolved: Presolved, units: Array, pool: Pool) -> Presolved:
    """Bring all the terms to one unit. A single one is `one ratio`."""
    if _has_idle_cap(presolved, units[0], pool):
        presolved = _first_term_only(presolved)
    standard = presolved.standard
    terms = presolved.terms
    if standard.count == 1:
        single = replace(standard, kind=Kind.SINGLE, shift=np.zeros(1))
        offset = presolved.offset + float(terms.shift[0])
        return replace(presolved, standard=single, offset=offset, unit=float(units[0]))
    unit = float(power_of_two(np.median(units[terms.ratios.index >= 0])))
    num = arrays.scale_rows(standard.num, units / unit)
    max_min = replace(standard, kind=Kind.MAX_MIN, num=num, shift=terms.shift / unit)
    return replace(presolved, standard=max_min, unit=unit)


def _has_idle_cap(presolved: Presolved, unit: float, pool: Pool) -> bool:
    """Whether the terms are one ratio and a constant that it cannot pass, such as the epigraph variable's sign."""
    standard = presolved.standard
    ratios = presolved.terms.ratios
    if standard.count != 2 or ratios.index[1] >= 0:
        return False
    cap = arrays.span(ratios.num, 1, 2)
    if cap.indices.any():
        return False
    level = (cap.data.sum() - presolved.terms.shift[0]) / unit
    if level * standard.den.curvature[0] < 0:  # the forms do not describe the ratio there
        return False
    excess = arrays.to_vector(standard.level_rows(np.array([level, 0.0])))
    return pool.solve(standard.region.relaxed(), excess).bound <= SIGN_ACCURACY


def _first_term_only(presolved: Presolved) -> Presolved:
    first = np.zeros(1, int)
    standard = replace(
        presolved.standard,
        num=arrays.take(presolved.standard.num, first),
        root=arrays.take(presolved.standard.root, first),
        den=presolved.standard.den.take(first),
    )
    return replace(presolved, standard=standard, terms=presolved.terms.take(first), signs=presolved.signs.take(first))


def _as_general(presolved: Presolved, units: Array) -> Presolved:
    """Add a column for each ratio, in its own unit, and the constraints that involve those columns."""
    base = presolved.standard
    extension = _extension(presolved, units)
    outer = extension.outer.region
    added = slice(base.region.width, None)
    flipped = extension.scales < 0
    lower = np.where(flipped, outer.upper, outer.lower)
    upper = np.where(flipped, outer.lower, outer.upper)
    region = base.region.add_columns(lower[added], upper[added]).add_rows(outer.rows, outer.equal)
    region = replace(region.add_cones(outer.conic, outer.cones), integer=outer.integer)
    cost, unit = _normal_cost(presolved.program.cost[extension.columns] * extension.scales)
    standard = replace(
        base,
        region=region,
        cost=cost,
        num=arrays.widen(base.num, region.width),
        root=arrays.widen(base.root, region.width),
        den=base.den.widened(region.width),
        constraint_den=base.constraint_den.widened(region.width),
        column=base.region.width + np.arange(base.count),
        exact=presolved.terms.push == 0,
    )
    return replace(presolved, standard=standard, unit=unit, extension=extension)


def _extension(presolved: Presolved, units: Array) -> Extension:
    """The outer part, over the base's columns, then the ratios', and then its own, whose units are chosen here."""
    reduction = presolved.reduction
    terms = presolved.terms
    own_columns = np.flatnonzero(reduction.outer_only)
    columns = np.concatenate([reduction.columns, terms.ratios.column, own_columns])
    scales = np.concatenate([reduction.scales, units, np.ones(len(own_columns))])
    outer = reduction.outer.bounded(terms.ratios.column[terms.free], -np.inf, np.inf)
    if len(own_columns):
        draft = replace(
            rescale(outer, columns, np.abs(scales)).region,
            rows=substitute(outer.rows, columns, scales),
            conic=substitute(outer.conic, columns, scales),
        )
        objective = arrays.from_vector(presolved.program.cost[columns] * scales * (columns > 0))
        pinned = draft.integer | ~reduction.outer_only[columns]
        scales = scales * column_scales(draft, [objective], pinned)
    return Extension(columns, scales, rescale(outer, columns, scales))


def _normal_cost(cost: Array) -> tuple[Array, float]:
    """The cost without its constant, at size about 1, and what it was divided by."""
    cost = np.concatenate([[0.0], cost[1:]])
    unit = float(power_of_two(np.abs(cost).max()))
    return cost / unit, unit
