"""Boolean and integer variables in every class of problem, against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, assert_unattained, enumerate_best, market, quiet

import dfp

CLASSES = {
    "one": (lambda r: r[0], lambda r: r[0]),
    "max-min": (cp.min, np.min),
    "sum": (cp.sum, np.sum),
    "log": (lambda r: cp.sum(cp.log(r + 3)), lambda r: np.log(r + 3).sum()),
    "target": (lambda r: -cp.sum(cp.abs(r - 0.4)), lambda r: -np.abs(r - 0.4).sum()),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("top", [1, 3])
@pytest.mark.parametrize("conic", [False, True])
def test_matches_enumeration(seed, kind, top, conic):
    rng = np.random.default_rng(seed)
    n = 7 if top == 1 else 4
    C = rng.uniform(-1, 3, (3, n))
    D = rng.uniform(0.5, 2, (3, n))
    size = rng.uniform(1, 2, n)
    x = cp.Variable(n, boolean=True) if top == 1 else cp.Variable(n, integer=True, bounds=[0, top])
    combine, evaluate = CLASSES[kind]
    limit = cp.norm(cp.multiply(size, x)) <= 3.3 if conic else size @ x <= 6

    def value(x):
        fits = np.linalg.norm(size * x) <= 3.3 if conic else size @ x <= 6
        return evaluate((C @ x + 0.3) / (D @ x + 1)) if fits else None

    best = enumerate_best(value, [range(top + 1)] * n)
    assert_optimal(cp.Problem(cp.Maximize(combine((C @ x + 0.3) / (D @ x + 1))), [limit]), best)
    assert np.array_equal(x.value, np.round(x.value))


@pytest.mark.parametrize("options", [{}, {"solver": "SCIP"}, {"algorithm": "dinkelbach"}])
@pytest.mark.parametrize("budget", ["==", "<="])
def test_sharpe_with_few_holdings(options, budget):
    mu, cov = market()
    subsets = map(list, itertools.combinations(range(6), 2))
    best = max(np.sqrt(mu[s] @ np.linalg.solve(cov[s][:, s], mu[s])) for s in subsets)
    w = cp.Variable(6, nonneg=True)
    held = cp.Variable(6, boolean=True)
    constraints = [cp.sum(w) == 1 if budget == "==" else cp.sum(w) <= 1, w <= held, cp.sum(held) <= 2]
    assert_optimal(cp.Problem(cp.Maximize(mu @ w / cp.sqrt(cp.quad_form(w, cov))), constraints), best, **options)
    assert sorted(held.value) == [0, 0, 0, 0, 1, 1]


@pytest.mark.parametrize("solver", [None, "HIGHS", "SCIP"])
def test_sum_with_continuous_and_integer_columns(solver):
    x = cp.Variable(bounds=[0, 2])
    n = cp.Variable(integer=True, bounds=[0, 4])
    grid, counts = np.meshgrid(np.linspace(0, 2, 200_001), np.arange(5))
    best = (3 * grid / (grid + counts + 1) + 2 * counts / (0.3 * grid + 1.5) - 0.9 * counts - 0.3 * grid).max()
    objective = 3 * x / (x + n + 1) + 2 * n / (0.3 * x + 1.5) - 0.9 * n - 0.3 * x
    assert_optimal(cp.Problem(cp.Maximize(objective)), best, solver=solver)


@pytest.mark.parametrize("algorithm", ["auto", "branch-and-bound"])
def test_the_empty_choice_has_no_ratio(algorithm):
    x = cp.Variable(3, boolean=True)
    gain = np.array([3.0, 1, 4])
    cost = np.array([2.0, 1.1, np.pi])
    assert_optimal(cp.Problem(cp.Maximize((gain @ x + 1) / (cost @ x))), 2, algorithm=algorithm)
    assert_optimal(cp.Problem(cp.Minimize(gain @ x / (cost @ x))), 1 / 1.1, algorithm=algorithm)
    assert_optimal(cp.Problem(cp.Minimize(cost @ x), [gain @ x / (cost @ x) >= 1.2]), 2, algorithm=algorithm)


def test_signs_are_judged_on_the_integer_points():
    n = cp.Variable(integer=True, bounds=[0, 5])
    m = cp.Variable(integer=True, bounds=[0, 5])
    # The relaxation has n + m = 0.2, where the denominator is negative.
    assert_optimal(cp.Problem(cp.Maximize(1 / (n + m - 0.5) + n / (m + 2)), [5 * n + 5 * m >= 1]), 2.5 + 1 / 4.5)
    # A denominator of both signs has no pole at whole numbers.
    assert_optimal(cp.Problem(cp.Maximize(1 / (n - 2.25))), 4 / 3)
    assert_optimal(cp.Problem(cp.Minimize((n + 1) / (n - m))), -5)


def test_function_of_ratios_over_a_cone():
    x = cp.Variable(2, integer=True, bounds=[0, 2])
    objective = cp.abs((x[0] + 2) / (2 * x[0] + 1) + 0.75) + 0.5 * cp.exp((3 * x[0] + 2 * x[1] + 2) / 4) / (
        3 * x[0] + 1
    )
    constraints = [cp.sum(x) <= 2.5, x[1] <= 1, (2 * x[1] - x[0]) / (2 * cp.sum(x) + 1) >= -0.5]
    assert_optimal(cp.Problem(cp.Minimize(objective), constraints), 1.55 + np.exp(2) / 14)


def test_unbounded_integers():
    n = cp.Variable(integer=True, nonneg=True)
    m = cp.Variable(integer=True, nonneg=True)
    assert_unattained(cp.Problem(cp.Maximize((2 * n + 1) / (n + m + 1))), 2)
    assert_optimal(cp.Problem(cp.Maximize((2 * n + 3) / (n + m + 1))), 3)
    assert dfp.solve(cp.Maximize(n / (m + 1))).status == "unbounded"
    assert dfp.solve(cp.Maximize(cp.minimum(n / (m + 1), (n + 1) / (m + 2)))).status == "unbounded"
    assert dfp.solve(cp.Maximize(n / (m + 1)), [2 * n - 2 * m == 1]).status == "infeasible"
    assert_optimal(cp.Problem(cp.Maximize(n / (cp.square(n) + 7))), 3 / 16)


def test_integer_switch_keeps_a_denominator_off_zero():
    x = cp.Variable(2, nonneg=True)
    on = cp.Variable(boolean=True)
    constraints = [cp.sum(x) <= 10 * on, cp.sum(x) >= 2 * on, x[0] / cp.sum(x) >= 0.5]
    assert_optimal(cp.Problem(cp.Minimize(3 * x[0] + x[1] + on), constraints), 5)
    assert_optimal(cp.Problem(cp.Minimize((3 * x[0] + x[1] + on) / cp.sum(x)), constraints), 2.1)


def test_plain_mixed_integer_problems():
    n = cp.Variable(2, integer=True)
    assert_optimal(cp.Problem(cp.Minimize(cp.norm(n - np.array([0.4, 1.7])))), 0.5)
    assert_optimal(cp.Problem(cp.Minimize(cp.sum_squares(n - np.array([0.4, 1.7])))), 0.25)
    assert_optimal(cp.Problem(cp.Maximize(cp.sum(n)), [2 * n <= 5]), 4)
    x = cp.Variable()
    assert_optimal(cp.Problem(cp.Maximize(x / (cp.square(x) + 4)), [cp.FiniteSet(x, [0.5, 1.5, 4])]), 0.24)


def test_bound_allows_for_the_solvers_own_gap():
    rng = np.random.default_rng(0)
    x = cp.Variable(14, boolean=True)
    size = rng.uniform(10, 20, 14)
    gain = size + rng.uniform(0, 1, 14)
    points = np.array(list(itertools.product([0, 1], repeat=14)))
    best = ((points @ gain) / (points.sum(1) + 30))[points @ size <= 100].max()
    result = quiet(
        cp.Maximize(gain @ x / (cp.sum(x) + 30)),
        [size @ x <= 100],
        solver_options={"mip_rel_gap": 0.5, "mip_abs_gap": 1.0},
    )
    assert result.value <= best + 1e-9 <= result.bound + 2e-9
    assert result.status != "optimal" or result.value == pytest.approx(best, rel=1e-6)
