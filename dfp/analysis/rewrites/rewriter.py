"""Applies rewrites from the leaves up, and remembers the user's own expression behind each result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.rewrites.factors import Indefinite
from dfp.analysis.rewrites.kept_forms import KeptForm
from dfp.analysis.signs import Signs
from dfp.analysis.tree import Expression, nodes, transform, varies


@dataclass
class Rewriter:
    """Applies the rules, and remembers what they leave out of the expressions."""

    rules: Sequence[tuple[Any, "Rule"]]
    signs: Signs
    pushed_up: bool = False  # whether the expression in hand is an objective to maximise
    domain: list[cp.Constraint] = field(default_factory=list)
    nonzero: list[Expression] = field(default_factory=list)  # denominators that are no longer divided by
    drawdowns: list[tuple[Expression, Expression]] = field(default_factory=list)  # each with its steps
    products: list[Expression] = field(default_factory=list)  # that became squares of concave functions
    reported: dict[int, list[Expression]] = field(default_factory=dict)  # the quotients behind a cleared norm
    kept: list[KeptForm] = field(default_factory=list)
    uses_parameters: bool = False  # whether some rewrite holds their present values
    indefinite: list[tuple[Expression, Indefinite]] = field(default_factory=list)  # square roots left alone
    _done: dict[int, Expression] = field(default_factory=dict)
    _typed: dict[int, tuple[Expression, Expression]] = field(default_factory=dict)

    def __call__(self, root: Expression) -> Expression:
        return transform(root, self._apply, self._done, varies)

    @property
    def holds_values(self) -> bool:
        """Whether the result is good only for the parameters' present values."""
        return self.uses_parameters or self.signs.uses_parameters

    def divide_out(self, root: Expression) -> Expression:
        """inv_pos(b) -> 1 / b throughout, for an expression that is not DCP with those atoms as they are."""

        def change(node: Expression, old: Expression) -> Expression:
            if varies(node) and (atoms.exponent(node) or 0) < 0 and not any(map(atoms.is_quotient, nodes([node]))):
                node = 1 / self.denominator_of_power(node)
            return self.trace(node, old)

        return transform(root, change, enter=lambda node: varies(node) and not atoms.is_quotient(node))

    def denominator_of_power(self, node: Expression) -> Expression:
        """b ** p, for the node b ** -p."""
        base, p = node.args[0], node.p.value
        self.keep_positive(base)
        return base if p == -1 else self.again(cp.power(base, -float(p)))

    def again(self, node: Expression) -> Expression:
        """Offer a node that one rule has made to the others."""
        return self._apply(node, node)

    def typed(self, node: Expression) -> Expression:
        """The user's own expression behind a rewritten one."""
        while id(node) in self._typed:
            node = self._typed[id(node)][1]
        return node

    def trace(self, new: Expression, old: Expression) -> Expression:
        if new is not old and new.args:
            self._typed.setdefault(id(new), (new, old))
        return new

    def keep_positive(self, node: Expression) -> None:
        """The domain of `inv_pos` or `log`, once the atom is gone. A convex argument needs a proof instead."""
        if not node.is_nonneg() and node.is_concave():
            self.domain.append(node >= 0)

    def _apply(self, node: Expression, typed: Expression) -> Expression:
        if varies(node):
            for kinds, rule in self.rules:
                if isinstance(node, kinds) and (new := rule(node, self)) is not None:
                    return self.trace(new, typed)
        return self.trace(node, typed)


Rule = Callable[[Expression, Rewriter], Expression | None]
