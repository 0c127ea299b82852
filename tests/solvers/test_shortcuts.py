"""Each way of solving that a problem's shape selects, against the transformation by hand, duals included."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, market, near, seeds

import dfp
from dfp.engine.resolve import Resolver
from dfp.solvers.active_set import ActiveSet
from dfp.solvers.column_generation import ColumnGeneration
from dfp.solvers.dualised import Dualised
from dfp.solvers.row_generation import RowGeneration


def count_calls(monkeypatch, owner, name="propose"):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(original(*args)) or calls[-1])
    return calls


def by_hand(mean, risk, cap):
    """The best ratio, and the multipliers of the caps."""
    y, t = cp.Variable(len(mean), nonneg=True), cp.Variable(nonneg=True)
    caps = y <= cap * t
    value = cp.Problem(cp.Maximize(mean @ y), [risk(y) <= 1, cp.sum(y) == t, caps]).solve(solver="CLARABEL")
    return value, caps.dual_value * t.value


@seeds(2)
@pytest.mark.parametrize(
    ("shortcut", "days", "assets", "risk"),
    [
        (ActiveSet, 300, 40, lambda R, w: cp.std(R @ w)),
        (ColumnGeneration, 400, 150, lambda R, w: cp.norm(R @ w)),
        (ColumnGeneration, 60, 150, lambda R, w: cp.norm(R @ w)),
        (Dualised, 800, 10, lambda R, w: cp.cvar(-R @ w, 0.9)),
    ],
)
def test_return_over_risk(shortcut, days, assets, risk, seed, monkeypatch):
    rng, w = np.random.default_rng(seed), cp.Variable(assets, nonneg=True)
    R = rng.standard_normal((days, assets)) + rng.standard_normal((days, 1))
    mean, cap, calls = rng.uniform(0, 1, assets), 2 / np.sqrt(assets) ** 1.5 / 2, count_calls(monkeypatch, shortcut)
    value, duals = by_hand(mean, lambda y: risk(R, y), cap)
    assert_optimal(problem := cp.Problem(cp.Maximize(mean @ w / risk(R, w)), [cp.sum(w) == 1, w <= cap]), value)
    assert calls and problem.constraints[1].dual_value == pytest.approx(duals, abs=1e-4 * max(duals.max(), value))


def test_a_covariance_parameter_is_compiled_once(monkeypatch):
    w, mean, cov = cp.Variable(70, nonneg=True), cp.Parameter(70), cp.Parameter((70, 70), PSD=True)
    markets = [(mu, S * 10.0**seed) for seed in range(6) for mu, S in [market(70, seed)]]
    expected = [by_hand(mu, lambda y, S=S: cp.norm(np.linalg.cholesky(S).T @ y), 0.1)[0] for mu, S in markets]
    problem = cp.Problem(cp.Maximize(mean @ w / cp.sqrt(cp.quad_form(w, cov))), [cp.sum(w) == 1, w <= 0.1])
    calls = count_calls(monkeypatch, dfp.forms.conic.lowering.compiler.Compiler, "_compile")
    assert [r.value for r in dfp.solve_many(problem, [{mean: mu, cov: S} for mu, S in markets])] == near(expected)
    assert len(calls) == 1


def test_a_long_drawdown():
    R, w = np.random.default_rng(0).normal(0.05, 1, (1500, 4)), cp.Variable(4, nonneg=True)

    def risk(y):
        return cp.max(cp.cummax(cp.cumsum(R @ y)) - cp.cumsum(R @ y))

    assert_optimal(
        cp.Problem(cp.Maximize(R.sum(axis=0) @ w / risk(w)), [cp.sum(w) == 1]), by_hand(R.sum(axis=0), risk, 1)[0]
    )


@pytest.mark.parametrize("as_ratios", [False, True])
def test_many_rows_in_a_sweep(as_ratios, monkeypatch):
    X, Y = np.random.default_rng(0).uniform(1, 10, (2, 400, 3))
    u, v, x, y = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(3)
    linear = cp.Problem(cp.Maximize(y @ u), [x @ v == 1, Y @ u <= X @ v])
    expected = [linear.solve(solver="HIGHS") for x.value, y.value in zip(X[:40], Y[:40], strict=True)]
    rows, again = count_calls(monkeypatch, RowGeneration), count_calls(monkeypatch, Resolver, "solve")
    problem = cp.Problem(cp.Maximize(y @ u / (x @ v)), [(Y @ u) / (X @ v) <= 1 if as_ratios else Y @ u <= X @ v])
    results = dfp.solve_many(problem, [{x: a, y: b} for a, b in zip(X[:40], Y[:40], strict=True)])
    assert [r.value for r in results] == near(expected) and rows and sum(map(bool, again)) == 39


@seeds(12)
@pytest.mark.filterwarnings("ignore:Of 25 scenarios")
def test_a_sweep_agrees_with_fresh_solves_whatever_the_status(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(3, nonneg=True)
    n, d, k, A = cp.Parameter(4), cp.Parameter(4), cp.Parameter(), rng.integers(-2, 3, (seed % 4 + 1, 3))
    z, sense = cp.hstack([x, 1]), cp.Maximize if seed % 2 else cp.Minimize
    objective, constraints = sense(k * ((n @ z) / (d @ z)) + 2), [A @ x <= 3]
    scenarios = [
        {
            n: rng.integers(-3, 4, 4) * 10.0 ** rng.integers(-3, 4),
            d: rng.integers(-(i % 5 == 4), 4, 4) + np.eye(4)[i % 4] * 4,
            k: rng.choice([1, 3, 1, 1, -2]),
        }
        for i in range(25)
    ]
    problem = cp.Problem(objective, constraints)
    for scenario, result in zip(scenarios, dfp.solve_many(problem, scenarios), strict=True):
        (alone,) = dfp.solve_many(problem, [scenario]) if result.status != "unattained" else [result]
        assert (result.status, result.value) == (alone.status, alone.value and near(alone.value))
