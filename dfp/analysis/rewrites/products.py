"""Products: factors of quotients that cancel, and two concave factors that cannot be negative."""

from functools import reduce

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.rewrites.homogeneous import unpromoted
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.tree import Expression, same, varies


def cancel_factors(node: Expression, rewriter: Rewriter) -> Expression | None:
    """(a / b) * (b / c) -> a / c,   (a / t) / (b / t) -> a / b"""
    if not isinstance(node, (atoms.Multiply, atoms.Div)) or not all(map(varies, node.args)):
        return None
    tops, bottoms, divisors = _factors(node)
    count = len(tops)
    for bottom in [part for part in bottoms if varies(part)]:
        if (
            twin := next((i for i, top in enumerate(tops) if same(unpromoted(top), unpromoted(bottom))), None)
        ) is not None:
            del tops[twin]
            bottoms = _without(bottoms, bottom)
    if len(tops) == count or any(sum(map(varies, side)) > 1 for side in (tops, bottoms)):
        return None
    top, bottom = (reduce(cp.multiply, side) if side else cp.Constant(1.0) for side in (tops, bottoms))
    if (result := top / bottom).shape != node.shape:
        return None
    rewriter.nonzero += [part for part in divisors if varies(part) and not any(part is kept for kept in bottoms)]
    return rewriter.again(result)


def concave_product(node: Expression, rewriter: Rewriter) -> Expression | None:
    """a * b -> square(geo_mean(a, b)), for concave scalars that cannot be negative"""
    if (
        not isinstance(node, atoms.Multiply)
        or node.size > 1
        or not all(varies(arg) and arg.is_concave() for arg in node.args)
    ):
        return None
    if same(*node.args) or not all(rewriter.signs.proved(arg) > 0 for arg in node.args):
        return None
    rewriter.products.append(product := cp.square(cp.geo_mean(cp.hstack(node.args))))
    return cp.reshape(product, node.shape, order="F") if node.shape else product


def product_as_ratio(node: Expression, rewriter: Rewriter) -> Expression | None:
    """a * b -> a / inv_pos(b), for concave factors of which a is not negative and b is positive"""
    if not isinstance(node, atoms.Multiply) or not all(varies(arg) and arg.is_concave() for arg in node.args):
        return None
    for a, b in (node.args, node.args[::-1]):
        if not same(a, b) and rewriter.signs.is_positive(b) and rewriter.signs.proved(a) > 0:
            return a / cp.inv_pos(b)
    return None


def _without(parts: list[Expression], part: Expression) -> list[Expression]:
    at = next(i for i, other in enumerate(parts) if other is part)
    return parts[:at] + parts[at + 1 :]


def _factors(root: Expression) -> tuple[list[Expression], list[Expression], list[Expression]]:
    """The factors above the line and below it, and all that were divided by on the way."""
    sides: tuple[list[Expression], list[Expression]] = [], []
    divisors, stack = [], [(root, 0, False)]
    while stack:
        node, side, divides = stack.pop()
        inner = node.args[0] if isinstance(node, atoms.Indexing) else None
        if inner is not None and atoms.is_quotient(inner) and all(arg.shape == inner.shape for arg in inner.args):
            node = node.copy([inner.args[0]]) / node.copy([inner.args[1]])
        if isinstance(node, (atoms.Multiply, atoms.Div)) and varies(node):
            turns = isinstance(node, atoms.Div)
            stack += [(node.args[1], side ^ turns, divides or turns), (node.args[0], side, divides)]
        else:
            sides[side].append(node)
            divisors += [node] * divides
    return *sides, divisors
