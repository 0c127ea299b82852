"""Rules for monotone functions: seeing that an atom is one, and taking one out of a minimum or an index."""

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.outer import monotone_position
from dfp.analysis.rewrites.contract import Rewrite
from dfp.analysis.rewrites.patterns import scalar_factor, unreshaped
from dfp.analysis.signs import Signs
from dfp.analysis.tree import Expression, same, varies, varying_positions, with_argument


def argument_with_sign(node: Expression, signs: Signs) -> Rewrite | None:
    """square(u) -> the same with u marked as having one sign, where that is proved but DCP cannot see it"""
    arg = node.args[0]
    if arg.is_affine() or arg.is_complex() or node.is_incr(0) or node.is_decr(0):
        return None
    sign = signs.proved(arg)
    if not sign:
        return None
    wrap = atoms.NonnegWrap if sign > 0 else atoms.NonposWrap
    return Rewrite(with_argument(node, 0, wrap(arg)))


def real_part_of_real(node: Expression, signs: Signs) -> Rewrite | None:
    """real(e) -> e, for a real e that is not affine, as a Hermitian form is"""
    arg = node.args[0]
    if arg.is_real() and not arg.is_affine():
        return Rewrite(arg)
    return None


def entry_of_function(node: Expression, signs: Signs) -> Rewrite | None:
    """f(v)[i] -> f(v[i]), so that the other entries drop out, and their domains with them"""
    functions = []
    inner = node.args[0]
    while _is_unary_elementwise(inner) and not inner.is_dcp():
        functions.append(inner)
        inner = inner.args[0]
    if not functions:
        return None
    return Rewrite(_composed(functions, node.copy([inner])), implied=functions)


def minimum_of_function(node: Expression, signs: Signs) -> Rewrite | None:
    """min(f(v)) -> f(min(v)) for an increasing f, as in the smallest of several rates log(1 + a / b)"""
    inner = node.args[0]
    if node.size != 1 or inner.is_dcp():
        return None
    functions = []
    while _increases_each_entry(inner):
        functions.append(inner)
        inner = max(inner.args, key=varies)
    if not any(map(_is_unary_elementwise, functions)):
        return None
    result = node.copy([inner])
    for function in reversed(functions):
        if _is_unary_elementwise(function):
            result = function.copy([result])
        else:
            result = function.copy([result, scalar_factor(function)])
    return Rewrite(result, implied=_bounded_only_below(functions))


def extreme_of_functions(node: Expression, signs: Signs) -> Rewrite | None:
    """minimum(f(a), f(b)) -> f(minimum(a, b)) for an increasing f, and the same for a maximum"""
    entries = _compared_scalars(node)
    if len(entries) < 2 or node.is_dcp():
        return None
    functions = []
    copies = []
    while _share_increasing_function(entries):
        functions.append(entries[0])
        copies += entries
        entries = [max(entry.args, key=varies) for entry in entries]
    if all(map(atoms.is_linear_atom, functions)):
        return None
    if isinstance(node, (cp.minimum, cp.min)):
        return Rewrite(_composed(functions, cp.minimum(*entries)), implied=_bounded_only_below(copies))
    return Rewrite(_composed(functions, cp.maximum(*entries)))


def _bounded_only_below(functions: list[Expression]) -> list[Expression]:
    """Those whose domain holds every argument if it holds the least: all increasing atoms that are in the table."""
    return [function for function in functions if atoms.domain(function) is not None]


def _is_unary_elementwise(node: Expression) -> bool:
    return isinstance(node, atoms.Elementwise) and len(node.args) == 1


def _increases_each_entry(node: Expression) -> bool:
    """Whether the node applies one increasing function to every entry of its argument."""
    if _is_unary_elementwise(node):
        return bool(node.is_incr(0))
    factor = scalar_factor(node)
    return factor is not None and factor.is_nonneg()


def _composed(functions: list[Expression], argument: Expression) -> Expression:
    """A chain of atoms with one varying argument each, outermost first, applied to another argument."""
    for function in reversed(functions):
        (position,) = varying_positions(function)
        argument = with_argument(function, position, argument)
    return argument


def _compared_scalars(node: Expression) -> list[Expression]:
    """The scalars that a maximum or minimum is taken over, if they are listed one by one."""
    if isinstance(node, (cp.minimum, cp.maximum)):
        listed = node.args
    elif isinstance(node.args[0], atoms.Hstack):
        listed = node.args[0].args
    else:
        return []
    entries = list(map(unreshaped, listed))
    if node.size == 1 and all(entry.shape == () for entry in entries):
        return entries
    return []


def _increasing_position(node: Expression) -> int | None:
    """The position of the node's only argument that varies, if that is a scalar that the node increases with."""
    position = monotone_position(node)
    if position is not None and node.args[position].shape == () and node.is_incr(position):
        return position
    return None


def _share_increasing_function(entries: list[Expression]) -> bool:
    """Whether all are the same increasing atom, each of an argument of its own."""
    first = entries[0]
    position = _increasing_position(first)
    if position is None:
        return False
    for other in entries[1:]:
        if type(other) is not type(first) or _increasing_position(other) != position:
            return False
        if not same(first, with_argument(other, position, first.args[position])):
            return False
    return True
