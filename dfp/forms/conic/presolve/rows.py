"""Simplify the linear rows, so that what the problem asks of each ratio shows.

A helper column that only passes a bound on, as in `abs(a / b - 1) <= 0.1` or `min(ratios) >= t`, is projected
out (Fourier-Motzkin). Then each row on a single column becomes a bound. Both steps carry multipliers back.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.bounds import bounds_from_rows
from dfp.program.region import Region
from dfp.program.tolerances import DATA_ROUNDING


class _Projection(NamedTuple):
    """Columns that were projected out together, and forms that give them feasible values."""

    columns: Array
    forms: Matrix


class RowPresolve:
    """The simpler region, and the way back for points and multipliers. `protected` columns are never projected out."""

    def __init__(self, region: Region, ratio_columns: Array, protected: Array) -> None:
        self.eliminated = np.zeros(region.width, bool)
        self._combinations: Matrix | None = None  # the projected rows, in terms of the original ones
        self._projections: list[_Projection] = []
        movable = ~(protected | ratio_columns | region.integer | arrays.used_columns(region.width, region.conic))
        movable[0] = False
        while True:
            pivots = _choose_pivots(region, ratio_columns, movable)
            if not len(pivots):
                break
            region = self._project(region, pivots)
        # The rows of a variable's own attributes come first, and have no constraint to take a multiplier.
        self._bounds = bounds_from_rows(
            region.rows, region.equal, region.lower, region.upper, region.integer, prefer_last=True
        )
        self._kept = ~self._bounds.absorbed & ~_always_hold(region)
        self.region = replace(
            region,
            rows=arrays.take(region.rows, self._kept),
            equal=region.equal[self._kept],
            lower=self._bounds.lower,
            upper=self._bounds.upper,
        )

    def complete(self, point: Array) -> None:
        """Fill in the projected columns."""
        for columns, forms in reversed(self._projections):
            point[columns] = forms @ point

    def row_duals(self, rows: Array, bounds: Array) -> Array:
        """Multipliers of the original rows, from those of the simplified rows and bounds."""
        duals = self._bounds.row_duals(bounds)
        duals[self._kept] = rows
        if self._combinations is None:
            return duals
        return arrays.combine(duals, self._combinations)

    def clash(self, column: int) -> Array:
        """Multipliers of the original rows that put a column's lower bound above its upper one."""
        unit = arrays.unit_vector(self.region.width, column)
        no_rows = np.zeros(len(self.region.equal))
        return self.row_duals(no_rows, unit) + self.row_duals(no_rows, -unit)

    def _project(self, region: Region, pivots: Array) -> Region:
        """Solve each pivot's row for its column, and put that into the other rows. `pivots` index the entries."""
        rows = region.rows
        height = len(region.equal)
        columns = rows.indices[pivots]
        pivot_rows = arrays.row_of_entry(rows)[pivots]
        solved = arrays.select(pivot_rows, height, 1 / rows.data[pivots])
        kept = ~np.isin(np.arange(height), pivot_rows)
        combinations = arrays.take(sp.csr_array(sp.eye_array(height) - rows[:, columns] @ solved), kept)
        other_columns = ~np.isin(np.arange(region.width), columns)
        rest = sp.csr_array(rows @ sp.diags_array(other_columns, dtype=float))
        projected = sp.csr_array(combinations @ rest)
        projected.eliminate_zeros()
        projected.sort_indices()

        self.eliminated[columns] = True
        self._projections.append(_Projection(columns, -(solved @ rest)))
        if self._combinations is not None:
            combinations = combinations @ self._combinations
        self._combinations = combinations
        return replace(region, rows=projected, equal=region.equal[kept])


def _choose_pivots(region: Region, ratio_columns: Array, movable: Array) -> Array:
    """Entries at which to project columns out without adding rows or entries.

    Such an entry is the only one of its sign in a column that meets a ratio, and its row has two variables at most.
    """
    rows = region.rows
    row_of_entry = arrays.row_of_entry(rows)
    has_ratio = arrays.touches(rows, ratio_columns)
    candidates = movable & arrays.used_columns(region.width, arrays.take(rows, has_ratio))
    candidates[rows.indices[region.equal[row_of_entry]]] = False
    if not candidates.any():
        return np.zeros(0, int)
    rising = np.bincount(rows.indices, rows.data > 0, region.width)
    falling = np.bincount(rows.indices, rows.data < 0, region.width)
    candidates &= (rising > 0) & (falling > 0)
    alone = np.where(rows.data > 0, rising[rows.indices], falling[rows.indices]) == 1
    in_short_row = arrays.variable_counts(rows)[row_of_entry] <= 2
    pivots = np.flatnonzero(candidates[rows.indices] & alone & in_short_row)
    # Prefer a pivot row with no ratio in it, and take each column once.
    pivots = pivots[np.argsort(has_ratio[row_of_entry[pivots]], kind="stable")]
    _, firsts = np.unique(rows.indices[pivots], return_index=True)
    pivots = pivots[firsts]
    # Columns go together only if none is in another's pivot row.
    chosen = np.isin(rows.indices, rows.indices[pivots])
    last_chosen = arrays.row_max(rows, np.where(chosen, rows.indices, 0))
    return pivots[last_chosen[row_of_entry[pivots]] == rows.indices[pivots]]


def _always_hold(region: Region) -> Array:
    """A mask of the rows that have no variable, and hold but for the rounding that their cancelled terms left."""
    no_variable = arrays.variable_counts(region.rows) == 0
    if not no_variable.any():
        return no_variable
    constants = arrays.constant_terms(region.rows)
    violations = np.where(region.equal, np.abs(constants), -constants)
    return no_variable & (violations <= DATA_ROUNDING)
