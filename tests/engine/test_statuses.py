"""Small degenerate linear ratios, whose exact status follows from linear programs written by hand."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import LINEAR, near, quiet, seeds
from scipy.optimize import linprog

import dfp


def side(A, b, c, d):
    """The status and supremum over the points x >= 0 with A x <= b and a positive denominator."""

    def most_denominator(extra):
        rows = np.vstack([np.column_stack([A, -b]), *extra, d - [0, 0, 0, 1e3]])
        found = linprog(-d, rows, np.zeros(len(rows)), bounds=[(0, None)] * 3 + [(1, 1)])
        return -found.fun if found.status == 0 else -np.inf

    if most_denominator([]) <= 1e-9:
        return "infeasible", -np.inf
    found = linprog(-c, np.column_stack([A, -b]), np.zeros(len(b)), [d], [1], options={"presolve": False})
    if found.status == 3:
        return "unbounded", np.inf
    return "optimal" if most_denominator([-found.fun * d - c]) > 1e-7 else "unattained", -found.fun


# Each is (A, b, c, d): maximise (c . (x, 1)) / (d . (x, 1)) over A x <= b, x >= 0.
DEGENERATE = {
    "unbounded on the negative side": ([[-1, -2, 0], [-1, 0, 2], [2, 0, 2]], [2, 1, 0], [0, -2, 0, 0], [0, -1, 1, 2]),
    "a row pins what another needs": (
        [[1, 1, 0], [0, -2, -2], [0, -1, 0]],
        [0, 0, -1],
        [1, 0, 3, 0],
        [0, 1, 2, 2],
    ),
    "three rows in conflict": ([[-1, -1, 1], [2, -2, 0], [-1, 1, 2]], [0, -1, 0], [0, 0, 3, 3], [0, 2, 1, 1]),
    "empty, signed denominator": (
        [[-2, 1, 2], [0, 1, -1], [0, -1, 2]],
        [0, 0, -1],
        [0, -1, 0, 0],
        [2, 0, -1, 2],
    ),
    "empty, with a numerator of zero": ([[-2, -2, -2], [0, -2, 0], [2, 0, 1]], [0, 2, -1], [0, 0, 0, 0], [1, 2, 0, 2]),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_linear_ratios_get_the_exact_status(name):
    assert_exact_status(*map(np.array, DEGENERATE[name]))


@seeds(60)
@pytest.mark.parametrize("least_in_denominator", [-1, 0])
def test_random_linear_ratios_get_the_exact_status(least_in_denominator, seed):
    rng = np.random.default_rng([seed, least_in_denominator + 1])
    A = rng.integers(-2, 3, (3, 3))
    b = rng.integers(-1, 4, 3) * rng.integers(2, size=3)
    c = rng.integers(-3, 4, 4) * rng.integers(2, size=4)
    d = rng.integers(least_in_denominator, 3, 4)
    assert_exact_status(A, b, c, d)


def assert_exact_status(A, b, c, d):
    """Every algorithm for a linear ratio agrees with the linear programs on the denominator's two sides."""
    sides = side(A, b, c, d), side(A, b, -c, -d)
    status, value = max(sides, key=lambda found: (round(found[1], 9), found[0] == "optimal"))
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Maximize((c[:3] @ x + c[3]) / (d[:3] @ x + d[3])), [A @ x <= b])
    for options in [*({"algorithm": name} for name in LINEAR), {"solver": "CLARABEL"}]:
        try:
            result = quiet(problem, **options)
        except dfp.DenominatorError:
            assert status == "infeasible"
        else:
            assert (result.status, result.value) == (status, near(value, tiny=1e-7)), options
