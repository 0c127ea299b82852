"""Applies rules from the leaves up, enforces their contracts, and remembers what the user typed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp

from dfp._budget import check_time
from dfp.analysis.constants import recording_reads
from dfp.analysis.rewrites.contract import Difference, Drawdown, DroppedDomain, Rewrite, Rule
from dfp.analysis.rewrites.factors import Indefinite
from dfp.analysis.rewrites.kept_forms import KeptForm
from dfp.analysis.signs import Signs
from dfp.analysis.tree import Expression, outside_quotients, reshaped, transform, varies

Rules = Sequence[tuple[Any, Rule]]  # each with the class, or the classes, of the nodes that it takes


class _Origin(NamedTuple):
    """`node` was made from `source`. Holding it keeps its id from being used twice."""

    node: Expression
    source: Expression


class Applied(NamedTuple):
    """One rewrite that fired, for the audit. Its `needs` are all the signs that were proved for it."""

    node: Expression
    typed: Expression  # for messages
    rewrite: Rewrite
    nonnegative: list[Expression]  # what it imposed, for the domain that it dropped


class Rewriter:
    """Applies the rules, and keeps what their rewrites leave out of the expressions."""

    def __init__(self, rules: Rules, signs: Signs) -> None:
        self.rules = rules
        self.signs = signs
        self.domain: list[cp.Constraint] = []  # to add to the problem
        self.nonzero: list[Expression] = []  # denominators that are no longer divided by
        self.uses_parameters = False  # whether some rewrite holds their present values
        self.applied: list[Applied] = []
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
        """Apply one rule to one node, if its contract can be met. Messages will show `source` for the result."""
        with recording_reads() as reads:
            rewrite = self._propose(rule, node)
            if rewrite is None or rewrite.expression.size != node.size:
                return None
            difference = Difference(node, rewrite)
            needs = difference.needed_signs()
            if any(self.signs.proved(need.node) != need.sign for need in needs):
                return None
            dropped = difference.dropped_domain()
            self._impose(dropped)
        typed = node if source is None else source
        self.applied.append(Applied(node, typed, replace(rewrite, needs=needs), dropped.nonnegative))
        self.domain += rewrite.constraints
        # A kept form is factored afresh whenever its matrix changes.
        refreshed = rewrite.kept.matrix if rewrite.kept else None
        self.uses_parameters |= any(read is not refreshed for read in reads)
        self._take_notes(rewrite)
        if source is not None:
            if rewrite.quotient is not None:
                self.trace(rewrite.quotient, source)
            self.trace(rewrite.expression, source)
        result = self._offer_again(rewrite) if rewrite.again else rewrite.expression
        return replace(rewrite, expression=self.trace(reshaped(result, node.shape), result))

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

    def _propose(self, rule: Rule, node: Expression) -> Rewrite | None:
        try:
            return rule(node, self.signs)
        except Indefinite as flaw:
            self.indefinite.append((node, flaw))
            return None

    def _impose(self, dropped: DroppedDomain) -> None:
        """Keep a dropped domain. A convex constraint costs less than a proof. Any other is a last resort."""
        for argument in dropped.nonnegative:
            if argument.is_concave() or self.signs.plain(argument) <= 0:
                self._results.setdefault(id(argument), argument)  # it has been rewritten already
                self.domain.append(argument >= 0)
        self.domain += dropped.constraints
        self.nonzero += dropped.nonzero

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
