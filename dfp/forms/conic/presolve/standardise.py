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
from dfp.program.ratios import AFFINE, RatioFault, RatioProgram
from dfp.program.region import Region
from dfp.program.scaling import normalise, power_of_two, rescale, substitute
from dfp.program.standard import Kind, Standard
from dfp.program.tolerances import SIGN_ACCURACY
from dfp.solvers.pool import Pool


def standardise(program: RatioProgram, reduction: Reduction, pool: Pool) -> list[Presolved]:
    """One standard form, or two if the only ratio's denominator takes both signs."""
    program = moved(program, reduction.origin)
    terms = terms_of_minimum(program, reduction) if reduction.epigraph else terms_of_sum(program, reduction)
    terms = replace(terms, ratios=reduction.on_base(terms.ratios))
    require_fit(terms.ratios, terms.push, terms.ratios.den_sign)
    den, sizes = normalise(terms.ratios.den)
    terms = replace(terms, ratios=replace(terms.ratios, num=arrays.scale_rows(terms.ratios.num, 1 / sizes), den=den))
    sides = []
    for cleared in reduction.cleared:
        try:
            choices = _sign_choices(program, reduction, cleared.region, terms, pool)
        except RatioFault as fault:
            fault.points = tuple(reduction.absolute(reduction.unscale(point)) for point in fault.points)
            raise
        sides += [_assemble(program, reduction, cleared, terms, signs, sizes, pool) for signs in choices]
    return sides


def _sign_choices(program: RatioProgram, reduction: Reduction, region: Region, terms: Terms, pool: Pool) -> list[Signs]:
    ratios = terms.ratios
    signs = prove_signs(region, ratios.den, ratios, terms.push, pool)
    require_fit(ratios, terms.push, signs.sign)
    unknown = np.flatnonzero(signs.sign == 0)
    if not len(unknown):
        return [signs]
    i = unknown[0]
    if len(np.unique(ratios.index[ratios.index >= 0])) == 1 and ratios.den_curvature[i] == AFFINE:
        sides = [s for s in (1, -1) if fits(ratios, terms.push, s).all()]
        # A numerator of one sign makes the ratio worse on one side than anywhere on the other.
        ruled_out = len(ratios) == 1 and terms.free[0] and sides == [ratios.num_sign[0] * terms.push[0]]
        if len(sides) == 2 or (ruled_out and not _other_costs(program, reduction)):
            proof = np.where(signs.sign == 0, Proof.EACH_SIDE, signs.proof)
            return [Signs(np.where(signs.sign == 0, s, signs.sign), signs.floor, proof) for s in sides]
    raise sign_fault(region, arrays.to_vector(ratios.den, i), ratios.den_curvature[i], ratios.index[i], pool)


def _other_costs(program: RatioProgram, reduction: Reduction) -> bool:
    return bool(program.cost[reduction.columns[1:]].any() or program.cost[reduction.outer_only].any())


def _assemble(
    program: RatioProgram, reduction: Reduction, cleared: Cleared, terms: Terms, signs: Signs, sizes: Array, pool: Pool
) -> Presolved:
    ratios = terms.ratios
    region, den = confine(cleared.region, ratios.den, ratios, signs)
    count = len(ratios)
    direction = np.where(terms.push == 0, np.where(terms.gain < 0, -1, 1), terms.push)
    num, units = normalise(arrays.scale_rows(ratios.num, direction * signs.sign))
    root = arrays.scale_rows(ratios.root, 1 / np.sqrt(sizes * units))
    none = np.zeros(0, int)
    p = Standard(
        Kind.GENERAL,
        region,
        np.zeros(region.width),
        num,
        root,
        den,
        cleared.constraint_den,
        np.zeros(count),
        none,
        none > 0,
    )
    presolved = Presolved(p, float(program.cost[0]), 1.0, program, reduction, cleared, terms, signs, sizes)
    if not count:
        cost, unit = _normal_cost(program.cost[reduction.columns] * reduction.scales)
        return replace(presolved, standard=replace(p, kind=Kind.CONVEX, cost=cost), unit=unit)
    if reduction.epigraph or (count == 1 and terms.free[0] and not _other_costs(program, reduction)):
        return _as_minimum(presolved, units * np.abs(terms.gain), pool)
    return _as_general(presolved, direction * units)


