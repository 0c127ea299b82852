"""Gains over losses, as in the Omega ratio.

It is convex over convex as typed. But pos(e) = e + neg(e), so with weights in proportion k it equals
k + (weighted sum of e) / losses, which is affine over convex.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.linear import coefficients, expand
from dfp.analysis.tree import Expression, flat, varies
from dfp.program.arrays import Array
from dfp.program.tolerances import ACCUMULATED_ROUNDING


class Parts(NamedTuple):
    """The sum of w @ max(e, 0) over pairs (w, e), with w >= 0 and e affine."""

    terms: list[tuple[Array, Expression]]
    uses_parameters: bool


class NetGain(NamedTuple):
    """gains = proportion * losses + net"""

    proportion: float
    net: Expression
    uses_parameters: bool


def net_gain(top: Expression, bottom: Expression) -> NetGain | None:
    if not all(part.size == 1 and not part.is_affine() and part.is_convex() for part in (bottom, top)):
        return None
    gains, losses = _positive_parts(top, np.ones(1)), _positive_parts(bottom, np.ones(1))
    if gains is None or losses is None or not 0 < len(gains.terms) == len(losses.terms):
        return None
    proportion = gains.terms[0][0].sum() / losses.terms[0][0].sum()
    baked, total = gains.uses_parameters or losses.uses_parameters, []
    for (w, gain), (v, loss) in zip(gains.terms, losses.terms, strict=True):
        if gain.size != loss.size or not np.allclose(w, proportion * v, rtol=ACCUMULATED_ROUNDING, atol=0):
            return None
        if not any(isinstance(a, atoms.Neg) and a.args[0] is b for a, b in ((gain, loss), (loss, gain))):
            both = flat(gain) + flat(loss)
            left, right = (coefficients(side, both.variables()) for side in (gain, loss))
            if (abs(left + right) - ACCUMULATED_ROUNDING * abs(left)).max() > 0:
                return None
            baked |= bool(both.parameters())
        total.append(w @ flat(loss))
    # The minus sign in front lets the rules take losses over gains, minimised, too.
    return NetGain(proportion, -atoms.Add(total), baked)


def _positive_parts(root: Expression, weights: Array) -> Parts | None:
    combination = expand(root, weights)
    if combination.constant:
        return None
    terms: list[tuple[Array, Expression]] = []
    baked = combination.uses_parameters
    for weights, node in combination.terms:
        if isinstance(node, (cp.abs, cp.norm1)) and node.size in (1, node.args[0].size):
            inner = node.args[0]
            sign = 1 if inner.is_nonneg() else -1 if inner.is_nonpos() else 0
            if not sign or (found := _positive_parts(inner, sign * weights * np.ones(inner.size))) is None:
                return None
            terms, baked = terms + found.terms, baked or found.uses_parameters
        elif isinstance(node, (cp.maximum, cp.minimum)) and len(node.args) == 2:
            zero, inner = sorted(node.args, key=varies)
            if varies(zero) or not zero.is_zero() or not inner.is_affine() or inner.size != node.size:
                return None
            terms.append((weights, inner) if isinstance(node, cp.maximum) else (-weights, -inner))
        else:
            return None
    return Parts(terms, baked) if all(weights.min() >= 0 for weights, _ in terms) else None
