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
from dfp.analysis.constants import stored_value, value_of
from dfp.analysis.jacobians import groups
from dfp.analysis.linear import Columns, Term, expand
from dfp.analysis.rewrites.factors import Indefinite, factor
from dfp.analysis.tree import Expression, flat, nodes, reshaped, varies
from dfp.program import arrays

_MOST_ENTRIES = 500  # of a vector of square roots that has to be taken entry by entry


class _Form(NamedTuple):
    """left' @ matrix @ right"""

    left: Expression
    matrix: Any
    right: Expression

    @property
    def is_square(self) -> bool:
        """Whether both sides are one vector."""
        return self.left is self.right


class _Quadratic(NamedTuple):
    """The sum of some forms, some terms in variables, and a constant."""

    forms: list[_Form]
    linear: list[Term]
    constant: float


def square_root(quadratic: Expression, multiply_out: bool = True) -> Expression | None:
    """None unless the expression is a quadratic with some convex part. Raises Indefinite if it is no square."""
    if not any(_is_square(node) or atoms.is_product(node) for node in nodes([quadratic], varies)):
        return None
    if quadratic.size > 1:
        root = _elementwise_root(quadratic, multiply_out)
        if root is not None or quadratic.size > _MOST_ENTRIES:
            return root
    roots = []
    for unit in np.eye(quadratic.size):
        root = _scalar_root(quadratic, unit, multiply_out)
        if root is None:
            return None
        roots.append(root)
    if len(roots) == 1:
        return reshaped(roots[0], quadratic.shape)
    return reshaped(cp.hstack(roots), quadratic.shape)


def _is_square(node: Expression) -> bool:
    if isinstance(node, atoms.QuadOverLin):
        return not varies(node.args[1])
    return isinstance(node, atoms.QuadForm) or atoms.exponent(node) == 2


def _elementwise_root(quadratic: Expression, multiply_out: bool) -> Expression | None:
    """The root of an array of squares, or of a weighted array, as a whole."""
    if atoms.exponent(quadratic) == 2:
        return cp.abs(quadratic.args[0])
    if not isinstance(quadratic, atoms.Multiply):
        return None
    weight, rest = sorted(quadratic.args, key=varies)
    if varies(weight) or not weight.is_nonneg():
        return None
    root = square_root(rest, multiply_out)
    if root is None:
        return None
    return cp.multiply(np.sqrt(value_of(weight)), root)


def _scalar_root(expression: Expression, weights: np.ndarray, multiply_out: bool) -> Expression | None:
    """The root of `weights @ expression`."""
    quadratic = _as_quadratic(expression, weights)
    if quadratic is None or all(map(_is_concave, quadratic.forms)):
        return None  # CVXPY takes the root of a concave quadratic as it is
    norm = _root_by_factors(quadratic)
    if norm is not None:
        return norm
    sides = [side for form in quadratic.forms for side in (form.left, form.right)]
    if multiply_out and all(side.is_affine() and side.is_real() for side in sides):
        return _root_multiplied_out(quadratic)
    return None


def _is_concave(form: _Form) -> bool:
    return form.is_square and bool(form.matrix.diagonal().real.max() <= 0)


def _as_quadratic(expression: Expression, weights: np.ndarray) -> _Quadratic | None:
    """`weights @ expression`, if each of its terms is a variable, a square or a product entry by entry."""
    combination = expand(expression, weights)
    quadratic = _Quadratic([], [], combination.constant)
    for term in combination.terms:
        node = term.node
        if isinstance(node, cp.Variable):
            quadratic.linear.append(term)
        elif _is_square(node):
            quadratic.forms.append(_Form(node.args[0], _matrix_of_square(term), node.args[0]))
        elif _is_product_of_vectors(node):
            left, right = node.args
            quadratic.forms.append(_Form(left, sp.diags_array(term.weights * np.ones(left.size)), right))
        else:
            return None
    return quadratic


