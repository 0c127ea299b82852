"""The lifted relaxation of several ratios over a box of denominators.

Let low_i <= d_i <= high_i, and let C be the cone over the node. The point y = z / d_i has d_i(y) = 1 and
n_i(y) = f_i, and can be written

    y = p / low_i + q / high_i,    z = p + q,    p, q in C.

Asking only that such p and q exist, for each ratio, is convex over any cone. It is exact when the box is a
point, and its error falls with the square of the box, so few nodes are needed. With low_i = 0 it reads
y = p + q / high_i, z = q.

The price is 2k copies of the problem. In a linear one few rows and columns matter, so a node starts from its
parent's and adds others on demand: a row when some copy breaks it, and a column j when

    cost_j + sum_i max(reduced cost in p_i, reduced cost in q_i) > 0.

The bound holds once no column prices in, whatever rows are missing.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfp.algorithms.run import Run
from dfp.backends.solution import Solution, Verdict
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.region import Region
from dfp.program.standard import Standard

_SMALL = 400  # nonzeros in all copies; below this, pricing costs more than it saves


class WorkingSet(NamedTuple):
    """The columns and the copies' rows in use, and the last basis by keys that outlive a change of either."""

    columns: Array
    rows: Array
    basic_columns: Array
    tight_rows: Array


@dataclass(frozen=True, eq=False)
class Node:
    low: Array
    high: Array
    ratio_low: Array
    ratio_high: Array
    integer_low: Array
    integer_high: Array
    working: WorkingSet | None = None
    depth: int = 0
    failures: int = 0


class Relaxed(NamedTuple):
    solution: Solution  # over the problem's own columns; its multipliers are not the problem's
    prices: Array  # of each ratio
    working: WorkingSet | None


