"""Ratios inside ratios, products, roots, signs and beams, against grids and closed forms; and advice that works."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_no_worse, assert_optimal, best_on_grid, market, near, quiet, seeds

import dfp


class Both:
    """The few functions whose names or meanings differ between CVXPY and NumPy."""

    def __init__(self, lib):
        self.log, self.sqrt, self.abs, self.maximum, self.minimum = lib.log, lib.sqrt, lib.abs, lib.maximum, lib.minimum


# Each is a sense and a function of a library, two variables in [0.2, 3], and four numbers in [0.5, 2].
FORMS = {
    "ratio in a numerator": (1, lambda f, x, y, c: f.log(1 + c[0] * x / (y + c[1])) / (x + c[2]) + c[3] * f.sqrt(y)),
    "three deep": (1, lambda f, x, y, c: x / (c[0] + y / (c[1] + x / (y + c[2]))) - c[3] * x),
    "shares": (
        1,
        lambda f, x, y, c: (c[0] * (x / (x + y)) + y / (x + y)) / f.maximum(c[1] * (x / (x + y)), y / (x + y)),
    ),
    "product": (1, lambda f, x, y, c: (7 - c[0] * x - 0.1 * y) * (x + c[1] * y)),
    "product less a cost": (1, lambda f, x, y, c: f.sqrt(x) * f.log(1 + c[0] * y) - 0.3 * c[1] * x - 0.5 * y),
    "variable times a ratio": (1, lambda f, x, y, c: x * (y / (y + c[0] * x + c[1])) - 0.2 * c[2] * y),
    "cancellation": (-1, lambda f, x, y, c: ((x + c[0]) / y) * (y / (c[1] * x + y))),
    "perspective": (1, lambda f, x, y, c: y * f.log(1 + c[0] * x / y) / (x + c[1] * y + c[2])),
    "cube root": (1, lambda f, x, y, c: (x + c[0] * y) / (f.maximum(x - 1, 0) ** 3 + c[1] * y**3 + 1) ** (1 / 3)),
    "root of the largest": (1, lambda f, x, y, c: (x + y) / f.sqrt(f.maximum(c[0] * x**2 + 1, c[1] * y**2 + x**2))),
    "squared ratio": (1, lambda f, x, y, c: (c[0] * x - c[1] * y) ** 2 / (x**2 + c[2] * y**2 + 1)),
    "modulus": (1, lambda f, x, y, c: f.abs(c[0] * x - c[1] * y) / f.sqrt(x**2 + y**2 + c[2])),
    "logarithms": (1, lambda f, x, y, c: f.log(x + c[0] * y) - 0.5 * f.log(x**2 + c[1] * y**2 + 1)),
    "weighted logarithms": (1, lambda f, x, y, c: c[0] * f.log(x) + c[1] * f.log(y) - 2 * f.log(x + c[2] * y + 1)),
    "square of a ratio": (-1, lambda f, x, y, c: ((x**2 + c[0]) / (x + y)) ** 2 + c[1] * y),
    "least of rates": (1, lambda f, x, y, c: f.minimum(f.log(1 + c[0] * x / (y + 1)), f.log(1 + y / (x + c[1])))),
}


@seeds(3)
@pytest.mark.parametrize("name", FORMS)
def test_against_a_grid(name, seed):
    (sense, form), c = FORMS[name], np.random.default_rng(seed).uniform(0.5, 2, 4)
    x, y = cp.Variable(), cp.Variable()
    objective = (cp.Maximize if sense > 0 else cp.Minimize)(form(Both(cp), x, y, c))
    problem = cp.Problem(objective, [x >= 0.2, y >= 0.2, x <= 3, y <= 3, x + y <= 5])
    found = best_on_grid(
        lambda z: np.where(z.sum(axis=0) <= 5, form(Both(np), *z, c), np.nan), [(0.2, 3)] * 2, sense=sense
    )
    assert dfp.is_dfp(problem) and "Not DFP" not in dfp.explain(problem)
    assert_no_worse(result := dfp.solve(problem), found, sense)
    assert result.value == near(form(Both(np), x.value, y.value, c))


def test_a_normalisation_where_scale_does_not_matter():
    (mu, S), w = market(), cp.Variable(6)
    sharpe = cp.Maximize(mu @ w / cp.sqrt(cp.quad_form(w, S)))
    for size in (cp.norm(w), cp.norm1(w)):
        assert_optimal(cp.Problem(sharpe, [size == 2]), np.sqrt(mu @ np.linalg.solve(S, mu)))


def test_signs_of_a_drawdown():
    R, w = np.random.default_rng(0).normal(0.002, 0.02, (80, 2)), cp.Variable(2, nonneg=True)
    fall = cp.cumsum(R @ w) - cp.cummax(cp.cumsum(R @ w))

    def falls(share):
        wealth = np.cumsum(R @ np.vstack([share, 1 - share]), axis=0)
        return wealth[-1], np.maximum.accumulate(wealth) - wealth

    for risk, same in (
        (cp.sqrt(cp.mean(cp.square(fall))), lambda down: np.sqrt((down**2).mean(axis=0))),
        (cp.abs(cp.min(fall)), lambda down: down.max(axis=0)),
    ):
        found = best_on_grid(lambda share, same=same: falls(share)[0] / same(falls(share)[1]), [(0, 1)])
        assert_no_worse(dfp.solve(cp.Maximize(cp.sum(R @ w) / risk), [cp.sum(w) == 1]), found)


def test_a_singular_covariance_from_a_file_of_six_decimals():
    R, w = (
        np.random.default_rng(0).normal(0.02, 0.1, (15, 30)) + np.linspace(-0.2, 0.2, 15)[:, None],
        cp.Variable(30, nonneg=True),
    )
    mu, S = R.mean(axis=0), np.round(np.cov(R.T), 6)
    assert np.linalg.eigvalsh(S)[0] < -1e-7
    exact = dfp.solve(cp.Maximize(mu @ w / cp.std(R @ w, ddof=1)), [cp.sum(w) == 1]).value
    result = dfp.solve(cp.Maximize(mu @ w / cp.sqrt(cp.quad_form(w, cp.psd_wrap(S)))), [cp.sum(w) == 1])
    assert (result.status, result.value) == ("optimal", near(exact, 1e-3))


def beams(rng, users=3, antennas=4):
    H = rng.standard_normal((users, antennas)) + 1j * rng.standard_normal((users, antennas))
    w = [cp.Variable(antennas, complex=True) for _ in range(users)]
    power = [[cp.square(cp.abs(h @ beam)) for beam in w] for h in H]
    sinr = [row[k] / (sum(row[:k] + row[k + 1 :]) + 1) for k, row in enumerate(power)]
    return H, sinr, sum(map(cp.sum_squares, w))


def least_power(H, floor):
    """By the duality of uplink and downlink."""
    q = np.ones(len(H))
    for _ in range(3000):
        q = 1 / (
            (1 + 1 / floor)
            * np.einsum("ka,ak->k", H, np.linalg.solve(np.eye(H.shape[1]) + (H.conj().T * q) @ H, H.conj().T)).real
        )
    return q.sum()


@seeds(3)
def test_beamforming(seed):
    H, sinr, power = beams(np.random.default_rng(seed))
    budget = least_power(H, 2.0)
    assert_optimal(cp.Problem(cp.Minimize(power), [each >= 2 for each in sinr]), budget)
    assert_optimal(cp.Problem(cp.Maximize(cp.minimum(*sinr)), [power <= budget]), 2)
    t = cp.Variable(nonneg=True)
    assert_optimal(cp.Problem(cp.Maximize(t), [power <= budget, *(each >= t for each in sinr)]), 2)


def test_a_parameter_can_take_the_free_phase_away():
    x, offset = cp.Variable(), cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Maximize(cp.abs(x) / (cp.abs(x + offset) + 1)), [cp.abs(x) <= 2])
    for offset.value, best in ((0.0, 2 / 3), (2.0, 2), (-2.0, 2)):
        assert_optimal(problem, best)


def refusal(*problem, **options):
    with pytest.raises(dfp.DFPError) as caught:
        dfp.solve(*problem, **options)
    return str(caught.value)


def test_each_piece_of_advice_works():
    (mu, S), w, x = market(), cp.Variable(6, nonneg=True, name="w"), cp.Variable(2, bounds=[-1, 2], name="x")
    budget, R = [cp.sum(w) == 1], np.random.default_rng(0).standard_normal((20, 6))

    rachev = cp.Maximize(cp.cvar(R @ w, 0.7) / cp.cvar(-R @ w, 0.7))
    text = refusal(rachev, budget)
    assert "cvar(" in text and "sum_largest" not in text and "eigh" not in text and "nonconvex=True" in text
    assert quiet(rachev, budget, nonconvex=True).value == near(rachev.value)

    values, vectors = np.linalg.eigh(S)
    noisy = (vectors * np.r_[-1e-4, values[1:]]) @ vectors.T
    assert "clip the negative eigenvalues" in refusal(cp.Maximize(mu @ w / cp.sqrt(cp.quad_form(w, noisy))), budget)
    clipped = (vectors * np.r_[0, values[1:]]) @ vectors.T
    assert dfp.solve(cp.Maximize(mu @ w / cp.sqrt(cp.quad_form(w, clipped))), budget).status == "optimal"
    assert "clip" not in refusal(cp.Maximize(cp.quad_form(w, 1 - np.eye(6)) / (mu @ w)), budget)

    two = cp.Minimize(1 / x[0] + x[1] / (x[0] + 3))
    assert "`denominator >= 0`" in refusal(two)
    assert_optimal(cp.Problem(two, [x[0] >= 0]), 0.3)

    wrong_way = (mu @ w) / cp.norm(w)
    assert "It fits the other way" in refusal(cp.Minimize(wrong_way), budget)
    assert_optimal(cp.Problem(cp.Maximize(wrong_way), budget), np.linalg.norm(mu))

    assert "write the ratio as -(a / b)" in refusal(cp.Minimize((x[0] - x[1]) / (cp.norm(x) + 1)))
    assert_optimal(cp.Problem(cp.Minimize(-((x[1] - x[0]) / (cp.norm(x) + 1)))), -3 / (1 + np.sqrt(5)))

    share = cp.sqrt(x[0]) / (x[1] + 2)
    assert "use an inequality" in refusal(cp.Minimize(x[0]), [share == 1])
    assert_optimal(cp.Problem(cp.Minimize(x[0]), [share >= 1]), 1)

    z = cp.Variable(complex=True)
    assert "cp.real" in refusal(cp.Maximize(cp.real(z / (x[1] + 2))), [cp.abs(z) <= 1])
    assert_optimal(cp.Problem(cp.Maximize(cp.real(z) / (x[1] + 2)), [cp.abs(z) <= 1]), 1)

    k = cp.Parameter(value=2.0)
    assert "Declare its sign" in refusal(cp.Maximize(x[0] / (k * cp.norm(x) + 1)))
    k = cp.Parameter(value=2.0, nonneg=True)
    assert_optimal(cp.Problem(cp.Maximize(x[0] / (k * cp.norm(x) + 1))), 0.4)
