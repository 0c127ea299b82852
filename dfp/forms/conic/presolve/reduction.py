"""The part of presolve that does not depend on the objective's numbers.

It is the costly part, and a sweep that changes only the objective reuses it, along with the live solver that
holds its region.
"""

from dataclasses import replace

import numpy as np

from dfp.forms.conic.presolve.origin import Coordinates, choose_origin, moved
from dfp.forms.conic.presolve.ratio_constraints import clear_limits
from dfp.forms.conic.presolve.rows import RowPresolve
from dfp.forms.conic.presolve.scaling import column_scales, scales_at
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import RatioFault, RatioProgram, Ratios
from dfp.program.region import Region
from dfp.program.scaling import LEAVE, rescale, substitute
from dfp.program.tolerances import TINY
from dfp.solvers.pool import Pool


class Reduction:
    """Splits the problem into a base, over the columns under the ratios, and what is built on the ratios."""

    def __init__(self, program: RatioProgram, pool: Pool, coordinates: Coordinates) -> None:
        self._program, self._drift = program, 1.0
        # Whether the origin or the units were fitted to the forms or to an earlier answer, so that nothing looks small.
        self.fitted = coordinates.point is not None or coordinates.centred
        ratios, width = program.ratios, program.region.width
        self._under = arrays.used_columns(width, ratios.num, ratios.den, ratios.root)
        used = ratios.up | ratios.down
        is_ratio = np.zeros(width, bool)
        is_ratio[ratios.column[used]] = True
        self.simplified = RowPresolve(program.region, is_ratio, self._under | (program.cost != 0))
        self.origin = choose_origin(program, self.simplified.region, coordinates)
        if self.origin is not None:
            ratios = (program := moved(program, self.origin)).ratios
            self.simplified = RowPresolve(program.region, is_ratio, self._under | (program.cost != 0))
        region = self.simplified.region
        in_rows = arrays.used_columns(width, region.rows, region.conic)
        self.live = used & (in_rows | (program.cost != 0))[ratios.column]
        self.bound_up = in_rows[ratios.column]  # tied to something besides the objective
        self._limited = used & ~self.live

        self.epigraph = self._find_epigraph(program, region, is_ratio)
        above = is_ratio.copy()
        above[self.epigraph] |= self.epigraph > 0
        self.outer_rows, self.outer_cones = region.split(above)
        self.outer = region.keep(self.outer_rows, self.outer_cones)
        inner = region.keep(~self.outer_rows, ~self.outer_cones)
        needed = self._under | arrays.used_columns(width, inner.rows, inner.conic)
        self.outer_only = arrays.used_columns(width, self.outer.rows, self.outer.conic) & ~needed & ~is_ratio
        if self.epigraph:
            self.outer_only = np.arange(width) == self.epigraph
        self.outer_only[0] = False
        self.columns = np.flatnonzero(~(is_ratio | self.outer_only | self.simplified.eliminated))

        forms = [arrays.take(ratios.num, used), arrays.take(ratios.den, used)]
        scales = column_scales(inner, forms, region.integer) if coordinates.scaled else np.ones(width)
        if coordinates.point is not None and not coordinates.centred:
            scales = scales_at(self.relative(coordinates.point), inner, forms, scales)
        self.scales = scales[self.columns]
        self.base = rescale(inner, self.columns, self.scales)
        self._limits = self._program.ratios.take(self._limited)
        self._spread = self._live_spread(self._program.ratios)
        lower, upper = region.lower[self._limits.column], region.upper[self._limits.column]
        try:
            self.cleared = clear_limits(
                self.base.region,
                self.on_base(ratios.take(self._limited)),
                lower,
                upper,
                pool,
                alone=not self.live.any(),
            )
        except RatioFault as fault:
            fault.points = tuple(self.absolute(self.unscale(point)) for point in fault.points)
            raise

    def on_base(self, ratios: Ratios) -> Ratios:
        num, den, root = (substitute(f, self.columns, self.scales) for f in (ratios.num, ratios.den, ratios.root))
        return replace(ratios, num=num, den=den, root=root)

    def unscale(self, point: Array) -> Array:
        """A point of the base, over the program's columns."""
        whole = np.zeros(self._program.region.width)
        whole[self.columns] = self.scales * point[: len(self.columns)]
        return whole

    def absolute(self, point: Array) -> Array:
        """A point over the program's columns, measured from the user's origin instead of ours."""
        return point if self.origin is None else np.append(point[0], point[1:] + point[0] * self.origin[1:])

    def relative(self, point: Array) -> Array:
        return point if self.origin is None else np.append(point[0], point[1:] - self.origin[1:])

    def serves(self, program: RatioProgram) -> bool:
        """Whether a new reduction would have the same structure, constraints and, roughly, scales."""
        old, ratios = self._program, program.ratios
        if not (
            _same_region(old.region, program.region)
            and (old.ratios.up == ratios.up).all()
            and (old.ratios.down == ratios.down).all()
            and (np.sign(old.cost[1:]) == np.sign(program.cost[1:])).all()
            and all(self._under[forms.indices].all() for forms in (ratios.num, ratios.den, ratios.root))
        ):
            return False
        pairs = ((ratios.num, self._limits.num), (ratios.den, self._limits.den)) if len(self._limits) else ()
        same_limits = all(arrays.same(arrays.take(new, self._limited), old) for new, old in pairs)
        return same_limits and self._live_spread(ratios) <= 100 * max(100, self._spread)

    def take_forms(self, program: RatioProgram) -> None:
        """Follow a program that differs from ours in its quadratic forms alone, if their sizes are much the same."""
        old, new = self._program.region, program.region
        if old.cones is new.cones or old.rows is not new.rows or self._limited.any() or self.outer_cones.any():
            return
        pairs = zip(old.cone_rows.with_forms, new.cone_rows.with_forms, strict=True)
        growth = [(b.matrix.diagonal() + TINY) / (a.matrix.diagonal() + TINY) for (_, _, a), (_, _, b) in pairs]
        self._drift *= max((max(part.max(), 1 / part.min()) for part in growth), default=np.inf)
        if self._drift < 4.0**LEAVE:
            self._program = replace(self._program, region=new)
            self.base = self.base._replace(region=replace(self.base.region, cones=new.cones))
            self.simplified.region = replace(self.simplified.region, cones=new.cones)
            self.cleared = [replace(side, region=self.base.region) for side in self.cleared]

    def _live_spread(self, ratios: Ratios) -> float:
        """The widest range of scaled coefficients among the objective's numerators, or its denominators."""
        scales, spread = self.unscale(np.ones(len(self.columns))), 1.0
        for forms in (arrays.take(ratios.num, self.live), arrays.take(ratios.den, self.live)):
            size = np.abs(forms.data) * scales[forms.indices]
            spread = max(spread, size.max(initial=0.0) / size.min(initial=np.inf))
        return spread

    def _find_epigraph(self, program: RatioProgram, region: Region, is_ratio: Array) -> int:
        """The column t of `maximise t` if it is only held down, by one ratio at a time; otherwise 0."""
        costly = 1 + np.flatnonzero(program.cost[1:])
        if len(costly) != 1 or not self.live.any():
            return 0
        t = int(costly[0])
        is_t = np.arange(region.width) == t
        rows, cones = region.split(is_ratio | is_t)
        if is_ratio[t] or self._under[t] or region.integer[t] or cones.any():
            return 0
        held = arrays.take(region.rows, rows)
        slope = (held @ is_t.astype(float)) * program.cost[t]
        count = arrays.row_sum(held, is_ratio[held.indices])
        plain = (count == 0) | ((count == 1) & (arrays.row_sum(held, held.indices > 0) == 2))
        holds_down = np.where(region.equal[rows], (len(slope) == 1) & (slope != 0), slope < 0)
        return t if (plain & holds_down).all() and self.unrestricted(program.ratios)[self.live].all() else 0

    def unrestricted(self, ratios: Ratios) -> Array:
        """Which ratio columns have no bound but the one that their ratio's sign implies."""
        region = self.simplified.region
        return (region.lower[ratios.column] <= np.where(ratios.sign > 0, 0.0, -np.inf)) & (
            region.upper[ratios.column] >= np.where(ratios.sign < 0, 0.0, np.inf)
        )


def _same_region(a: Region, b: Region) -> bool:
    return a is b or (arrays.same(a.rows, b.rows) and arrays.same(a.conic, b.conic) and a.cones == b.cones)
