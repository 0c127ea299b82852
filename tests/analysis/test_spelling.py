"""Each spelling leads to the algorithm that fits, and to the right answer."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, near

import dfp

a, b = cp.Variable(name="a"), cp.Variable(name="b")
BOX = [a >= 1, a <= 3, b >= 2, b <= 4]


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        (cp.Maximize(a * cp.inv_pos(b)), 1.5),
        (cp.Maximize(3 * cp.inv_pos(cp.square(b - 3) + a)), 3.0),
        (cp.Maximize(a / b / 3), 0.5),
        (cp.Minimize(1 / (a / b)), 2 / 3),
        (cp.Maximize(cp.log(a) - cp.log(b)), np.log(1.5)),
        (cp.Minimize(cp.log(a) - cp.log(b)), np.log(0.25)),
        (cp.Maximize(cp.log(cp.hstack([a, b]) / cp.hstack([b, a - 2]))[0]), np.log(1.5)),
        (cp.Maximize(np.array([0, 2]) @ (cp.hstack([cp.sqrt(a), b]) / (a + b))), 1.6),
    ],
)
def test_one_ratio_in_disguise(objective, value):
    assert_optimal(cp.Problem(objective, BOX), value, algorithm="charnes-cooper")


@pytest.mark.parametrize("attribute", [{}, {"nonneg": True}])
def test_variable_that_only_bounds_a_ratio(attribute):
    t = cp.Variable(**attribute)
    for link in (a / b <= t, t >= a / b, a / b == t):
        assert_optimal(cp.Problem(cp.Minimize(t), [*BOX, link]), 0.25, algorithm="charnes-cooper")
        assert t.value == near(0.25)
    assert_optimal(cp.Problem(cp.Maximize(t), [*BOX, t <= cp.log(a) - cp.log(b)]), np.log(1.5))


def test_the_domain_of_inv_pos_is_kept():
    assert_optimal(cp.Problem(cp.Minimize(a * cp.inv_pos(b)), [a >= 1, a <= 3, b >= -1, b <= 4]), 0.25)


@pytest.mark.parametrize(
    "pick",
    [
        lambda r, lib: r[1, 0] - r[0, 2],
        lambda r, lib: lib.sum(r[:, 1:]),
        lambda r, lib: np.array([1, -2]) @ r @ np.array([1, 0, 2]),
        lambda r, lib: lib.sum(lib.hstack([r[0], -r.T[0]])),
        lambda r, lib: lib.sum(r[[0, 1], [2, 0]]),
        lambda r, lib: lib.min(lib.sum(r, axis=0)),
        lambda r, lib: lib.sum(lib.multiply(np.array([[1], [-1]]), r)),
        lambda r, lib: lib.cumsum(r[0])[1] - lib.trace(r[:, :2]),
    ],
)
def test_matrix_quotients(pick):
    x = cp.Variable(bounds=[0, 1])
    top, bottom = np.array([[1, -2, 3], [2, 1, -1.0]]), np.array([0.5, 2, 5])
    best = max(pick((top * x + 1) / (bottom * x + 1), np) for x in np.linspace(0, 1, 4001))
    assert_optimal(cp.Problem(cp.Maximize(pick((top * x + 1) / (bottom * x + 1), cp))), best)


def test_long_sum_written_in_a_loop():
    x = cp.Variable(600, nonneg=True)
    weights = np.linspace(1, 2, 600)
    total = 0
    for i, weight in enumerate(weights):
        total = total + weight * x[i] / (x[i] + 1)
    best = weights.sum() - np.sqrt(weights).sum() ** 2 / 1200
    assert dfp.solve(cp.Maximize(total), [cp.sum(x) == 600]).value == near(best)
