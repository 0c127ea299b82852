"""Move a point that rounding has left just outside an atom's domain back into it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.linear import coefficients
from dfp.analysis.tree import Expression
from dfp.analysis.typed import Typed
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.tolerances import ROUNDING
from dfp.verify.evaluation import Evaluation, evaluate
from dfp.verify.polish import nearest_zero
from dfp.verify.violations import Ranges

_PROJECTIONS = 3


def evaluate_in_domain(
    typed: Typed, values: Mapping[int, Any], ranges: Ranges | None = None, *, near_zero: bool = True
) -> Evaluation:
    """`evaluate`; and if something has no value at the point, again at the nearest one inside the domains."""
    evaluation = evaluate(typed, values, ranges, near_zero=near_zero)
    if np.isfinite(evaluation.value) and evaluation.violation < np.inf:
        return evaluation
    inside = _into_domains(typed, values)
    if inside is None:
        return evaluation
    return evaluate(typed, inside, ranges, near_zero=near_zero)


def _into_domains(typed: Typed, values: Mapping[int, Any]) -> dict[int, Any] | None:
    """The nearest point at which no affine argument has slipped out of its atom's domain, as below a root's zero."""
    conditions = _affine_domain(typed)
    variables = list({id(variable): variable for part in conditions for variable in part.variables()}.values())
    if not variables or any(sp.issparse(values[variable.id]) for variable in variables):
        return None
    with holding(typed.variables, {}):
        forms = sp.csr_array(sp.vstack([coefficients(part, variables) for part in conditions]))
    sizes = [variable.size for variable in variables]
    continuous = [not (variable.attributes["integer"] or variable.attributes["boolean"]) for variable in variables]
    x = np.concatenate([*(np.ravel(values[variable.id], order="F") for variable in variables), [1.0]])
    x = _below_zero(forms, x, movable=np.append(np.repeat(continuous, sizes), 0))
    moved = dict(values)
    for variable, piece in zip(variables, np.split(x, np.cumsum(sizes)), strict=False):
        moved[variable.id] = piece.reshape(variable.shape, order="F")
    return moved


def _affine_domain(typed: Typed) -> list[Expression]:
    """Real affine expressions that the atoms need to be at most zero."""
    conditions = [part.expr for root in typed.roots for part in root.domain if isinstance(part, atoms.Inequality)]
    conditions = [part for part in conditions if part.is_affine() and part.variables()]
    return [part for part in conditions if all(variable.is_real() for variable in part.variables())]


def _below_zero(forms: sp.csr_array, x: Array, movable: Array) -> Array:
    held = np.zeros(forms.shape[0], bool)
    for _ in range(_PROJECTIONS):
        outside = forms @ x > -0.5 * ROUNDING * arrays.terms(forms, x)  # CVXPY adds the terms in another order
        if not outside.any():
            break
        held |= outside
        part = arrays.take(forms, held)
        x = nearest_zero(part, x, np.abs(x) * movable, -ROUNDING * arrays.terms(part, x))
    return x
