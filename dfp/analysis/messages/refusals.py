"""Errors found on the expressions. Each names the smallest part at fault, and the usual way out."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp._errors import DenominatorError, DFPError
from dfp.analysis import atoms
from dfp.analysis.composition import Misfit
from dfp.analysis.constants import form_matrix
from dfp.analysis.messages.printing import describe, show
from dfp.analysis.pushes import bends_with
from dfp.analysis.rewrites.factors import Indefinite, factor
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.tree import Expression, children, holds_quotient, nodes, varies
from dfp.program.arrays import Array

AsTyped = Callable[[Expression], Expression]  # the user's own expression behind one of dfp's

WAYS = {1: "up", -1: "down", 0: "both ways"}  # by push
_BENDS = {1: "concave", -1: "convex", 0: "affine"}


def require_values(parameters: list[cp.Parameter]) -> None:
    """Raise if a parameter has no value."""
    for parameter in parameters:
        if _stored(parameter) is None:
            raise cp.error.ParameterError(
                f"The parameter {parameter.name()} has no value. Set its `.value` before solving."
            )


def require_finite(items: list[Any], allow_infinite: bool) -> None:
    """Raise for NaN data or a division by a constant zero, and perhaps for infinite data."""
    for item in items:
        for node in nodes(item.args):
            if not children(node):
                _require_finite_leaf(node, item, allow_infinite)
            elif divides_by_constant(node):
                require_divisor(node)


def divides_by_constant(node: Expression) -> bool:
    return type(node) is atoms.Div and not varies(node.args[1])


def require_divisor(division: Expression) -> None:
    """Raise if the constant that it divides by has a zero."""
    if not _entries(division.args[1]).all():
        raise DenominatorError(
            f"The denominator of {show(division)} is always zero. Check the data that it is made from."
        )


def _require_finite_leaf(leaf: Expression, item: Any, allow_infinite: bool) -> None:
    if not isinstance(leaf, (cp.Constant, cp.Parameter)):
        return
    entries = _entries(leaf)
    if np.isfinite(entries).all():
        return
    if np.isnan(entries).any():
        flaw = "NaN"
    elif allow_infinite or _is_absent_bound(leaf, item):
        return
    else:
        flaw = "an infinite value"
    raise ValueError(f"{show(leaf)} holds {flaw}, in {show(item)}. Remove or fill in that entry of the data.")


def _stored(constant: Expression) -> Any:
    if getattr(constant, "sparse_idx", None) is None:
        return constant.value
    return constant.value_sparse


def _entries(constant: Expression) -> Array:
    """The stored entries, of which there are none if a parameter has no value."""
    value = _stored(constant)
    if value is None:
        return np.zeros(0)
    if sp.issparse(value):
        return np.asarray(value.data)
    return np.asarray(value)


def _is_absent_bound(leaf: Expression, item: Any) -> bool:
    """`x <= inf` is no constraint at all."""
    if not isinstance(item, atoms.Inequality):
        return False
    lesser, greater = item.args
    if leaf is greater:
        return bool((_entries(leaf) > -np.inf).all())
    return leaf is lesser and bool((_entries(leaf) < np.inf).all())


def require_plain_parts(quotient: Expression, typed: Expression, rewriter: Rewriter) -> None:
    """Raise unless the numerator and the denominator are real and DCP."""
    for role, part in zip(("numerator", "denominator"), quotient.args, strict=True):
        inner = next(filter(atoms.is_quotient, nodes([part], varies)), None)
        if inner is not None:
            raise DFPError(f"{show(typed)} is a ratio inside a ratio: its {role} holds {show(rewriter.typed(inner))}.")
        if part.is_complex():
            raise DFPError(f"The {role} of {show(typed)} is complex. Take its cp.real or cp.abs.")
        if not part.is_dcp():
            cause = _diagnose([part], rewriter, rewriter.typed)
            raise DFPError(f"The {role} of {show(typed)} must be convex or concave. {cause}")


def not_dcp(item: Any, lifted: list[Expression], rewriter: Rewriter, typed: AsTyped) -> DFPError:
    """`lifted` is what is left of an objective's or a constraint's arguments once its quotients are variables."""
    opening = f"{show(item)} does not follow the rules, even with each ratio taken as a variable."
    if not all(part.is_dcp() for part in lifted):
        return DFPError(f"{opening} {_diagnose(lifted, rewriter, typed)}")
    if isinstance(item, cp.Maximize):
        pushes = [1]
        rule = "Only a concave expression can be maximised."
    elif isinstance(item, (cp.Minimize, atoms.Inequality)):
        pushes = [-1, 1]
        rule = "Only a convex expression can be minimised, or held below a concave one."
    else:
        pushes = [0] * len(lifted)
        rule = "Each side of this constraint must be affine; try an inequality."
    misfits = (part for part, push in zip(lifted, pushes, strict=False) if not bends_with(part, push))
    culprit = _first_nonlinear(next(misfits, lifted[0]))
    return DFPError(f"{opening} {show(typed(culprit))} is {describe(culprit)}. {rule}")


def nonconvex_domain(domain: cp.Constraint, rewriter: Rewriter) -> DFPError:
    """`domain` is that of an atom that a rewrite took away."""
    condition = show(domain.copy([rewriter.typed(arg) for arg in domain.args]))
    return DFPError(
        f"A function such as log, inv_pos or a power is defined only where {condition}. That is not convex, and the "
        "constraints do not imply it. Constrain the variables so that it holds throughout."
    )


def misfit_of_composition(misfit: Misfit, rewriter: Rewriter) -> str:
    """Which part of a nested ratio or a product is at fault. Empty if the fault lies outside them."""
    if misfit.part is misfit.whole:
        return ""
    role = "factor"
    if atoms.is_quotient(misfit.whole):
        role = "numerator" if misfit.part is misfit.whole.args[0] else "denominator"
    part = f"the {role} {show(rewriter.typed(misfit.part))}"
    if misfit.part.is_complex():
        return f"Here {part} is complex, and must be real."
    if misfit.lifted is None and misfit.push < 0:
        return f"A product with no ratio in it can only be pushed up, and {show(rewriter.typed(misfit.whole))} is not."
    if misfit.lifted is None:
        return f"A product with no ratio in it needs factors that cannot be negative, and {part} may be."
    bend = describe(misfit.lifted)
    if holds_quotient([misfit.part]):
        bend += ", with a variable in place of each of its own ratios"
    text = f"The problem pushes {part} {WAYS[misfit.push]}, so that must be {_BENDS[misfit.push]}. It is {bend}."
    if not misfit.push and role == "factor":
        text += " It is pushed both ways as the other factor has no known sign."
    return text


def unsupported(item: Any) -> str:
    """The end of a sentence on what the expression graph has no rule for."""
    if not isinstance(item, cp.Variable):
        return f"its search has no rule for {show(item)}."
    declared = [name for name, value in item.attributes.items() if value is not None and value is not False]
    return (
        f"the variable {item.name()} is declared {' and '.join(declared)}, which its search has no rule for. "
        "Build the matrix from a plain variable, as cp.diag(vector) does."
    )


def _curved_arguments(node: Expression) -> list[Expression]:
    return [arg for arg in children(node) if not arg.is_affine()]


def _first_nonlinear(node: Expression) -> Expression:
    """An atom that gives a DCP expression its curvature."""
    while atoms.is_linear_atom(node) and _curved_arguments(node):
        node = _curved_arguments(node)[0]
    return node


def _diagnose(roots: list[Expression], rewriter: Rewriter, typed: AsTyped) -> str:
    """Why the smallest node that is not DCP is not, although its arguments are."""
    node = next(node for node in nodes(roots, lambda node: not node.is_dcp()) if not node.is_dcp())
    return _indefinite_quadratic(node, rewriter, typed) or _broken_rule(node, typed)


def _broken_rule(node: Expression, typed: AsTyped) -> str:
    """Which of DCP's rules the node breaks."""
    text = show(typed(node))
    curved = _curved_arguments(node)
    if atoms.exponent(node) == 0.5:
        return f"{text} is the root of a convex expression that is no sum of squares, so it need not be convex."
    if atoms.is_product(node):
        return f"{text} is a product of variables."
    if not curved or not (node.is_atom_convex() or node.is_atom_concave()):
        return f"{text} is neither convex nor concave, so DCP has no rule for it."
    if atoms.is_linear_atom(node):
        return _mixed_curvatures(text, curved, typed)
    kind = "convex" if node.is_atom_convex() else "concave"
    return (
        f"{text} is a {kind} function of {show(typed(curved[0]))}, which is {describe(curved[0])}. "
        "The argument must be affine, or bend in the way that the function's slope allows."
    )


