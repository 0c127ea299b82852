"""Coordinates in which a small semidefinite problem is round, which no scaling of rows and columns can find.

In I + H Q H' / 1e-13, or in a beam that must cancel at the other receivers, the matrices M and their multipliers Z
have eigenvalues of very different sizes, along no axis. An interior-point solver shows those axes long before it
stalls: on its central path M Z = mu I. So a rough answer is taken for the origin, and

    each semidefinite cone becomes V M V' >= 0,  with V' V = (|M| + mu / Z)^-1,
    each inequality is scaled in the same way, and any other cone so that it and its multiplier are equally long,
    the equalities are eliminated, and the columns that remain are made orthonormal.

The rough answer is then near the identity on both sides, and as <Z, M*> + <Z*, M> = <Z, M> at an optimum (M*, Z*),
the optimum is no larger than the order of the cones. The region is the same set, and the answer is checked in the
first coordinates.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dfp._budget import current_budget
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import ConeRows, fold, unfold
from dfp.program.region import Duals, Region
from dfp.program.scaling import balance_cones
from dfp.program.tolerances import ACCUMULATED_ROUNDING, ROUNDING, TINY
from dfp.solvers.clarabel import Clarabel
from dfp.solvers.common import Effort
from dfp.solvers.layout import finite_bounds
from dfp.solvers.recovery import Backend
from dfp.verify.solution import Proposal, Termination

_MAX_ENTRIES = 2e6  # the new basis makes the rows dense
_ROUGH = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-4)
_FROM_ROUGH, _FROM_LAST = range(2)
_NO_ANSWER = Proposal(None, "")


def can_condition(region: Region) -> bool:
    """Whether the region has a semidefinite cone, and is small enough."""
    if not len(region.cone_rows.psd):
        return False
    height = len(region.equal) + region.conic.shape[0]
    return max(height, region.width) * region.width <= _MAX_ENTRIES


class Conditioned:
    """A `Backend` that gives another the problem in those coordinates. Its second effort refines the first."""

    exact = False
    efforts = (Effort(_FROM_ROUGH), Effort(_FROM_LAST))

    def __init__(self, inner: Backend, effort: int) -> None:
        self.name = inner.name
        self._inner = inner
        self._inner_effort = effort
        self._last = _NO_ANSWER

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal:
        """Maximise the cost. Nothing is proposed for a region that seems empty, or a cost that seems unbounded."""
        start = self._last
        if effort == _FROM_ROUGH:
            start = Clarabel(_ROUGH).propose(region, cost, deadline, 0)
        self._last = _NO_ANSWER
        if start.point is None or start.duals is None or start.end is Termination.INFEASIBLE:
            return _NO_ANSWER
        current_budget().check()
        try:
            with np.errstate(all="ignore"):
                change = _Coordinates(region, cost, start.point, start.duals)
                proposal = self._inner.propose(change.region, change.cost, deadline, self._inner_effort)
                self._last = change.restore(proposal)
        except np.linalg.LinAlgError:
            return _NO_ANSWER
        return self._last


class _Coordinates:
    """`region` and `cost` are over the new coordinates. Raises LinAlgError if the rough answer suggests none."""

    def __init__(self, region: Region, cost: Array, point: Array, duals: Duals) -> None:
        self._first = region
        self._first_cost = cost
        rows, equal, multipliers = _linear_rows(region, cost, duals)
        self._equal = equal
        self._inequalities = rows[~equal]
        self._equalities = rows[equal]
        slacks = np.abs(self._inequalities @ point)
        prices = np.abs(multipliers[~equal])
        conic = region.conic.toarray()
        values = conic @ point
        blocks = region.cone_rows.psd_blocks
        axes = [_common_axes(values[block], duals.cones[block]) for block in blocks]
        mu = float(np.concatenate([products for products, _ in axes]).mean())

        self._row_weights = prices / (slacks * prices + mu)
        self._cone_map = _balancing_map(region.cone_rows, values, duals.cones, mu)
        self._congruences = [vectors / np.sqrt(products + mu)[:, None] for products, vectors in axes]
        conic = self._cone_map @ conic
        for block, congruence in zip(blocks, self._congruences, strict=True):
            conic[block] = _transformed(conic[block], congruence)
        weighted = np.vstack([self._inequalities * self._row_weights[:, None], conic])
        self._units = _column_units(weighted, point)
        if not (np.isfinite(weighted).all() and np.isfinite(self._units).all()):
            raise np.linalg.LinAlgError("The rough answer is not interior.")

        self._basis = _basis(weighted, self._equalities, point, self._units)
        forms = weighted @ self._basis
        count = len(slacks)
        free = np.full(self._basis.shape[1] - 1, np.inf)
        lower = np.append(1.0, -free)
        upper = np.append(1.0, free)
        linear = Region.polyhedron(arrays.from_dense(forms[:count]), np.zeros(count, bool), lower, upper)
        self.region = linear.add_cones(arrays.from_dense(forms[count:]), region.cones)
        moved_cost = cost @ self._basis
        self._cost_size = float(np.abs(moved_cost[1:]).max(initial=0.0)) or 1.0
        self.cost = moved_cost / self._cost_size

    def restore(self, proposal: Proposal) -> Proposal:
        """A proposal for the first region."""
        if proposal.point is None or proposal.duals is None or proposal.end is Termination.INFEASIBLE:
            return Proposal(None, proposal.status)
        first = self._first
        duals = self._without_residual(proposal.duals).times(self._cost_size)
        cones = duals.cones @ self._cone_map
        for block, congruence in zip(first.cone_rows.psd_blocks, self._congruences, strict=True):
            cones[block] = fold(congruence.T @ unfold(cones[block]) @ congruence)
        rows = np.zeros(len(self._equal))
        rows[~self._equal] = duals.rows * self._row_weights
        residuals = rows[~self._equal] @ self._inequalities + arrays.combine(cones, first.conic)
        residuals += self._first_cost
        if not np.isfinite(residuals).all():
            return Proposal(None, proposal.status)
        slopes, sizes = _unit_slopes(self._equalities, self._units)
        rows[self._equal] = np.linalg.lstsq(slopes.T, -residuals[1:] * self._units)[0] / sizes
        duals = Duals(rows[: len(first.equal)], cones, np.zeros(first.width))
        return proposal._replace(point=self._basis @ proposal.point, duals=duals)

    def _without_residual(self, duals: Duals) -> Duals:
        """The nearest multipliers with no reduced cost. The way back would magnify the solver's residual."""
        region = self.region
        residuals = region.reduced_costs(self.cost, duals.rows, duals.cones)
        residuals[0] = 0.0
        return duals._replace(rows=duals.rows - region.rows @ residuals, cones=duals.cones - region.conic @ residuals)


