"""A user's problem as an expression graph, with the way back to their variables and constraints."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.declared import Declared, declared
from dfp.analysis.linear import join_point, split_point
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.tree import Expression
from dfp.analysis.typed import Typed
from dfp.forms.graph.builder import GraphBuilder, Unsupported
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.bounds import bounds_from_rows


class _Rows(NamedTuple):
    """A constraint as forms >= 0, or = 0."""

    expression: Expression
    forms: Matrix
    equal: bool


class GraphModel:
    """Raises Unsupported. A row on one variable becomes a bound."""

    def __init__(self, typed: Typed, objective: Expression, rewriter: Rewriter) -> None:
        self.typed = typed
        self.rewriter = rewriter
        self._objective = objective
        builder = GraphBuilder(typed.variables)
        cost = typed.sense * builder.forms(objective)
        parts = [_rows(builder, constraint, rewriter) for constraint in typed.constraints]
        parts += [_rows(builder, constraint, rewriter) for constraint in list(rewriter.domain)]
        self._expressions = [part.expression for part in parts]
        self._sizes = [part.forms.shape[0] for part in parts]
        width = cost.shape[1]
        rows = arrays.stack([arrays.empty(width), *(part.forms for part in parts)], width)
        equal = np.repeat([part.equal for part in parts], self._sizes).astype(bool)

        self._declared = _declared_columns(typed.variables)
        lower, upper, integer = (part.copy() for part in self._declared)
        # The rows of the domains come last, and have no constraint to take a multiplier.
        self._bounds = bounds_from_rows(rows, equal, lower, upper, integer, prefer_last=False)
        self._kept = ~self._bounds.absorbed & (arrays.constant_terms(rows) < np.inf)
        box = (self._bounds.lower[1:], self._bounds.upper[1:], integer[1:])
        self.graph = builder.graph(cost, [arrays.take(rows, self._kept)], equal[self._kept], box)

    def values(self, point: Array) -> dict[int, Any]:
        """A point of the graph, put on the variables' attributes, as a value for each variable's id."""
        return split_point(self.typed.variables, self._declared.nearest(np.append(1.0, point))[1:])

    def point(self, values: Mapping[int, Any]) -> Array:
        """Values by variable id, as a point of the graph."""
        return join_point(self.typed.variables, values)

    def lowered(self, values: Mapping[int, Any]) -> Iterator[tuple[Expression, Array]]:
        """The objective and the constraints, with the graph's values of them. A row that became a bound has NaN."""
        columns = self.graph.values(self.point(values)[:, None])[0][:, 0]
        yield self._objective, self.typed.sense * (self.graph.objective @ columns)
        slacks = np.full(len(self._kept), np.nan)
        slacks[self._kept] = (self.graph.rows @ columns)[: self._kept.sum()]
        for expression, slack in zip(self._expressions, np.split(slacks, np.cumsum(self._sizes)), strict=False):
            if not np.isnan(slack).all():
                yield expression, slack

    def present(self) -> Array | None:
        """The variables' own values as a point, if they have any."""
        values = {variable.id: variable.value for variable in self.typed.variables}
        if any(value is None for value in values.values()):
            return None
        return self.point(values)

    def duals(self, rows: Array, bounds: Array) -> dict[int, Any]:
        """By constraint id, from the multipliers of the graph's rows and bounds."""
        multipliers = self._bounds.row_duals(np.append(0.0, bounds))
        multipliers[self._kept] = rows[: self._kept.sum()]
        parts = np.split(multipliers, np.cumsum(self._sizes))
        return {
            constraint.id: part.reshape(constraint.shape, order="F")
            for constraint, part in zip(self.typed.constraints, parts, strict=False)
            if part.size == constraint.size and len(constraint.dual_variables) == 1
        }


def _rows(builder: GraphBuilder, constraint: cp.Constraint, rewriter: Rewriter) -> _Rows:
    """The rows of one constraint. A complex one has those of its real part, then those of its imaginary part."""
    if isinstance(constraint, cp.SOC):
        head, tail = constraint.args
        axis = constraint.axis if tail.ndim > 1 else None
        room = rewriter(head - cp.norm(tail, 2, axis=axis))
        return _Rows(room, builder.forms(room), equal=False)
    if not isinstance(constraint, (atoms.Inequality, atoms.Equality, cp.NonNeg, cp.Zero)):
        raise Unsupported(constraint)
    expression = rewriter(constraint.expr)
    if expression.is_complex():
        expression = cp.hstack([cp.vec(cp.real(expression), order="F"), cp.vec(cp.imag(expression), order="F")])
    forms = builder.forms(expression)
    if isinstance(constraint, cp.NonNeg):
        return _Rows(expression, forms, equal=False)
    return _Rows(-expression, -forms, equal=isinstance(constraint, (atoms.Equality, cp.Zero)))


def _declared_columns(variables: Iterable[cp.Variable]) -> Declared:
    """For the constant column, and then for each entry of each variable."""
    parts = [Declared(np.ones(1), np.ones(1), np.zeros(1, bool))]
    for variable in variables:
        entries = Declared(*(np.ravel(part, order="F") for part in declared(variable)))
        parts.append(entries)
        if variable.is_complex():
            parts.append(entries)
    return Declared(
        lower=np.concatenate([part.lower for part in parts]),
        upper=np.concatenate([part.upper for part in parts]),
        integer=np.concatenate([part.integer for part in parts]),
    )
