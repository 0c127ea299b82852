"""f(u) <= c as a bound on u, for a chain f of monotone atoms that act entry by entry."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.jacobians import offset, scale_factors
from dfp.analysis.outer import monotone_position
from dfp.analysis.rewrites.contract import Rewrite
from dfp.analysis.signs import Signs
from dfp.analysis.tree import Expression, nodes, outside_quotients
from dfp.program.arrays import Array


class _Preimage(NamedTuple):
    """The argument at which an atom takes some value, and the atom's slope there."""

    level: Array
    slope: Array | float


def invert(difference: Expression, signs: Signs) -> Rewrite | None:
    """Another expression that is <= 0 just where this one is."""
    if not any(map(_is_power_of_nonlinear, nodes([difference], outside_quotients))):
        return None
    node = difference
    level = np.zeros(difference.shape)
    slope = np.ones(difference.shape)
    is_nonlinear = False
    implied = []
    with np.errstate(all="ignore"):
        while True:
            preimage = _preimage(node, level)
            if preimage is None:
                break
            level = preimage.level
            slope = slope * preimage.slope
            is_nonlinear |= not atoms.is_linear_atom(node)
            if np.all(slope < 0):
                implied.append(node)  # a floor on its argument, inside its domain, keeps it there
            node = node.args[monotone_position(node)]
    if not is_nonlinear or not np.isfinite([level, slope]).all():
        return None
    if (slope > 0).all():
        return Rewrite(node - level, implied=implied, dual_factor=1 / slope)
    if (slope < 0).all():
        return Rewrite(level - node, implied=implied, dual_factor=-1 / slope)
    return None


def _is_power_of_nonlinear(node: Expression) -> bool:
    """Only a power of a ratio or a product is worth the inversion."""
    return atoms.exponent(node) is not None and node.args[0].is_nonneg() and not node.args[0].is_affine()


def _preimage(node: Expression, level: Array) -> _Preimage | None:
    """One step down the chain, if the node is a monotone atom with an inverse."""
    position = monotone_position(node)
    inverse = _INVERSES[type(node)]
    if position is None or inverse is None or node.args[position].shape != node.shape:
        return None
    return inverse(node, level)


def _of_addition(node: Expression, level: Array) -> _Preimage:
    return _Preimage(level - offset(node).reshape(node.shape, order="F"), 1.0)


def _of_scaling(node: Expression, level: Array) -> _Preimage:
    factors = scale_factors(node).reshape(node.shape, order="F")
    return _Preimage(level / factors, factors)


def _of_power(node: Expression, level: Array) -> _Preimage | None:
    power = atoms.exponent(node)
    if power is None or not node.args[0].is_nonneg() or not (level > 0).all():
        return None
    base = level ** (1 / power)
    return _Preimage(base, power * level / base)


_INVERSES = atoms.Table(
    {
        atoms.Add: _of_addition,
        atoms.Neg: lambda node, level: _Preimage(-level, -1.0),
        (atoms.Multiply, atoms.Div): _of_scaling,
        cp.log: lambda node, level: _Preimage(np.exp(level), np.exp(-level)),
        cp.log1p: lambda node, level: _Preimage(np.expm1(level), np.exp(-level)),
        atoms.Power: _of_power,
    }
)
