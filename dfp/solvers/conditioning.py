"""A change of basis for a small semidefinite problem whose numbers cancel, which no scaling of columns can cure.

If the multiplier Z of a cone M >= 0 is huge in some direction, M is tiny there, and is the difference of large
entries. The cone V M V >= 0, with V = (I + Z / z)^(1/2) for a typical z, has neither. Then the columns are made
orthonormal.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.cones import fold, unfold
from dfp.program.region import Region
from dfp.program.tolerances import ROUNDING, TINY
from dfp.verify.solution import Proposal, Solution

_MOST_ENTRIES = 2e6


class Conditioned:
    """`region` and `cost` are over the new basis."""

    def __init__(self, region: Region, cost: Array, found: Solution) -> None:
        assert found.duals is not None
        self._height, self._maps, conic = len(region.equal), [], region.conic.toarray()
        for rows in map(region.cone_rows.block, region.cone_rows.psd):
            values, vectors = np.linalg.eigh(unfold(found.duals.cones[rows]))
            typical = (abs(found.value) + TINY) / (np.abs(conic[rows] @ found.point).max() + TINY)
            self._maps.append((rows, turn := (vectors * np.sqrt(1 + np.maximum(values, 0.0) / typical)) @ vectors.T))
            conic[rows] = np.column_stack([fold(turn @ unfold(column) @ turn) for column in conic[rows].T])
        region = region.with_bounds_as_rows()
        rows = arrays.scale_rows(region.rows, 1 / (arrays.row_max(region.rows) + TINY)).toarray()
        stacked = np.vstack([rows[:, 1:], conic[:, 1:], np.sqrt(ROUNDING) * np.eye(region.width - 1)])
        self._basis = scipy.linalg.block_diag(1.0, np.linalg.inv(np.linalg.qr(stacked, mode="r")))
        self.region = replace(
            region, rows=arrays.from_dense(region.rows @ self._basis), conic=arrays.from_dense(conic @ self._basis)
        )
        self.cost = cost @ self._basis

    @staticmethod
    def fits(region: Region) -> bool:
        return (
            bool(len(region.cone_rows.psd))
            and (len(region.equal) + region.conic.shape[0]) * region.width <= _MOST_ENTRIES
        )

    def restore(self, found: Proposal) -> Proposal:
        if found.point is None or found.duals is None:
            return Proposal(None, found.status)
        cones = found.duals.cones.copy()
        for rows, turn in self._maps:
            cones[rows] = fold(turn @ unfold(cones[rows]) @ turn)
        return found._replace(
            point=self._basis @ found.point,
            duals=found.duals._replace(rows=found.duals.rows[: self._height], cones=cones),
        )
