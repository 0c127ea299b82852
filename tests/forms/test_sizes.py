"""Ordinary models in awkward numbers: caps that never bind, guards, mixed units, far origins and tiny gains."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import CONIC, LINEAR, market, near, quiet, seeds

import dfp


def assert_value(objective, constraints, value, **options):
    result = dfp.solve(objective, constraints, **options)
    assert result.status == "optimal"
    assert result.value == near(value, tiny=1e-9 if value == 0 else 0)


@pytest.mark.parametrize("algorithm", LINEAR)
@pytest.mark.parametrize("cap", [1e8, 1e11, 1e20, 1e30])
def test_a_cap_that_never_binds(cap, algorithm):
    z = cp.Variable(2, nonneg=True)
    assert_value(cp.Maximize(z[0] / (z[1] + 1)), [z[0] <= 4, cp.sum(z) <= cap], 4, algorithm=algorithm)


@pytest.mark.parametrize("algorithm", LINEAR)
@pytest.mark.parametrize("cap", [3e7, 3e12])
def test_a_far_cap_that_binds_is_no_ray(cap, algorithm):
    x = cp.Variable()
    y = cp.Variable()
    assert_value(cp.Maximize(x / y), [x >= 0, x <= cap, y >= 1, y <= 3, x + y >= 2], cap, algorithm=algorithm)


@pytest.mark.parametrize("cap", [1e20, 1e28])
def test_a_far_cap_hides_neither_a_vertex_nor_a_clash(cap):
    z = cp.Variable(2)
    ratio = (3 * z[1] - z[0] - 3) / (z[0] + 3 * z[1] + 1e-9)
    within = [z >= 0, cp.sum(z) <= cap]
    assert_value(cp.Maximize(ratio), [*within, 3 * z[1] <= 2 * z[0] + 7], 4 / 7)
    assert quiet(cp.Maximize(ratio), [*within, z[0] <= -1]).status == "infeasible"


def test_an_optimum_of_zero_over_a_guard():
    x = cp.Variable(bounds=[1, 2])
    y = cp.Variable(bounds=[1, 10_000])
    assert_value(cp.Maximize((2 * x - y - 3) / (y - 0.999999)), [], 0)


def test_a_small_gain_beside_a_guard_over_integers():
    k = cp.Variable(integer=True, bounds=[0, 5])
    b = cp.Variable(boolean=True)
    y = cp.Variable(bounds=[0, 0.01])
    ratio = (2 * k - 300 * y - 4 * b + 4) / (300 * y + b + 1e-9)
    assert_value(cp.Maximize(ratio), [3 * k + 400 * y + 2 * b <= 3, 400 * y <= b + 1], 6e9)


def test_a_breach_cannot_keep_a_denominator_off_zero():
    x = cp.Variable(bounds=[-1e8, 1e8])
    with pytest.raises((dfp.DenominatorError, cp.SolverError)):
        dfp.solve(cp.Minimize((100 * x - 2) / x), [cp.abs(x - 2) <= 2, 2 * x + 3 <= 3])


def test_guards():
    b = cp.Variable(3, boolean=True)
    x = cp.Variable(bounds=[0, 1])
    assert_value(cp.Minimize(np.array([3.0, 4, 5]) @ b / (cp.sum(b) + 1e-9)), [], 0)
    assert_value(cp.Maximize(1 / (x + 1e-9)), [], 1e9)


@pytest.mark.parametrize("algorithm", CONIC)
@pytest.mark.parametrize("spread", [4, 9])
def test_variables_in_very_different_units(spread, algorithm):
    mu, covariance = market()
    units = np.logspace(-spread, spread, 6)
    z = cp.Variable(6)
    sharpe = (mu * units) @ z / cp.sqrt(cp.quad_form(z, covariance * np.outer(units, units)))
    assert_value(
        cp.Maximize(sharpe), [units @ z == 1], np.sqrt(mu @ np.linalg.solve(covariance, mu)), algorithm=algorithm
    )


def test_timestamps_and_map_coordinates():
    t = cp.Variable()
    place = cp.Variable(2)
    depot = np.array([5.4e6, 4.3e5])
    assert_value(cp.Maximize(cp.sqrt(t - 1.7e9) / (t - 1.7e9 + 100)), [t >= 1.7e9, t <= 1.7e9 + 3600], 0.05)
    assert_value(
        cp.Minimize((cp.norm(place - depot) + 10) / (place[0] - depot[0] + 5)), [cp.abs(place - depot) <= 4], 14 / 9
    )


def test_a_timestamp_that_stands_only_in_constraints():
    t = cp.Variable()
    y = cp.Variable(nonneg=True)
    assert_value(cp.Maximize(4 / (2 * y + 3)), [t >= 1.7e9, y >= 3 * (t - 1.7e9) + 2], 4 / 7)


def test_concentrations_and_gains():
    x = cp.Variable(2, nonneg=True)
    p = cp.Variable(nonneg=True)
    mix = np.array([1e-9, 5e-9]) @ x / cp.sum(x)
    assert_value(cp.Maximize(x[1]), [mix <= 2e-9, cp.sum(x) <= 8], 2)
    assert_value(cp.Maximize(cp.log(1 + 1e-13 * p / 1e-13) / (p + 1)), [p <= 10], 1 / np.e)
    assert_value(cp.Maximize(cp.min(1e-13 * x / (1e-14 * x[::-1] + 1e-14))), [x <= 1], 5)


def test_an_optimum_on_the_edge_of_a_domain():
    x = cp.Variable()
    assert_value(cp.Minimize((cp.power(x - 1, 1.5) + x) / (3 - x)), [x <= 2], 0.5)


def test_zero_over_zero_meets_no_floor():
    mu, covariance = market()
    w = cp.Variable(6, nonneg=True)
    result = quiet(cp.Maximize(mu @ w), [mu @ w / cp.sqrt(cp.quad_form(w, covariance)) >= 50, cp.sum(w) <= 1])
    assert result.status == "infeasible"


@seeds(8)
def test_return_over_cvar_of_a_market_neutral_book(seed):
    returns = 0.02 * np.random.default_rng(seed).standard_t(4, (250, 8))
    w = cp.Variable(8)
    gain = returns.mean(axis=0) @ w
    risk = cp.cvar(-returns @ w, 0.95)
    by_hand = 1 / cp.Problem(cp.Minimize(risk), [gain == 1, cp.sum(w) == 0]).solve(solver="HIGHS")
    assert_value(cp.Maximize(gain / risk), [cp.sum(w) == 0, cp.norm1(w) <= 2], by_hand)


def test_the_rounding_of_a_hermitian_trace_is_no_constraint():
    rng = np.random.default_rng(0)
    X = cp.Variable((3, 3), hermitian=True)
    unitary = np.linalg.qr(rng.standard_normal((3, 3)) + 1j * rng.standard_normal((3, 3)))[0]
    assert_value(cp.Maximize(cp.real(X[0, 0])), [X >> 0, cp.trace(unitary @ X @ unitary.conj().T) == 1], 1)
