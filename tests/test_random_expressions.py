"""Whatever is accepted, by the rules or on request, makes no claim that a grid contradicts."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_no_worse, best_on_grid, near, quiet, seeds

import dfp

# Each builds a positive expression from positive ones and a number, with CVXPY or with NumPy.
STEPS = [
    lambda f, a, b, c: a / (b + c),
    lambda f, a, b, c: (a + c) / b,
    lambda f, a, b, c: a / b,
    lambda f, a, b, c: c * a + b,
    lambda f, a, b, c: a * b,
    lambda f, a, b, c: f.log(1 + c * a),
    lambda f, a, b, c: f.sqrt(a),
    lambda f, a, b, c: (a - c) ** 2 + 0.1,
    lambda f, a, b, c: a**2,
    lambda f, a, b, c: f.abs(a - c * b) + 0.2,
    lambda f, a, b, c: f.sqrt(a**2 + c * b**2),
    lambda f, a, b, c: f.maximum(a, c * b),
    lambda f, a, b, c: f.minimum(a, c * b),
    lambda f, a, b, c: f.exp(-c * a),
]


def positive(rng, depth):
    if not depth or rng.random() < 0.15:
        weights = rng.choice([0, 0.5, 1, 2], 2) + np.eye(2)[rng.integers(2)]
        return lambda f, x, y: weights[0] * x + weights[1] * y if weights.all() else (x if weights[0] else y)
    step, a, b, c = (
        STEPS[rng.integers(len(STEPS))],
        positive(rng, depth - 1),
        positive(rng, depth - 1),
        rng.uniform(0.3, 2),
    )
    return lambda f, x, y: step(f, a(f, x, y), b(f, x, y), c)


def ratio(rng):
    top, bottom, rest = (positive(rng, rng.integers(3)) for _ in range(3))
    shift, weight = rng.choice([0, 0, 1.5]), rng.choice([0, 0, 0.3, -0.3])

    def value(*at):
        quotient = (top(*at) - shift if shift else top(*at)) / bottom(*at)
        return quotient + weight * rest(*at) if weight else quotient

    return value


@seeds(40)
def test_no_claim_is_false(seed):
    rng, x, y = np.random.default_rng(seed), cp.Variable(), cp.Variable()
    objective, limit, sense, units = ratio(rng), ratio(rng), rng.choice([1, -1]), 10.0 ** rng.choice([0, 0, -5, 5])
    level = float(limit(np, *rng.uniform(0.2, 3, 2))) + 0.05 if seed % 3 == 0 else np.inf
    at = (cp, x, y) if units == 1 else (cp, units * x, y)
    constraints = [x >= 0.2 / units, x <= 3 / units, y >= 0.2, y <= 3] + [limit(*at) <= level] * (level < np.inf)
    problem = cp.Problem((cp.Maximize if sense > 0 else cp.Minimize)(objective(*at)), constraints)
    found = best_on_grid(
        lambda z: np.where(limit(np, *z) <= level, objective(np, *z), np.nan), [(0.2, 3)] * 2, sense=sense
    )
    try:
        result = quiet(problem, nonconvex=True, max_iterations=300)
    except dfp.DFPError as error:
        pytest.fail(f"refused: {error}")
    assert_no_worse(result, found, sense, proved=False)
    assert result.value == near(objective(np, units * x.value, y.value))
