"""The numbers inside linear atoms. Entries are in column-major order, as in CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.tree import Expression, nodes, varies
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix


def value_of(constant: Expression) -> Array:
    value = constant.value
    if value is None:
        raise cp.error.ParameterError(f"{constant.parameters()[0].name()} has no value.")
    return np.asarray(value.toarray() if sp.issparse(value) else value)


def jacobians(node: Expression) -> dict[int, Any]:
    """For a linear atom, the matrix that maps each argument that varies into it, by position. Dense or sparse."""
    places = [i for i, arg in enumerate(node.args) if varies(arg)]

    def spread(arg: Expression, weights: Array | float = 1.0) -> Matrix:
        sources = np.broadcast_to(np.arange(arg.size).reshape(arg.shape, order="F"), node.shape)
        return arrays.select(sources.ravel(order="F"), arg.size, weights)

    if isinstance(node, (atoms.Add, atoms.Neg)):
        return {i: spread(node.args[i], -1.0 if isinstance(node, atoms.Neg) else 1.0) for i in places}
    if isinstance(node, atoms.Sum):
        return {0: groups(node)}
    if isinstance(node, cp.real):  # of a real argument: a complex one has no such matrix
        return {0: spread(node.args[0])}
    i = places[0]
    if isinstance(node, (atoms.Multiply, atoms.Div)):
        factor = np.broadcast_to(value_of(node.args[1 - i]), node.shape).ravel(order="F")
        return {i: spread(node.args[i], 1 / factor if isinstance(node, atoms.Div) else factor)}
    if isinstance(node, atoms.MatMul) and all(arg.ndim in (1, 2) for arg in node.args):
        matrix = node.args[1 - i].value
        matrix = sp.csr_array(matrix) if sp.issparse(matrix) else value_of(node.args[1 - i])
        matrix = matrix[None] if matrix.ndim == 1 else matrix if i else matrix.T
        if node.args[i].ndim == 1:
            return {i: matrix}
        identity = sp.eye_array(node.args[i].shape[i])
        return {i: sp.csr_array(sp.kron(identity, matrix) if i else sp.kron(matrix, identity))}
    if isinstance(node, atoms.Selections):
        starts = np.cumsum([0] + [arg.size for arg in node.args])
        labels = [
            np.arange(a, a + arg.size).reshape(arg.shape, order="F") for a, arg in zip(starts, node.args, strict=False)
        ]
        sources = np.ravel(node.numeric(labels), order="F").astype(int)
        inside = {i: (sources >= starts[i]) & (sources < starts[i + 1]) for i in places}
        return {
            i: arrays.csr(
                np.ones(mask.sum()), sources[mask] - starts[i], np.append(0, mask.cumsum()), node.args[i].size
            )
            for i, mask in inside.items()
        }
    fresh = {i: _zero_like(node.args[i]) for i in places}
    gradients = node.copy([fresh.get(i, arg) for i, arg in enumerate(node.args)]).grad
    return {i: sp.csr_array(_sparse(gradients[variable]).T) for i, variable in fresh.items()}


def groups(node: Expression) -> Matrix:
    """The matrix that adds up the entries that each entry of a reduction is made from."""
    arg, axis = node.args[0], getattr(node, "axis", None)
    if node.size == 1:
        return arrays.from_vector(np.ones(arg.size))
    kept = np.sum(np.zeros(arg.shape), axis=axis, keepdims=True).shape
    owners = np.broadcast_to(np.arange(node.size).reshape(kept, order="F"), arg.shape).ravel(order="F")
    return sp.csr_array((np.ones(arg.size), (owners, np.arange(arg.size))), shape=(node.size, arg.size))


def offset(node: Expression) -> Array:
    """A linear atom's entries when its arguments that vary are zero."""
    if isinstance(node, (atoms.MatMul, atoms.Div)) or all(map(varies, node.args)):
        return np.zeros(node.size)
    at_zero = [np.zeros(arg.shape) if varies(arg) else value_of(arg) for arg in node.args]
    return np.broadcast_to(node.numeric(at_zero), node.shape).ravel(order="F")


