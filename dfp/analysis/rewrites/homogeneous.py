"""Rewrites that rest on how an expression scales.

If e is built from quotients over one t > 0, then t e has no quotient in it: a constant c becomes c t, a / t becomes
a, a norm passes through, and any other atom becomes its perspective. That clears norm(a / t - u), weights typed as
x / sum(x), and t * log(1 + x / t).
"""

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.tree import Expression, children, nodes, same, varies

_DEGREE_ONE = (
    atoms.Pnorm,
    cp.norm1,
    cp.norm_inf,
    cp.abs,
    cp.max,
    cp.min,
    cp.maximum,
    cp.minimum,
    cp.sum_largest,
    cp.cummax,
)


def norm_over_denominator(node: Expression, rewriter: Rewriter) -> Expression | None:
    """norm(a / d - u) -> norm(a - u d) / d"""
    if node.args[0].size < 2 or (t := _common_denominator([node])) is None or t.size > 1:
        return None
    if (top := _times(node, t)) is None or not top.is_dcp() or not (sign := rewriter.signs.proved(t)):
        return None
    cleared = top / (sign * t if sign < 0 else t)
    rewriter.reported[id(cleared)] = [rewriter.typed(part) for part in nodes([node], varies) if atoms.is_quotient(part)]
    return cleared


def common_denominator(node: Expression, rewriter: Rewriter) -> Expression | None:
    """f(x / t) / g(x / t) -> (t f(x / t)) / (t g(x / t))"""
    if not atoms.is_quotient(node) or (t := _common_denominator(node.args)) is None:
        return None
    top, bottom = (_times(part, t) for part in node.args)
    if top is None or bottom is None or rewriter.signs.proved(t) <= 0:
        return None
    rewriter.nonzero.append(t)
    return rewriter.again(top / bottom)


def perspective(node: Expression, rewriter: Rewriter) -> Expression | None:
    """t * f(x / t) -> the perspective of f"""
    inner = not isinstance(node, atoms.Multiply)
    if not all(map(varies, node.args)) or (inner and any(arg.ndim != 1 for arg in node.args)):
        return None
    for factor, other in (node.args, node.args[::-1]):
        scale, factor = without_constant(factor)
        if (t := _common_denominator([other])) is None or not same(t, unpromoted(factor)):
            continue
        if (product := _times(other, t)) is not None and rewriter.signs.proved(t) > 0:
            rewriter.nonzero.append(t)
            product = product if scale is None else cp.multiply(scale, product)
            return cp.sum(product) if inner else product
    return None


def degree(root: Expression) -> float | None:
    """The k with e(s x) = s^k e(x) for s > 0. NaN stands for any, as for zero; None if there is none."""
    known: dict[int, float | None] = {}
    for node in nodes([root], varies):
        parts = [known[id(arg)] for arg in children(node)] if varies(node) else []
        if not varies(node):
            known[id(node)] = np.nan if node.is_zero() else 0.0
        elif isinstance(node, cp.Variable):
            known[id(node)] = 1.0
        else:
            known[id(node)] = None if None in parts or not parts else _degree_of(node, parts)  # type: ignore[arg-type]
    return known[id(root)]


def _degree_of(node: Expression, parts: list[float]) -> float | None:
    if isinstance(node, (atoms.MatMul, atoms.Div)):
        return parts[0] + (parts[1] if isinstance(node, atoms.MatMul) else -parts[1])
    if isinstance(node, (atoms.QuadForm, atoms.QuadOverLin)):
        return 2 * parts[0] - parts[1] * isinstance(node, atoms.QuadOverLin)
    if (p := atoms.exponent(node)) is not None:
        return round(p * parts[0], 9)
    if len(distinct := {part for part in parts if part == part}) != 1:
        return None
    linear = isinstance(node, (atoms.AffineAtom, atoms.GeoMean, *_DEGREE_ONE))
    return distinct.pop() if linear or distinct == {0.0} else None


def without_constant(node: Expression) -> tuple[Expression | None, Expression]:
    """(c, e) with node = c * e, elementwise. None stands for 1."""
    scale = None
    while isinstance(node, (atoms.Multiply, atoms.Div, atoms.Neg)) and varies(node) and atoms.is_linear_atom(node):
        inner = next(arg for arg in node.args if varies(arg))
        if inner.shape != node.shape:
            break
        scale = node.copy(
            [
                (cp.Constant(np.ones(inner.shape)) if scale is None else scale) if arg is inner else arg
                for arg in node.args
            ]
        )
        node = inner
    return scale, node


def unpromoted(node: Expression) -> Expression:
    return node.args[0] if isinstance(node, atoms.Promote) else node


def _common_denominator(roots: list[Expression]) -> Expression | None:
    quotients = nodes(roots, lambda node: varies(node) and not atoms.is_quotient(node))
    found = [unpromoted(node.args[1]) for node in quotients if atoms.is_quotient(node)]
    return found[0] if found and found[0].is_affine() and all(same(found[0], other) for other in found[1:]) else None


def _times(root: Expression, t: Expression) -> Expression | None:
    """t * root with no quotient left, or None. A vector t goes entry by entry."""
    known: dict[int, Expression | None] = {}

    def scaled(arg: Expression) -> Expression | None:
        return known[id(arg)] if varies(arg) else arg if arg.is_zero() else cp.multiply(arg, t)

    for node in nodes([root], lambda node: varies(node) and not atoms.is_quotient(node)):
        if not varies(node):
            continue
        if atoms.is_quotient(node):
            known[id(node)] = node.args[0] if node.args[0].shape == node.shape else None
        elif not children(node) or (t.size > 1 and (node.shape != t.shape or not isinstance(node, _BY_ENTRY))):
            known[id(node)] = None
        else:
            as_factor = isinstance(node, (atoms.MatMul, atoms.Div, atoms.QuadOverLin))
            args = [arg if as_factor and not varies(arg) else scaled(arg) for arg in node.args]
            known[id(node)] = None if any(arg is None for arg in args) else _perspective_of(node, args, t)
    return scaled(root)


_BY_ENTRY = (atoms.Elementwise, atoms.Add, atoms.Neg, atoms.Multiply, atoms.Div)


def _perspective_of(node: Expression, args: list[Expression], t: Expression) -> Expression | None:
    if atoms.is_linear_atom(node) or isinstance(node, (*_DEGREE_ONE, atoms.GeoMean)):
        return node.copy(args)
    u, p = args[0], atoms.exponent(node)
    spread = t if t.shape == u.shape else cp.broadcast_to(cp.reshape(t, (), order="F"), u.shape)
    if isinstance(node, cp.log):
        return -cp.rel_entr(spread, spread + u if isinstance(node, cp.log1p) else u)
    if isinstance(node, cp.entr):
        return -cp.rel_entr(u, spread)
    if isinstance(node, atoms.QuadOverLin) and node.size == 1 and not varies(node.args[1]):
        return cp.quad_over_lin(u, node.args[1] * t)
    if p is None or u.size > 50 or not (p == 2 or 0 < p < 1):
        return None
    pairs = zip(*(cp.reshape(part, (u.size,), order="F") for part in (u, spread)), strict=True)
    entries = [cp.quad_over_lin(a, b) if p == 2 else cp.geo_mean(cp.hstack([a, b]), [p, 1 - p]) for a, b in pairs]
    return cp.reshape(cp.hstack(entries), node.shape, order="F")
