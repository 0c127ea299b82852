"""A problem in standard form, with the way back to the ratio program."""

from dataclasses import dataclass

import numpy as np

from dfp.forms.conic.presolve.ratio_constraints import Cleared
from dfp.forms.conic.presolve.reduction import Reduction
from dfp.forms.conic.presolve.signs import Signs
from dfp.forms.conic.presolve.terms import Terms
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import RatioProgram
from dfp.program.region import Duals
from dfp.program.scaling import Scaled
from dfp.program.standard import Standard


@dataclass(frozen=True, eq=False)
class Extension:
    """What a general problem adds to the base: z[columns] = scales * x, and the rows and cones over them."""

    columns: Array
    scales: Array
    outer: Scaled


@dataclass(frozen=True, eq=False)
class Presolved:
    """The program's objective is offset + unit * (the standard form's)."""

    standard: Standard
    offset: float
    unit: float
    program: RatioProgram  # measured from the reduction's origin
    reduction: Reduction
    cleared: Cleared
    terms: Terms  # the objective's ratios, one for each of the standard form's
    signs: Signs  # of their denominators
    den_sizes: Array  # what each denominator was divided by
    extension: Extension | None = None

    @property
    def ratio_unit(self) -> float:
        """With one ratio: the user's ratio over the standard form's, which is negative if it is minimised."""
        return self.unit / float(self.terms.gain[0])

    @property
    def least(self) -> float:
        """The standard value below which a bound on the epigraph column is broken."""
        t, outer = self.reduction.epigraph, self.reduction.outer
        if not t:
            return -np.inf
        cost = self.program.cost[t]
        return float(
            (self.program.cost[0] + cost * (outer.lower[t] if cost > 0 else outer.upper[t]) - self.offset) / self.unit
        )

    def point(self, point: Array) -> Array:
        """A point of the standard form, over the program's columns."""
        p, program, reduction = self.standard, self.program, self.reduction
        point = np.clip(point, p.region.lower, p.region.upper)
        point = np.where(p.region.integer, np.round(point), point) + 0.0
        whole = reduction.unscale(point)
        if reduction.simplified.eliminated.any():
            with np.errstate(all="ignore"):
                whole[program.ratios.column] = np.nan_to_num(program.ratios.num @ whole / (program.ratios.den @ whole))
        if self.extension is not None:
            whole[self.extension.columns] = self.extension.scales * point
        if reduction.epigraph:
            value = self.offset + self.unit * (p.ratios(point) + p.shift).min()
            whole[reduction.epigraph] = (value - program.cost[0]) / program.cost[reduction.epigraph]
        reduction.simplified.complete(whole)
        return reduction.absolute(whole)

    def start(self, values: Array) -> Array:
        """Values given for some of the program's columns (NaN elsewhere), over the standard form's."""
        values = self.reduction.relative(values)
        if self.extension is not None:
            return values[self.extension.columns] / self.extension.scales
        return values[self.reduction.columns] / self.reduction.scales

    def duals(self, duals: Duals, point: Array, weights: Array | None) -> tuple[Array, Array]:
        """Multipliers of the program's rows and cones. `weights` are those of the ratios of a max-min."""
        return self._multipliers(duals.times(self.unit), point, weights)

    def farkas(self, duals: Duals) -> tuple[Array, Array]:
        """The same for multipliers that prove emptiness. Those of limits on ratios are at a typical denominator."""
        return self._multipliers(duals, None, None)

    def _multipliers(self, found: Duals, point: Array | None, weights: Array | None) -> tuple[Array, Array]:
        reduction, base, p = self.reduction, self.reduction.base, self.standard
        simplified, count = reduction.simplified.region, len(reduction.columns)
        point = None if point is None else point[:count]
        rows, cones = np.zeros(len(simplified.equal)), np.zeros(simplified.conic.shape[0])
        in_outer = reduction.outer_cones[simplified.cone_of_row]
        rows[~reduction.outer_rows] = found.rows[: len(base.row_sizes)] / base.row_sizes
        cones[~in_outer] = base.cone_duals(found.cones[: len(base.cone_sizes)])
        bounds = self.cleared.ratio_duals(found.rows, point, simplified.width).astype(float)
        bounds[reduction.columns] = found.bounds[:count] / reduction.scales
        if self.extension is not None:
            outer = self.extension.outer
            rows[reduction.outer_rows] = found.rows[len(found.rows) - len(outer.row_sizes) :] / outer.row_sizes
            cones[in_outer] = outer.cone_duals(found.cones[len(base.cone_sizes) :])
            bounds[self.extension.columns] = found.bounds / self.extension.scales
        elif reduction.epigraph and weights is not None:
            t, count = reduction.epigraph, len(reduction.outer.equal)
            shares = weights * (p.den.forms @ point) * self.program.cost[t]
            slopes = arrays.row_sum(
                reduction.outer.rows, reduction.outer.rows.data * (reduction.outer.rows.indices == t)
            )
            rows[reduction.outer_rows] = -shares[:count] / slopes
            bounds[t] = shares[count:].sum()
        return reduction.simplified.row_duals(rows, bounds), cones
