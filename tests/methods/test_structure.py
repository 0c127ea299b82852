"""Sums with blocks, few variables, or convexity in the logarithms, against grids and dynamic programming."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from helpers import (
    assert_feasible,
    assert_no_worse,
    assert_optimal,
    best_on_grid,
    market,
    near,
    quiet,
    random_sum,
    seeds,
)
from scipy.optimize import minimize

import dfp


def channel(rng, n, noise=1e-13):
    """Gains in watts over watts, and the SINR as a function that takes CVXPY's variables or columns of powers."""
    gain = 10.0 ** rng.uniform(-13, -9.5, (n, n)) * (1 + 20 * np.eye(n))
    own = np.diag(np.diag(gain))
    cross = gain * (1 - np.eye(n))
    return lambda p: (own @ p) / (cross @ p + noise)


@seeds(6)
@pytest.mark.parametrize("budget", [12, 30])
def test_three_links_at_ten_watts(budget, seed):
    rng = np.random.default_rng(seed)
    p = cp.Variable(3, nonneg=True)
    sinr = channel(rng, 3)
    weights = rng.uniform(0.5, 2, 3)
    problem = cp.Problem(cp.Maximize(weights @ cp.log(1 + sinr(p))), [p <= 10, cp.sum(p) <= budget])

    def rate(u):
        return np.where((10 * u**6).sum(axis=0) <= budget, weights @ np.log1p(sinr(10 * u**6)), np.nan)

    assert_no_worse(dfp.solve(problem), best_on_grid(rate, [(0, 1)] * 3, 41))
    assert "boxes" in dfp.explain(problem)


