"""Performance ratios as a finance user types them, each against a search of the simplex in NumPy."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import near

import dfp

T = 40
_NOISE = np.random.default_rng(5).standard_normal((T, 3))
R = (_NOISE - _NOISE.mean(axis=0)) * [0.02, 0.03, 0.05] + [0.006, 0.008, 0.013]
MU = R.mean(axis=0)
COV = np.cov(R.T)
VOL = np.sqrt(COV.diagonal())
INDEX = np.array([0.5, 0.3, 0.2])
w = cp.Variable(3, nonneg=True, name="w")
level = cp.Variable(name="level")
r = R @ w
wealth = cp.hstack([0, cp.cumsum(r)])


def drawdown(r):
    path = np.concatenate([[0], np.cumsum(r)])
    return (np.maximum.accumulate(path) - path).max()


# Each is the ratio in NumPy, from the weights and the daily returns, and then the ways to type it.
RATIOS = {
    "sharpe": (
        lambda w, r: (r.mean() - 0.001) / r.std(ddof=1),
        (MU @ w - 0.001) / cp.sqrt(cp.quad_form(w, COV)),
        (w @ MU - 0.001) * cp.inv_pos((w @ COV @ w) ** 0.5),
        cp.mean(r - 0.001) / cp.std(r, ddof=1),
    ),
    "sortino": (
        lambda w, r: r.mean() / np.sqrt((np.minimum(r, 0) ** 2).mean()),
        MU @ w / cp.sqrt(cp.mean(cp.square(cp.neg(r)))),
        MU @ w / cp.sqrt(cp.sum_squares(cp.minimum(r, 0)) / T),
        np.sqrt(T) * cp.mean(r) / cp.norm(cp.pos(-r)),
    ),
    "omega": (
        lambda w, r: np.maximum(r - 0.002, 0).sum() / np.maximum(0.002 - r, 0).sum(),
        cp.sum(cp.pos(r - 0.002)) / cp.sum(cp.neg(r - 0.002)),
        cp.mean(cp.maximum(r - 0.002, 0)) / cp.mean(cp.maximum(0.002 - r, 0)),
        1 + (MU @ w - 0.002) / cp.mean(cp.pos(0.002 - r)),
    ),
    "calmar": (
        lambda w, r: 12 * r.mean() / drawdown(r),
        12 * MU @ w / cp.max(cp.cummax(wealth) - wealth),
        12 * cp.mean(r) / cp.maximum(*(cp.max(wealth[: t + 1]) - wealth[t] for t in range(T + 1))),
    ),
    "cvar": (
        lambda w, r: r.mean() / np.sort(-r)[-4:].mean(),
        MU @ w / cp.cvar(-r, 0.9),
        MU @ w / (cp.sum_largest(-r, 4) / 4),
        MU @ w / (level + cp.sum(cp.pos(-r - level)) / 4),
    ),
    "information": (
        lambda w, r: (r - R @ INDEX).mean() / (r - R @ INDEX).std(ddof=1),
        MU @ (w - INDEX) / cp.sqrt(cp.quad_form(w - INDEX, COV)),
        (MU @ w - MU @ INDEX) / cp.sqrt((w - INDEX) @ COV @ (w - INDEX)),
        MU @ (w - INDEX) / cp.sqrt(w @ COV @ w - 2 * INDEX @ COV @ w + INDEX @ COV @ INDEX),
    ),
    "diversification": (
        lambda w, r: VOL @ w / r.std(ddof=1),
        VOL @ w / cp.sqrt(cp.quad_form(w, COV)),
        cp.sum(cp.multiply(VOL, w)) / cp.sqrt(w.T @ (COV @ w)),
    ),
}


def search(measure):
    """Grids that close in on the best point."""
    centre = np.array([0.4137, 0.3519])
    width = 0.7
    for _ in range(14):
        steps = np.linspace(-width, width, 21)
        pairs = np.maximum(centre + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2), 0)
        points = np.column_stack([pairs, np.maximum(1 - pairs.sum(axis=1), 0)])
        points /= points.sum(axis=1, keepdims=True)
        values = [measure(point, R @ point) for point in points]
        centre = points[np.argmax(values), :2]
        width *= 0.35
    return max(values)


@pytest.mark.parametrize("name", RATIOS)
def test_every_way_to_type_it(name):
    measure, *expressions = RATIOS[name]
    best = search(measure)
    for typed in expressions:
        for algorithm in ("auto", "dinkelbach"):
            result = dfp.solve(cp.Maximize(typed), [cp.sum(w) == 1], algorithm=algorithm)
            assert (result.status, result.value) == ("optimal", near(best, 1e-5))
            assert measure(w.value, R @ w.value) == near(best, 1e-5)
