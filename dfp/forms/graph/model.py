"""A user's problem as an expression graph, with the way back to their variables and constraints."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.linear import split_point, value_of
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.tree import Expression
from dfp.analysis.typed import Typed
from dfp.forms.graph.builder import GraphBuilder, Unsupported
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix


class GraphModel:
    """Raises Unsupported. A row on one variable becomes a bound."""

    def __init__(self, typed: Typed, objective: Expression, rewriter: Rewriter) -> None:
        self.typed, builder = typed, GraphBuilder(typed.variables)
        cost = typed.sense * builder.forms(objective)
        parts = [_rows(builder, constraint, rewriter) for constraint in typed.constraints]
        parts += [_rows(builder, constraint, rewriter) for constraint in list(rewriter.domain)]
        self._sizes = [rows.shape[0] for rows, _ in parts]
        rows = arrays.stack([arrays.empty(cost.shape[1]), *(rows for rows, _ in parts)], cost.shape[1])
        equal = np.repeat([equal for _, equal in parts], self._sizes).astype(bool)
        lower, upper, integer = (
            np.concatenate([[], *ends]) for ends in zip(*map(_declared, typed.variables), strict=True)
        )
        constants, varying = arrays.constant_terms(rows), arrays.row_sum(rows, rows.indices > 0)
        last = rows.indptr[1:] - 1
        single = (varying == 1) & (np.append(rows.indices, 0)[last] <= builder.size)
        self._single = np.flatnonzero(single), rows.indices[last[single]] - 1, rows.data[last[single]]
        _, columns, slopes = self._single
        self._ends = ends = -constants[single] / slopes
        np.maximum.at(lower, columns, np.where((slopes > 0) | equal[single], ends, -np.inf))
        np.minimum.at(upper, columns, np.where((slopes < 0) | equal[single], ends, np.inf))
        self._equal, self._kept = equal, ~single & (constants < np.inf)
        integer = integer > 0
        box = np.where(integer, np.ceil(lower), lower), np.where(integer, np.floor(upper), upper), integer
        self.graph = builder.graph(cost, [arrays.take(rows, self._kept)], equal[self._kept], box)

    def values(self, x: Array) -> dict[int, Any]:
        return split_point(self.typed.variables, x)

    def point(self, values: Mapping[int, Any]) -> Array:
        parts = ((v, part) for v in self.typed.variables for part in (np.real, np.imag)[: 1 + v.is_complex()])
        return np.concatenate([np.ravel(part(values[v.id]), order="F") for v, part in parts])

    def present(self) -> Array | None:
        """The variables' own values as a point, if they have any."""
        values = {v.id: v.value for v in self.typed.variables}
        return None if any(value is None for value in values.values()) else self.point(values)

    def duals(self, rows: Array, bounds: Array) -> dict[int, Any]:
        """By constraint id, from the multipliers of the graph's rows and bounds."""
        every, (which, columns, slopes) = np.zeros(len(self._kept)), self._single
        every[self._kept] = rows[: self._kept.sum()]
        shares = -bounds[columns] / slopes
        tight = np.flatnonzero(
            np.isclose(self._ends, np.where(bounds > 0, self.graph.upper, self.graph.lower)[columns], atol=0)
            & ((shares > 0) | self._equal[which])
        )
        tight = tight[np.unique(columns[tight], return_index=True)[1]]
        every[which[tight]] = shares[tight]
        pairs = zip(self.typed.constraints, np.split(every, np.cumsum(self._sizes)), strict=False)
        return {
            c.id: part.reshape(c.shape, order="F")
            for c, part in pairs
            if part.size == c.size and len(c.dual_variables) == 1
        }


def _rows(builder: GraphBuilder, constraint: cp.Constraint, rewriter: Rewriter) -> tuple[Matrix, bool]:
    if isinstance(constraint, cp.SOC):
        t, x = constraint.args
        return builder.forms(rewriter(t - cp.norm(x, 2, axis=constraint.axis if x.ndim > 1 else None))), False
    if not isinstance(constraint, (atoms.Inequality, atoms.Equality, cp.NonNeg, cp.Zero)):
        raise Unsupported(constraint)
    expression = rewriter(constraint.expr)
    if expression.is_complex():
        expression = cp.hstack([cp.vec(part(expression), order="F") for part in (cp.real, cp.imag)])
    forms = builder.forms(expression)
    return forms if isinstance(constraint, cp.NonNeg) else -forms, isinstance(constraint, (atoms.Equality, cp.Zero))


def _declared(v: cp.Variable) -> tuple[Array, Array, Array]:
    """A variable's own lower and upper bounds, and which of its entries are whole."""
    lower, upper, whole = np.full(v.shape, -np.inf), np.full(v.shape, np.inf), np.zeros(v.shape)
    for end, given in zip((lower, upper), v.bounds or (), strict=False):
        end[...] = end if given is None else value_of(cp.Expression.cast_to_const(given))
    lower = np.maximum(lower, 0.0) if v.attributes["nonneg"] or v.attributes["pos"] else lower
    upper = np.minimum(upper, 0.0) if v.attributes["nonpos"] or v.attributes["neg"] else upper
    for kind in ("integer", "boolean"):
        marked = np.zeros(v.shape or (1,), bool)
        if v.attributes[kind]:
            marked[... if v.attributes[kind] is True else tuple(getattr(v, f"{kind}_idx"))] = True
        whole = whole + (marked := marked.reshape(v.shape))
    lower, upper = np.where(marked, np.maximum(lower, 0.0), lower), np.where(marked, np.minimum(upper, 1.0), upper)
    lower, upper, whole = (np.tile(np.ravel(end, order="F"), 1 + v.is_complex()) for end in (lower, upper, whole))
    return lower, upper, whole
