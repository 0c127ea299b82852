"""Whatever is accepted, by the rules or on request, makes no claim that a grid contradicts."""

import cvxpy as cp
import numpy as np
from helpers import assert_no_worse, best_on_grid, near, quiet, seeds

LOW = 0.2
HIGH = 3
# Each builds a positive expression from two positive ones and a number, with CVXPY or with NumPy.
STEPS = [
    lambda lib, a, b, c: a / (b + c),
    lambda lib, a, b, c: (a + c) / b,
    lambda lib, a, b, c: a / b,
    lambda lib, a, b, c: c * a + b,
    lambda lib, a, b, c: a * b,
    lambda lib, a, b, c: lib.log(1 + c * a),
    lambda lib, a, b, c: lib.sqrt(a),
    lambda lib, a, b, c: (a - c) ** 2 + 0.1,
    lambda lib, a, b, c: a**2,
    lambda lib, a, b, c: lib.abs(a - c * b) + 0.2,
    lambda lib, a, b, c: lib.sqrt(a**2 + c * b**2),
    lambda lib, a, b, c: lib.maximum(a, c * b),
    lambda lib, a, b, c: lib.minimum(a, c * b),
    lambda lib, a, b, c: lib.exp(-c * a),
]


def random_leaf(rng):
    """A variable, or a positive combination of the two."""
    weights = rng.choice([0, 0.5, 1, 2], 2) + np.eye(2)[rng.integers(2)]
    if weights.all():
        return lambda lib, x, y: weights[0] * x + weights[1] * y
    if weights[0]:
        return lambda lib, x, y: x
    return lambda lib, x, y: y


def random_positive(rng, depth):
    """A positive function of a library and two positive variables."""
    if depth == 0 or rng.random() < 0.15:
        return random_leaf(rng)
    step = STEPS[rng.integers(len(STEPS))]
    first = random_positive(rng, depth - 1)
    second = random_positive(rng, depth - 1)
    number = rng.uniform(0.3, 2)
    return lambda lib, x, y: step(lib, first(lib, x, y), second(lib, x, y), number)


def random_ratio(rng):
    """A ratio whose numerator may change sign, perhaps with another term."""
    numerator = random_positive(rng, rng.integers(3))
    denominator = random_positive(rng, rng.integers(3))
    other = random_positive(rng, rng.integers(3))
    hurdle = rng.choice([0, 0, 1.5])
    weight = rng.choice([0, 0, 0.3, -0.3])

    def ratio(lib, x, y):
        excess = numerator(lib, x, y)
        if hurdle:
            excess = excess - hurdle
        quotient = excess / denominator(lib, x, y)
        if weight:
            return quotient + weight * other(lib, x, y)
        return quotient

    return ratio


@seeds(25)
def test_no_claim_is_false(seed):
    rng = np.random.default_rng(seed)
    objective = random_ratio(rng)
    capped = random_ratio(rng)
    sense = rng.choice([1, -1])
    unit = 10.0 ** rng.choice([0, 0, -5, 5])
    in_units = cp.Variable()
    x = in_units if unit == 1 else unit * in_units
    y = cp.Variable()
    constraints = [in_units >= LOW / unit, in_units <= HIGH / unit, y >= LOW, y <= HIGH]
    cap = np.inf
    if seed % 3 == 0:
        cap = float(capped(np, *rng.uniform(LOW, HIGH, 2))) + 0.05
        constraints.append(capped(cp, x, y) <= cap)

    def where_feasible(points):
        return np.where(capped(np, *points) <= cap, objective(np, *points), np.nan)

    goal = cp.Maximize if sense > 0 else cp.Minimize
    result = quiet(goal(objective(cp, x, y)), constraints, nonconvex=True, max_iterations=300)
    assert_no_worse(result, best_on_grid(where_feasible, [(LOW, HIGH)] * 2, sense=sense), sense, proved=False)
    assert result.value == near(objective(np, x.value, y.value))
