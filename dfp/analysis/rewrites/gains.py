"""Gains over losses, as in the Omega ratio.

It is convex over convex as typed. But pos(e) = e + neg(e), so with weights in proportion k it equals
k + (weighted sum of e) / losses, which is affine over convex.
"""

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.linear import Term, coefficients, expand
from dfp.analysis.rewrites.contract import Rewrite
from dfp.analysis.signs import Signs, declared_sign
from dfp.analysis.tree import Expression, flat, varies
from dfp.program.arrays import Array
from dfp.program.tolerances import ACCUMULATED_ROUNDING

Hinges = list[Term]  # the sum of weights @ pos(node), with weights >= 0 and each node affine


def gains_over_losses(node: Expression, signs: Signs) -> Rewrite | None:
    """sum(pos(e)) / sum(neg(e)) -> 1 + sum(e) / sum(neg(e)), with any weights in proportion"""
    numerator, denominator = node.args
    if not _is_convex_scalar(denominator) or not _is_convex_scalar(numerator):
        return None
    gains = _as_hinges(numerator, np.ones(1))
    losses = _as_hinges(denominator, np.ones(1))
    if not gains or not losses or len(gains) != len(losses):
        return None
    proportion = gains[0].weights.sum() / losses[0].weights.sum()
    pairs = list(zip(gains, losses, strict=True))
    if not all(_mirrors(gain, loss, proportion) for gain, loss in pairs):
        return None
    # The minus sign in front lets the rules take losses over gains, minimised, too.
    net_gain = -atoms.Add([gain.weights @ flat(loss.node) for gain, loss in pairs])
    quotient = net_gain / denominator
    return Rewrite(proportion + quotient, quotient=quotient)


def _is_convex_scalar(node: Expression) -> bool:
    return node.size == 1 and not node.is_affine() and node.is_convex()


def _mirrors(gain: Term, loss: Term, proportion: float) -> bool:
    """Whether the two hinges have opposite arguments, and weights in this proportion."""
    if gain.node.size != loss.node.size:
        return False
    if not np.allclose(gain.weights, proportion * loss.weights, rtol=ACCUMULATED_ROUNDING, atol=0):
        return False
    if _is_negation_of(gain.node, loss.node) or _is_negation_of(loss.node, gain.node):
        return True
    variables = (flat(gain.node) + flat(loss.node)).variables()
    gain_matrix = coefficients(gain.node, variables)
    loss_matrix = coefficients(loss.node, variables)
    return bool((abs(gain_matrix + loss_matrix) - ACCUMULATED_ROUNDING * abs(gain_matrix)).max() <= 0)


def _is_negation_of(node: Expression, other: Expression) -> bool:
    return isinstance(node, atoms.Neg) and node.args[0] is other


def _as_hinges(root: Expression, weights: Array) -> Hinges | None:
    """`weights @ root`, if it is a sum of hinges and nothing else."""
    combination = expand(root, weights)
    if combination.constant:
        return None
    hinges: Hinges = []
    for term in combination.terms:
        part = _hinges_of_modulus(term) if isinstance(term.node, (cp.abs, cp.norm1)) else _hinge(term)
        if part is None:
            return None
        hinges += part
    if any(hinge.weights.min() < 0 for hinge in hinges):
        return None
    return hinges


def _hinges_of_modulus(term: Term) -> Hinges | None:
    """The modulus of something with a sign is that thing, or its negative."""
    inner = term.node.args[0]
    sign = declared_sign(inner)
    if not sign or term.node.size not in (1, inner.size):
        return None
    return _as_hinges(inner, sign * term.weights * np.ones(inner.size))


def _hinge(term: Term) -> Hinges | None:
    """maximum(e, 0) is pos(e), and minimum(e, 0) is -pos(-e)."""
    weights, node = term
    if not isinstance(node, (cp.maximum, cp.minimum)) or len(node.args) != 2:
        return None
    zero, inner = sorted(node.args, key=varies)
    if varies(zero) or not zero.is_zero() or not inner.is_affine() or inner.size != node.size:
        return None
    if isinstance(node, cp.maximum):
        return [Term(weights, inner)]
    return [Term(-weights, -inner)]
