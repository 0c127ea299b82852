"""Errors found on the expressions. Each names the smallest part at fault, and the usual way out."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp._errors import DenominatorError, DFPError
from dfp.analysis import atoms
from dfp.analysis.messages.printing import describe, show
from dfp.analysis.rewrites.factors import Indefinite, factor
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.tree import Expression, children, nodes, varies

Typed = Callable[[Expression], Expression]


def require_values(parameters: list[cp.Parameter]) -> None:
    for parameter in parameters:
        if (parameter.value if parameter.sparse_idx is None else parameter.value_sparse) is None:
            raise cp.error.ParameterError(
                f"The parameter {parameter.name()} has no value. Set its `.value` before solving."
            )


def require_finite(items: list[Any], allow_infinite: bool) -> None:
    """Raise for NaN data or a division by a constant zero, and perhaps for infinite data."""
    for item in items:
        for node in nodes(item.args):
            if isinstance(node, atoms.Div) and not varies(node.args[1]) and (_data(node.args[1]) == 0).any():
                raise DenominatorError(
                    f"The denominator of {show(node)} is always zero. Check the data that it is made from."
                )
            if isinstance(node, (cp.Constant, cp.Parameter)) and not np.isfinite(_data(node)).all():
                is_nan = np.isnan(_data(node)).any()
                if is_nan or not (allow_infinite or _is_absent_limit(node, item)):
                    raise ValueError(
                        f"{show(node)} holds {'NaN' if is_nan else 'an infinite value'}, in {show(item)}. "
                        "Remove or fill in that entry of the data."
                    )


def _data(node: Expression) -> np.ndarray:
    value = node.value if getattr(node, "sparse_idx", None) is None else node.value_sparse
    return np.asarray(1.0 if value is None else value.data if sp.issparse(value) else value)


def _is_absent_limit(node: Expression, item: Any) -> bool:
    """`x <= inf` is no constraint at all."""
    if not isinstance(item, atoms.Inequality):
        return False
    low, high = item.args
    return bool((node is high and (_data(node) > -np.inf).all()) or (node is low and (_data(node) < np.inf).all()))


def require_plain_parts(quotient: Expression, typed: Expression, rewriter: Rewriter) -> None:
    for role, part in zip(("numerator", "denominator"), quotient.args, strict=True):
        for node in nodes([part], varies):
            if atoms.is_quotient(node):
                raise DFPError(
                    f"{show(typed)} is a ratio inside a ratio: its {role} holds {show(rewriter.typed(node))}. "
                    "That is taken where each part, with a variable in place of its own ratios, bends with its push."
                )
        if part.is_complex():
            raise DFPError(f"The {role} of {show(typed)} is complex. Take its cp.real or cp.abs.")
        if not part.is_dcp():
            cause = _diagnose(_smallest_flaw([part]), rewriter, rewriter.typed)
            raise DFPError(f"The {role} of {show(typed)} must be convex or concave. {cause}")


def not_dcp(item: Any, lifted: list[Expression], rewriter: Rewriter, typed: Typed) -> DFPError:
    """`lifted` is what is left of an objective or a constraint once its quotients are variables."""
    opening = f"{show(item)} does not follow the rules, even with each ratio taken as a variable."
    if not all(part.is_dcp() for part in lifted):
        return DFPError(f"{opening} {_diagnose(_smallest_flaw(lifted), rewriter, typed)}")
    if isinstance(item, cp.Maximize):
        needed, rule = "concave", "Only a concave expression can be maximised."
    elif isinstance(item, (cp.Minimize, atoms.Inequality)):
        needed, rule = "convex", "Only a convex expression can be minimised, or held below a concave one."
    else:
        needed, rule = "affine", "Each side of this constraint must be affine; try an inequality."
    node = next((part for part in lifted if not getattr(part, f"is_{needed}")()), lifted[0])
    while atoms.is_linear_atom(node) and (bent := [a for a in node.args if not a.is_affine()]):
        node = bent[0]
    return DFPError(f"{opening} {show(typed(node))} is {describe(node)}. {rule}")


def _smallest_flaw(roots: list[Expression]) -> Expression:
    return next(node for node in nodes(roots, lambda node: not node.is_dcp()) if not node.is_dcp())


def _diagnose(node: Expression, rewriter: Rewriter, typed: Typed) -> str:
    """Why a node is not DCP although its arguments are."""
    text, args = show(typed(node)), children(node)
    if (indefinite := _indefinite(node, rewriter, typed)) is not None:
        return indefinite
    if atoms.exponent(node) == 0.5:
        return f"{text} is the root of a convex expression that is no sum of squares, so it need not be convex."
    if isinstance(node, atoms.MatMul) and all(map(varies, args)):
        return (
            f"{text} is a product of variables. That is taken if one factor holds a ratio, or if it is pushed up and "
            "both are concave and cannot be negative."
        )
    bent = [arg for arg in args if not arg.is_affine()]
    if atoms.is_linear_atom(node):
        if len(bent) > 1:
            other = next((arg for arg in bent if arg.is_convex() != bent[0].is_convex()), bent[1])
            parts = " and ".join(f"{show(typed(arg))} is {describe(arg)}" for arg in (bent[0], other))
            return f"In {text}, {parts}. They must bend the same way."
        return f"{text} scales a {describe(bent[0])} expression by a constant of unknown sign. Declare its sign."
    if not bent or not (node.is_atom_convex() or node.is_atom_concave()):
        return f"{text} is neither convex nor concave, so DCP has no rule for it."
    return (
        f"{text} is a {'convex' if node.is_atom_convex() else 'concave'} function of {show(typed(bent[0]))}, which "
        f"is {describe(bent[0])}. The argument must be affine, or bend in the way that the function's slope allows."
    )


def _indefinite(node: Expression, rewriter: Rewriter, typed: Typed) -> str | None:
    """The complaint, if the node is or lies in a quadratic whose matrix has a negative eigenvalue."""
    inside = (pair for pair in rewriter.indefinite if any(typed(n) is typed(node) for n in nodes([pair[0]])))
    node, flaw = next(inside, (node, None))
    if flaw is None and isinstance(node, atoms.QuadForm) and node.args[1].value is not None:
        try:
            factor(node.args[1].value)
        except Indefinite as found:
            flaw = found
    if flaw is None:
        return None
    if flaw.dips:
        return (
            f"The quadratic in {show(typed(node))} is convex but negative at some points (multiplied out, its "
            f"matrix has the eigenvalue {flaw.eigenvalue:.3g}), so its root is no norm. Write it as a sum of squares."
        )
    advice = " As that is small, it may be noise in an estimate: clip the negative eigenvalues to zero." * flaw.slight
    return (
        f"The quadratic in {show(typed(node))} is indefinite: its matrix has the eigenvalue {flaw.eigenvalue:.3g}, "
        f"and must be positive semidefinite.{advice}"
    )
