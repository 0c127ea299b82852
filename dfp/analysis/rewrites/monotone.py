"""Monotone functions: seeing that an atom is one, taking one out of a minimum, and moving one across a comparison."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.linear import value_of
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.tree import Expression, same, varies
from dfp.program.arrays import Array


def argument_with_sign(node: Expression, rewriter: Rewriter) -> Expression | None:
    """square(u) -> the same with u marked as having one sign, where that is proved but DCP cannot see it"""
    arg = node.args[0]
    if (
        arg.is_affine()
        or arg.is_complex()
        or node.is_incr(0)
        or node.is_decr(0)
        or not (sign := rewriter.signs.proved(arg))
    ):
        return None
    return node.copy([(atoms.NonnegWrap if sign > 0 else atoms.NonposWrap)(arg), *node.args[1:]])


def real_part_of_real(node: Expression, rewriter: Rewriter) -> Expression | None:
    """real(e) -> e, for a real e that is not affine, as a Hermitian form is"""
    return node.args[0] if node.args[0].is_real() and not node.args[0].is_affine() else None


def extreme_of_functions(node: Expression, rewriter: Rewriter) -> Expression | None:
    """minimum(f(a), f(b)) -> f(minimum(a, b)) for an increasing f, and the same for a maximum"""
    entries = (
        node.args
        if isinstance(node, (cp.minimum, cp.maximum))
        else node.args[0].args
        if isinstance(node.args[0], atoms.Hstack)
        else []
    )
    entries, steps = [_scalar(entry) for entry in entries], []
    if node.size != 1 or len(entries) < 2 or node.is_dcp() or any(entry.shape != () for entry in entries):
        return None
    while (moving := _only_increasing(entries[0])) is not None and all(
        _alike(entries[0], other, moving) for other in entries[1:]
    ):
        steps.append((entries[0], moving))
        entries = [entry.args[moving] for entry in entries]
    if all(atoms.is_linear_atom(step) for step, _ in steps):
        return None
    result = (cp.minimum if isinstance(node, (cp.minimum, cp.min)) else cp.maximum)(*entries)
    for step, moving in reversed(steps):
        result = step.copy([result if i == moving else arg for i, arg in enumerate(step.args)])
    return result


class Inverted(NamedTuple):
    """`difference <= 0` says what the first comparison did. Its multiplier times `factor` is the first one's."""

    difference: Expression
    factor: Array
    uses_parameters: bool


def invert(difference: Expression) -> Inverted | None:
    """f(u) <= c as a limit on u, for a chain f of monotone atoms that act entry by entry."""
    node, level, sign, slope, baked, bent = (
        difference,
        np.zeros(difference.shape),
        1,
        np.ones(difference.shape),
        False,
        False,
    )
    with np.errstate(all="ignore"):
        while (moving := _only_moving(node)) is not None and node.args[moving].shape == node.shape:
            if not (node.is_incr(moving) or node.is_decr(moving)) or (step := _step_back(node, moving, level)) is None:
                break
            level, slope, bent = step[0], slope * np.abs(step[1]), bent or not atoms.is_linear_atom(node)
            sign *= 1 if node.is_incr(moving) else -1
            baked, node = baked or any(arg.parameters() for arg in node.args if not varies(arg)), node.args[moving]
    if not bent or not (np.isfinite(level).all() and np.isfinite(slope).all() and slope.all()):
        return None
    return Inverted(node - level if sign > 0 else level - node, 1 / slope, baked)


def _step_back(node: Expression, moving: int, level: Array) -> tuple[Array, Array] | None:
    """The argument at which the node equals `level`, and its slope there."""
    if isinstance(node, (atoms.Add, atoms.Neg, atoms.Multiply, atoms.Div)):
        zero, one = (
            node.numeric(
                [
                    np.full(node.shape, x)
                    if i == moving
                    else value_of(arg) * (not x or not isinstance(node, atoms.Add))
                    for i, arg in enumerate(node.args)
                ]
            )
            for x in (0.0, 1.0)
        )
        return (level - zero) / one, one
    if isinstance(node, cp.log):
        return np.exp(level) - isinstance(node, cp.log1p), np.exp(-level)
    if (p := atoms.exponent(node)) is not None and node.args[0].is_nonneg() and (level > 0).all():
        return (at := level ** (1 / p)), p * level / at
    return None


def _scalar(node: Expression) -> Expression:
    return node.args[0] if isinstance(node, cp.reshape) and node.size == 1 else node


def _only_moving(node: Expression) -> int | None:
    moving = [i for i, arg in enumerate(node.args) if varies(arg)]
    return moving[0] if len(moving) == 1 and isinstance(node, atoms.Atom) and not atoms.is_quotient(node) else None


def _only_increasing(node: Expression) -> int | None:
    moving = _only_moving(node)
    return moving if moving is not None and node.args[moving].shape == () and node.is_incr(moving) else None


def _alike(a: Expression, b: Expression, moving: int) -> bool:
    """Whether b is the same function as a, of another argument."""
    if type(a) is not type(b) or len(a.args) != len(b.args) or _only_increasing(b) != moving:
        return False
    return same(a, b.copy([a.args[moving] if i == moving else arg for i, arg in enumerate(b.args)]))
