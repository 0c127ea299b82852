"""Rules for products: factors of quotients that cancel, and two concave factors that cannot be negative."""

from functools import reduce
from typing import NamedTuple

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.rewrites.contract import Rewrite
from dfp.analysis.rewrites.patterns import unpromoted
from dfp.analysis.signs import Signed, Signs
from dfp.analysis.tree import Expression, nodes, same, varies


class _Factor(NamedTuple):
    """One factor of a chain of products and quotients."""

    node: Expression
    is_below: bool  # whether it ends up in the denominator
    is_divisor: bool  # whether it was divided by on the way, and so cannot be zero


def cancel_factors(node: Expression, signs: Signs) -> Rewrite | None:
    """(a / b) * (b / c) -> a / c,   (a / t) / (b / t) -> a / b"""
    if not all(map(varies, node.args)):
        return None
    factors = _factors(node)
    above, below = _cancelled(factors)
    if len(above) + len(below) == len(factors) or _several_vary(above) or _several_vary(below):
        return None
    quotient = _product(above) / _product(below)
    if quotient.shape != node.shape:
        return None
    # Of an indexed quotient, only the entries that are taken need a denominator that is not zero.
    indexed = [part.args[0] for part in nodes([node], _is_product_or_quotient) if _is_indexed_quotient(part)]
    return Rewrite(quotient, implied=indexed, nonzero=_lost_divisors(factors, below), again=[quotient])


def concave_product(node: Expression, signs: Signs) -> Rewrite | None:
    """a * b -> square(geo_mean(a, b)), for concave scalars that cannot be negative"""
    if node.size > 1 or not _has_distinct_concave_factors(node):
        return None
    product = cp.square(cp.geo_mean(cp.hstack(node.args)))
    return Rewrite(product, needs=[Signed(factor, 1) for factor in node.args], product=product)


def product_as_ratio(node: Expression, signs: Signs) -> Rewrite | None:
    """a * b -> a / inv_pos(b), for concave factors of which a is not negative and b is positive"""
    if not _has_distinct_concave_factors(node):
        return None
    for numerator, other in (node.args, node.args[::-1]):
        if signs.is_positive(other) and signs.proved(numerator) > 0:
            return Rewrite(numerator / cp.inv_pos(other), needs=[Signed(numerator, 1), Signed(other, 1)])
    return None


def _has_distinct_concave_factors(node: Expression) -> bool:
    return all(varies(factor) and factor.is_concave() for factor in node.args) and not same(*node.args)


def _factors(root: Expression) -> list[_Factor]:
    """The factors from left to right, through elementwise products and quotients."""
    factors = []
    stack = [_Factor(root, is_below=False, is_divisor=False)]
    while stack:
        factor = stack.pop()
        node = _entry_as_quotient(factor.node)
        if not _is_product_or_quotient(node):
            factors.append(factor)
            continue
        left, right = node.args
        if isinstance(node, atoms.Div):
            stack.append(_Factor(right, is_below=not factor.is_below, is_divisor=True))
        else:
            stack.append(factor._replace(node=right))
        stack.append(factor._replace(node=left))
    return factors


def _is_product_or_quotient(node: Expression) -> bool:
    return isinstance(node, (atoms.Multiply, atoms.Div)) and varies(node)


def _is_indexed_quotient(node: Expression) -> bool:
    if not isinstance(node, atoms.Indexing) or not atoms.is_quotient(node.args[0]):
        return False
    numerator, denominator = node.args[0].args
    return bool(numerator.shape == denominator.shape)


def _entry_as_quotient(node: Expression) -> Expression:
    """(a / b)[i] as a[i] / b[i]. Anything else stays."""
    if not _is_indexed_quotient(node):
        return node
    numerator, denominator = node.args[0].args
    return node.copy([numerator]) / node.copy([denominator])


def _cancelled(factors: list[_Factor]) -> tuple[list[Expression], list[Expression]]:
    """The factors that are left above the line and below it, once those that are on both sides are gone."""
    above = [factor.node for factor in factors if not factor.is_below]
    below = []
    for factor in factors:
        if not factor.is_below:
            continue
        twins = [i for i, other in enumerate(above) if same(unpromoted(other), unpromoted(factor.node))]
        if twins and varies(factor.node):
            del above[twins[0]]
        else:
            below.append(factor.node)
    return above, below


def _lost_divisors(factors: list[_Factor], below: list[Expression]) -> list[Expression]:
    """The factors that vary, and were divided by but no longer are."""
    remaining = set(map(id, below))
    divisors = [factor.node for factor in factors if factor.is_divisor]
    return [divisor for divisor in divisors if varies(divisor) and id(divisor) not in remaining]


def _several_vary(factors: list[Expression]) -> bool:
    return sum(map(varies, factors)) > 1


def _product(factors: list[Expression]) -> Expression:
    if not factors:
        return cp.Constant(1.0)
    return reduce(cp.multiply, factors)