def _is_product_of_vectors(node: Expression) -> bool:
    """Whether the node is an elementwise or inner product of two vectors of one length."""
    if not atoms.is_product(node):
        return False
    left, right = node.args
    are_vectors = left.size == right.size == max(left.shape, default=1)
    return are_vectors and (isinstance(node, atoms.Multiply) or node.size == 1)


def _matrix_of_square(term: Term) -> Any:
    """The M that makes the term x' M x, where x is its node's first argument."""
    weights, node = term
    if isinstance(node, atoms.QuadForm):
        return weights[0] * stored_value(node.args[1])
    if isinstance(node, atoms.QuadOverLin):
        weights = weights @ groups(node) / value_of(node.args[1]).item()
    return sp.diags_array(weights)


def _root_by_factors(quadratic: _Quadratic) -> Expression | None:
    """The norm, if each form is a sum of squares by itself, and there is nothing else but a constant >= 0."""
    forms = quadratic.forms
    if quadratic.linear or quadratic.constant < 0 or not all(form.is_square for form in forms):
        return None
    try:
        roots = [factor(form.matrix) for form in forms]
    except Indefinite:
        if len(forms) == 1 and isinstance(forms[0].left, cp.Variable):
            raise  # multiplying out would give the same matrix
        return None
    vectors = [_image(root, form.left) for root, form in zip(roots, forms, strict=True) if root.shape[0]]
    return _stacked_norm(vectors, quadratic.constant)


def _image(root: Any, vector: Expression) -> Expression:
    """Something as long as `root @ vector`. The image under a kept form stays whole, inside a norm of its own."""
    is_kept_image = isinstance(vector, atoms.MatMul) and isinstance(vector.args[0], cp.Parameter)
    if is_kept_image and sp.issparse(root) and root.nnz == vector.size and np.ptp(root.data) == 0:
        return float(root.data[0]) * cp.norm(vector, 2)
    return root @ flat(vector)


def _stacked_norm(vectors: list[Expression], constant: float) -> Expression:
    """The root of the constant plus the vectors' squared lengths. A scalar among them is a length already."""
    if constant > 0 or not vectors:
        vectors = [*vectors, cp.Constant([np.sqrt(constant)])]
    if len(vectors) == 1:
        return _length(vectors[0])
    if not all(vector.is_affine() for vector in vectors):
        # A norm is monotone only where all of its argument has one sign.
        vectors = list(map(_length, vectors))
    return cp.norm(cp.hstack(vectors), 2)


def _length(vector: Expression) -> Expression:
    if vector.shape == ():
        return vector
    return cp.norm(vector, 2)


def _root_multiplied_out(quadratic: _Quadratic) -> Expression:
    """norm(R (x, 1)), where R is the factor of the whole quadratic's matrix. Raises Indefinite."""
    parts = [side for form in quadratic.forms for side in (form.left, form.right)]
    parts += [term.node for term in quadratic.linear]
    variables = list({id(variable): variable for part in parts for variable in part.variables()}.values())
    matrix = _whole_matrix(quadratic, Columns(variables))
    try:
        root = factor(matrix)
    except Indefinite as flaw:
        factor(matrix[:-1, :-1])  # raises if the quadratic is not even convex
        raise Indefinite(flaw.eigenvalue, dips=True) from None
    if root.shape[0] == 0:
        return _stacked_norm([], 0.0)
    return cp.norm(root @ cp.hstack([*map(flat, variables), np.ones(1)]), 2)


def _whole_matrix(quadratic: _Quadratic, columns: Columns) -> Any:
    """The symmetric M with the quadratic equal to z' M z, for z = (x, 1)."""

    def matrix_of(affine: Expression) -> Any:
        return sp.csr_array(columns.affine_map(affine))

    one = arrays.select(np.array([columns.width - 1]), columns.width)
    total = quadratic.constant * (one.T @ one)
    for form in quadratic.forms:
        total = total + matrix_of(form.left).T @ sp.csr_array(form.matrix) @ matrix_of(form.right)
    for term in quadratic.linear:
        total = total + one.T @ sp.csr_array(term.weights[None]) @ matrix_of(term.node)
    return sp.csr_array(total + total.T) / 2
