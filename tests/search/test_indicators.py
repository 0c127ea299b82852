"""A cap on the number of holdings, against every subset."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, enumerate_best, market, seeds


@seeds(4)
@pytest.mark.parametrize("most", [1, 3])
def test_best_few_assets(most, seed):
    mu, S = market(14, seed)
    w = cp.Variable(14, nonneg=True)
    held = cp.Variable(14, boolean=True)
    best = 0.0
    for size in range(1, most + 1):
        for chosen in map(list, itertools.combinations(range(14), size)):
            direction = np.linalg.solve(S[np.ix_(chosen, chosen)], mu[chosen])
            best = max(best, np.sqrt(mu[chosen] @ direction) * (direction >= 0).all())
    constraints = [cp.sum(w) == 1, w <= held, cp.sum(held) <= most]
    assert_optimal(cp.Problem(cp.Maximize(mu @ w / cp.sqrt(cp.quad_form(w, S))), constraints), best)


@seeds(6)
def test_holdings_under_overlapping_caps_with_uneven_sizes(seed):
    rng = np.random.default_rng(seed)
    daily = rng.standard_normal((60, 8)) + 0.3 * rng.standard_normal((60, 1))
    mean = rng.uniform(0.5, 1.5, 8)
    cov = np.cov(daily.T)
    sizes = rng.integers(1, 4, 8)
    room = rng.integers(3, 8)

    def sharpe(held):
        """The best long-only ratio is the unconstrained one on some subset where its weights are positive."""
        on = held > 0
        if not on.any() or sizes @ held > room or held[:4].sum() > 1 + seed % 2:
            return None
        weights = np.linalg.solve(cov[on][:, on], mean[on])
        return np.sqrt(mean[on] @ weights) if (weights > 0).all() else None

    w = cp.Variable(8, nonneg=True)
    held = cp.Variable(8, boolean=True)
    rows = [cp.sum(w) == 1, w <= held, sizes @ held <= room, cp.sum(held[:4]) <= 1 + seed % 2]
    problem = cp.Problem(cp.Maximize(mean @ w / cp.sqrt(cp.quad_form(w, cov))), rows)
    assert_optimal(problem, enumerate_best(sharpe, [range(2)] * 8))
