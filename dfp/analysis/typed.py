"""A user's problem as it was typed, which is all that the check of a point needs."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.messages import refusals
from dfp.analysis.tree import Expression, nodes, varies
from dfp.program.arrays import Array


class Typed:
    """Holds the objective and constraints but not their Problem, so that a cache of it can die with that."""

    def __init__(self, problem: cp.Problem) -> None:
        self.objective, self.constraints = problem.objective, problem.constraints
        # CVXPY does not count a power cone's exponent among the parameters, and bakes its value in.
        self.hidden_parameters = [p for c in self.constraints if hasattr(c, "alpha") for p in c.alpha.parameters()]
        # Nor does it count those inside a perspective.
        self.hidden_parameters += [
            p for node in nodes(self.roots, varies) if isinstance(node, cp.perspective) for p in node.f.parameters()
        ]
        self.variables, self.parameters = problem.variables(), problem.parameters() + self.hidden_parameters
        self.sense = 1 if isinstance(self.objective, cp.Maximize) else -1
        refusals.require_finite([self.objective, *self.constraints], allow_infinite=True)

    @property
    def roots(self) -> list[Expression]:
        return [self.objective.expr, *(arg for constraint in self.constraints for arg in constraint.args)]

    @cached_property
    def ratios(self) -> list[tuple[Expression, Expression]]:
        """The numerator and denominator of each ratio to report."""
        return [tuple(node.args) for node in nodes(self.roots, varies) if atoms.is_quotient(node)]

    def denominators(self) -> Iterator[tuple[Expression, Array | bool]]:
        """Each expression that must not be zero, with a mask of its entries that are in use."""
        yield from ((denominator, True) for _, denominator in self.ratios)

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
