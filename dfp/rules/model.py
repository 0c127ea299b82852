"""A user's problem with a fresh variable in place of each quotient. What is left must be DCP."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, CONCAVE, CONVEX
from dfp.rules import atoms
from dfp.rules.intervals import Intervals, declared_sign
from dfp.rules.messages import refusals
from dfp.rules.outer import peel
from dfp.rules.pushes import Pushes
from dfp.rules.spellings.factors import Indefinite
from dfp.rules.spellings.quadratics import square_root
from dfp.rules.spellings.rewriter import Rewriter
from dfp.rules.spellings.rewrites import RULES
from dfp.rules.tree import Expression, nodes, transform, varies


@dataclass(frozen=True, eq=False)
class Quotient:
    """One division by something that varies, after the rewrites."""

    typed: Expression  # as the user wrote it, if they wrote it as one expression
    numerator: Expression
    denominator: Expression
    variable: cp.Variable
    den_sign: int
    root: Expression | None  # the square root of a numerator that is a sum of squares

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


class Model:
    """Holds the user's objective and constraints but not their Problem, so that a cache of it can die with that.

    With `confined`, the domain of a monotone function around the objective is imposed as constraints.
    """

    def __init__(self, problem: cp.Problem, confined: bool = False) -> None:
        self.objective, self.constraints = problem.objective, problem.constraints
        self.variables, self.parameters = problem.variables(), problem.parameters()
        # CVXPY does not count a power cone's exponent among the parameters, and bakes its value in.
        exponents = [p for c in self.constraints if hasattr(c, "alpha") for p in c.alpha.parameters()]
        self.parameters, self.has_cone_parameters = self.parameters + exponents, bool(exponents)
        self.sense = 1 if isinstance(self.objective, cp.Maximize) else -1
        self.quotients: list[Quotient] = []
        self.rewriter = Rewriter(RULES)
        self._intervals = Intervals(self.constraints)
        self._roots: list[tuple[Expression, int]] = []
        refusals.require_finite([self.objective, *self.constraints], allow_infinite=True)

        self._lift_objective(self.rewriter(self.objective.expr))
        self.lifted = [self._lift_constraint(constraint) for constraint in self.constraints]
        domain = self.outer.domain(self._typed_core) if self.outer and confined else []
        domain += [0 / part <= 1 for part in self.rewriter.nonzero if confined and part.is_concave()]
        self.implied = [self._lift_constraint(constraint) for constraint in domain] + self.rewriter.domain
        self.pushes = Pushes(self._roots, [quotient.variable for quotient in self.quotients])
        self._starts = np.cumsum([0] + [quotient.variable.size for quotient in self.quotients])

    def locate(self, index: int) -> tuple[Quotient, int]:
        """The quotient that holds a scalar ratio, and the ratio's place in it."""
        which = int(np.searchsorted(self._starts, index, side="right")) - 1
        return self.quotients[which], index - int(self._starts[which])

    @cached_property
    def semidefinite(self) -> list[tuple[cp.Variable, int]]:
        """The symmetric variables that are declared or constrained to be semidefinite, each with its sign."""
        found = [(v, sign) for v in self.variables for name, sign in (("PSD", 1), ("NSD", -1)) if v.attributes[name]]
        for constraint in self.constraints:
            if isinstance(constraint, cp.PSD) and isinstance(constraint.expr, atoms.Add):
                terms = [arg for arg in constraint.expr.args if not arg.is_zero()]
                sign = -1 if terms and isinstance(terms[0], atoms.Neg) else 1
                v = (terms[0] if sign > 0 else terms[0].args[0]) if len(terms) == 1 else None
                if isinstance(v, cp.Variable) and (v.attributes["symmetric"] or v.attributes["hermitian"]):
                    found.append((v, sign))
        return found

    def denominators(self) -> Iterator[tuple[Expression, Array | bool]]:
        """Each expression that must not be zero, with a mask of its entries that are in use."""
        used = np.logical_or(*self.pushes.current())
        for quotient, start in zip(self.quotients, self._starts.tolist(), strict=False):
            yield (
                quotient.denominator,
                used[start : start + quotient.variable.size].reshape(quotient.variable.shape, order="F"),
            )
        yield from ((part, True) for part in self.rewriter.nonzero)

    def _typed(self, node: Expression) -> Expression:
        stand_ins = (quotient.typed for quotient in self.quotients if quotient.variable is node)
        return next(stand_ins, self.rewriter.typed(node))

    def _lift_objective(self, objective: Expression) -> None:
        self.outer, self._typed_core = peel(objective)
        self.core_sense = self.sense * (self.outer.direction if self.outer else 1)
        self.core = self._lift(self._typed_core, self.core_sense, lone=_is_lone(self._typed_core))
        if not _bends_with(self.core, self.core_sense):
            if (divided := self.rewriter.divide_out(objective)) is objective:
                raise refusals.not_dcp(self.objective, [self.core], self.rewriter, self._typed)
            self.quotients, self._roots = [], []
            self._lift_objective(divided)

    def _lift_constraint(self, constraint: cp.Constraint) -> cp.Constraint:
        if isinstance(constraint, (atoms.Inequality, atoms.Equality)):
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
        if not _bends_with(lifted, push) and (divided := self.rewriter.divide_out(difference)) is not difference:
            del self.quotients[counts[0] :], self._roots[counts[1] :]
            return self._lift_comparison(constraint, divided)
        if lifted is constraint.expr:
            return constraint
        return lifted <= 0 if push else lifted == 0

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
        return Quotient(typed, numerator, denominator, variable, self._intervals.sign(denominator), root)


def _bends_with(node: Expression, push: int) -> bool:
    return (push < 0 or node.is_concave()) and (push > 0 or node.is_convex())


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
