"""The rule for ratios inside ratios and in products: DCP's own, applied level by level.

Put a variable in place of each outermost quotient or product. What is left must bend with its push. Then hand each
one's push down to its two parts, and judge those in the same way. A product must hold a ratio, or else be pushed up
with neither factor negative.
"""

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.outer import peel
from dfp.analysis.pushes import Pushes, bends_with
from dfp.analysis.signs import Signs
from dfp.analysis.tree import Expression, nodes, transform, varies


def is_composition(objective: Expression, sense: int, constraints: list[cp.Constraint], signs: Signs) -> bool:
    """Whether the rewritten problem needs this rule, and follows it."""
    outer, core = peel(objective)
    if not all(isinstance(c, (atoms.Inequality, atoms.Equality)) for c in constraints):
        return False
    roots = [
        (core, sense * (outer.direction if outer else 1)),
        *((c.expr, -isinstance(c, atoms.Inequality)) for c in constraints),
    ]
    compounds = [node for node in nodes((root for root, _ in roots), varies) if _is_compound(node)]
    needed = any(not atoms.is_quotient(node) or any(map(_is_compound, nodes(node.args, varies))) for node in compounds)
    return needed and all(_follows(root, push, signs) for root, push in roots)


def _is_compound(node: Expression) -> bool:
    return atoms.is_quotient(node) or (isinstance(node, atoms.MatMul) and all(map(varies, node.args)))


def _follows(root: Expression, push: int, signs: Signs) -> bool:
    found: list[tuple[Expression, cp.Variable]] = []

    def change(node: Expression, _: Expression) -> Expression:
        if not _is_compound(node):
            return node
        found.append(
            (node, cp.Variable(node.shape, nonneg=node.is_nonneg(), nonpos=node.is_nonpos() and not node.is_nonneg()))
        )
        return found[-1][1]

    lifted = transform(root, change, enter=lambda node: varies(node) and not _is_compound(node))
    if not bends_with(lifted, push):
        return False
    for node, variable in found:
        ways = Pushes([(lifted, push)], [variable]).current()
        if not all(_parts_follow(node, way, signs) for way, used in zip((1, -1), ways, strict=True) if used.any()):
            return False
    return True


def _parts_follow(node: Expression, push: int, signs: Signs) -> bool:
    a, b = node.args
    if atoms.is_quotient(node):
        below, above = signs.plain(b) or 1, signs.plain(a) or 1
        return _follows(a, push * below, signs) and _follows(b, -push * above, signs)
    if any(map(atoms.is_quotient, nodes(node.args, varies))):
        return _follows(a, push * signs.proved(b), signs) and _follows(b, push * signs.proved(a), signs)
    return push > 0 and all(signs.proved(part) > 0 and _follows(part, 1, signs) for part in node.args)