def pull_back(node: Expression, weights: Array, part: Callable[[Array], Array] = np.asarray) -> dict[int, Array]:
    """For a linear atom, what `weights @ node` puts on each argument that varies, by position.

    `part` is applied to the atom's coefficients first.
    """
    if isinstance(node, atoms.Add) and all(arg.size == node.size for arg in node.args):
        return dict.fromkeys((i for i, arg in enumerate(node.args) if varies(arg)), part(np.ones(1)) * weights)
    return {
        i: arrays.combine(weights, arrays.csr(part(j.data), j.indices, j.indptr, j.shape[1]))
        if sp.issparse(j)
        else weights @ part(j)
        for i, j in jacobians(node).items()
    }


@dataclass
class Combination:
    """constant + the sum of weights @ node, over nodes that are variables or not linear."""

    constant: float = 0.0
    terms: list[tuple[Array, Expression]] = field(default_factory=list)
    uses_parameters: bool = False  # whether any weight holds a parameter's present value


def expand(root: Expression, weights: Array) -> Combination:
    """`weights @ root`, multiplied out through the linear atoms."""
    result, carried = Combination(), {id(root): weights}

    def passes(node: Expression) -> bool:
        return varies(node) and atoms.is_linear_atom(node) and not isinstance(node, atoms.ComplexParts)

    if not varies(root):
        return Combination(float(np.real(weights @ value_of(root).ravel(order="F"))), [], bool(root.parameters()))
    for node in reversed(list(nodes([root], passes))):
        if id(node) not in carried or not carried[id(node)].any():
            continue
        weights = carried[id(node)]
        if not passes(node):
            result.terms.append((weights, node))
            continue
        fixed = [arg for arg in node.args if not varies(arg)]
        result.uses_parameters |= any(arg.parameters() for arg in fixed)
        result.constant += float(np.real(weights @ offset(node)))
        for i, pulled in pull_back(node, weights).items():
            carried[id(node.args[i])] = carried.get(id(node.args[i]), 0.0) + pulled
    result.terms.reverse()
    return result


def affine_map(affine: Expression, variables: list[cp.Variable]) -> Any:
    """The matrix M with vec(affine) = M @ (variables, 1), at the parameters' present values. Dense or sparse.

    A complex variable has its real parts first, and then its imaginary ones.
    """
    starts = np.cumsum([0] + [v.size * (1 + v.is_complex()) for v in variables])
    width = int(starts[-1]) + 1
    known: dict[int, Any] = {
        id(v): arrays.select(a + np.arange(v.size), width) for v, a in zip(variables, starts, strict=False)
    }

    for v in filter(cp.Variable.is_complex, variables):
        known[id(v)] = known[id(v)] + 1j * arrays.widen(known[id(v)], width, v.size)

    def last_column(values: Array) -> Matrix:
        return arrays.without_zeros(arrays.select(np.full(len(values), width - 1), width, values))

    if not varies(affine):
        return last_column(value_of(affine).ravel(order="F"))
    for node in nodes([affine], varies):
        if isinstance(node, atoms.ComplexParts) and varies(node):
            inner = known[id(node.args[0])]
            known[id(node)] = (
                inner.real if isinstance(node, cp.real) else inner.imag if isinstance(node, cp.imag) else inner.conj()
            )
        elif varies(node) and id(node) not in known:
            parts = [jacobian @ known[id(node.args[i])] for i, jacobian in jacobians(node).items()]
            parts += [last_column(constant)] if (constant := offset(node)).any() else []
            known[id(node)] = sum(parts[1:], parts[0])
    return known[id(affine)]


def split_point(variables: list[cp.Variable], x: Array) -> dict[int, Any]:
    """Values by variable id, from entries in that order."""
    values, start = {}, 0
    for v in variables:
        entries, start = x[start : start + v.size], start + v.size
        if v.is_complex():
            entries, start = entries + 1j * x[start : start + v.size], start + v.size
        values[v.id] = entries.reshape(v.shape, order="F") + 0.0
    return values


def coefficients(affine: Expression, variables: list[cp.Variable]) -> Matrix:
    return sp.csr_array(affine_map(affine, variables))


def _zero_like(node: Expression) -> cp.Variable:
    return cp.Variable(node.shape, value=np.zeros(node.shape))


def _sparse(gradient: object) -> Matrix:
    return sp.csr_array(gradient if sp.issparse(gradient) else np.atleast_2d(np.asarray(gradient)))
