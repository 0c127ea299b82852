"""A cap on the number of holdings, against every subset."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, market, seeds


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
