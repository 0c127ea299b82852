"""From a point of the standard form to the user's variables, on their attributes and their atoms' domains."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.linear import coefficients
from dfp.analysis.model import Model
from dfp.engine.evaluation import Evaluation, evaluate
from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.tolerances import ROUNDING, SMALL_VALUE
from dfp.verify.box import proved_box
from dfp.verify.polish import exact_vectors, nearest_zero


def polished(compiler: Compiler, presolved: Presolved, point: Array) -> tuple[Array, Evaluation]:
    """The point; or, if noise makes it break a constraint as typed, one nearby that keeps the linear rows exactly."""
    seen = evaluate_point(compiler, presolved, point)
    if seen.zero is None and not seen.feasible:
        for exact in exact_vectors(presolved.standard.region.without_cones(), point):
            if (there := evaluate_point(compiler, presolved, exact)).feasible:
                return exact, there
    return point, seen


def evaluate_point(compiler: Compiler, presolved: Presolved, point: Array) -> Evaluation:
    p, model = presolved.standard, compiler.model
    values = compiler.values(presolved.point(point))
    for variable, sign in model.semidefinite:
        eigenvalues, vectors = np.linalg.eigh(sign * values[variable.id])
        if eigenvalues.min() < 0:
            values[variable.id] = sign * (vectors * np.maximum(eigenvalues, 0.0)[..., None, :]) @ vectors.conj().mT

    if model.normalisation is not None:
        with holding(model.variables, values):
            stretch = model.normalisation.stretch()
        values = {key: stretch * value for key, value in values.items()}

    def ranges() -> dict[int, Any]:
        lower, upper = proved_box(presolved.reduction.simplified.region, rounds=2)
        widths = compiler.values(np.clip(np.nan_to_num(upper - lower, nan=1.0), 0.0, 1.0))
        return {key: np.abs(width.toarray() if sp.issparse(width) else width) for key, width in widths.items()}

    near_zero = (
        bool(model.rewriter.nonzero)
        or presolved.reduction.fitted
        or any(((group.floor <= 0) & (group.forms @ point < SMALL_VALUE)).any() for group in (p.den, p.constraint_den))
    )
    seen = evaluate(model, values, ranges, near_zero)
    if (np.isnan(seen.value) or seen.violation == np.inf) and (inside := _into_domains(model, values)) is not None:
        return evaluate(model, inside, ranges, near_zero)
    return seen


def _into_domains(model: Model, values: Mapping[int, Any]) -> dict[int, Any] | None:
    """The nearest point at which no affine argument has slipped out of its atom's domain, as below a root's zero."""
    limits = [c.expr for root in model.roots for c in root.domain if isinstance(c, atoms.Inequality)]
    limits = [e for e in limits if e.is_affine() and e.variables() and all(v.is_real() for v in e.variables())]
    variables = list({id(v): v for e in limits for v in e.variables()}.values())
    if not variables or any(sp.issparse(values[v.id]) for v in variables):
        return None
    with holding(model.variables, {}):
        forms = sp.csr_array(sp.vstack([coefficients(e, variables) for e in limits]))
    x = np.concatenate([*(np.ravel(values[v.id], order="F") for v in variables), [1.0]])
    movable = np.concatenate(
        [*(np.full(v.size, not (v.attributes["integer"] or v.attributes["boolean"])) for v in variables), [0]]
    )
    held = np.zeros(forms.shape[0], bool)
    for _ in range(3):
        if not (outside := forms @ x > 0).any():
            break
        part = arrays.take(forms, held := held | outside)
        x = nearest_zero(part, x, np.abs(x) * movable, -ROUNDING * arrays.terms(part, x))
    pieces = np.split(x, np.cumsum([v.size for v in variables]))
    return {**values, **{v.id: piece.reshape(v.shape, order="F") for v, piece in zip(variables, pieces, strict=False)}}
