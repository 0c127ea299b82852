"""From a point of the standard form to the user's variables, on their attributes and their atoms' domains."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis.cvxpy_state import holding
from dfp.analysis.model import Model
from dfp.analysis.tree import nodes, varies
from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, SMALL_VALUE
from dfp.verify.box import proved_box
from dfp.verify.domains import evaluate_in_domain
from dfp.verify.evaluation import Evaluation
from dfp.verify.polish import exact_vectors

_DEFINITE_MARGIN = 1e-8  # the share by which a diagonal is raised to keep its matrix invertible

# A ray is made whole from this many of its steps, taken as fractions with denominators up to the second.
_MOST_STEPS = 20
_LARGEST_DENOMINATOR = 1000

_SECANT_STEPS = 6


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
    return evaluate_in_domain(model, values, ranges, near_zero=near_zero)


def polished(problem: Standard, point: Array, restore: Callable[[Array], Evaluation], tolerance: float) -> Array:
    """The point; or, if it breaks a constraint as typed by over `tolerance`, one that keeps the rows exactly."""
    evaluation = restore(point)
    if evaluation.zero is None and evaluation.violation > tolerance:
        for exact in exact_vectors(problem.region.without_cones(), point):
            if restore(exact).feasible:
                return exact
    return point


def zero_beyond(region: Region, start: Array, end: Array, restore: Callable[[Array], Evaluation]) -> Array | None:
    """Where a denominator as typed first vanishes on the line past `end`, by the secant method. None if none does."""
    first = _denominators(restore(start))
    for _ in range(_SECANT_STEPS):
        with np.errstate(all="ignore"):
            left = np.fmin.reduce(_denominators(restore(end)) / first, initial=1.0)
        if abs(left) <= DIRECT_SOLVE_TOL:
            return end
        if not -np.inf < left < 1:
            return None
        end = end + (end - start) * (left / (1 - left))
        # Entries that the solver left just off their bounds would keep the denominator from zero.
        noise = SMALL_VALUE * np.abs(end - start).max()
        end = np.where(end < region.lower + noise, region.lower, end)
        end = np.where(end > region.upper - noise, region.upper, end)
    return None


def _denominators(evaluation: Evaluation) -> Array:
    return np.real(np.concatenate([np.zeros(0), *(np.ravel(ratio.denominator) for ratio in evaluation.ratios)]))


def outward_ray(region: Region, point: Array) -> Array:
    """The point's entries that no bound keeps from growing."""
    lower, upper = proved_box(region)
    return np.where(np.isinf(np.where(point > 0, upper, lower)), point, 0.0)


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
    groups = [group for group in (presolved.standard.den, presolved.standard.constraint_den) if not group.floor.all()]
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
