"""Ratios inside ratios, products, roots, signs and beams, against grids and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_no_worse, assert_optimal, best_on_grid, market, near

import dfp

# Each is a function of CVXPY or NumPy, two variables in [0.2, 3], and four positive numbers.
MAXIMISED = {
    "ratio in a numerator": lambda f, x, y, c: f.log(1 + c[0] * x / (y + c[1])) / (x + c[2]) + c[3] * f.sqrt(y),
    "three deep": lambda f, x, y, c: x / (c[0] + y / (c[1] + x / (y + c[2]))) - c[3] * x,
    "shares": lambda f, x, y, c: (c[0] * (x / (x + y)) + y / (x + y)) / f.maximum(c[1] * (x / (x + y)), y / (x + y)),
    "product": lambda f, x, y, c: (7 - c[0] * x - 0.1 * y) * (x + c[1] * y),
    "product less a cost": lambda f, x, y, c: f.sqrt(x) * f.log(1 + c[0] * y) - 0.3 * c[1] * x - 0.5 * y,
    "variable times a ratio": lambda f, x, y, c: x * (y / (y + c[0] * x + c[1])) - 0.2 * c[2] * y,
    "perspective": lambda f, x, y, c: y * f.log(1 + c[0] * x / y) / (x + c[1] * y + c[2]),
    "cube root": lambda f, x, y, c: (x + c[0] * y) / (f.maximum(x - 1, 0) ** 3 + c[1] * y**3 + 1) ** (1 / 3),
    "root of the largest": lambda f, x, y, c: (x + y) / f.sqrt(f.maximum(c[0] * x**2 + 1, c[1] * y**2 + x**2)),
    "squared ratio": lambda f, x, y, c: (c[0] * x - c[1] * y) ** 2 / (x**2 + c[2] * y**2 + 1),
    "modulus": lambda f, x, y, c: f.abs(c[0] * x - c[1] * y) / f.sqrt(x**2 + y**2 + c[2]),
    "logarithms": lambda f, x, y, c: f.log(x + c[0] * y) - 0.5 * f.log(x**2 + c[1] * y**2 + 1),
    "weighted logarithms": lambda f, x, y, c: c[0] * f.log(x) + c[1] * f.log(y) - 2 * f.log(x + c[2] * y + 1),
    "least of rates": lambda f, x, y, c: f.minimum(f.log(1 + c[0] * x / (y + 1)), f.log(1 + y / (x + c[1]))),
}
MINIMISED = {
    "cancellation": lambda f, x, y, c: ((x + c[0]) / y) * (y / (c[1] * x + y)),
    "square of a ratio": lambda f, x, y, c: ((x**2 + c[0]) / (x + y)) ** 2 + c[1] * y,
}
OBJECTIVES = MAXIMISED | MINIMISED
NUMBERS = {
    "falling": (1.45, 0.9, 0.56, 0.52),
    "large and small in turn": (1.27, 1.93, 0.72, 1.92),
    "small first": (0.89, 0.95, 1.72, 0.64),
}
# A row for each of three users, and a column for each of four antennas.
CHANNELS = {
    "well apart": np.array(
        [[1.2, 0.3j, -0.2, 0.1 + 0.4j], [0.2 - 0.1j, -0.9j, 0.4, 0.3], [0.1j, 0.3, 1.1 + 0.5j, -0.6]]
    ),
    "two users close": np.array([[1, 0.8j, -0.5, 0.2], [0.9 + 0.2j, 0.7j, -0.3, -0.4j], [-0.3j, 0.2, 0.9, 1 - 0.6j]]),
    "one user weak": np.array([[2, -1j, 0.5 + 1j, 1], [0.1j, 0.2, -0.15, 0.1 + 0.1j], [1 - 1j, 0.6, 1.4j, -0.8]]),
}


@pytest.mark.parametrize("data", NUMBERS)
@pytest.mark.parametrize("name", OBJECTIVES)
def test_against_a_grid(name, data):
    function = OBJECTIVES[name]
    numbers = NUMBERS[data]
    x = cp.Variable()
    y = cp.Variable()
    sense = 1 if name in MAXIMISED else -1
    goal = cp.Maximize if name in MAXIMISED else cp.Minimize
    problem = cp.Problem(goal(function(cp, x, y, numbers)), [x >= 0.2, y >= 0.2, x <= 3, y <= 3, x + y <= 5])

    def where_feasible(points):
        return np.where(points.sum(axis=0) <= 5, function(np, *points, numbers), np.nan)

    assert dfp.is_dfp(problem)
    assert "Not DFP" not in dfp.explain(problem)
    result = dfp.solve(problem)
    assert_no_worse(result, best_on_grid(where_feasible, [(0.2, 3)] * 2, sense=sense), sense)
    assert result.value == near(function(np, x.value, y.value, numbers))


@pytest.mark.parametrize("size", [cp.norm, cp.norm1])
def test_a_normalisation_where_scale_does_not_matter(size):
    mean, covariance = market()
    weights = cp.Variable(6)
    sharpe = mean @ weights / cp.sqrt(cp.quad_form(weights, covariance))
    best = np.sqrt(mean @ np.linalg.solve(covariance, mean))
    assert_optimal(cp.Problem(cp.Maximize(sharpe), [size(weights) == 2]), best)


@pytest.mark.parametrize(
    ("risk", "risk_in_numpy"),
    [
        (lambda change: cp.sqrt(cp.mean(cp.square(change))), lambda falls: np.sqrt((falls**2).mean(axis=0))),
        (lambda change: cp.abs(cp.min(change)), lambda falls: falls.max(axis=0)),
    ],
    ids=["ulcer index", "largest drawdown"],
)
def test_the_sign_of_a_drawdown(risk, risk_in_numpy):
    returns = np.random.default_rng(0).normal(0.002, 0.02, (80, 2))
    weights = cp.Variable(2, nonneg=True)
    change = cp.cumsum(returns @ weights) - cp.cummax(cp.cumsum(returns @ weights))

    def ratio(share):
        wealth = np.cumsum(returns @ np.vstack([share, 1 - share]), axis=0)
        return wealth[-1] / risk_in_numpy(np.maximum.accumulate(wealth) - wealth)

    result = dfp.solve(cp.Maximize(cp.sum(returns @ weights) / risk(change)), [cp.sum(weights) == 1])
    assert_no_worse(result, best_on_grid(ratio, [(0, 1)]))


def test_a_singular_covariance_from_a_file_of_six_decimals():
    returns = np.random.default_rng(0).normal(0.02, 0.1, (15, 30)) + np.linspace(-0.2, 0.2, 15)[:, None]
    covariance = np.round(np.cov(returns.T), 6)
    assert np.linalg.eigvalsh(covariance)[0] < -1e-7
    weights = cp.Variable(30, nonneg=True)
    gain = returns.mean(axis=0) @ weights
    budget = [cp.sum(weights) == 1]
    exact = dfp.solve(cp.Maximize(gain / cp.std(returns @ weights, ddof=1)), budget)
    rounded = dfp.solve(cp.Maximize(gain / cp.sqrt(cp.quad_form(weights, cp.psd_wrap(covariance)))), budget)
    assert (rounded.status, rounded.value) == ("optimal", near(exact.value, 1e-3))


def least_power(channels, floor):
    """The least power that gives each user this SINR, by the duality of uplink and downlink."""
    powers = np.ones(len(channels))
    for _ in range(3000):
        covariance = np.eye(channels.shape[1]) + (channels.conj().T * powers) @ channels
        gains = np.diag(channels @ np.linalg.solve(covariance, channels.conj().T)).real
        powers = 1 / ((1 + 1 / floor) * gains)
    return powers.sum()


@pytest.mark.parametrize("name", CHANNELS)
def test_beamforming(name):
    channels = CHANNELS[name]
    beams = [cp.Variable(4, complex=True) for _ in channels]
    sinrs = []
    for user, channel in enumerate(channels):
        received = [cp.square(cp.abs(channel @ beam)) for beam in beams]
        signal = received.pop(user)
        sinrs.append(signal / (sum(received) + 1))
    power = sum(map(cp.sum_squares, beams))
    budget = least_power(channels, 2.0)
    level = cp.Variable(nonneg=True)
    assert_optimal(cp.Problem(cp.Minimize(power), [sinr >= 2 for sinr in sinrs]), budget)
    assert_optimal(cp.Problem(cp.Maximize(cp.minimum(*sinrs)), [power <= budget]), 2)
    assert_optimal(cp.Problem(cp.Maximize(level), [power <= budget, *(sinr >= level for sinr in sinrs)]), 2)


def test_a_parameter_can_take_the_free_phase_away():
    x = cp.Variable()
    offset = cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.abs(x) / (cp.abs(x + offset) + 1)), [cp.abs(x) <= 2])
    for value, best in {0.0: 2 / 3, 2.0: 2, -2.0: 2}.items():
        offset.value = value
        assert_optimal(problem, best)
