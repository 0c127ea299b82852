"""Random problems from across the discipline, and from outside it, against sampling in NumPy.

Run `pytest tests/test_properties.py --hypothesis-profile=long` for a longer hunt.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from helpers import near, quiet
from hypothesis import given
from hypothesis import strategies as st

import dfp

ALGORITHMS = ["charnes-cooper", "dinkelbach", "simplex", "fixed-point", "branch-and-bound"]
# Each function of an affine part: in CVXPY, and in NumPy.
PARTS = {
    "affine": [(lambda e: e, lambda e: e)],
    "concave": [
        (cp.sqrt, np.sqrt),
        (cp.log1p, np.log1p),
        (lambda e: cp.minimum(e, 1 + e / 4), lambda e: np.minimum(e, 1 + e / 4)),
    ],
    "convex": [
        (lambda e: cp.square(e - 1) + 0.25, lambda e: (e - 1) ** 2 + 0.25),
        (lambda e: cp.exp(e / 4), lambda e: np.exp(e / 4)),
        (lambda e: cp.abs(e - 1) + 0.5, lambda e: np.abs(e - 1) + 0.5),
    ],
}
# Functions of a list of ratios, all concave, and how many ratios each takes.
SHAPES = {
    "one": (1, lambda r, lib, x: r[0]),
    "min": (3, lambda r, lib, x: lib.minimum(lib.minimum(r[0], r[1]), 2 * r[2] - 0.5)),
    "sum": (2, lambda r, lib, x: r[0] + 2 * r[1]),
    "penalty": (1, lambda r, lib, x: r[0] - 0.3 * lib.square(x[0] - 1) - 0.2 * x[1]),
    "saturate": (2, lambda r, lib, x: -lib.exp(-r[0] / 4) + r[1] / 4),
    "target": (2, lambda r, lib, x: -lib.abs(r[0] - 0.75) + 0.5 * r[1]),
}


@dataclass
class Sample:
    objective: cp.Expression
    constraints: list
    x: cp.Variable
    best: float  # over the sampled feasible points
    lawful: bool
    compact: bool  # bounded, and with denominators away from zero


def generate(seed, shape, lawful):
    """Small whole coefficients, so that ties, zero denominators and degenerate vertices are common."""
    rng = np.random.default_rng(seed)
    whole, open_ended, touching = rng.random(3) < [0.2, 0.2, 0.25]
    open_ended &= not whole
    x = cp.Variable(2, integer=bool(whole), name="x")
    axis = np.arange(4.0) if whole else np.r_[np.linspace(0, 3, 61), 1e-3, [10, 100] if open_ended else []]
    points = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    constraints = [x >= 0]
    if not open_ended:
        constraints.append(x <= 3)
    feasible = np.ones(points.shape[1], bool)
    for row, limit in zip(rng.integers(-2, 3, (2, 2)), rng.integers(-1, 6, 2), strict=True):
        constraints.append(row @ x <= limit)
        feasible &= row @ points <= limit

    def part(curvature, low, offset):
        slope = rng.integers(low, 3, 2) + np.array([low == 0, 0])
        typed, evaluate = PARTS[curvature][rng.integers(len(PARTS[curvature]))]
        return typed(slope @ x + offset), evaluate(slope @ points + offset)

    def ratio(linear=False):
        push = rng.choice([1, -1])
        kinds = ["affine", "concave", "convex"][:: 1 if push > 0 else -1]
        top, bottom = ("concave", "convex") if push > 0 else ("convex", "concave")
        top, bottom = (kind if not linear and rng.random() < 0.35 else "affine" for kind in (top, bottom))
        if not lawful:
            top, bottom = rng.choice(kinds, 2)
        signed = top == bottom == "affine" or not lawful
        n, n_values = part(top, -2 * (signed and top == "affine"), rng.integers(0, 3))
        d, d_values = part(bottom, -1 * (not lawful and bottom == "affine"), rng.integers(1 - touching, 3))
        turn = rng.choice([1, 1, -1])
        values = push * n_values / d_values
        return push * ((turn * n) / (turn * d)), np.where(d_values != 0, values, np.nan)

    count, combine = SHAPES[shape]
    with np.errstate(all="ignore"):
        typed, values = zip(*(ratio(shape == "target" and i == 0) for i in range(count)), strict=True)
        if rng.random() < 0.3:
            limited, limits = ratio(linear=True)
            constraints.append(limited >= -0.5)
            feasible &= limits >= -0.5
        scores = combine(values, np, points)
    best = scores[feasible & ~np.isnan(scores)].max(initial=-np.inf)
    return Sample(combine(typed, cp, x), constraints, x, best, lawful, lawful and not (open_ended or touching))


def check(sample, result, sense=1):
    slack = 2e-6 * max(abs(sample.best), 1e-2) if np.isfinite(sample.best) else 0.0
    loose = result.status in ("optimal_inaccurate", "unattained")
    assert sense * result.bound >= sample.best - (1e3 if loose else 1) * slack
    if result.status == "unbounded":
        assert not sample.compact
    if result.status == "optimal":
        assert sense * result.value >= sample.best - slack
    if result.status in ("optimal", "stationary"):
        assert sample.objective.value == near(sense * result.value)
        size = max(1, np.abs(sample.x.value).max())
        assert all(np.max(c.violation()) <= 1e-6 * size for c in sample.constraints)


def solve(sample, sense=1, constraints=None, max_iterations=600, **options):
    """None if the solver gives up, which is allowed only where the objective may creep off to infinity."""
    objective = cp.Maximize(sample.objective) if sense > 0 else cp.Minimize(-sample.objective)
    try:
        result = quiet(objective, constraints or sample.constraints, max_iterations=max_iterations, **options)
    except cp.SolverError:
        assert not sample.compact
        return None
    if "taken to be positive" not in result.message or sample.lawful:
        check(sample, result, sense)
    return result


problems = given(st.integers(0, 2**32 - 1), st.sampled_from(list(SHAPES)))


@problems
def test_inside_the_rules(seed, shape):
    sample = generate(seed, shape, lawful=True)
    try:
        first = solve(sample)
    except dfp.DenominatorError as error:
        assert "always zero" in str(error) and sample.best == -np.inf
        return
    if sample.compact:
        assert first.status in ("optimal", "infeasible") or first.gap < 1e-5
    variants = [(1, None, {"algorithm": name}) for name in ALGORITHMS]
    variants += [(1, [*sample.constraints[::-1], cp.sum(sample.x) >= -1], {}), (-1, None, {})]
    for sense, constraints, options in variants:
        try:
            other = solve(sample, sense, constraints, max_iterations=60, **options)
        except ValueError as error:
            assert "does not fit" in str(error)
            continue
        if first and other and {first.status, other.status} <= {"optimal", "unattained", "infeasible", "unbounded"}:
            assert sense * other.value == pytest.approx(first.value, rel=2e-5, abs=1e-5 if not sample.compact else 1e-8)


@problems
def test_anything_else_is_refused_or_right(seed, shape):
    try:
        solve(generate(seed, shape, lawful=False))
    except dfp.DFPError as error:
        assert "x" in str(error)
