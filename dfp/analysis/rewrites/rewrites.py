"""Exact rewrites of the ways that people spell a ratio.

Each rule takes a node whose arguments are already rewritten, and returns an expression with the same value
all over the node's domain, or None. What is DCP as it stands stays so.
"""

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.rewrites.factors import Indefinite
from dfp.analysis.rewrites.gains import net_gain
from dfp.analysis.rewrites.kept_forms import image_under_factor, multiplied_out
from dfp.analysis.rewrites.quadratics import square_root
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.tree import Expression, nodes, same, varies


def form_as_squares(node: Expression, rewriter: Rewriter) -> Expression | None:
    """x' S x -> sum_squares(R x), or its negative. CVXPY's own factor drops a variable that is in small units."""
    x, matrix = node.args
    if varies(matrix) or x.size == 0:
        return None
    # A parameter keeps its declared curvature, or the problem would change its class with the value.
    negative = (
        matrix.is_nsd() and not matrix.is_psd() if matrix.parameters() else matrix.value.diagonal().real.sum() < 0
    )
    try:
        image, kept = image_under_factor(x, matrix, -1 if negative else 1)
    except Indefinite:
        return None
    rewriter.kept += [kept] if kept else []
    rewriter.uses_parameters |= bool(matrix.parameters()) and not kept
    squares = -cp.sum_squares(image) if negative else cp.sum_squares(image)
    return cp.reshape(squares, node.shape, order="F") if node.shape else squares


def tall_as_form(node: Expression, rewriter: Rewriter) -> Expression | None:
    """norm(A x), sum_squares(A x) -> the same of R x, for a tall A with A'A = R'R"""
    is_squares = isinstance(node, atoms.QuadOverLin) and node.size == 1 and not varies(node.args[1])
    if not (is_squares or atoms.is_euclidean_norm(node)) or (kept := multiplied_out(node.args[0])) is None:
        return None
    rewriter.kept.append(kept)
    short = cp.quad_over_lin(kept.image, node.args[1]) if is_squares else cp.norm(kept.image, 2)
    return cp.reshape(short, node.shape, order="F") if node.shape else short


def root_of_quadratic(node: Expression, rewriter: Rewriter) -> Expression | None:
    """sqrt(x' S x) -> norm(R x)"""
    if atoms.exponent(node) != 0.5:
        return None
    try:
        root = square_root(node.args[0])
    except Indefinite as flaw:
        rewriter.indefinite.append((node, flaw))
        return None
    if root is None:
        return None
    rewriter.uses_parameters |= root.uses_parameters
    inner = root.norm.args[0] if isinstance(root.norm, cp.reshape) and not root.norm.shape else root.norm
    return inner if inner.shape == node.shape else root.norm


def product_with_reciprocal(node: Expression, rewriter: Rewriter) -> Expression | None:
    """a * inv_pos(b), a * b ** -1, a * (1 / b) -> a / b"""
    inner = all(arg.ndim == 1 for arg in node.args) and not isinstance(node, atoms.Multiply)
    if not all(varies(arg) for arg in node.args) or not (inner or isinstance(node, atoms.Multiply)):
        return None
    for factor, other in (node.args, node.args[::-1]):
        if (found := _reciprocal(other, rewriter)) is not None:
            scale, denominator = found
            quotient = (factor if scale is None else cp.multiply(scale, factor)) / denominator
            return cp.sum(quotient) if inner else rewriter.again(rewriter.trace(quotient, node))
    return None


def _reciprocal(node: Expression, rewriter: Rewriter) -> tuple[Expression | None, Expression] | None:
    """(c, b) if the node is c / b for a constant c; None stands for 1."""
    if (atoms.exponent(node) or 0) < 0:
        return None, rewriter.denominator_of_power(node)
    if atoms.is_quotient(node):
        return None if varies(node.args[0]) else (node.args[0], node.args[1])
    if not (isinstance(node, (atoms.Promote, atoms.Neg, atoms.Multiply, atoms.Div)) and atoms.is_linear_atom(node)):
        return None
    inner = next(arg for arg in node.args if varies(arg))
    if (found := _reciprocal(inner, rewriter)) is None:
        return None
    scale = cp.Constant(np.ones(inner.shape)) if found[0] is None else found[0]
    return node.copy([scale if arg is inner else arg for arg in node.args]), found[1]


def reciprocal_of_quotient(node: Expression, rewriter: Rewriter) -> Expression | None:
    """c / (a / b) -> c b / a"""
    top, bottom = node.args
    if varies(top) or not atoms.is_quotient(bottom):
        return None
    rewriter.nonzero.append(bottom.args[1])
    return cp.multiply(top, bottom.args[1]) / bottom.args[0]


