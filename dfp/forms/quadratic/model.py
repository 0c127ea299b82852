"""One quadratic over another, read off the user's expressions as matrices over z = (x, 1).

A complex variable has its real parts first, and then its imaginary ones.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.linear import affine_map, expand, split_point, value_of
from dfp.analysis.outer import peel
from dfp.analysis.rewrites.homogeneous import without_constant
from dfp.analysis.tree import Expression, nodes, varies
from dfp.analysis.typed import Typed
from dfp.program.arrays import Array
from dfp.program.quadratic_ratio import QuadraticRatio


class NotQuadratic(Exception):
    """The problem is of another class."""


def may_be_quadratic(problem: cp.Problem) -> bool:
    """A quick test that most problems fail: one quotient, of two parts that are built with squares."""
    quotients = [node for node in nodes([problem.objective.expr], varies) if atoms.is_quotient(node)]
    if len(quotients) != 1 or quotients[0].size != 1:
        return False
    return any(_is_square(node) or atoms.is_euclidean_norm(node) for node in nodes(quotients[0].args[:1], varies))


class QuadraticModel(Typed):
    """The objective is `function` of the ratio, times `direction`, that `program` maximises. Raises NotQuadratic."""

    def __init__(self, problem: cp.Problem) -> None:
        super().__init__(problem)
        if any(
            x is not None and x is not False
            for v in self.variables
            for name, x in v.attributes.items()
            if name != "complex"
        ):
            raise NotQuadratic
        self.outer, core = peel(self.objective.expr)
        total = expand(core, np.ones(1))
        if len(total.terms) != 1 or not atoms.is_quotient(quotient := total.terms[0][1]):
            raise NotQuadratic
        self._weight, self._constant = float(total.terms[0][0][0]), total.constant
        kinds = [
            isinstance(c, atoms.Equality) and not any(map(_is_square, nodes(c.args, varies))) and c.expr.is_affine()
            for c in self.constraints
        ]
        curved = [c for c, linear in zip(self.constraints, kinds, strict=True) if not linear]
        if len(curved) > 1 or not all(
            isinstance(c, (atoms.Inequality, atoms.Equality)) and c.size == 1 for c in curved
        ):
            raise NotQuadratic
        self._curved, self._width = curved, 1 + sum(v.size * (1 + v.is_complex()) for v in self.variables)
        squares = [_squared(part) for part in quotient.args]
        self._is_root = all(square is not None for square in squares)
        top, bottom = (self._matrix(part) for part in (squares if self._is_root else quotient.args))
        self.direction = self.sense * (self.outer.direction if self.outer else 1) * (1 if self._weight > 0 else -1)
        maps = [
            sp.csr_array(affine_map(c.expr, self.variables))
            for c, linear in zip(self.constraints, kinds, strict=True)
            if linear
        ]
        maps = [
            part for matrix in maps for part in ((matrix.real, matrix.imag) if np.iscomplexobj(matrix) else (matrix,))
        ]
        equations = sp.vstack(maps).toarray() if maps else np.zeros((0, self._width))
        limit = self._limit(curved[0]) if curved else None
        equal = bool(curved) and isinstance(curved[0], atoms.Equality)
        self.program = QuadraticRatio(top if self.direction > 0 else -top, bottom, equations, limit, equal)

    def function(self, ratio: float) -> float:
        ratio *= self.direction
        core = self._constant + self._weight * (np.sqrt(max(ratio, 0.0)) if self._is_root else ratio)
        return float(core) if self.outer is None else self.outer(core)

    @property
    def bends_wrongly(self) -> bool:
        """Whether the diagonals alone show that the usual rules refuse it."""
        top, bottom = (matrix.diagonal()[:-1] for matrix in (self.program.numerator, self.program.denominator))
        return bool(top.max() > 0 or (self.direction < 0 and top.min() < 0 < bottom.max()))

    def duals(self, x: Array, slope: float) -> dict[int, Any]:
        """The multipliers of real constraints, by least squares. `slope` is that of `function`."""
        z, program = np.append(x, 1.0), self.program
        if not self.constraints or any(c.expr.is_complex() for c in self.constraints) or not np.isfinite(slope):
            return {}
        n, d = program.numerator @ z, program.denominator @ z
        gradient = 2 * slope * (n - (z @ n) / (z @ d) * d)[:-1] / (z @ d)
        normals = [program.equations[:, :-1]]
        for c in self._curved:
            # If both sides were squared, the slope of each is twice its root.
            squares = [_squared(side) for side in c.args]
            size = 1.0 if any(square is None for square in squares) else 2 * np.sqrt(z @ (self._matrix(squares[1]) @ z))
            normals.append(-2 * (program.limit @ z)[None, :-1] / (size or 1.0))
        found = np.linalg.lstsq(np.vstack(normals).T, gradient, rcond=None)[0]
        order = [c for c in self.constraints if not any(c is other for other in self._curved)] + self._curved
        parts = np.split(found, np.cumsum([c.size for c in order]))
        return {
            c.id: (part if isinstance(c, atoms.Equality) else np.maximum(part, 0.0)).reshape(c.shape, order="F")
            for c, part in zip(order, parts, strict=False)
        }

    def values(self, x: Array) -> dict[int, Any]:
        return split_point(self.variables, x)

    def _limit(self, constraint: cp.Constraint) -> Any:
        """G with z' G z >= 0, or = 0, just where the constraint holds."""
        squares = [_squared(side) for side in constraint.args]
        sides: Any = squares if all(square is not None for square in squares) else constraint.args
        return self._matrix(sides[1] - sides[0])

    def _matrix(self, scalar: Expression, weights: Array | None = None) -> Any:
        """The symmetric M with the real part of `weights @ scalar` equal to z' M z."""
        total, last = (
            expand(scalar, np.ones(1) if weights is None else weights),
            sp.csr_array(np.eye(1, self._width, self._width - 1)),
        )
        parts = [total.constant * (last.T @ last)]
        for weight, term in total.terms:
            if isinstance(term, cp.real):
                parts.append(self._matrix(term.args[0], weight.real))
            elif _is_square(term):
                parts.append(self._form(term, weight))
            elif isinstance(term, (cp.Variable, cp.imag, cp.conj)) and term.is_affine():
                row = last.T @ sp.csr_array(np.real(weight @ affine_map(term, self.variables))[None])
                parts.append(0.5 * (row + row.T))
            else:
                raise NotQuadratic
        parts = [part for part in parts if not sp.issparse(part) or part.nnz] or parts[:1]
        return sum(parts[1:], parts[0])

    def _form(self, term: Expression, weights: Array) -> Any:
        a = term.args[0]
        if isinstance(term, atoms.QuadForm):
            middle = term.args[1].value
            if isinstance(a, cp.Variable) and a.is_real() and a.size == self._width - 1 and not np.iscomplexobj(middle):
                whole = sp.block_diag([middle, [[0.0]]], "csr") if sp.issparse(middle) else np.pad(middle, (0, 1))
                return whole if weights[0] == 1 else weights[0].real * whole
            left, right, middle = a, a, weights[0] * middle
        elif isinstance(term, atoms.MatMul):
            left, right, middle = (
                cp.conj(a) if a.is_complex() else a,
                term.args[1],
                sp.diags_array(weights * np.ones(a.size)),
            )
        else:
            if isinstance(term, atoms.QuadOverLin):
                weights = weights / value_of(term.args[1]).item()
            elif isinstance(a, cp.abs) or atoms.is_euclidean_norm(a):
                a = a.args[0]
            left, right, middle = a, a, sp.diags_array(weights * np.ones(a.size))
        if not (left.is_affine() and right.is_affine()):
            raise NotQuadratic
        first = affine_map(left, self.variables)
        product = (first.conj().T @ (middle @ (first if right is left else affine_map(right, self.variables)))).real
        return 0.5 * (product + product.T)


def _is_square(node: Expression) -> bool:
    if isinstance(node, atoms.MatMul):
        a, b = node.args
        return varies(a) and varies(b) and a.size == b.size and (isinstance(node, atoms.Multiply) or node.size == 1)
    if isinstance(node, (atoms.QuadOverLin, atoms.QuadForm)):
        return node.size == 1 and not varies(node.args[1])
    return atoms.exponent(node) == 2


def _squared(node: Expression) -> Expression | None:
    """The square of a norm, a modulus, a root or a constant, none of which is negative."""
    scale, inner = without_constant(node)
    if not varies(node):
        return cp.square(node) if (value_of(node) >= 0).all() else None
    if scale is not None and not (value_of(scale) > 0).all():
        return None
    square = (
        inner.args[0]
        if atoms.exponent(inner) == 0.5
        else cp.square(inner)
        if isinstance(inner, cp.abs) or atoms.is_euclidean_norm(inner)
        else None
    )
    return square if scale is None or square is None else cp.square(scale) * square
