"""The largest smallest ratio and its mirror."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, assert_unattained, quiet

import dfp


def network(n=5, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.05, 0.4, (n, n)) * (1 - np.eye(n)), rng.uniform(0.05, 0.1, n)


def perron(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_sinr_under_a_power_budget(seed, solver):
    cross, noise = network(seed=seed)
    best = 1 / perron(cross + np.outer(noise, np.ones(5)) / 3)
    p = cp.Variable(5, nonneg=True)
    t = cp.Variable()
    sinr = p / (cross @ p + noise)
    budget = [cp.sum(p) <= 3]
    for objective, constraints, value in [
        (cp.Maximize(cp.min(sinr)), [], best),
        (cp.Maximize(cp.minimum(*(p[i] / (cross[i] @ p + noise[i]) for i in range(5)))), [], best),
        (cp.Maximize(cp.minimum(cp.min(sinr[:3]), sinr[3], sinr[4])), [], best),
        (cp.Minimize(cp.max(1 / sinr)), [], 1 / best),
        (cp.Minimize(cp.max(1 - 2 * sinr)), [], 1 - 2 * best),
        (cp.Maximize(t), [sinr >= t], best),
        (cp.Maximize(t), [cp.min(sinr) >= t, t >= 0], best),
        (cp.Maximize(cp.log(cp.min(sinr))), [], np.log(best)),
        (cp.Maximize(cp.min(cp.log(1 + sinr) / np.log(2))), [], np.log2(1 + best)),
    ]:
        result = assert_optimal(cp.Problem(objective, budget + constraints), value, solver=solver)
        assert result.algorithm == "dinkelbach" and result.iterations < 15


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_without_noise_or_without_a_budget(solver):
    cross, noise = network()
    p = cp.Variable(5, nonneg=True)
    for constraints in ([], [p <= 1]):
        assert_optimal(cp.Problem(cp.Maximize(cp.min(p / (cross @ p))), constraints), 1 / perron(cross), solver=solver)
    assert_unattained(cp.Problem(cp.Maximize(cp.min(p / (cross @ p + noise)))), 1 / perron(cross), solver=solver)
    assert dfp.solve(cp.Maximize(cp.min(p / (noise + 0 * p))), solver=solver).status == "unbounded"
    assert dfp.solve(cp.Maximize(cp.min(1 / p)), solver=solver).status == "unbounded"


def test_nonlinear_ratios():
    x = cp.Variable(bounds=[0, 5])
    grid = np.linspace(1e-6, 5, 2_000_001)
    best = np.minimum(np.sqrt(grid) / (grid + 1), (grid - 0.7) / (grid**2 + 1) + 0.2).max()
    assert_optimal(
        cp.Problem(cp.Maximize(cp.minimum(cp.sqrt(x) / (x + 1), (x - 0.7) / (cp.square(x) + 1) + 0.2))), best
    )
    best = np.maximum((grid**2 + 1) / np.sqrt(grid), 3 / (grid + 0.5)).min()
    assert_optimal(cp.Problem(cp.Minimize(cp.maximum((cp.square(x) + 1) / cp.sqrt(x), 3 / (x + 0.5)))), best)
    with pytest.raises(dfp.DFPError, match="negative at the optimum"):
        dfp.solve(cp.Maximize(cp.minimum((x - 9) / (cp.square(x) + 1), x / (x + 1))))


@pytest.mark.parametrize("turn", [1, -1])
def test_a_first_point_far_out_proves_nothing(turn):
    """Denominators of 1e8 at the first point once scaled F below the solver's noise."""
    x = cp.Variable(nonneg=True)
    y = cp.Variable(nonneg=True)
    ratios = [cp.log(2 * x + y + 2) / (x + 2), cp.sqrt(3 * x + y + 2) / cp.exp((2 * x + 1) / 4)]
    ratios.append(2 * (y - 2) / (2 * x + 2 * y + 1) - 0.5)
    result = quiet(cp.Maximize(cp.minimum(*ratios)), [x <= y, (2 * y - x + 1) / (x + 2) >= -0.5][::turn])
    assert result.bound >= 0.5 - 1e-5 and result.value == pytest.approx(0.5, rel=1e-3)


def test_concave_denominator_on_an_unbounded_set():
    x = cp.Variable(nonneg=True)
    y = cp.Variable(nonneg=True)
    worst = cp.maximum((x + 1) / cp.minimum(x + y + 2, (x + y + 6) / 4) + 0.5, -(y + 1) / (x + 1))
    assert_unattained(cp.Problem(cp.Minimize(worst)), 0.5)


def test_terms_that_are_no_ratio():
    x = cp.Variable(bounds=[0, 5])
    t = cp.Variable()
    assert_optimal(cp.Problem(cp.Maximize(cp.minimum(6 / (x + 1), x))), 2, algorithm="dinkelbach")
    assert_optimal(cp.Problem(cp.Maximize(t), [t <= 6 / (x + 1), t <= 4]), 4, algorithm="dinkelbach")
    assert dfp.solve(cp.Maximize(t), [t <= 6 / (x + 1), t >= 7]).status == "infeasible"


def test_bound_when_stopped_early():
    cross, noise = network()
    p = cp.Variable(5, nonneg=True)
    result = quiet(cp.Maximize(cp.min(p / (cross @ p + noise))), [cp.sum(p) <= 3], max_iterations=2)
    assert result.status == "user_limit"
    assert result.value < 1 / perron(cross + np.outer(noise, np.ones(5)) / 3) < result.bound < np.inf