def difference_of_logs(node: Expression, rewriter: Rewriter) -> Expression | None:
    """c log(a) - c log(b) -> c log(a / b), also under `sum`"""
    addends = _addends(node)
    waiting: dict[tuple[float, bool, tuple[int, ...]], list[tuple[int, Expression]]] = {}
    merged: dict[int, Expression | None] = {}
    for i, (weight, term) in enumerate(addends):
        if (argument := _log_argument(term)) is None or weight == 0:
            continue
        summed = isinstance(term, atoms.Sum)
        if partners := waiting.get((-weight, summed, argument.shape)):
            j, other = partners.pop(0)
            top, bottom = (argument, other) if weight > 0 else (other, argument)
            rewriter.keep_positive(bottom)
            logarithm = cp.log(top / bottom)
            merged[i], merged[j] = None, _times(abs(weight), cp.sum(logarithm) if summed else logarithm)
        else:
            waiting.setdefault((weight, summed, argument.shape), []).append((i, argument))
    if not merged:
        return None
    kept = [merged[i] if i in merged else _times(*addend) for i, addend in enumerate(addends)]
    kept = [term for term in kept if term is not None]
    return kept[0] if len(kept) == 1 else atoms.Add(kept)


def _addends(root: Expression) -> list[tuple[float, Expression]]:
    """A sum as numbers times terms."""
    found, stack = [], [(1.0, root)]
    while stack:
        weight, node = stack.pop()
        if isinstance(node, atoms.Add) and varies(node):
            stack += [(weight, arg) for arg in reversed(node.args)]
        elif isinstance(node, atoms.Neg):
            stack.append((-weight, node.args[0]))
        elif (scaled := _scaled(node)) is not None and not scaled[0].parameters():
            factor = np.asarray(scaled[0].value).item()
            stack.append((weight / factor if isinstance(node, atoms.Div) else weight * factor, scaled[1]))
        else:
            found.append((weight, node))
    return found


def _scaled(node: Expression) -> tuple[Expression, Expression] | None:
    """(c, e) if the node is e times or over a real scalar constant c."""
    if not (isinstance(node, (atoms.Multiply, atoms.Div)) and varies(node) and atoms.is_linear_atom(node)):
        return None
    factor, rest = sorted(node.args, key=varies)
    factor = factor.args[0] if isinstance(factor, atoms.Promote) else factor
    return (factor, rest) if factor.shape == () and factor.is_real() else None


def _log_argument(term: Expression) -> Expression | None:
    if isinstance(term, atoms.Sum) and term.shape == ():
        term = term.args[0]
    if not isinstance(term, cp.log) or not varies(term) or any(map(atoms.is_quotient, nodes([term], varies))):
        return None
    return term.args[0] + 1 if isinstance(term, cp.log1p) else term.args[0]


def _times(weight: float, term: Expression) -> Expression:
    return term if weight == 1 else weight * term


def gains_over_losses(node: Expression, rewriter: Rewriter) -> Expression | None:
    """sum(pos(e)) / sum(neg(e)) -> 1 + sum(e) / sum(neg(e)), with any weights in proportion"""
    if (found := net_gain(*node.args)) is None:
        return None
    rewriter.uses_parameters |= found.uses_parameters
    return found.proportion + rewriter.trace(found.net / node.args[1], node)


def entry_of_function(node: Expression, rewriter: Rewriter) -> Expression | None:
    """f(v)[i] -> f(v[i]), so that the other entries drop out"""
    inner = node.args[0]
    if not isinstance(inner, atoms.Elementwise) or len(inner.args) != 1 or inner.is_dcp():
        return None
    entry = node.copy([inner.args[0]])
    pushed = entry_of_function(entry, rewriter)
    return inner.copy([entry if pushed is None else pushed])


def minimum_of_function(node: Expression, rewriter: Rewriter) -> Expression | None:
    """min(f(v)) -> f(min(v)) for an increasing f, as in the smallest of several rates log(1 + a / b)"""
    inner, steps = node.args[0], []
    if node.size != 1 or inner.is_dcp():
        return None
    while True:
        if isinstance(inner, atoms.Elementwise) and len(inner.args) == 1 and inner.is_incr(0):
            steps.append((inner, None))
            inner = inner.args[0]
        elif (scaled := _scaled(inner)) is not None and scaled[0].is_nonneg():
            steps.append((inner, scaled[0]))
            inner = scaled[1]
        else:
            break
    if all(factor is not None for _, factor in steps):
        return None
    result = node.copy([inner])
    for step, factor in reversed(steps):
        result = step.copy([result] if factor is None else [result, factor])
    return result


def drawdown(node: Expression, rewriter: Rewriter) -> Expression | None:
    """cummax(x) - x -> pos(cummax(x) - x), whose sign DCP can see; and x - cummax(x) -> its negative"""
    if len(node.args) != 2 or node.ndim != 1 or node.size < 2:
        return None
    for plus, minus in (node.args, node.args[::-1]):
        if not isinstance(minus, atoms.Neg):
            continue
        for peak, level, sign in ((plus, minus.args[0], 1), (minus.args[0], plus, -1)):
            if isinstance(peak, cp.cummax) and level.is_affine() and same(peak.args[0], level):
                fall = cp.pos(peak - level)
                rewriter.drawdowns.append((fall, _steps(level)))
                return fall if sign > 0 else -fall
    return None


def _steps(level: Expression) -> Expression:
    """The differences of a vector, without the running sum that it may be."""
    moving = [arg for arg in level.args if varies(arg)]
    if isinstance(level, atoms.Add) and len(moving) == 1 and moving[0].shape == level.shape:
        return sum(
            (cp.diff(arg) for arg in level.args if arg is not moving[0] and arg.shape == level.shape), _steps(moving[0])
        )
    return level.args[0][1:] if isinstance(level, cp.cumsum) else cp.diff(level)
