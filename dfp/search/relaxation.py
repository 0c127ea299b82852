"""Solve the lifted relaxation at a node, with rows and columns on demand.

The relaxation holds 2k copies of the problem. In a linear one few rows and columns matter, so a node starts
from its parent's, with its parent's basis. It adds a row when some copy breaks it, and a column j when

    cost_j + sum_i max(reduced cost in p_i, reduced cost in q_i) > 0.

The bound holds once no column prices in, whatever rows are missing. Infeasibility is proved in the same way,
with the Farkas multipliers and no cost.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, INTERIOR_POINT_NOISE, SOLVER_NOISE
from dfp.search.lifted import Lifted, Node, Template, WorkingSet
from dfp.search.state import SearchState
from dfp.verify.solution import Solution, Termination

_TRIES = 3  # splitting a node is cheaper than the last resorts
_SMALL = 400  # nonzeros in all copies; below this, pricing costs more than it saves


class Relaxed(NamedTuple):
    """The relaxation's answer at a node, and what branching needs from it."""

    solution: Solution  # over the problem's own columns
    claimed: Array  # each ratio, as the relaxation has it
    prices: Array
    spreads: Array  # between each ratio's values at its two copies
    working: WorkingSet | None


class Relaxation:
    """Solves nodes. Every bound that it reports has passed the checker."""

    def __init__(self, p: Standard, state: SearchState, floors: Array, keep_integers: bool) -> None:
        self._p, self._run = p, state
        self._template = template = Template(p, keep_integers)
        in_outer = arrays.used_columns(p.region.width, template.outer.rows)
        self._optional = template.copied & (p.region.lower == 0) & ~in_outer
        simplex = state.pool.solver_for(p.region) == "HIGHS" and not template.whole.any()
        self._on_demand = simplex and bool(floors.all()) and template.size > _SMALL

    def start(self, node: Node, point: Array) -> Node:
        """The root, set to begin with the columns that a good point uses and the rows that bind there."""
        if not self._on_demand:
            return node
        matrix, _ = self._template.rows(node, self._template.region(node))
        tight = np.flatnonzero(np.abs(matrix @ point) <= SOLVER_NOISE)
        keys = (np.arange(2 * self._p.count)[:, None] * self._template.height + tight).ravel()
        return replace(node, working=WorkingSet(np.flatnonzero(point), keys, keys[:0], keys[:0]))

    def solve(self, node: Node) -> Relaxed:
        template, state, k = self._template, self._run, self._p.count
        region, working = template.region(node), node.working
        matrix, present = template.rows(node, region)
        if working is None:
            everything = np.ones(region.width, bool), np.tile(present, (2 * k, 1))
            model = Lifted(template, node, region, matrix, *everything)
            found = state.pool.solve(
                model.region, model.cost, "lifted", 1000 * state.tolerance or INTERIOR_POINT_NOISE, _TRIES
            )
            if found.value - found.error <= state.cutoff < found.bound:  # only a close call needs every digit
                found = state.pool.solve(model.region, model.cost, "lifted", 0.02 * state.tolerance, _TRIES)
            return self._report(model, found, None)
        columns, rows = self._masks(working, region, present)
        while True:
            model = Lifted(template, node, region, matrix, columns, rows)
            column_keys, row_keys = model.keys()
            basic = np.concatenate([_among(column_keys, working.basic_columns), ~_among(row_keys, working.tight_rows)])
            found = state.pool.solve(model.region, model.cost, "lifted", tries=_TRIES, basic=basic)
            if found.end is Termination.UNBOUNDED:
                if (rows == present).all():
                    return self._report(model, found, working)
                rows = np.tile(present, (2 * k, 1))
                continue
            if found.solved and (mask := state.pool.highs("lifted").basic()) is not None:
                split = len(column_keys)
                working = WorkingSet(model.own, model.which, column_keys[mask[:split]], row_keys[~mask[split:]])
            entering = self._entering(model, found, ~columns & (region.upper > 0))
            if not len(entering) and found.bound <= state.cutoff:
                return self._report(model, found, None)
            if found.solved:
                slack = (matrix @ model.copies(found.point)).T
                broken = (slack < -SOLVER_NOISE) & present & ~rows
                if not len(entering) and not broken.any():
                    return self._report(model, found, _trim(working, model, found.point, slack))
                rows = rows | broken
            columns[entering] = True

    def _masks(self, working: WorkingSet, region: Region, present: Array) -> tuple[Array, Array]:
        k = self._p.count
        columns = ~self._optional | (region.lower > 0)
        columns[working.columns] = True
        rows = np.tile(self._template.equal, (2 * k, 1))
        rows.ravel()[working.rows] = True
        copies = np.arange(2 * k)
        rows[copies, copies // 2] = rows[copies, k + copies // 2] = True  # each ratio's own box
        return columns, rows & present

    def _entering(self, model: Lifted, found: Solution, absent: Array) -> Array:
        """The best of the absent columns that could raise the bound."""
        if not absent.any():
            return np.zeros(0, int)
        if found.duals is None:
            return np.flatnonzero(absent)
        gains = model.column_gains(found.duals.rows) + self._p.cost * found.solved
        entering = np.flatnonzero(absent & (gains > 0))
        return entering[np.argsort(-gains[entering])[: max(8, len(model.own) // 4)]]

    def _report(self, model: Lifted, found: Solution, working: WorkingSet | None) -> Relaxed:
        template, k = self._template, self._p.count
        if not found.solved or found.bound <= self._run.cutoff:
            return Relaxed(found, np.zeros(k), np.ones(k), np.zeros(k), working)
        copies = model.copies(found.point).T.reshape(k, 2, -1)
        n, d = (np.einsum("ij,icj->ic", forms, copies) for forms in (template.num, template.den))
        ends = n / np.maximum(d, DIRECT_SOLVE_TOL)
        spreads = np.where((d > DIRECT_SOLVE_TOL).all(axis=1), np.abs(ends[:, 0] - ends[:, 1]), np.inf)
        point = model.point(found.point)
        return Relaxed(replace(found, point=point), *model.claims(point, found.duals), spreads, working)


def _among(keys: Array, chosen: Array) -> Array:
    table = np.zeros(max(keys.max(), chosen.max(initial=0)) + 1, bool)
    table[chosen] = True
    return table[keys]


def _trim(working: WorkingSet, model: Lifted, solution: Array, slack: Array) -> WorkingSet:
    """Without the columns at zero and the rows with room, which the children will probably not need."""
    used = (solution[: len(model.own)] != 0) | _among(model.own, working.basic_columns)
    tight = (slack.ravel()[model.which] <= CERTIFICATE_TOL) | _among(model.which, working.tight_rows)
    return working._replace(columns=model.own[used], rows=model.which[tight])
