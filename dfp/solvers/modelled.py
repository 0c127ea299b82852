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
        region = self._standard.region
        self.region = region
        integer = (np.flatnonzero(region.integer[1:]),) if region.has_integers else False
        self.x = cp.Variable(region.width - 1, name=name, integer=integer)
        self._with_lower = np.flatnonzero(np.isfinite(region.lower[1:]))
        self._with_upper = np.flatnonzero(np.isfinite(region.upper[1:]))
        self._parts: dict[str, cp.Constraint] = {}
        if region.equal.any():
            self._parts["equal"] = self.affine(arrays.take(region.rows, region.equal)) == 0
        if not region.equal.all():
            self._parts["unequal"] = self.affine(arrays.take(region.rows, ~region.equal)) >= 0
        if len(self._with_lower):
            self._parts["lower"] = self.x[self._with_lower] >= region.lower[1:][self._with_lower]
        if len(self._with_upper):
            self._parts["upper"] = self.x[self._with_upper] <= region.upper[1:][self._with_upper]
        cones = []
        if region.cones:
            # With the cones on a slack variable, one equality carries all their multipliers in our convention.
            slack = cp.Variable(region.conic.shape[0], name="slack")
            self._parts["conic"] = self.affine(region.conic) == slack
            cones = memberships(region.cones, slack)
        self.constraints = [*self._parts.values(), *cones]

    def affine(self, forms: Matrix) -> cp.Expression:
        """Forms over the region's columns, as an expression in `x`."""
        return forms[:, 1:] @ self.x + forms[:, [0]].toarray().ravel()

    def point(self) -> Array:
        """The value of `x`, as a point of the region."""
        return np.concatenate([[1.0], self.x.value])

    def duals(self) -> Duals | None:
        """The region's multipliers after a solve, if the solver gave them."""
        if any(part.dual_value is None for part in self._parts.values()):
            return None
        values = {name: np.ravel(part.dual_value) for name, part in self._parts.items()}
        none = np.zeros(0)
        rows = np.zeros(len(self.region.equal))
        rows[self.region.equal] = -values.get("equal", none)
        rows[~self.region.equal] = values.get("unequal", none)
        bounds = np.zeros(self.region.width)
        bounds[1 + self._with_lower] -= values.get("lower", none)
        bounds[1 + self._with_upper] += values.get("upper", none)
        return Duals(rows, self._standard.cone_duals(-values.get("conic", none)), bounds)


def memberships(cones: tuple[Cone, ...], rows: cp.Expression) -> list[cp.Constraint]:
    """Constraints that put these rows into the cones, which are a solver's standard ones."""
    constraints = []
    start = 0
    for cone, run in groupby(cones):
        count = len(list(run))
        block = rows[start : start + count * cone.size]
        constraints += _membership(cone, cp.reshape(block, (cone.size, count), order="F"))
        start += count * cone.size
    return constraints


def _membership(cone: Cone, block: cp.Expression) -> list[cp.Constraint]:
    """Each column of `block` lies in `cone`."""
    count = block.shape[1]
    match cone.kind:
        case "soc" | "rotated":
            if cone.size == 1:
                return [block >= 0]
            return [cp.SOC(block[0], block[1:], axis=0)]
        case "exp":
            return [cp.ExpCone(block[0], block[1], block[2])]
        case "power":
            return [cp.PowCone3D(block[0], block[1], block[2], np.full(count, cone.exponents[0]))]
        case "geometric":
            return [cp.PowConeND(block[:-1, j], block[-1, j], np.array(cone.exponents)) for j in range(count)]
        case "psd":
            unfolding = _unfolding(cone)
            shape = (cone.order, cone.order)
            return [cp.reshape(unfolding @ block[:, j], shape, order="F") >> 0 for j in range(count)]


def _unfolding(cone: Cone) -> Matrix:
    """The map from a semidefinite cone's rows to the entries of its matrix. Each row goes to (i, j) and to (j, i)."""
    order = cone.order
    j, i = np.tril_indices(order)
    weights = np.tile(np.where(i == j, 0.5, np.sqrt(0.5)), 2)
    entries = np.concatenate([i + order * j, j + order * i])
    rows = np.tile(np.arange(cone.size), 2)
    return sp.csr_array((weights, (entries, rows)), shape=(order * order, cone.size))
