"""The numbers inside linear atoms. Entries are in column-major order, as in CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.program.arrays import Array, Matrix
from dfp.rules import atoms
from dfp.rules.tree import Expression, nodes, substitute, varies


def value_of(constant: Expression) -> Array:
    value = constant.value
    if value is None:
        raise cp.error.ParameterError(f"{constant.parameters()[0].name()} has no value.")
    return np.asarray(value.toarray() if sp.issparse(value) else value)


def pull_back(node: Expression, weights: Array, part: Callable[[Array], Array] = np.asarray) -> dict[int, Array]:
    """For a linear atom, what `weights @ node` puts on each argument that varies, by position.

    `part` is applied to the atom's coefficients first.
    """
    places = [i for i, arg in enumerate(node.args) if varies(arg)]
    one = part(np.ones(1))
    if isinstance(node, atoms.Add) and all(arg.size == node.size for arg in node.args):
        return dict.fromkeys(places, one * weights)
    if isinstance(node, atoms.Neg):
        return {0: part(-np.ones(1)) * weights}
    if isinstance(node, atoms.Sum) and node.size == 1:
        return {0: np.repeat(one * weights, node.args[0].size)}
    if isinstance(node, (atoms.Multiply, atoms.Div)) and all(arg.size == node.size for arg in node.args):
        factor = value_of(node.args[1 - places[0]]).ravel(order="F")
        return {places[0]: part(1 / factor if isinstance(node, atoms.Div) else factor) * weights}
    if isinstance(node, atoms.MatMul) and all(arg.ndim == 1 for arg in node.args) and node.size == 1:
        return {places[0]: part(value_of(node.args[1 - places[0]])) * weights}
    if isinstance(node, atoms.Selections):
        starts = np.cumsum([0] + [arg.size for arg in node.args])
        labels = [
            np.arange(a, a + arg.size).reshape(arg.shape, order="F") for a, arg in zip(starts, node.args, strict=False)
        ]
        sources = np.ravel(node.numeric(labels), order="F").astype(int)
        total = np.bincount(sources, one * weights, starts[-1])
        return {i: total[starts[i] : starts[i + 1]] for i in places}
    fresh = {i: _zero_like(node.args[i]) for i in places}
    gradients = node.copy([fresh.get(i, arg) for i, arg in enumerate(node.args)]).grad
    jacobians = {i: _sparse(gradients[variable]) for i, variable in fresh.items()}
    return {i: sp.csr_array((part(j.data), j.indices, j.indptr), j.shape) @ weights for i, j in jacobians.items()}


@dataclass
class Combination:
    """constant + the sum of weights @ node, over nodes that are variables or not linear."""

    constant: float = 0.0
    terms: list[tuple[Array, Expression]] = field(default_factory=list)
    uses_parameters: bool = False  # whether any weight holds a parameter's present value


def expand(root: Expression, weights: Array) -> Combination:
    """`weights @ root`, multiplied out through the linear atoms."""
    result, carried = Combination(), {id(root): weights}
    for node in reversed(list(nodes([root], lambda node: varies(node) and atoms.is_linear_atom(node)))):
        if id(node) not in carried or not carried[id(node)].any():
            continue
        weights = carried[id(node)]
        if not atoms.is_linear_atom(node):
            result.terms.append((weights, node))
            continue
        fixed = [arg for arg in node.args if not varies(arg)]
        result.uses_parameters |= any(arg.parameters() for arg in fixed)
        if fixed and not isinstance(node, (atoms.MatMul, atoms.Div)):
            at_zero = [np.zeros(arg.shape) if varies(arg) else value_of(arg) for arg in node.args]
            result.constant += float(weights @ np.broadcast_to(node.numeric(at_zero), node.shape).ravel(order="F"))
        for i, pulled in pull_back(node, weights).items():
            carried[id(node.args[i])] = carried.get(id(node.args[i]), 0.0) + pulled
    result.terms.reverse()
    return result


def coefficients(affine: Expression, variables: list[cp.Variable]) -> Matrix:
    """The matrix M with vec(affine) = M @ (variables, 1), at the parameters' present values."""
    fresh = [_zero_like(variable) for variable in variables]
    twin = substitute(affine, {id(old): new for old, new in zip(variables, fresh, strict=True)})
    constant = sp.csr_array(value_of(twin).reshape(-1, 1, order="F"))
    gradients = twin.grad
    blocks = [_sparse(gradients[v]).T if v in gradients else sp.csr_array((affine.size, v.size)) for v in fresh]
    return sp.csr_array(sp.hstack([*blocks, constant]))


def _zero_like(node: Expression) -> cp.Variable:
    return cp.Variable(node.shape, value=np.zeros(node.shape))


def _sparse(gradient: object) -> Matrix:
    return sp.csr_array(gradient if sp.issparse(gradient) else np.atleast_2d(np.asarray(gradient)))
