"""The fractional simplex method, and the parametric function."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from helpers import LINEAR, assert_optimal, market, near
from scipy.optimize import linprog

import dfp


def packing(n, m, seed):
    rng = np.random.default_rng(seed)
    A = rng.uniform(0, 1, (m, n)) * (rng.random((m, n)) < 5 / m)
    return A, 0.3 * A.sum(axis=1) + 0.1, rng.uniform(0, 1, n), rng.uniform(0.1, 1.1, n)


@pytest.mark.parametrize("algorithm", ["auto", *LINEAR])
@pytest.mark.parametrize("spelling", ["constraints", "attribute"])
@pytest.mark.parametrize("seed", range(2))
def test_against_the_transformation_by_hand(algorithm, spelling, seed):
    n = 300
    A, b, c, d = packing(n, 120, seed)
    cone = np.block([[A, -b[:, None]], [np.eye(n), -np.ones((n, 1))]])
    best = -linprog(-np.append(c, 1), cone, np.zeros(len(cone)), [np.append(d, 200)], [1]).fun
    x = cp.Variable(n, bounds=[0, 1] if spelling == "attribute" else None)
    constraints = [A @ x <= b]
    if spelling == "constraints":
        constraints += [x >= 0, x <= 1]
    result = assert_optimal(
        cp.Problem(cp.Maximize((c @ x + 1) / (d @ x + 200)), constraints), best, algorithm=algorithm
    )
    assert result.value == near(best, 1e-9)
    if spelling == "constraints":
        gradient = (c - best * d) / (d @ x.value + 200)
        rows, low, high = (constraint.dual_value for constraint in constraints)
        assert gradient == pytest.approx(A.T @ rows - low + high, abs=1e-10)
        assert min(rows.min(), low.min(), high.min()) >= 0
    if algorithm == "simplex":
        tight = np.vstack([A[np.abs(A @ x.value - b) < 1e-9], np.eye(n)[(x.value == 0) | (x.value == 1)]])
        assert np.linalg.matrix_rank(tight) == n
        assert np.all(np.diff([entry.value for entry in result.history]) >= -1e-12)


def test_simplex_on_a_degenerate_polytope():
    rng = np.random.default_rng(0)
    cost, time = rng.integers(1, 4, (2, 6, 6))
    best = min(cost[range(6), order].sum() / time[range(6), order].sum() for order in itertools.permutations(range(6)))
    X = cp.Variable((6, 6), nonneg=True)
    ratio = cp.sum(cp.multiply(cost, X)) / cp.sum(cp.multiply(time, X))
    assert_optimal(cp.Problem(cp.Minimize(ratio), [X.sum(axis=0) == 1, X.sum(axis=1) == 1]), best, algorithm="simplex")
    assert X.value == pytest.approx(np.round(X.value), abs=1e-9)


C = np.array([3.0, 1, 4, 2])
D = np.array([1.0, 2, 1.6, 5])
CORNERS = np.array(list(itertools.product([0, 1], repeat=4)))


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("attribute", [{"bounds": [0, 1]}, {"boolean": True}])
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_parametric_function_of_a_box(sense, attribute, unit):
    x = cp.Variable(4, **attribute)
    problem = cp.Problem((cp.Maximize if sense > 0 else cp.Minimize)(unit * (C @ x + 1) / (D @ x + 2)))
    F = dfp.parametric(problem)
    q = np.linspace(-1, 4, 31) + 0.01
    lines = (CORNERS @ C + 1) - q[:, None] * (CORNERS @ D + 2)
    values = F(unit * q) / unit
    assert values == near(sense * (sense * lines).max(axis=1))
    assert np.all(np.diff(values) < 0) and np.all(sense * np.diff(values, 2) >= -1e-9)
    assert F.slope(unit * q) == near(-(CORNERS @ D + 2)[(sense * lines).argmax(axis=1)])
    assert F.breakpoints(-unit, 9 * unit) / unit == near(np.sort(C / D), 1e-10)
    assert F.breakpoints(0.5 * unit, 2.6 * unit) / unit == near([2.5], 1e-10)
    for k in (-3.0, 0.0, 2.0):
        assert F(F.inverse(k * unit)) / unit == near(k, tiny=1e-8)
    assert (problem.status, x.value) == (None, None)


def test_parametric_function_over_a_cone():
    mu, cov = market()
    w = cp.Variable(6, nonneg=True)
    risk = cp.norm(np.linalg.cholesky(cov).T @ w)
    constraints = [cp.sum(w) == 1]
    problem = cp.Problem(cp.Maximize(mu @ w / risk), constraints)
    F = dfp.parametric(problem)
    exact = cp.Problem(cp.Maximize(mu @ w - 0.7 * risk), constraints).solve(
        "CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13
    )
    assert F(0.7) == near(exact, 1e-5, 1e-8)
    assert F.slope(0.7) == near(-risk.value, 1e-4)
    assert (F(0), F.slope(0)) == (near(mu.max()), near(-np.sqrt(cov.diagonal()[mu.argmax()]), 1e-3))
    assert F.inverse(0.02) == near(dfp.solve(cp.Maximize((mu @ w - 0.02) / risk), constraints).value)
    with pytest.raises(dfp.DFPError, match="not affine"):
        F(-1)
    with pytest.raises(dfp.DFPError, match="linear"):
        F.breakpoints(0, 1)


def test_parametric_function_of_an_unbounded_set():
    x = cp.Variable(nonneg=True)
    y = cp.Variable(bounds=[0, 1])
    F = dfp.parametric(cp.Problem(cp.Maximize((2 * x + 3 * y) / (x + y + 1))))
    assert (F(1), F(2.5)) == (np.inf, near(-2))
    assert F.breakpoints(0, 5) == near([3])


def test_parametric_needs_one_ratio():
    x = cp.Variable(2, bounds=[1, 2])
    with pytest.raises(dfp.DFPError, match="one ratio"):
        dfp.parametric(cp.Problem(cp.Maximize(x[0] / x[1] + x[1] / x[0])))