class Lifted:
    def __init__(self, p: Standard, run: Run, floors: Array, branch_integers: bool) -> None:
        self.p, self.run = p, run
        region, width = p.region, p.region.width
        self._integers = np.flatnonzero(region.integer)
        self._whole = np.zeros(width, bool) if branch_integers else region.integer
        rows, cones = region.split(p.ratio_columns)
        self._outer, self._inner = region.keep(rows, cones), region.keep(~rows, ~cones)
        self._copied = arrays.used_columns(width, self._inner.rows, self._inner.conic, p.num, p.den.forms)
        self._copied[0] = True
        limited = self._copied & (np.arange(width) > 0)
        self._above = np.flatnonzero(
            limited & (region.integer | np.isfinite(region.lower) & (region.lower != 0))
        )
        self._below = np.flatnonzero(
            limited & (region.integer | np.isfinite(region.upper) & (region.upper != 0))
        )
        blocks = [p.den.forms, -p.den.forms, self._inner.rows]
        blocks += [arrays.select(self._above, width), arrays.select(self._below, width, -1.0)]
        self._template = _with_constants(arrays.stack(blocks, width))
        self._equal = np.zeros(self._template.shape[0] + 2 * p.count, bool)
        self._equal[2 * p.count : 2 * p.count + len(self._inner.equal)] = self._inner.equal
        self._optional = limited & (region.lower == 0) & ~arrays.used_columns(width, self._outer.rows)
        self.lazy = (
            run.pool.solver_for(region) == "HIGHS"
            and not self._whole.any()
            and bool(floors.all())
            and 2 * p.count * self._template.nnz > _SMALL
        )

    def first_working_set(self, points: list[Array]) -> WorkingSet:
        """The columns that some known points use, and the rows that bind at the last of them."""
        used = np.any([point != 0 for point in points], axis=0)
        slack = self._template @ points[-1]
        rows = np.flatnonzero(np.abs(slack[: 2 * self.p.count + len(self._inner.equal)]) <= 1e-9)
        keys = (np.arange(2 * self.p.count)[:, None] * len(self._equal) + rows).ravel()
        return WorkingSet(np.flatnonzero(used), keys, keys[:0], keys[:0])

    def solve(self, node: Node, accuracy: float) -> Relaxed:
        p, k = self.p, self.p.count
        region = p.region.bounded(self._integers, node.integer_low, node.integer_high)
        region = region.bounded(
            p.column,
            np.maximum(region.lower[p.column], node.ratio_low),
            np.minimum(region.upper[p.column], node.ratio_high),
        )
        template, present = self._node_rows(node, region)
        columns = np.ones(region.width, bool)
        rows = np.tile(present, (2 * k, 1))
        working = node.working if self.lazy else None
        if working is not None:
            columns = ~self._optional | (region.lower > 0)
            columns[working.columns] = True
            rows = np.tile(self._equal, (2 * k, 1))
            rows.ravel()[working.rows] = True
            rows[np.arange(2 * k), np.arange(2 * k) // 2] = rows[
                np.arange(2 * k), k + np.arange(2 * k) // 2
            ] = True
            rows &= present
        while True:
            model = _Model(self, node, region, template, columns, rows)
            start = {} if working is None else {"basic": model.basis(working)}
            found = self.run.pool.solve(model.region, model.cost, "lifted", accuracy, **start)
            if working is None:
                return Relaxed(model.project(found), model.prices(found), None)
            if found.verdict is Verdict.UNBOUNDED:
                if (rows == present).all():
                    return Relaxed(found, np.zeros(k), working)
                rows = np.tile(present, (2 * k, 1))
                continue
            highs = self.run.pool.highs("lifted")
            working = model.working_set(highs.basic()) if found.solved else working
            multipliers = found.duals.rows if found.duals is not None else model.farkas(highs.farkas())
            gains = np.full(region.width, np.inf)
            if multipliers is not None:
                gains = model.column_gains(multipliers) + (p.cost if found.solved else 0.0)
            entering = np.flatnonzero(~columns & (region.upper > 0) & (gains > 1e-9))
            broken = np.zeros_like(rows)
            if found.solved and (len(entering) or found.bound > self.run.cutoff):
                slack = model.slack(found.point)
                broken = (slack < -1e-9) & present & ~rows
            if not len(entering) and not broken.any():
                if found.solved and found.bound > self.run.cutoff:
                    working = model.trim(working, found.point, slack)
                return Relaxed(model.project(found), model.prices(found), working)
            if multipliers is not None:
                entering = entering[np.argsort(-gains[entering])[: max(4, int(columns.sum()) // 4)]]
            columns, rows = columns.copy(), rows | broken
            columns[entering] = True

    def _node_rows(self, node: Node, region: Region) -> tuple[Matrix, Array]:
        """The rows that every copy obeys at this node, and which of them say anything."""
        p, template = self.p, self._template
        lower, upper = region.lower[self._above], region.upper[self._below]
        shifts = np.concatenate([-node.low, node.high, np.zeros(len(self._inner.equal)), -lower, upper])
        present = np.isfinite(shifts)
        present[len(shifts) - len(upper) - len(lower) :] &= np.concatenate([lower, upper]) != 0
        data = template.data.copy()
        data[template.indptr[:-1]] += np.where(present, shifts, 0.0)
        ends = np.concatenate([node.ratio_low, node.ratio_high])
        limited = np.isfinite(ends)
        if limited.any():
            levels = np.where(limited, ends, 0.0)
            extra = [p.level_rows(levels[: p.count]), -p.level_rows(levels[p.count :])]
            whole = arrays.csr(data, template.indices, template.indptr, region.width)
            return arrays.stack([whole, *extra], region.width), np.concatenate([present, limited])
        indptr = np.concatenate([template.indptr, np.full(len(ends), template.indptr[-1])])
        return arrays.csr(data, template.indices, indptr, region.width), np.concatenate([present, limited])


class _Model:
    """The relaxation on some columns and rows.

    Its columns are z, then p_0, q_0, p_1, ... Its rows are the outer ones, the links z = p + q, d_i(y) = 1,
    r_i <= n_i(y), and the copies' rows.
    """

    def __init__(
        self, lifted: Lifted, node: Node, region: Region, template: Matrix, columns: Array, rows: Array
    ) -> None:
        p, k, outer = lifted.p, lifted.p.count, lifted._outer
        self._lifted, self._template = lifted, template
        self._own, self._copied = np.flatnonzero(columns), np.flatnonzero(columns & lifted._copied)
        own, size = len(self._own), len(self._copied)
        self._width = width = own + 2 * k * size
        self._starts = starts = own + size * np.arange(2 * k)
        place = np.cumsum(columns) - 1
        copy_place = np.where(columns & lifted._copied, np.cumsum(columns & lifted._copied) - 1, -1)
        solid = node.low > 0
        self._scales = np.column_stack([1 / np.where(solid, node.low, 1.0), 1 / node.high]).ravel()

        within = np.arange(size)
        ends = [np.tile(place[self._copied], k), *((starts[s::2, None] + within).ravel() for s in (0, 1))]
        values = np.column_stack([-np.ones(k * size), np.repeat(solid, size), np.ones(k * size)])
        links = (values.ravel(), np.column_stack(ends).ravel(), np.full(k * size, 3))
        self._which = np.flatnonzero(rows)
        copy, row = np.divmod(self._which, rows.shape[1])
        parts = [
            (outer.rows.data, place[outer.rows.indices], np.diff(outer.rows.indptr)),
            links,
            self._at_y(p.den.forms, copy_place, np.zeros(k, int)),
            self._at_y(p.num, copy_place, place[p.column]),
            _copy_rows(template, copy_place, row, starts[copy]),
        ]
        self._first = len(outer.equal) + k * size  # the first row of d_i(y) = 1
        equal = [outer.equal, np.ones(k * size + k, bool), p.exact, lifted._equal[row]]
        conic = [(outer.conic.data, place[outer.conic.indices], np.diff(outer.conic.indptr))]
        if lifted._inner.cones:
            height = lifted._inner.conic.shape[0]
            every = np.tile(np.arange(height), 2 * k)
            conic.append(_copy_rows(lifted._inner.conic, copy_place, every, np.repeat(starts, height)))
        lower, upper = region.lower[self._own], region.upper[self._own]
        copy_lower = np.where(region.lower[self._copied] >= 0, 0.0, -np.inf)
        copy_upper = np.where(region.upper[self._copied] <= 0, 0.0, np.inf)
        if not lifted.lazy:
            # The copies imply these bounds, and repeating them would only make the problem degenerate.
            implied = lifted._copied[self._own] & (self._own > 0) & ~lifted._whole[self._own]
            lower, upper = np.where(implied, -np.inf, lower), np.where(implied, np.inf, upper)
        self.region = Region(
            _assemble(parts, width),
            np.concatenate(equal),
            _assemble(conic, width),
            outer.cones + lifted._inner.cones * (2 * k),
            np.concatenate([lower, np.tile(copy_lower, 2 * k)]),
            np.concatenate([upper, np.tile(copy_upper, 2 * k)]),
            np.concatenate([lifted._whole[self._own], np.zeros(width - own, bool)]),
        )
        self.cost = np.concatenate([p.cost[self._own], np.zeros(width - own)])

    def _at_y(self, forms: Matrix, place: Array, minus: Array) -> tuple[Array, Array, Array]:
        """Row i is forms_i(y_i), less the column minus_i."""
        k = forms.shape[0]
        data, indices, counts = _copy_rows(forms, place, np.arange(2 * k) // 2, self._starts)
        data = data * np.repeat(self._scales, counts)
        counts = counts[::2] + counts[1::2]
        at = np.cumsum(counts) - counts
        return np.insert(data, at, -1.0), np.insert(indices, at, minus), counts + 1

    def project(self, found: Solution) -> Solution:
        if not len(found.point):
            return found
        point = np.zeros(self._lifted.p.region.width)
        point[self._own] = found.point[: len(self._own)]
        return replace(found, point=point)

    def prices(self, found: Solution) -> Array:
        k = self._lifted.p.count
        return np.ones(k) if found.duals is None else np.abs(found.duals.rows[self._first + k :][:k])

    def slack(self, point: Array) -> Array:
        """Every row of the template at every copy."""
        copies = np.zeros((self._template.shape[1], len(self._starts)))
        copies[self._copied] = point[len(self._own) :].reshape(len(self._starts), -1).T
        return (self._template @ copies).T

    def farkas(self, ray: Array | None) -> Array | None:
        """HiGHS's certificate of infeasibility, scaled, if it checks out."""
        if ray is None or not ray.any():
            return None
        ray = ray / np.abs(ray).max()
        reduced = arrays.combine(ray, self.region.rows)
        reduced[np.abs(reduced) <= 1e-9] = 0.0
        most = self.region.interval(arrays.from_vector(reduced))[1][0]
        return ray if most < 0 and ray[~self.region.equal].min(initial=0.0) >= -1e-9 else None

    def column_gains(self, multipliers: Array) -> Array:
        p, k = self._lifted.p, self._lifted.p.count
        by_copy = np.zeros((2 * k, self._template.shape[0]))
        by_copy.ravel()[self._which] = multipliers[self._first + 2 * k :]
        reduced = by_copy @ self._template
        at_y = multipliers[self._first :][: 2 * k]
        through = (
            arrays.scale_rows(p.den.forms, at_y[:k]).toarray() + arrays.scale_rows(p.num, at_y[k:]).toarray()
        )
        reduced += self._scales[:, None] * np.repeat(through, 2, axis=0)
        return np.maximum(reduced[::2], reduced[1::2]).sum(axis=0)

    def _keys(self) -> tuple[Array, Array]:
        k, width = self._lifted.p.count, self._lifted.p.region.width
        copies = (width * np.arange(1, 2 * k + 1)[:, None] + self._copied).ravel()
        start = 2 * k * self._template.shape[0]
        links = start + (width * np.arange(k)[:, None] + self._copied).ravel()
        others = start + k * width + np.arange(2 * k + len(self._lifted._outer.equal))
        return np.concatenate([self._own, copies]), np.concatenate(
            [others[2 * k :], links, others[: 2 * k], self._which]
        )

    def basis(self, working: WorkingSet) -> Array:
        columns, rows = self._keys()
        return np.concatenate([np.isin(columns, working.basic_columns), ~np.isin(rows, working.tight_rows)])

    def working_set(self, basic: Array | None) -> WorkingSet:
        columns, rows = self._keys()
        if basic is None:
            return WorkingSet(self._own, self._which, columns[:0], rows[:0])
        return WorkingSet(self._own, self._which, columns[basic[: self._width]], rows[~basic[self._width :]])

    def trim(self, working: WorkingSet, point: Array, slack: Array) -> WorkingSet:
        """Without the columns at zero and the rows with room, which the children will probably not need."""
        used = (point[: len(self._own)] != 0) | np.isin(self._own, working.basic_columns)
        rows = self._which[(slack.ravel()[self._which] <= 1e-7) | np.isin(self._which, working.tight_rows)]
        return working._replace(columns=self._own[used], rows=rows)


def _with_constants(rows: Matrix) -> Matrix:
    """The same rows, each with its constant term stored first, even if it is zero."""
    marked = sp.csr_array(abs(rows) + arrays.constants(np.ones(rows.shape[0]), rows.shape[1]))
    marked.sort_indices()
    data = np.asarray(rows[arrays.row_of_entry(marked), marked.indices], float).ravel()
    return arrays.csr(data, marked.indices, marked.indptr, rows.shape[1])


def _copy_rows(matrix: Matrix, place: Array, rows: Array, starts: Array) -> tuple[Array, Array, Array]:
    """Data, indices and lengths of `rows`, on the columns that have a place, each moved right by its start."""
    kept = place[matrix.indices] >= 0
    indptr = np.concatenate([[0], np.cumsum(kept)])[matrix.indptr]
    counts = indptr[rows + 1] - indptr[rows]
    entries = np.flatnonzero(kept)[
        np.arange(counts.sum()) + np.repeat(indptr[rows] - np.cumsum(counts) + counts, counts)
    ]
    return matrix.data[entries], place[matrix.indices[entries]] + np.repeat(starts, counts), counts


def _assemble(parts: list[tuple[Array, Array, Array]], width: int) -> Matrix:
    data, indices, counts = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    return arrays.csr(data, indices, np.concatenate([[0], np.cumsum(counts)]), width)
