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

_MAX_ENTRIES = 2e6  # the new basis makes the rows dense


class Conditioned:
    """`region` and `cost` are over the new basis, which is chosen from an earlier solution."""

    def __init__(self, region: Region, cost: Array, solution: Solution) -> None:
        assert solution.duals is not None, "the congruences come from the multipliers"
        self._height = len(region.equal)
        self._congruences: list[tuple[slice, Array]] = []
        conic = region.conic.toarray()
        for block in region.cone_rows.psd_blocks:
            typical = (abs(solution.value) + TINY) / (np.abs(conic[block] @ solution.point).max() + TINY)
            congruence = _congruence(solution.duals.cones[block], typical)
            self._congruences.append((block, congruence))
            conic[block] = np.column_stack([_transformed(column, congruence) for column in conic[block].T])

        region = region.with_bounds_as_rows()
        unit_rows = arrays.scale_rows(region.rows, 1 / (arrays.row_max(region.rows) + TINY)).toarray()
        ridge = np.sqrt(ROUNDING) * np.eye(region.width - 1)  # keeps the triangle nonsingular
        triangle = np.linalg.qr(np.vstack([unit_rows[:, 1:], conic[:, 1:], ridge]), mode="r")
        self._basis = scipy.linalg.block_diag(1.0, np.linalg.inv(triangle))
        rows = arrays.from_dense(region.rows @ self._basis)
        self.region = replace(region, rows=rows, conic=arrays.from_dense(conic @ self._basis))
        self.cost = cost @ self._basis

    @staticmethod
    def fits(region: Region) -> bool:
        """Whether the region has a semidefinite cone, and is small enough."""
        entries = (len(region.equal) + region.conic.shape[0]) * region.width
        return len(region.cone_rows.psd) > 0 and entries <= _MAX_ENTRIES

    def restore(self, proposal: Proposal) -> Proposal:
        """A proposal for the first region."""
        if proposal.point is None or proposal.duals is None:
            return Proposal(None, proposal.status)
        cones = proposal.duals.cones.copy()
        for block, congruence in self._congruences:
            cones[block] = _transformed(cones[block], congruence)
        duals = proposal.duals._replace(rows=proposal.duals.rows[: self._height], cones=cones)
        return proposal._replace(point=self._basis @ proposal.point, duals=duals)


def _congruence(multiplier: Array, typical: float) -> Array:
    """V, from the rows of Z. A multiplier that is not finite suggests nothing."""
    matrix = unfold(multiplier)
    if not np.isfinite(matrix).all():
        return np.eye(len(matrix))
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(1 + np.maximum(values, 0.0) / typical)) @ vectors.T


def _transformed(triangle: Array, congruence: Array) -> Array:
    """The rows of V M V, from those of M."""
    return fold(congruence @ unfold(triangle) @ congruence)
