"""Applies rules from the leaves up, and remembers the user's own expression behind each result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp

from dfp._budget import check_time
from dfp.analysis.constants import recording_reads
from dfp.analysis.rewrites.contract import Drawdown, Rewrite, Rule
from dfp.analysis.rewrites.factors import Indefinite
from dfp.analysis.rewrites.kept_forms import KeptForm
from dfp.analysis.signs import Signs
from dfp.analysis.tree import Expression, outside_quotients, transform, varies

Rules = Sequence[tuple[Any, Rule]]  # each with the class, or the classes, of the nodes that it takes


class _Origin(NamedTuple):
    """`node` was made from `source`. Holding it keeps its id from being used twice."""

    node: Expression
    source: Expression


class Rewriter:
    """Applies the rules, and keeps what their rewrites leave out of the expressions."""

    def __init__(self, rules: Rules, signs: Signs) -> None:
        self.rules = rules
        self.signs = signs
        self.domain: list[cp.Constraint] = []  # to add to the problem
        self.nonzero: list[Expression] = []  # denominators that are no longer divided by
        self.uses_parameters = False  # whether some rewrite holds their present values
        self.kept: list[KeptForm] = []
        self.drawdowns: list[Drawdown] = []
        self.products: list[Expression] = []  # that became squares of concave functions
        self.reported: dict[int, list[Expression]] = {}  # the user's quotients behind a merged one, by its `id`
        self.indefinite: list[tuple[Expression, Indefinite]] = []  # nodes left alone for a negative eigenvalue
        self._rules_by_class: dict[type, list[Rule]] = {}
        self._results: dict[int, Expression] = {}
        self._roots: list[Expression] = []  # kept alive, so that no id is used twice
        self._origins: dict[int, _Origin] = {}

    def __call__(self, root: Expression) -> Expression:
        """The tree with each node rewritten by the first rule that takes it."""
        check_time()
        self._roots.append(root)
        return transform(root, self._apply_first, self._results, varies)

    @property
    def holds_values(self) -> bool:
        """Whether the result is good only for the parameters' present values."""
        return self.uses_parameters or self.signs.uses_parameters

    def throughout(self, rule: Rule, root: Expression) -> Expression:
        """The tree with one more rule applied to each node outside its quotients."""
        return transform(root, lambda node, old: self._apply_among([rule], node, old), enter=outside_quotients)

    def attempt(self, rule: Rule, node: Expression, source: Expression | None = None) -> Rewrite | None:
        """Apply one rule to one node, and take on its terms. Messages will show `source` for the result."""
        try:
            with recording_reads() as reads:
                rewrite = rule(node, self.signs)
        except Indefinite as flaw:
            self.indefinite.append((node, flaw))
            return None
        if rewrite is None:
            return None
        self._take_terms(rewrite, reads)
        self._take_notes(rewrite)
        if source is not None:
            if rewrite.quotient is not None:
                self.trace(rewrite.quotient, source)
            self.trace(rewrite.expression, source)
        if rewrite.again:
            return replace(rewrite, expression=self._offer_again(rewrite))
        return rewrite

    def typed(self, node: Expression) -> Expression:
        """The user's own expression behind a rewritten one."""
        while id(node) in self._origins:
            node = self._origins[id(node)].source
        return node

    def trace(self, new: Expression, old: Expression) -> Expression:
        """Remember that `new` was made from `old`, and return it."""
        if new is not old and new.args:
            self._origins.setdefault(id(new), _Origin(new, old))
        return new

    def _apply_first(self, node: Expression, source: Expression) -> Expression:
        kind = type(node)
        if kind not in self._rules_by_class:
            self._rules_by_class[kind] = [rule for kinds, rule in self.rules if issubclass(kind, kinds)]
        return self._apply_among(self._rules_by_class[kind], node, source)

    def _apply_among(self, rules: list[Rule], node: Expression, source: Expression) -> Expression:
        if rules and varies(node):
            for rule in rules:
                rewrite = self.attempt(rule, node, source)
                if rewrite is not None:
                    return rewrite.expression
        return self.trace(node, source)

    def _offer_again(self, rewrite: Rewrite) -> Expression:
        offered = set(map(id, rewrite.again))

        def offer(node: Expression, old: Expression) -> Expression:
            if id(old) in offered:
                return self._apply_first(node, old)
            return self.trace(node, old)

        return transform(rewrite.expression, offer, enter=varies)

    def _take_terms(self, rewrite: Rewrite, reads: list[Expression]) -> None:
        """Keep the domain that the rewrite drops, and note the parameters that it read."""
        for argument in rewrite.nonnegative:
            if not argument.is_nonneg() and argument.is_concave():
                self.domain.append(argument >= 0)
        self.domain += rewrite.constraints
        self.nonzero += rewrite.nonzero
        # A kept form is factored afresh whenever its matrix changes.
        refreshed = rewrite.kept.matrix if rewrite.kept else None
        self.uses_parameters |= any(read is not refreshed for read in reads)

    def _take_notes(self, rewrite: Rewrite) -> None:
        """Keep what the lowering and the report need to know of the rewrite."""
        if rewrite.kept is not None:
            self.kept.append(rewrite.kept)
        if rewrite.drawdown is not None:
            self.drawdowns.append(rewrite.drawdown)
        if rewrite.product is not None:
            self.products.append(rewrite.product)
        if rewrite.reported:
            self.reported[id(rewrite.expression)] = [self.typed(quotient) for quotient in rewrite.reported]
