"""A user's problem with a fresh variable in place of each quotient. What is left must be DCP."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.messages import refusals
from dfp.analysis.normalisation import find_normalisation
from dfp.analysis.outer import peel
from dfp.analysis.pushes import Pushes, bends_with
from dfp.analysis.rewrites.catalogue import PRODUCT_RULES, RULES, WIDER_RULES, Rules
from dfp.analysis.rewrites.factors import Indefinite
from dfp.analysis.rewrites.logarithms import logs_as_ratios
from dfp.analysis.rewrites.moduli import Moduli
from dfp.analysis.rewrites.monotone import invert
from dfp.analysis.rewrites.quadratics import square_root
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.signs import Prover, Signs, declared_sign
from dfp.analysis.tree import Expression, nodes, transform, varies
from dfp.analysis.typed import Typed
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, CONCAVE, CONVEX


class RuleSet(NamedTuple):
    """One way to read a problem."""

    wider: int = 0  # 0 for the usual rewrites; else the wider ones too, with that rule for products, counted from 1
    side: int = 1  # the sign of a numerator's argument that is solved both ways
    confined: bool = False  # whether what the rewrites leave out of the domain is imposed


@dataclass(frozen=True, eq=False)
class Quotient:
    """One division by something that varies, after the rewrites."""

    typed: Expression  # as the user wrote it, if they wrote it as one expression
    numerator: Expression
    denominator: Expression
    variable: cp.Variable
    den_sign: int
    root: Expression | None  # the square root of a numerator that is a sum of squares
    reported: list[Expression] | None  # the user's own quotients, where several were made into this one

    @property
    def parts(self) -> tuple[Expression, Expression]:
        """The numerator and denominator that the user would recognise."""
        return tuple(self.typed.args) if atoms.is_quotient(self.typed) else (self.numerator, self.denominator)

    @property
    def negated(self) -> bool:
        top = self.numerator
        if isinstance(top, atoms.MatMul):
            return any(not varies(arg) and arg.is_nonpos() for arg in top.args)
        return isinstance(top, atoms.Neg)


def curvature(node: Expression) -> int:
    return AFFINE if node.is_affine() else CONVEX if node.is_convex() else CONCAVE


class Model(Typed):
    """The objective is `outer` of `core`. `lifted` stands for the user's constraints; `implied` adds domains."""

    def __init__(self, problem: cp.Problem, rule_set: RuleSet, prove: Prover | None = None) -> None:
        super().__init__(problem)
        self.rule_set, self.moduli = rule_set, Moduli(self, rule_set.side)
        moduli: Rules = ((atoms.Div, self.moduli),)
        wider = WIDER_RULES + moduli + PRODUCT_RULES[rule_set.wider - 1] if rule_set.wider else ()
        self.rewriter = Rewriter((*RULES, *wider), Signs(self.constraints, prove))
        self.normalisation = find_normalisation(self) if rule_set.wider else None
        self.quotients: list[Quotient] = []
        self.dual_factors: dict[int, Array] = {}
        self._roots: list[tuple[Expression, int]] = []

        self.rewriter.pushed_up = self.sense > 0
        self._lift_objective(self.rewriter(self.objective.expr))
        self.rewriter.pushed_up = False
        self.lifted = [self._lift_constraint(constraint) for constraint in self.constraints]
        domain = self.outer.domain(self.rewritten_core) if self.outer and rule_set.confined else []
        domain += [0 / part <= 1 for part in self.rewriter.nonzero if rule_set.confined and part.is_concave()]
        self.implied = [self._lift_constraint(constraint) for constraint in domain] + self.rewriter.domain
        self.pushes = Pushes(self._roots, [quotient.variable for quotient in self.quotients])
        self._starts = np.cumsum([0] + [quotient.variable.size for quotient in self.quotients])

    @cached_property
    def ratios(self) -> list[tuple[Expression, Expression]]:
        return [
            parts
            for q in self.quotients
            for parts in ([tuple(r.args) for r in q.reported] if q.reported else [q.parts])
        ]

    def denominators(self) -> Iterator[tuple[Expression, Array | bool]]:
        used = np.logical_or(*self.pushes.current())
        for quotient, start in zip(self.quotients, self._starts.tolist(), strict=False):
            yield (
                quotient.denominator,
                used[start : start + quotient.variable.size].reshape(quotient.variable.shape, order="F"),
            )
        yield from ((part, True) for part in self.rewriter.nonzero)

    def locate(self, index: int) -> tuple[Quotient, int]:
        """The quotient that holds a scalar ratio, and the ratio's place in it."""
        which = int(np.searchsorted(self._starts, index, side="right")) - 1
        return self.quotients[which], index - int(self._starts[which])

    def _typed(self, node: Expression) -> Expression:
        stand_ins = (quotient.typed for quotient in self.quotients if quotient.variable is node)
        return next(stand_ins, self.rewriter.typed(node))

    def _lift_objective(self, objective: Expression) -> None:
        self.rewritten = objective
        self.outer, self.rewritten_core = peel(objective, self.rewriter.products)
        self.core_sense = self.sense * (self.outer.direction if self.outer else 1)
        self.core = self._lift(self.rewritten_core, self.core_sense, lone=_is_lone(self.rewritten_core))
        if not bends_with(self.core, self.core_sense):
            if (other := self._respelt(objective, self.sense)) is None:
                raise refusals.not_dcp(self.objective, [self.core], self.rewriter, self._typed)
            self.quotients, self._roots = [], []
            self._lift_objective(other)

    def _respelt(self, root: Expression, push: int) -> Expression | None:
        """Another spelling of an expression that does not bend with its push."""
        if (divided := self.rewriter.divide_out(root)) is not root:
            return divided
        return logs_as_ratios(root, push, self.rewriter) if self.rule_set.wider else None

    def _lift_constraint(self, constraint: cp.Constraint) -> cp.Constraint:
        if self.normalisation is not None and constraint is self.normalisation.constraint:
            lifted = self.rewriter(self.normalisation.size) <= self.normalisation.level
            self.dual_factors[constraint.id] = np.zeros(())
        elif isinstance(constraint, (atoms.Inequality, atoms.Equality)):
            lifted = self._lift_comparison(constraint, self.rewriter(constraint.expr))
        else:
            push = 1 if isinstance(constraint, cp.NonNeg) else 0
            args = [self._lift(self.rewriter(arg), push, lone=False) for arg in constraint.args]
            unchanged = all(new is old for new, old in zip(args, constraint.args, strict=True))
            lifted = constraint if unchanged else constraint.copy(args)
        if not lifted.is_dcp():
            raise refusals.not_dcp(constraint, lifted.args, self.rewriter, self._typed)
        return lifted

    def _lift_comparison(self, constraint: cp.Constraint, difference: Expression) -> cp.Constraint:
        push = -1 if isinstance(constraint, atoms.Inequality) else 0
        counts = len(self.quotients), len(self._roots)
        lifted = self._lift(difference, push, lone=_is_lone(difference))
        if not bends_with(lifted, push):
            other = self._respelt(difference, push)
            if (
                other is None
                and push
                and self.rule_set.wider
                and self._may_invert(difference)
                and (inverted := invert(difference))
            ):
                other, self.dual_factors[constraint.id] = inverted.difference, inverted.factor
                self.rewriter.uses_parameters |= inverted.uses_parameters
            if other is not None:
                del self.quotients[counts[0] :], self._roots[counts[1] :]
                return self._lift_comparison(constraint, other)
        if lifted is constraint.expr:
            return constraint
        return lifted <= 0 if push else lifted == 0

    def _may_invert(self, difference: Expression) -> bool:
        """A cap on a logarithm would lose its domain, so only chains that end in a power of a ratio or a product do."""
        powers = (node.args[0] for node in nodes([difference], _outside_quotients) if atoms.exponent(node) is not None)
        return any(base.is_nonneg() and not base.is_affine() for base in powers)

    def _lift(self, root: Expression, push: int, lone: bool) -> Expression:
        """Each root gets variables of its own, so that a limit on a ratio stays apart from its other uses."""
        known: dict[tuple[int, ...], Quotient] = {}

        def change(node: Expression, old: Expression) -> Expression:
            if not atoms.is_quotient(node):
                return self.rewriter.trace(node, old)
            key = tuple(map(id, node.args))
            if key not in known:
                known[key] = self._quotient(node, lone)
                self.quotients.append(known[key])
            return known[key].variable

        lifted = transform(root, change, enter=_outside_quotients)
        if known:
            self._roots.append((lifted, push))
        return lifted

    def _quotient(self, node: Expression, lone: bool) -> Quotient:
        numerator, denominator = node.args
        typed = self.rewriter.typed(node)
        refusals.require_plain_parts(node, typed, self.rewriter)
        sign = declared_sign(numerator) * declared_sign(denominator)
        variable = cp.Variable(node.shape, nonneg=sign > 0, nonpos=sign < 0)
        root = None if lone or curvature(numerator) != CONVEX else _root(numerator)
        # An affine expression's interval is read off the compiled arrays, with the parameters' values.
        den_sign = declared_sign(denominator) if denominator.is_affine() else self.rewriter.signs.by_bounds(denominator)
        return Quotient(typed, numerator, denominator, variable, den_sign, root, self.rewriter.reported.get(id(node)))


def _outside_quotients(node: Expression) -> bool:
    return varies(node) and not atoms.is_quotient(node)


def _is_lone(root: Expression) -> bool:
    """Whether nothing varies in the expression but one scalar quotient."""
    ends = [n for n in nodes([root], _outside_quotients) if atoms.is_quotient(n) or isinstance(n, cp.Variable)]
    return len(ends) == 1 and ends[0].size == 1


def _root(numerator: Expression) -> Expression | None:
    try:
        root = square_root(numerator, multiply_out=False)
    except Indefinite:
        return None
    return root.norm if root is not None and not root.uses_parameters and root.norm.is_convex() else None
