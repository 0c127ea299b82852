"""The square root of a quadratic that cannot be negative, as a norm.

A sum of squares and semidefinite forms becomes the norm of their stacked factors, which keeps sparsity and
parameters. Anything else is multiplied out to (x, 1)' M (x, 1), and is a squared norm exactly when M is
positive semidefinite.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.linear import Combination, coefficients, expand, value_of
from dfp.analysis.rewrites.factors import Indefinite, factor
from dfp.analysis.tree import Expression, flat, nodes, varies
from dfp.program.arrays import Array

_MOST_ENTRIES = 500  # of a vector of square roots that has to be taken entry by entry


class Root(NamedTuple):
    """A square root, as a norm."""

    norm: Expression
    uses_parameters: bool  # whether it holds their present values


def square_root(quadratic: Expression, multiply_out: bool = True) -> Root | None:
    """None unless the expression is a quadratic with some convex part. Raises Indefinite if it is no square."""
    if not any(_is_square(node) or _is_product(node) for node in nodes([quadratic], varies)):
        return None
    if quadratic.size == 1:
        root = _scalar_root(expand(quadratic, np.ones(1)), multiply_out)
        return root and root._replace(norm=cp.reshape(root.norm, quadratic.shape, order="F"))
    if atoms.exponent(quadratic) == 2:
        return Root(cp.abs(quadratic.args[0]), False)
    if isinstance(quadratic, atoms.Multiply):
        weight, rest = sorted(quadratic.args, key=varies)
        if not varies(weight) and weight.is_nonneg() and (root := square_root(rest, multiply_out)):
            return Root(
                cp.multiply(np.sqrt(value_of(weight)), root.norm),
                root.uses_parameters or bool(weight.parameters()),
            )
    if quadratic.size > _MOST_ENTRIES:
        return None
    roots = []
    for unit in np.eye(quadratic.size):
        if (root := _scalar_root(expand(quadratic, unit), multiply_out)) is None:
            return None
        roots.append(root)
    stacked = cp.reshape(cp.hstack([root.norm for root in roots]), quadratic.shape, order="F")
    return Root(stacked, any(root.uses_parameters for root in roots))


def _is_square(node: Expression) -> bool:
    if isinstance(node, atoms.QuadOverLin):
        return not varies(node.args[1])
    return isinstance(node, atoms.QuadForm) or atoms.exponent(node) == 2


def _is_product(node: Expression) -> bool:
    return isinstance(node, atoms.MatMul) and all(varies(arg) for arg in node.args)


def _scalar_root(quadratic: Combination, multiply_out: bool) -> Root | None:
    forms: list[tuple[Expression, Any, Expression]] = []  # each is left' @ matrix @ right
    linear, baked = [], quadratic.uses_parameters
    for weights, node in quadratic.terms:
        if isinstance(node, cp.Variable):
            linear.append((weights, node))
        elif _is_square(node):
            forms.append((node.args[0], _matrix_of(node, weights), node.args[0]))
            baked |= any(arg.parameters() for arg in node.args[1:])
        elif _is_product(node) and node.args[0].size == node.args[1].size == max(node.args[0].shape, default=1):
            inner = isinstance(node, atoms.Multiply) or node.size == 1
            if not inner:
                return None
            forms.append((node.args[0], sp.diags_array(weights * np.ones(node.args[0].size)), node.args[1]))
        else:
            return None
    if all(left is right and matrix.diagonal().real.max() <= 0 for left, matrix, right in forms):
        return None  # concave, which CVXPY takes as it is
    if not linear and quadratic.constant >= 0 and all(left is right for left, _, right in forms):
        try:
            return Root(_stacked_norm([(x, factor(matrix)) for x, matrix, _ in forms], quadratic.constant), baked)
        except Indefinite:
            if len(forms) == 1 and isinstance(forms[0][0], cp.Variable):
                raise
    parts = [part for left, _, right in forms for part in (left, right)]
    if not multiply_out or not all(part.is_affine() and part.is_real() for part in parts):
        return None
    baked |= any(part.parameters() for part in parts)
    return Root(_multiplied_out(forms, linear, quadratic.constant), baked)


def _matrix_of(node: Expression, weights: Array) -> Any:
    x = node.args[0]
    if isinstance(node, atoms.QuadForm):
        matrix = node.args[1].value
        return weights[0] * (value_of(node.args[1]) if matrix is None else matrix)
    if isinstance(node, atoms.QuadOverLin):
        kept = np.sum(np.zeros(x.shape), axis=node.axis, keepdims=True).shape
        spread = np.broadcast_to(weights.reshape(kept, order="F"), x.shape)
        weights = spread.ravel(order="F") / value_of(node.args[1]).item()
    return sp.diags_array(weights)


def _stacked_norm(pieces: list[tuple[Expression, Any]], constant: float) -> Expression:
    vectors = [_weighted(x, root) for x, root in pieces if root.shape[0]]
    if len(vectors) == 1 and not constant and not vectors[0].is_affine() and vectors[0].shape == ():
        return vectors[0]
    if constant > 0 or not vectors:
        vectors.append(cp.Constant([np.sqrt(constant)]))
    if len(vectors) > 1 and not all(vector.is_affine() for vector in vectors):
        # A norm is monotone only where all of its argument has one sign.
        vectors = [vector if vector.shape == () else cp.norm(vector, 2) for vector in vectors]
    return cp.norm(vectors[0] if len(vectors) == 1 else cp.hstack(vectors), 2)


def _weighted(x: Expression, root: Any) -> Expression:
    """A vector as long as `root @ x`. The image under a kept form stays whole, inside a norm of its own."""
    is_image = isinstance(x, atoms.MatMul) and isinstance(x.args[0], cp.Parameter)
    if is_image and sp.issparse(root) and root.nnz == x.size and np.ptp(root.data) == 0:
        return float(root.data[0]) * cp.norm(x, 2)
    return root @ flat(x)


def _multiplied_out(forms: list[Any], linear: list[tuple[Array, Expression]], constant: float) -> Expression:
    parts = [part for left, _, right in forms for part in (left, right)] + [node for _, node in linear]
    variables = list({id(v): v for part in parts for v in part.variables()}.values())
    size = sum(v.size for v in variables) + 1
    last = sp.csr_array(([1.0], ([0], [size - 1])), shape=(1, size))
    total = constant * (last.T @ last)
    for left, matrix, right in forms:
        total = total + coefficients(left, variables).T @ sp.csr_array(matrix) @ coefficients(right, variables)
    for weights, node in linear:
        total = total + last.T @ sp.csr_array(weights[None]) @ coefficients(node, variables)
    total = sp.csr_array(total + total.T) / 2
    try:
        root = factor(total)
    except Indefinite as whole:
        factor(total[:-1, :-1])
        raise Indefinite(whole.eigenvalue, dips=True) from None
    return _stacked_norm([(cp.hstack([*map(flat, variables), np.ones(1)]), root)], 0.0)
