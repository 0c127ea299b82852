"""What an expression means at a point, by CVXPY's own values and domains, and with none of dfp's tables."""

import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.power import Power


def divisors(expression):
    """Each denominator in the expression, and each base of a negative power."""
    if isinstance(expression, DivExpression):
        yield expression.args[1]
    if isinstance(expression, Power) and expression.p.value < 0:
        yield expression.args[0]
    for arg in expression.args:
        yield from divisors(arg)


def meaning(expression, constraints=(), nonzero=()):
    """The value at the variables' present values, or None outside the domain or the given conditions."""
    with np.errstate(all="ignore"):
        for constraint in [*expression.domain, *constraints]:
            if not np.all(constraint.residual <= 0):
                return None
        for divisor in [*divisors(expression), *nonzero]:
            if not np.all(divisor.value != 0):
                return None
        value = np.asarray(expression.value)
    if not np.isfinite(value).all():
        return None
    return value


def is_on_an_edge(expression):
    """Whether some argument is at the very end of its atom's domain, where rounding decides if it is inside."""
    with np.errstate(all="ignore"):
        return any(np.any(constraint.expr.value == 0) for constraint in expression.domain)


def rewritten_meaning(expression, rewriter):
    """The same for a rewriter's result, under the conditions that it kept."""
    return meaning(expression, rewriter.domain, rewriter.nonzero)


def draw_point(variables, rng, kind):
    """Give the variables values of their own signs, and else "positive", "mixed", or "whole" and often zero."""
    for variable in variables:
        if kind == "whole":
            value = rng.integers(-1, 3, variable.shape).astype(float)
        else:
            value = rng.uniform(0.2 if kind == "positive" else -2, 2, variable.shape)
        if variable.is_complex():
            value = value + 1j * rng.uniform(-2, 2, variable.shape)
        elif variable.is_nonneg():
            value = np.abs(value)
        elif variable.is_nonpos():
            value = -np.abs(value)
        variable.value = value


def draw_parameters(parameters, rng):
    """Give the parameters new values of the kinds that they are declared to have."""
    for parameter in parameters:
        value = rng.uniform(-2, 2, parameter.shape)
        if parameter.attributes["PSD"]:
            value = value @ value.T
        elif parameter.is_nonneg():
            value = np.abs(value)
        parameter.value = value