def _linear_rows(region: Region, cost: Array, duals: Duals) -> tuple[Array, Array, Array]:
    """The rows and then the bounds as a dense matrix, which of them are equalities, and their multipliers."""
    columns, signs, ends, fixed = finite_bounds(region)
    rows = arrays.stack([region.rows, arrays.bound_rows(columns, signs, ends, region.width)], region.width)
    reduced_costs = region.reduced_costs(cost, duals.rows, duals.cones)
    equal = np.concatenate([region.equal, fixed])
    return rows.toarray(), equal, np.concatenate([duals.rows, reduced_costs[columns]])


def _common_axes(values: Array, multiplier: Array) -> tuple[Array, Array]:
    """The magnitudes of the eigenvalues of M Z, and a matrix B with B' B = Z that makes B M B' diagonal."""
    matrix = unfold(multiplier)
    sizes = np.sqrt(np.abs(matrix.diagonal())) + TINY
    spectrum, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    root = (vectors * np.sqrt(np.abs(spectrum) + ROUNDING)).T * sizes
    products, rotation = np.linalg.eigh(root @ unfold(values) @ root.T)
    return np.abs(products), rotation.T @ root


def _balancing_map(index: ConeRows, values: Array, multipliers: Array, mu: float) -> Matrix:
    """A map of each cone onto itself that evens out its rows, and makes them as long as their multipliers over mu.

    It leaves the semidefinite cones alone.
    """
    sizes, shear = balance_cones(index, np.abs(values), leave=0)
    identity = sp.eye_array(len(values), format="csr")
    if shear is None:
        shear = identity
    unsheared = multipliers @ (2 * identity - shear)  # the inverse of a shear is its opposite
    lengths = np.sqrt(np.bincount(index.owner, (shear @ values / sizes) ** 2))
    prices = np.sqrt(np.bincount(index.owner, (unsheared * sizes) ** 2))
    weights = np.sqrt(np.divide(prices, mu * lengths, out=np.ones(len(lengths)), where=lengths > 0))
    is_matrix = index.kinds[index.owner] == "psd"
    return arrays.scale_rows(shear, np.where(is_matrix, 1.0, weights[index.owner] / sizes))


def _transformed(rows: Array, congruence: Array) -> Array:
    """The rows of V M V', from those of M."""
    rows = rows.copy()
    for column in np.flatnonzero(rows.any(axis=0)):
        rows[:, column] = fold(congruence @ unfold(rows[:, column]) @ congruence.T)
    return rows


def _column_units(forms: Array, point: Array) -> Array:
    """The move in each column that changes the forms by 1. For a column that is in none, its size at the point."""
    lengths = np.linalg.norm(forms[:, 1:], axis=0)
    return np.divide(1.0, lengths, out=np.maximum(np.abs(point[1:]), 1.0), where=lengths > 0)


def _unit_slopes(equalities: Array, units: Array) -> tuple[Array, Array]:
    """The equalities' slopes in those units at length 1, and what each was divided by."""
    slopes = equalities[:, 1:] * units
    lengths = np.linalg.norm(slopes, axis=1)
    sizes = np.where(lengths > 0, lengths, 1.0)
    return slopes / sizes[:, None], sizes


def _basis(forms: Array, equalities: Array, point: Array, units: Array) -> Array:
    """A point near this one, and then directions whose forms are orthonormal. All keep the equalities."""
    slopes, sizes = _unit_slopes(equalities, units)
    scaled = forms[:, 1:] * units
    move = np.linalg.lstsq(slopes, -(equalities @ point) / sizes)[0]
    directions = scipy.linalg.null_space(slopes) if len(slopes) else np.eye(len(units))
    ridge = ACCUMULATED_ROUNDING * np.eye(directions.shape[1])  # keeps the triangle nonsingular
    triangle = np.linalg.qr(np.vstack([scaled @ directions, ridge]), mode="r")
    directions = directions @ np.linalg.inv(triangle)
    move -= directions @ ((scaled @ directions).T @ (scaled @ move))
    basis = scipy.linalg.block_diag(1.0, units[:, None] * directions)
    basis[1:, 0] = point[1:] + units * move
    return basis
