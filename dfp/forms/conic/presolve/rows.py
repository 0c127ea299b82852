"""Simplify the linear rows, so that what the problem asks of each ratio shows.

A helper column that only passes a limit on, as in `abs(a / b - 1) <= 0.1` or `min(ratios) >= t`, is projected
out (Fourier-Motzkin). Then each row on a single column becomes a bound. Both steps carry multipliers back.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region
from dfp.program.tolerances import ACCUMULATED_ROUNDING, ROUNDING, SOLVER_NOISE


class RowPresolve:
    """The simpler region, and the way back for points and multipliers."""

    def __init__(self, region: Region, ratio_columns: Array, protected: Array) -> None:
        self._mix: Matrix | None = None  # the present rows, as combinations of the first ones
        self._recover: list[tuple[Array, Matrix]] = []
        self.eliminated = np.zeros(region.width, bool)
        movable = ~(protected | ratio_columns | region.integer | arrays.used_columns(region.width, region.conic))
        movable[0] = False
        while (simpler := self._project(region, ratio_columns, movable)) is not None:
            region = simpler
        self._height = len(region.equal)
        self.region = self._bounds_from_rows(region)

    def complete(self, point: Array) -> None:
        """Fill in the projected columns."""
        for columns, forms in reversed(self._recover):
            point[columns] = forms @ point

    def row_duals(self, rows: Array, bounds: Array) -> Array:
        """Multipliers of the original rows, from those of the simplified rows and bounds."""
        duals = np.zeros(self._height)
        duals[self._kept] = rows
        for sign, (columns, sources, coefficients) in zip((-1, 1), self._sources, strict=True):
            duals[sources] -= np.where(sign * bounds[columns] > 0, bounds[columns], 0.0) / coefficients
        return duals if self._mix is None else arrays.combine(duals, self._mix)

    def clash(self, column: int) -> Array:
        """Multipliers of the original rows that put a column's lower bound above its upper one."""
        unit, none = np.eye(1, self.region.width, column)[0], np.zeros(len(self._kept))
        return self.row_duals(none, unit) + self.row_duals(none, -unit)

    def _project(self, region: Region, ratio_columns: Array, movable: Array) -> Region | None:
        rows, width = region.rows, region.width
        owner = arrays.row_of_entry(rows)
        candidates = movable & arrays.used_columns(width, arrays.take(rows, arrays.touches(rows, ratio_columns)))
        candidates[rows.indices[region.equal[owner]]] = False
        if not candidates.any():
            return None
        rising = np.bincount(rows.indices, rows.data > 0, width)
        falling = np.bincount(rows.indices, rows.data < 0, width)
        lone = np.where(rows.data > 0, rising[rows.indices], falling[rows.indices]) == 1
        short = arrays.row_sum(rows, rows.indices > 0)[owner] <= 2
        pivots = np.flatnonzero((candidates & (rising > 0) & (falling > 0))[rows.indices] & lone & short)
        # Prefer a pivot row with no ratio in it, and take each column once.
        pivots = pivots[np.argsort(arrays.touches(rows, ratio_columns)[owner[pivots]], kind="stable")]
        pivots = pivots[np.unique(rows.indices[pivots], return_index=True)[1]]
        # Columns go together only if none is in another's pivot row.
        chosen = np.isin(rows.indices, rows.indices[pivots])
        last = arrays.row_max(rows, np.where(chosen, rows.indices, 0))
        pivots = pivots[last[owner[pivots]] == rows.indices[pivots]]
        if not len(pivots):
            return None
        columns, height = rows.indices[pivots], len(region.equal)
        solved = arrays.select(owner[pivots], height, 1 / rows.data[pivots])
        kept = ~np.isin(np.arange(height), owner[pivots])
        mix = arrays.take(sp.csr_array(sp.eye_array(height) - rows[:, columns] @ solved), kept)
        self.eliminated[columns] = True
        others = sp.csr_array(rows @ sp.diags_array(~np.isin(np.arange(width), columns), dtype=float))
        self._recover.append((columns, -(solved @ others)))
        self._mix = mix if self._mix is None else mix @ self._mix
        projected = sp.csr_array(mix @ others)
        projected.eliminate_zeros()
        projected.sort_indices()
        return replace(region, rows=projected, equal=region.equal[kept])

    def _bounds_from_rows(self, region: Region) -> Region:
        rows = region.rows
        varying = arrays.row_sum(rows, rows.indices > 0)
        constant = arrays.row_sum(rows, np.where(rows.indices == 0, rows.data, 0.0))
        # What is left of a row whose terms all cancelled is rounding, though its terms are no longer known.
        holds = np.where(region.equal, -np.abs(constant), constant) >= -500 * ROUNDING
        self._kept = np.flatnonzero((varying > 1) | ((varying == 0) & ~holds))
        single = np.flatnonzero(varying == 1)
        entries = rows.indptr[single + 1] - 1
        columns, coefficients, equal = rows.indices[entries], rows.data[entries], region.equal[single]
        values = -constant[single] / coefficients
        lower, upper = region.lower.copy(), region.upper.copy()
        self._sources = []
        for sign, bound in ((1, lower), (-1, upper)):
            which = np.flatnonzero(equal | (sign * coefficients > 0))
            # The tightest row of each column; of equally tight ones an equality, or else the last.
            which = which[np.lexsort((-which, ~equal[which], -sign * values[which]))]
            which = which[np.unique(columns[which], return_index=True)[1]]
            bound[columns[which]] = sign * np.maximum(sign * values[which], sign * bound[columns[which]])
            self._sources.append((columns[which], single[which], coefficients[which]))
        lower = np.where(region.integer, np.ceil(lower - SOLVER_NOISE), lower) + 0.0
        upper = np.where(region.integer, np.floor(upper + SOLVER_NOISE), upper) + 0.0
        rounding = (lower > upper) & (lower - upper <= ACCUMULATED_ROUNDING * np.abs(lower))
        upper[rounding] = lower[rounding]
        kept = arrays.take(rows, self._kept)
        return replace(region, rows=kept, equal=region.equal[self._kept], lower=lower, upper=upper)