def _as_minimum(presolved: Presolved, units: Array, pool: Pool) -> Presolved:
    """Bring all the terms to one unit. A single one is `one ratio`."""
    p, terms = presolved.standard, presolved.terms
    if p.count == 2 and terms.ratios.index[1] < 0 and not terms.ratios.num[[1]].indices.any():
        # A bound on the epigraph variable, such as its sign, that the ratio cannot pass anyway.
        level = (terms.ratios.num[[1]].sum() - terms.shift[0]) / units[0]
        excess = arrays.to_vector(p.level_rows(np.array([level, 0.0])))
        if level * p.den.curvature[0] >= 0 and pool.solve(p.region.relaxed(), excess).bound <= SIGN_ACCURACY:
            first = np.array([True, False])
            p = replace(p, num=arrays.take(p.num, first), root=arrays.take(p.root, first), den=p.den.take(first))
            terms, units = terms.take(first), units[:1]
            presolved = replace(presolved, terms=terms, signs=presolved.signs.take(first))
    if p.count == 1:
        single = replace(p, kind=Kind.SINGLE, shift=np.zeros(1))
        return replace(
            presolved, standard=single, offset=presolved.offset + float(terms.shift[0]), unit=float(units[0])
        )
    unit = float(power_of_two(np.median(units[terms.ratios.index >= 0])))
    standard = replace(p, kind=Kind.MAX_MIN, num=arrays.scale_rows(p.num, units / unit), shift=terms.shift / unit)
    return replace(presolved, standard=standard, unit=unit)


def _as_general(presolved: Presolved, units: Array) -> Presolved:
    """Add a column for each ratio, in its own unit, and the constraints that involve those columns."""
    p, reduction, terms, cost = presolved.standard, presolved.reduction, presolved.terms, presolved.program.cost
    columns = np.concatenate([reduction.columns, terms.ratios.column, np.flatnonzero(reduction.outer_only)])
    known, width = len(reduction.columns) + p.count, len(columns)
    scales = np.concatenate([reduction.scales, units, np.ones(width - known)])
    outer = reduction.outer.bounded(terms.ratios.column[terms.free], -np.inf, np.inf)
    if width > known:
        rows, conic = (substitute(forms, columns, scales) for forms in (outer.rows, outer.conic))
        draft = replace(rescale(outer, columns, np.abs(scales)).region, rows=rows, conic=conic)
        objective = arrays.from_vector(cost[columns] * scales * (columns > 0))
        scales = scales * column_scales(draft, [objective], draft.integer | (np.arange(width) < known))
    scaled = rescale(outer, columns, scales)
    added, new = scaled.region, slice(len(reduction.columns), None)
    lower, upper = np.where(scales < 0, [added.upper, added.lower], [added.lower, added.upper])
    region = p.region.add_columns(lower[new], upper[new]).add_rows(added.rows, added.equal)
    region = replace(region.add_cones(added.conic, added.cones), integer=added.integer)
    objective, unit = _normal_cost(cost[columns] * scales)
    standard = replace(
        p,
        region=region,
        cost=objective,
        num=arrays.widen(p.num, width),
        root=arrays.widen(p.root, width),
        den=p.den.widened(width),
        constraint_den=p.constraint_den.widened(width),
        column=len(reduction.columns) + np.arange(p.count),
        exact=terms.push == 0,
    )
    return replace(presolved, standard=standard, unit=unit, extension=Extension(columns, scales, scaled))


def _normal_cost(cost: Array) -> tuple[Array, float]:
    """The cost without its constant, at size about 1, and what it was divided by."""
    cost = np.concatenate([[0.0], cost[1:]])
    unit = float(power_of_two(np.abs(cost).max()))
    return cost / unit, unit
