"""From a point of the standard form to the user's variables, on their attributes and their atoms' domains."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.linear import coefficients
from dfp.analysis.model import Model
from dfp.analysis.tree import Expression, nodes, varies
from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.standard import Standard
from dfp.program.tolerances import CERTIFICATE_TOL, ROUNDING, SMALL_VALUE
from dfp.verify.box import proved_box
from dfp.verify.evaluation import Evaluation, evaluate
from dfp.verify.polish import exact_vectors, nearest_zero

_PROJECTIONS = 3
_DEFINITE_MARGIN = 1e-8  # the share by which a diagonal is raised to keep its matrix invertible

# A ray is made whole from this many of its steps, taken as fractions with denominators up to the second.
_MOST_STEPS = 20
_LARGEST_DENOMINATOR = 1000


def evaluate_point(compiler: Compiler, presolved: Presolved, point: Array) -> Evaluation:
    model = compiler.model
    values = _onto_semidefinite_cones(model, compiler.values(presolved.point(point)))
    if model.normalisation is not None:
        with holding(model.variables, values):
            stretch = model.normalisation.stretch()
        values = {key: stretch * value for key, value in values.items()}

    def ranges() -> dict[int, Any]:
        lower, upper = proved_box(presolved.reduction.simplified.region, rounds=2)
        widths = compiler.values(np.clip(np.nan_to_num(upper - lower, nan=1.0), 0.0, 1.0))
        return {key: np.abs(width.toarray() if sp.issparse(width) else width) for key, width in widths.items()}

    near_zero = bool(model.rewriter.nonzero) or presolved.reduction.fitted or _has_small_denominator(presolved, point)
    evaluation = evaluate(model, values, ranges, near_zero=near_zero)
    if np.isnan(evaluation.value) or evaluation.violation == np.inf:
        inside = _into_domains(model, values)
        if inside is not None:
            return evaluate(model, inside, ranges, near_zero=near_zero)
    return evaluation


def polished(problem: Standard, point: Array, restore: Callable[[Array], Evaluation], tolerance: float) -> Array:
    """The point; or, if it breaks a constraint as typed by over `tolerance`, one that keeps the rows exactly."""
    evaluation = restore(point)
    if evaluation.zero is None and evaluation.violation > tolerance:
        for exact in exact_vectors(problem.region.without_cones(), point):
            if restore(exact).feasible:
                return exact
    return point


def long_ray(problem: Standard, start: Array, ray: Array) -> Array:
    """A multiple of the ray that outweighs the start in each form that it moves, and moves integers by whole steps."""
    forms = arrays.stack([problem.num, problem.den.forms, arrays.from_vector(problem.cost)], len(ray))
    ray = ray / np.abs(ray).max()
    moved = np.abs(forms @ ray) > CERTIFICATE_TOL * arrays.terms(forms, ray)
    ray = _with_whole_steps(ray, problem.region.integer)
    return ray * np.ceil((arrays.terms(forms, start)[moved] / np.abs(forms @ ray)[moved]).max(initial=1.0))


def _with_whole_steps(ray: Array, integer: Array) -> Array:
    steps = np.unique(np.abs(ray[integer & (ray != 0)]))
    if not len(steps):
        return ray
    fractions = [Fraction(step / steps[0]).limit_denominator(_LARGEST_DENOMINATOR) for step in steps[:_MOST_STEPS]]
    ray = ray / steps[0] * math.lcm(*(fraction.denominator for fraction in fractions))
    return np.where(integer, np.round(ray), ray)


def _has_small_denominator(presolved: Presolved, point: Array) -> bool:
    groups = (presolved.standard.den, presolved.standard.constraint_den)
    return any(((group.floor <= 0) & (group.forms @ point < SMALL_VALUE)).any() for group in groups)


def _onto_semidefinite_cones(model: Model, values: dict[int, Any]) -> dict[int, Any]:
    """With no eigenvalue of the wrong sign. `matrix_frac` has no value at a singular matrix, so then none is zero."""
    for variable, sign in model.semidefinite:
        eigenvalues, vectors = np.linalg.eigh(sign * values[variable.id])
        if eigenvalues.min() < 0:
            values[variable.id] = sign * (vectors * np.maximum(eigenvalues, 0.0)[..., None, :]) @ vectors.conj().mT
    if model.semidefinite and any(isinstance(node, cp.MatrixFrac) for node in nodes(model.roots, varies)):
        for variable, _ in model.semidefinite:
            values[variable.id] = values[variable.id] * (1 + _DEFINITE_MARGIN * np.eye(variable.shape[-1]))
    return values


def _into_domains(model: Model, values: Mapping[int, Any]) -> dict[int, Any] | None:
    """The nearest point at which no affine argument has slipped out of its atom's domain, as below a root's zero."""
    conditions = _affine_domain(model)
    variables = list({id(variable): variable for part in conditions for variable in part.variables()}.values())
    if not variables or any(sp.issparse(values[variable.id]) for variable in variables):
        return None
    with holding(model.variables, {}):
        forms = sp.csr_array(sp.vstack([coefficients(part, variables) for part in conditions]))
    sizes = [variable.size for variable in variables]
    continuous = [not (variable.attributes["integer"] or variable.attributes["boolean"]) for variable in variables]
    x = np.concatenate([*(np.ravel(values[variable.id], order="F") for variable in variables), [1.0]])
    x = _below_zero(forms, x, movable=np.append(np.repeat(continuous, sizes), 0))
    moved = dict(values)
    for variable, piece in zip(variables, np.split(x, np.cumsum(sizes)), strict=False):
        moved[variable.id] = piece.reshape(variable.shape, order="F")
    return moved


def _affine_domain(model: Model) -> list[Expression]:
    """Real affine expressions that the atoms need to be at most zero."""
    conditions = [part.expr for root in model.roots for part in root.domain if isinstance(part, atoms.Inequality)]
    conditions = [part for part in conditions if part.is_affine() and part.variables()]
    return [part for part in conditions if all(variable.is_real() for variable in part.variables())]


def _below_zero(forms: sp.csr_array, x: Array, movable: Array) -> Array:
    held = np.zeros(forms.shape[0], bool)
    for _ in range(_PROJECTIONS):
        outside = forms @ x > 0
        if not outside.any():
            break
        held |= outside
        part = arrays.take(forms, held)
        x = nearest_zero(part, x, np.abs(x) * movable, -ROUNDING * arrays.terms(part, x))
    return x
