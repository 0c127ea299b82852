"""Each way to write a ratio leads to the algorithm that fits, and to the right answer."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, near

import dfp

a = cp.Variable(name="a")
b = cp.Variable(name="b")
BOX = [a >= 1, a <= 3, b >= 2, b <= 4]

# Each is an objective and its optimum over the box.
ONE_RATIO = {
    "times inv_pos": (cp.Maximize(a * cp.inv_pos(b)), 1.5),
    "inv_pos of a convex expression": (cp.Maximize(3 * cp.inv_pos(cp.square(b - 3) + a)), 3.0),
    "divided twice": (cp.Maximize(a / b / 3), 0.5),
    "reciprocal of a ratio": (cp.Minimize(1 / (a / b)), 2 / 3),
    "difference of logarithms, maximised": (cp.Maximize(cp.log(a) - cp.log(b)), np.log(1.5)),
    "difference of logarithms, minimised": (cp.Minimize(cp.log(a) - cp.log(b)), np.log(0.25)),
    "one entry of a function": (cp.Maximize(cp.log(cp.hstack([a, b]) / cp.hstack([b, a - 2]))[0]), np.log(1.5)),
    "one entry by its weight": (cp.Maximize(np.array([0, 2]) @ (cp.hstack([cp.sqrt(a), b]) / (a + b))), 1.6),
}
# Each makes a scalar from a 2 by 3 matrix of ratios, with CVXPY or NumPy.
SCALARS = {
    "two entries": lambda ratios, lib: ratios[1, 0] - ratios[0, 2],
    "a slice": lambda ratios, lib: lib.sum(ratios[:, 1:]),
    "weights on both sides": lambda ratios, lib: np.array([1, -2]) @ ratios @ np.array([1, 0, 2]),
    "a row less a column": lambda ratios, lib: lib.sum(lib.hstack([ratios[0], -ratios.T[0]])),
    "lists of indices": lambda ratios, lib: lib.sum(ratios[[0, 1], [2, 0]]),
    "least column sum": lambda ratios, lib: lib.min(lib.sum(ratios, axis=0)),
    "broadcast signs": lambda ratios, lib: lib.sum(lib.multiply(np.array([[1], [-1]]), ratios)),
    "running sum and trace": lambda ratios, lib: lib.cumsum(ratios[0])[1] - lib.trace(ratios[:, :2]),
}


@pytest.mark.parametrize("name", ONE_RATIO)
def test_one_ratio_in_disguise(name):
    objective, optimum = ONE_RATIO[name]
    assert_optimal(cp.Problem(objective, BOX), optimum, algorithm="charnes-cooper")


@pytest.mark.parametrize("nonneg", [False, True])
def test_variable_that_only_bounds_a_ratio(nonneg):
    level = cp.Variable(nonneg=nonneg)
    for link in (a / b <= level, level >= a / b, a / b == level):
        assert_optimal(cp.Problem(cp.Minimize(level), [*BOX, link]), 0.25, algorithm="charnes-cooper")
        assert level.value == near(0.25)
    assert_optimal(cp.Problem(cp.Maximize(level), [*BOX, level <= cp.log(a) - cp.log(b)]), np.log(1.5))


def test_the_domain_of_inv_pos_is_kept():
    assert_optimal(cp.Problem(cp.Minimize(a * cp.inv_pos(b)), [a >= 1, a <= 3, b >= -1, b <= 4]), 0.25)


@pytest.mark.parametrize("name", SCALARS)
def test_matrix_quotients(name):
    numerator_slopes = np.array([[1, -2, 3], [2, 1, -1.0]])
    denominator_slopes = np.array([0.5, 2, 5])

    def objective(x, lib):
        return SCALARS[name]((numerator_slopes * x + 1) / (denominator_slopes * x + 1), lib)

    best = max(objective(x, np) for x in np.linspace(0, 1, 4001))
    assert_optimal(cp.Problem(cp.Maximize(objective(cp.Variable(bounds=[0, 1]), cp))), best)


def test_long_sum_written_in_a_loop():
    x = cp.Variable(600, nonneg=True)
    weights = np.linspace(1, 2, 600)
    total = 0
    for i, weight in enumerate(weights):
        total = total + weight * x[i] / (x[i] + 1)
    best = weights.sum() - np.sqrt(weights).sum() ** 2 / 1200
    assert dfp.solve(cp.Maximize(total), [cp.sum(x) == 600]).value == near(best)


def test_a_variable_that_lies_only_in_an_empty_expression():
    unused = cp.Variable()
    result = dfp.solve(cp.Maximize(a / b), [*BOX, unused + np.zeros(0) <= 0])
    assert (result.status, result.value) == ("optimal", near(1.5))
    assert unused.value is not None