def _mixed_curvatures(text: str, curved: list[Expression], typed: AsTyped) -> str:
    """Why a linear atom of these arguments is neither convex nor concave."""
    first = curved[0]
    if len(curved) == 1:
        return f"{text} scales a {describe(first)} expression by a constant of unknown sign. Declare its sign."
    other = next((arg for arg in curved if arg.is_convex() != first.is_convex()), curved[1])
    return (
        f"In {text}, {show(typed(first))} is {describe(first)} and {show(typed(other))} is {describe(other)}. "
        "They must bend the same way."
    )


def _indefinite_quadratic(node: Expression, rewriter: Rewriter, typed: AsTyped) -> str | None:
    """The complaint, if the node is or lies in a quadratic whose matrix has a negative eigenvalue."""
    for root, flaw in rewriter.indefinite:
        if any(typed(part) is typed(node) for part in nodes([root])):
            return _negative_eigenvalue(show(typed(root)), flaw)
    if isinstance(node, atoms.QuadForm) and node.args[1].value is not None:
        try:
            factor(form_matrix(node.args[1]))
        except Indefinite as flaw:
            return _negative_eigenvalue(show(typed(node)), flaw)
    return None


def _negative_eigenvalue(text: str, flaw: Indefinite) -> str:
    if flaw.dips:
        return (
            f"The quadratic in {text} is convex but negative at some points, so its root is no norm. "
            "Write it as a sum of squares."
        )
    message = (
        f"The quadratic in {text} is indefinite: its matrix has the eigenvalue {flaw.eigenvalue:.3g}, "
        "and must be positive semidefinite."
    )
    if flaw.slight:
        message += " As that is small, it may be noise in an estimate: clip the negative eigenvalues to zero."
    return message
