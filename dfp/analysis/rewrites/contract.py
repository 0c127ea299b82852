"""What a rule hands back to the rewriter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cvxpy as cp

from dfp.analysis.rewrites.kept_forms import KeptForm
from dfp.analysis.signs import Signs
from dfp.analysis.tree import Expression
from dfp.program.arrays import Array


@dataclass(frozen=True, eq=False)
class Drawdown:
    """`fall` is how far a path lies below its running maximum, and `steps` are the path's differences."""

    fall: Expression
    steps: Expression


@dataclass(frozen=True, eq=False)
class Rewrite:
    """An expression that can take a node's place, and the terms on which it does."""

    expression: Expression
    nonnegative: Sequence[Expression] = ()  # arguments of atoms that are gone, whose domain that was
    nonzero: Sequence[Expression] = ()  # denominators that are no longer divided by
    constraints: Sequence[cp.Constraint] = ()  # to add to the problem

    again: Sequence[Expression] = ()  # new nodes of the expression that the other rules should see
    quotient: Expression | None = None  # the one in the expression that messages take for the node
    reported: Sequence[Expression] = ()  # the quotients that were merged into the expression
    kept: KeptForm | None = None
    drawdown: Drawdown | None = None
    product: Expression | None = None  # the square of a concave function that a product became
    dual_factor: Array | None = None  # for one side of an inequality: its multiplier times this is the node's


Rule = Callable[[Expression, Signs], Rewrite | None]