@seeds(12)
def test_boxes_with_integers_and_limits_on_ratios(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(2, bounds=[0, 2])
    k = cp.Variable(integer=True, bounds=[0, 3])
    C = rng.uniform(-1, 2, (8, 3))
    D = rng.uniform(0, 2, (8, 3))

    def ratios(z):
        return (C @ z + 0.3) / (D @ z + 0.2)

    def total(y, whole):
        each = ratios(np.vstack([y, np.full(y.shape[1], whole)]))
        return np.where((each[0] <= 1.6) & (y.sum(axis=0) + whole >= 1.5), each[1:].sum(axis=0), np.nan)

    each = ratios(cp.hstack([x, k]))
    problem = cp.Problem(cp.Maximize(cp.sum(each[1:])), [each[0] <= 1.6, cp.sum(x) + k >= 1.5])
    result = quiet(problem)
    found = max(best_on_grid(lambda y, whole=whole: total(y, whole), [(0, 2)] * 2) for whole in range(4))
    if found > -np.inf:
        assert_no_worse(result, found)
        assert_feasible(problem)


def test_blocks_that_share_nothing():
    rng = np.random.default_rng(0)
    xs = [cp.Variable(15, nonneg=True) for _ in range(60)]
    c, d = rng.uniform(1, 5, (2, 60, 15))
    signs = (-1) ** np.arange(60)
    total = sum(sign * (a @ x) / (b @ x) for sign, a, b, x in zip(signs, c, d, xs, strict=True))
    problem = cp.Problem(cp.Maximize(total), [cp.sum(x) == 1 for x in xs])
    assert_optimal(problem, (signs[:, None] * c / d).max(axis=1).sum())
    assert "60 independent blocks" in dfp.explain(problem)


@seeds(4)
@pytest.mark.parametrize("n", [8, 120])
def test_blocks_tied_by_a_budget(n, seed):
    """S-shaped returns make the prices leave a gap. Whole units let dynamic programming find the optimum."""
    rng = np.random.default_rng(seed)
    x = cp.Variable(n, integer=True, bounds=[0, 10])
    a, b, c = rng.uniform(1, 3, (3, n))
    units = np.arange(11)
    best = np.zeros(3 * n + 1)
    for i in range(n):
        gains = a[i] * units / (14 + b[i] - units) + np.log1p(c[i] * units) / (units + 2)
        best = np.max([np.r_[np.full(k, -np.inf), best[: len(best) - k] + gains[k]] for k in units], axis=0)
    total = cp.sum(cp.multiply(a, x) / (14 + b - x) + cp.log1p(cp.multiply(c, x)) / (x + 2))
    problem = cp.Problem(cp.Maximize(total), [cp.sum(x) <= 3 * n])
    assert_optimal(problem, best[-1])
    assert "priced" in dfp.explain(problem)


@seeds(4)
def test_blocks_with_rows_of_their_own(seed):
    """With a budget that does not bind, each block is its own problem."""
    g = np.random.default_rng(seed).exponential(10, (2, 6))
    x = cp.Variable(6, nonneg=True)
    y = cp.Variable(6, nonneg=True)
    rates = cp.log1p(cp.multiply(g[0], x)) + cp.log1p(cp.multiply(g[1], y))
    problem = cp.Problem(cp.Maximize(cp.sum(rates / (3 * x + y + 1))), [x + y <= 0.5, cp.sum(x + y) <= 3])

    def block(u, gains):
        z = u[0] * np.array([u[1], 1 - u[1]])
        return np.log1p(gains[:, None] * z).sum(axis=0) / (3 * z[0] + z[1] + 1)

    assert_optimal(problem, sum(best_on_grid(lambda u, own=own: block(u, own), [(0, 0.5), (0, 1)]) for own in g.T))


def test_hundreds_of_efficiencies():
    """Each term is concave up to its peak, so equal slopes are optimal."""
    g = 1 + np.random.default_rng(0).exponential(10, 300)
    x = cp.Variable(300, nonneg=True)
    grid = np.linspace(0, 1, 20001)[:, None]
    gains = np.diff(np.log1p(g * grid) / (4 * grid + 1), axis=0)
    best = np.sort(gains.ravel())[-15 * 20000 :].sum()
    assert_optimal(cp.Problem(cp.Maximize(cp.sum(cp.log1p(cp.multiply(g, x)) / (4 * x + 1))), [cp.sum(x) <= 15]), best)


@seeds(3)
def test_sum_of_log_sinr_is_one_convex_solve(seed):
    sinr = channel(np.random.default_rng(seed), 12)
    p = cp.Variable(12, nonneg=True)
    local = minimize(lambda u: -np.log(sinr(np.exp(u))).sum(), np.full(12, -3.0), bounds=[(-30, 0)] * 12, tol=1e-13)
    result = dfp.solve(cp.Maximize(cp.sum(cp.log(sinr(p)))), [p <= 1])
    assert_no_worse(result, -local.fun)
    assert result.algorithm == "convex"


@seeds(3)
def test_one_ratio_and_a_concave_term(seed):
    mu, S = market(40, seed)
    w = cp.Variable(40, nonneg=True)
    problem = cp.Problem(cp.Maximize(mu @ w / cp.sqrt(cp.quad_form(w, S)) - 5 * cp.sum_squares(w)), [cp.sum(w) == 1])
    budget = {"type": "eq", "fun": lambda x: x.sum() - 1}
    local = minimize(
        lambda x: 5 * x @ x - mu @ x / np.sqrt(x @ S @ x),
        np.ones(40) / 40,
        bounds=[(0, 1)] * 40,
        constraints=budget,
        tol=1e-12,
    )
    assert_no_worse(dfp.solve(problem), -local.fun)
    assert "along the denominator" in dfp.explain(problem)


@seeds(4)
def test_assortment(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(14, boolean=True)
    appeal = rng.lognormal(0, 1.5, (4, 14))
    price = rng.uniform(1, 3, 14)
    shelves = np.array([shelf for shelf in itertools.product((0, 1), repeat=14) if sum(shelf) <= 4]).T
    best = ((appeal * price) @ shelves / (appeal @ shelves + 1)).sum(axis=0).max()
    assert_optimal(cp.Problem(cp.Maximize(cp.sum((appeal * price) @ x / (appeal @ x + 1))), [cp.sum(x) <= 4]), best)


def test_a_time_limit_is_spent_on_restarts():
    problem = random_sum(60, 40)[0]
    once = quiet(problem)
    restarted = quiet(problem, time_limit=1000)
    assert once.value <= restarted.value == near(problem.objective.value) and restarted.value < restarted.bound < np.inf
    assert (restarted.status, restarted.algorithm) == ("stationary", "fixed-point")


def test_floors_on_rates_that_clash():
    sinr = channel(np.random.default_rng(0), 5)
    p = cp.Variable(5, bounds=[0, 1])
    fairest = np.log1p(dfp.solve(cp.Maximize(cp.min(sinr(p)))).value)
    for share, status in ((0.9, "optimal"), (1.01, "infeasible")):
        rates = cp.log(1 + sinr(p))
        assert dfp.solve(cp.Maximize(cp.sum(rates)), [rates >= share * fairest]).status == status


def test_many_links_get_a_good_point_and_a_finite_bound():
    sinr = channel(np.random.default_rng(0), 60)
    p = cp.Variable(60, nonneg=True)
    result = quiet(cp.Maximize(cp.sum(cp.log(1 + sinr(p)))), [p <= 1], max_iterations=10)
    one_link = np.log1p(sinr(np.eye(60))).sum(axis=0).max()
    assert max(one_link, np.log1p(sinr(np.ones(60))).sum()) < result.value < result.bound < np.inf
    assert result.value == near(np.log1p(sinr(p.value)).sum())


@seeds(6)
def test_bits_per_joule_with_interference(seed):
    rng = np.random.default_rng(seed)
    p = cp.Variable(2, bounds=[0, 1])
    sinr = channel(rng, 2, 1e-11)
    for join, same in ((cp.sum, np.sum), (cp.min, np.min)):
        found = best_on_grid(lambda u, same=same: same(np.log1p(sinr(u**4)) / (4 * u**4 + 1), axis=0), [(0, 1)] * 2)
        assert_no_worse(dfp.solve(cp.Maximize(join(cp.log(1 + sinr(p)) / (4 * p + 1)))), found)
    found = best_on_grid(lambda u: np.log1p(sinr(u**4)).sum(axis=0) / ((u**4).sum(axis=0) + 0.5), [(0, 1)] * 2)
    assert_no_worse(dfp.solve(cp.Maximize(cp.sum(cp.log(1 + sinr(p))) / (cp.sum(p) + 0.5))), found)


def test_secret_bits_per_joule():
    g, e = np.random.default_rng(0).exponential([[8], [3]], (2, 16))
    p = cp.Variable(16, bounds=[0, 2])
    grid = np.linspace(0, 1, 20001)[:, None] ** 2 * 2
    q = 0.0
    rates = np.log1p(g * grid) - np.log1p(e * grid)
    for _ in range(30):
        chosen = (rates - q * grid).argmax(axis=0)
        q = rates[chosen, range(16)].sum() / (grid[chosen].sum() + 1)
    secret = cp.sum(cp.log1p(cp.multiply(g, p)) - cp.log1p(cp.multiply(e, p)))
    assert_optimal(cp.Problem(cp.Maximize(secret / (cp.sum(p) + 1))), q)


def test_blocks_with_a_reciprocal_of_a_variable_from_zero():
    """Each term is concave up to its budget, so equal shares are best."""
    x = cp.Variable(30, bounds=[0, 3])
    problem = cp.Problem(cp.Maximize(cp.sum(x / (1 + x) - cp.inv_pos(x))), [cp.sum(x) <= 30])
    assert_optimal(problem, -15)


def test_boxes_that_prices_rule_out_keep_their_bound():
    """The incumbent's own box is dropped before the search branches."""
    gains = np.array([0.4, 1.2, 0.9, 1.1, 1.4, 0.6, 0.9, 1, 1, 1.2, 1.7, 1.7, 0.2, 1.2, 1.6])
    poles = np.array([7.8, 8.8, 8, 8.8, 7.3, 8, 8.6, 7.8, 8.5, 8.5, 8.2, 7.2, 8.4, 7.8, 8.2])
    best = {0: 0.0}
    for gain, pole in zip(gains, poles, strict=True):
        options = [
            (used + k, total + np.log(k) + gain * k / (pole - k) - 0.1 * k)
            for used, total in best.items()
            for k in range(1, 8)
        ]
        best = dict(sorted(option for option in options if option[0] <= 32))
    x = cp.Variable(15, integer=True, bounds=[0, 7])
    total = cp.sum(cp.log(x) + cp.multiply(gains, x) / (poles - x) - 0.1 * x)
    assert_optimal(cp.Problem(cp.Maximize(total), [cp.sum(x) <= 32]), max(best.values()), max_iterations=100)
