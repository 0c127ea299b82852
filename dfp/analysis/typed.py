"""A user's problem as it was typed, which is all that the check of a point needs."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.messages import refusals
from dfp.analysis.signs import Signed
from dfp.analysis.tree import Expression, fill_caches, nodes, varies
from dfp.analysis.values import Walk
from dfp.program.arrays import Array


class Typed:
    """Holds the objective and constraints but not their Problem, so that a cache of it can die with that."""

    def __init__(self, problem: cp.Problem) -> None:
        self.objective = problem.objective
        self.constraints = problem.constraints
        self.sense = 1 if isinstance(self.objective, cp.Maximize) else -1
        self.is_deep = fill_caches(self.roots)
        self.hidden_parameters = self._find_hidden_parameters()
        self.variables = problem.variables()
        self.parameters = problem.parameters() + self.hidden_parameters
        refusals.require_finite([self.objective, *self.constraints], allow_infinite=True)

    @property
    def roots(self) -> list[Expression]:
        """The objective's expression, and each argument of each constraint."""
        return [self.objective.expr, *(arg for constraint in self.constraints for arg in constraint.args)]

    @cached_property
    def ratios(self) -> list[tuple[Expression, Expression]]:
        """The numerator and denominator of each ratio to report."""
        return [tuple(node.args) for node in nodes(self.roots, varies) if atoms.is_quotient(node)]

    def denominators(self) -> Iterator[tuple[Expression, Array | bool]]:
        """Each expression that must not be zero, with a mask of its entries that are in use."""
        for _, denominator in self.ratios:
            yield denominator, True

    @cached_property
    def reciprocals(self) -> list[Expression]:
        """The argument of each negative power."""
        return [node.args[0] for node in nodes(self.roots, varies) if (atoms.exponent(node) or 0) < 0 and varies(node)]

    @cached_property
    def divisions_by_parameters(self) -> list[Expression]:
        """New values may make their divisors zero."""
        return [node for node in nodes(self.roots) if refusals.divides_by_constant(node) and node.args[1].parameters()]

    @cached_property
    def walk(self) -> Walk:
        """For the check of a point."""
        comparisons = [each.expr for each in self.constraints if isinstance(each, atoms.Comparisons)]
        return Walk([self.objective.expr, *comparisons])

    @cached_property
    def has_sparse_leaf(self) -> bool:
        return any(leaf.sparse_idx is not None for leaf in [*self.variables, *self.parameters])

    @cached_property
    def semidefinite(self) -> list[Signed]:
        """The symmetric variables that are declared or constrained to be semidefinite, each with its sign."""
        declared = []
        for variable in self.variables:
            if variable.attributes["PSD"]:
                declared.append(Signed(variable, 1))
            if variable.attributes["NSD"]:
                declared.append(Signed(variable, -1))
        return declared + list(filter(None, map(semidefinite_variable, self.constraints)))

    @property
    def needs_semidefinite(self) -> bool:
        """Whether some matrix is declared or constrained to be semidefinite."""
        return bool(self.semidefinite) or any(isinstance(constraint, cp.PSD) for constraint in self.constraints)

    def _find_hidden_parameters(self) -> list[cp.Parameter]:
        """Those in a power cone's exponent or a perspective. CVXPY does not list them, and builds their values in."""
        hiding = [constraint.alpha for constraint in self.constraints if hasattr(constraint, "alpha")]
        hiding += [node.f for node in nodes(self.roots, varies) if type(node) is cp.perspective]
        return [parameter for expression in hiding for parameter in expression.parameters()]


def semidefinite_variable(constraint: cp.Constraint) -> Signed | None:
    """The symmetric X and its sign, if the constraint is `X >> 0` or `X << 0`."""
    if not isinstance(constraint, cp.PSD) or not isinstance(constraint.expr, atoms.Add):
        return None
    terms = [arg for arg in constraint.expr.args if not arg.is_zero()]
    if len(terms) != 1:
        return None
    matrix = Signed(terms[0], 1)
    if isinstance(matrix.node, atoms.Neg):
        matrix = Signed(matrix.node.args[0], -1)
    if not isinstance(matrix.node, cp.Variable):
        return None
    if matrix.node.attributes["symmetric"] or matrix.node.attributes["hermitian"]:
        return matrix
    return None
