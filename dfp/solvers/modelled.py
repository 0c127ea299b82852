"""A region written back as CVXPY constraints."""

from itertools import groupby

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone
from dfp.program.region import Duals, Region
from dfp.solvers.standard_cones import StandardCones


class Modelled:
    """`x` stands for the region's columns after the constant one."""

    def __init__(self, region: Region, name: str = "z") -> None:
        self._standard = StandardCones(region)
        self.region = region = self._standard.region
        whole = (np.flatnonzero(region.integer[1:]),) if region.has_integers else False
        self.x = cp.Variable(region.width - 1, name=name, integer=whole)
        self._low = np.flatnonzero(np.isfinite(region.lower[1:]))
        self._high = np.flatnonzero(np.isfinite(region.upper[1:]))
        self._parts: dict[str, cp.Constraint] = {}
        if region.equal.any():
            self._parts["equal"] = self.affine(arrays.take(region.rows, region.equal)) == 0
        if not region.equal.all():
            self._parts["unequal"] = self.affine(arrays.take(region.rows, ~region.equal)) >= 0
        if len(self._low):
            self._parts["low"] = self.x[self._low] >= region.lower[1:][self._low]
        if len(self._high):
            self._parts["high"] = self.x[self._high] <= region.upper[1:][self._high]
        # With the cones on a slack variable, one equality carries all their multipliers in our convention.
        self.slack = cp.Variable(region.conic.shape[0], name="slack") if region.cones else None
        cones = []
        if self.slack is not None:
            self._parts["conic"] = self.affine(region.conic) == self.slack
            cones = memberships(region.cones, self.slack)
        self.constraints = [*self._parts.values(), *cones]

    def affine(self, forms: Matrix) -> cp.Expression:
        return forms[:, 1:] @ self.x + forms[:, [0]].toarray().ravel()

    def point(self) -> Array:
        return np.concatenate([[1.0], self.x.value])

    def duals(self) -> Duals | None:
        if any(part.dual_value is None for part in self._parts.values()):
            return None
        found = {name: np.ravel(part.dual_value) for name, part in self._parts.items()}
        none = np.zeros(0)
        rows, bounds = np.zeros(len(self.region.equal)), np.zeros(self.region.width)
        rows[self.region.equal] = -found.get("equal", none)
        rows[~self.region.equal] = found.get("unequal", none)
        bounds[1 + self._low] -= found.get("low", none)
        bounds[1 + self._high] += found.get("high", none)
        return Duals(rows, self._standard.cone_duals(-found.get("conic", none)), bounds)


def memberships(cones: tuple[Cone, ...], rows: cp.Expression) -> list[cp.Constraint]:
    """Constraints that put these rows into the cones, which are a solver's standard ones."""
    constraints, start = [], 0
    for cone, run in groupby(cones):
        count = len(list(run))
        block = rows[start : start + count * cone.size]
        constraints += _membership(cone, cp.reshape(block, (cone.size, count), order="F"))
        start += count * cone.size
    return constraints


def _membership(cone: Cone, s: cp.Expression) -> list[cp.Constraint]:
    """Each column of `s` lies in `cone`."""
    count = s.shape[1]
    match cone.kind:
        case "soc" | "rotated":
            return [cp.SOC(s[0], s[1:], axis=0) if cone.size > 1 else s >= 0]
        case "exp":
            return [cp.ExpCone(s[0], s[1], s[2])]
        case "power":
            return [cp.PowCone3D(s[0], s[1], s[2], np.full(count, cone.exponents[0]))]
        case "geometric":
            return [cp.PowConeND(s[:-1, j], s[-1, j], np.array(cone.exponents)) for j in range(count)]
        case "psd":
            # The rows hold the upper triangle by columns, with off-diagonal entries times sqrt(2).
            n = cone.order
            j, i = np.tril_indices(n)
            weights = np.tile(np.where(i == j, 0.5, np.sqrt(0.5)), 2)
            places = (np.concatenate([i + n * j, j + n * i]), np.tile(np.arange(cone.size), 2))
            unfold = sp.csr_array((weights, places), shape=(n * n, cone.size))
            return [cp.reshape(unfold @ s[:, k], (n, n), order="F") >> 0 for k in range(count)]
