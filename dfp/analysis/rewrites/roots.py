"""Roots and powers. The p-th root of a convex function of degree p that is never negative is convex."""

from fractions import Fraction

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.linear import expand
from dfp.analysis.rewrites.factors import Indefinite
from dfp.analysis.rewrites.quadratics import square_root
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.tree import Expression, flat, varies
from dfp.program.functions import is_even_power


def root_of_powers(node: Expression, rewriter: Rewriter) -> Expression | None:
    """mean(u ** p) ** (1 / p) -> a norm of u,   sqrt(maximum(q1, q2)) -> the largest of two norms"""
    p = atoms.exponent(node)
    if p is None or not 0 < p < 1 or node.is_dcp():
        return None
    return root(node.args[0], float(1 / Fraction(p).limit_denominator(1000)), rewriter)


def ratio_of_powers(node: Expression, rewriter: Rewriter) -> Expression | None:
    """N / D -> (n / d) ** p, where both are p-th powers;   sum_squares(a) / square(b) -> sum_squares(a / b)"""
    top, bottom = node.args
    if (
        not atoms.is_quotient(node)
        or top.is_affine()
        or bottom.is_affine()
        or not (top.is_convex() and bottom.is_convex())
    ):
        return None
    p = next((atoms.exponent(term) or 2.0 for _, term in expand(top, np.ones(top.size)).terms), 2.0)
    if p <= 1 or (n := root(top, p, rewriter)) is None or (d := root(bottom, p, rewriter)) is None:
        return None
    if is_even_power(p) and (line := _inside_abs(d)) is not None:
        if (a := _inside_abs(n)) is not None:
            return cp.power(a / line, int(p))
        vector = _inside_norm(n)
        if p == 2 and vector is not None and not rewriter.signs.proved(line):
            return cp.sum_squares(vector / line)
        sign = rewriter.signs.proved(line)
        d = atoms.NonnegWrap(sign * line) if sign else d
    return cp.power(rewriter.again(rewriter.trace(n / d, node)), p)


def root(node: Expression, p: float, rewriter: Rewriter) -> Expression | None:
    """A convex expression that equals node ** (1 / p)."""
    if atoms.exponent(node) == p and node.args[0].is_dcp():
        base = node.args[0]
        rewriter.domain += [base >= 0] if not is_even_power(p) and not base.is_nonneg() else []
        return base if base.is_nonneg() else cp.abs(base)
    if not varies(node):
        return cp.power(node, 1 / p) if node.is_nonneg() else None
    if isinstance(node, (cp.maximum, cp.max, *atoms.Selections)):
        parts = [root(arg, p, rewriter) for arg in node.args]
        return None if any(part is None for part in parts) else node.copy(parts)
    if node.size == 1 and atoms.is_linear_atom(node) and (norm := _norm_of_roots(node, p, rewriter)) is not None:
        return cp.reshape(norm, node.shape, order="F") if node.shape else norm
    try:
        found = square_root(node) if p == 2 else None
    except Indefinite:
        return None
    rewriter.uses_parameters |= found is not None and found.uses_parameters
    return found and found.norm


def _norm_of_roots(node: Expression, p: float, rewriter: Rewriter) -> Expression | None:
    total, parts = expand(node, np.ones(1)), []
    for weights, term in total.terms:
        if weights.min() < 0 or (part := root(term, p, rewriter)) is None:
            return None
        parts.append(
            cp.multiply(weights ** (1 / p), flat(part)) if part.size > 1 else float(weights[0] ** (1 / p)) * part
        )
    if total.constant < 0 or not parts:
        return None
    rewriter.uses_parameters |= total.uses_parameters
    parts += [cp.Constant(total.constant ** (1 / p))] * bool(total.constant)
    return parts[0] if len(parts) == 1 and parts[0].size == 1 else cp.pnorm(cp.hstack(list(map(flat, parts))), p)


def _scaled(node: Expression) -> tuple[float, Expression]:
    if node.size > 1:
        return 1.0, node
    total = expand(node, np.ones(1))
    alone = len(total.terms) == 1 and not total.constant and total.terms[0][1].size == 1
    return (float(total.terms[0][0][0]), total.terms[0][1]) if alone else (1.0, node)


def _inside_abs(node: Expression) -> Expression | None:
    """The real affine a with node = |a|."""
    weight, term = _scaled(node)
    if node.is_affine():
        return node
    return (
        weight * term.args[0]
        if isinstance(term, cp.abs) and term.args[0].is_affine() and term.args[0].is_real()
        else None
    )


def _inside_norm(node: Expression) -> Expression | None:
    weight, term = _scaled(node)
    return weight * term.args[0] if atoms.is_euclidean_norm(term) and term.args[0].is_affine() else None
