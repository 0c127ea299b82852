"""Duals against finite differences of the optimal value, in CVXPY's sign convention."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import CONIC, LINEAR, finite_difference, market, quiet


def check(build, value, rel=2e-3, **options):
    """The last constraint of `build(v)` is `lhs <= v` or `lhs == v`."""
    problem = build(value)
    quiet(problem, **options)
    sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
    slope = finite_difference(build, value, **options)
    assert abs(slope) > 1e-4
    assert np.sum(problem.constraints[-1].dual_value) == pytest.approx(sense * slope, rel=rel)


def plant(sense, last, wrap=lambda ratio: ratio, turn=1):
    def build(v):
        x = cp.Variable(3, nonneg=True)
        ratio = turn * (np.array([5, 4, 1]) @ x + 1) / (turn * (np.array([1, 1.5, 2]) @ x + 9))
        objective = wrap(ratio) if sense is cp.Maximize else 2 - wrap(ratio)
        return cp.Problem(sense(objective), [x[0] <= 2, x[1] <= 6, cp.sum(x) <= 7, last(x, v)])

    return build


@pytest.mark.parametrize("algorithm", LINEAR)
@pytest.mark.parametrize("sense", [cp.Maximize, cp.Minimize])
@pytest.mark.parametrize(
    ("last", "value"),
    [
        (lambda x, v: x[0] + 2 * x[1] <= v, 5.0),
        (lambda x, v: 3 * x[0] <= v, 3.6),
        (lambda x, v: -x[2] <= v, -1.0),
        (lambda x, v: x[1] + x[2] == v, 6.5),
        (lambda x, v: x[2] == v, 0.5),
        (lambda x, v: x[1] / (x[0] + x[2] + 1) <= v, 0.7),
        (lambda x, v: -100 * x[2] / cp.sum(x) <= v, -20.0),
        (lambda x, v: x[2] / (x[0] + 1) == v, 0.5),
        (lambda x, v: cp.max(x / cp.sum(x)) <= v, 0.6),
        (lambda x, v: x[1] / (-x[0] - 1) == v, -1.0),
    ],
)
def test_linear(algorithm, sense, last, value):
    check(plant(sense, last), value, 1e-5, algorithm=algorithm)


@pytest.mark.parametrize("algorithm", LINEAR)
def test_through_a_function_and_a_negative_denominator(algorithm):
    def last(x, v):
        return x[0] + 2 * x[1] <= v

    check(plant(cp.Maximize, last, cp.log), 5.0, 1e-5, algorithm=algorithm)
    check(plant(cp.Minimize, last, lambda r: 1e4 * cp.sqrt(r), -1e-5), 5.0, 1e-5, algorithm=algorithm)


@pytest.mark.parametrize("algorithm", CONIC)
@pytest.mark.parametrize(
    ("last", "value"),
    [
        (lambda w, v: w <= v, 0.2),
        (lambda w, v: cp.sum_squares(w) <= v, 0.18),
        (lambda w, v: w[0] + w[1] == v, 0.6),
        (lambda w, v: -cp.sum(cp.entr(w)) <= v, -1.77),
    ],
)
def test_conic(algorithm, last, value):
    mu, cov = market()

    def build(v):
        w = cp.Variable(6, nonneg=True)
        return cp.Problem(cp.Maximize((mu @ w - 0.02) / cp.sqrt(cp.quad_form(w, cov))), [cp.sum(w) == 1, last(w, v)])

    check(build, value, algorithm=algorithm)


@pytest.mark.parametrize("algorithm", CONIC)
def test_semidefinite(algorithm):
    def build(v):
        X = cp.Variable((2, 2), symmetric=True)
        return cp.Problem(cp.Maximize(X[0, 1] / (cp.trace(X) + 1)), [X >> 0, X << v * np.eye(2)])

    problem = build(2.0)
    quiet(problem, algorithm=algorithm)
    assert np.trace(problem.constraints[1].dual_value) == pytest.approx(1 / 18, rel=1e-3)


def test_max_min_and_its_epigraph():
    def ratios(p):
        return cp.multiply([1, 2, 3], p) / (0.2 * cp.sum(p) + np.array([1, 2, 1]))

    def direct(v):
        p = cp.Variable(3, nonneg=True)
        return cp.Problem(cp.Maximize(cp.min(ratios(p))), [cp.sum(p) <= v])

    def epigraph(v):
        p = cp.Variable(3, nonneg=True)
        t = cp.Variable()
        return cp.Problem(cp.Minimize(-2 * t), [cp.sum(p) <= 3, t - ratios(p) <= v * np.array([1, 0, 0])])

    check(direct, 3.0, 1e-5)
    problem = epigraph(0.1)
    quiet(problem)
    assert problem.constraints[1].dual_value.sum() == pytest.approx(2)
    assert problem.constraints[1].dual_value[0] == pytest.approx(-finite_difference(epigraph, 0.1), rel=1e-5)


@pytest.mark.parametrize("algorithm", ["auto", "fixed-point"])
@pytest.mark.parametrize("wrap", [lambda r: r, cp.sqrt])
@pytest.mark.parametrize("cross", [0.0, 0.1])
def test_sums(algorithm, wrap, cross):
    def build(v):
        x = cp.Variable(2, nonneg=True)
        return cp.Problem(
            cp.Maximize(cp.sum(wrap(cp.multiply([4, 2], x) / (x + cross * x[::-1] + 1)))), [cp.sum(x) <= v]
        )

    check(build, 2.0, 5e-3, algorithm=algorithm)


def test_plain_problems_agree_with_cvxpy():
    x = cp.Variable(3)
    constraints = [cp.sum(x) == 1, x >= 0.1, cp.SOC(cp.Constant(0.7), x)]
    for objective in (
        cp.Maximize(np.array([3, 1, 2]) @ x),
        cp.Minimize(cp.sum_squares(x - np.array([3, 1, 2]))),
    ):
        problem = cp.Problem(objective, constraints)
        problem.solve()
        expected = [c.dual_value for c in constraints[:2]] + constraints[2].dual_value
        quiet(problem)
        for ours, theirs in zip(
            [c.dual_value for c in constraints[:2]] + constraints[2].dual_value, expected, strict=True
        ):
            assert ours == pytest.approx(theirs, abs=1e-3)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("algorithm", ["auto", "fixed-point"])
@pytest.mark.parametrize("seed", range(3))
def test_sum_at_the_corner_where_its_denominators_are_least(seed, algorithm, solver):
    """Both parts of each ratio gain from more of x, so the duals of its caps are the gradient."""
    rng = np.random.default_rng(seed)
    gains, savings = rng.uniform(0.2, 1, (2, 3, 4))
    caps = rng.uniform(1, 2, 4)
    x = cp.Variable(4, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum((gains @ x + 1) / (9 - savings @ x))), [x <= caps])
    quiet(problem, algorithm=algorithm, solver=solver)
    numerators = gains @ caps + 1
    denominators = 9 - savings @ caps
    gradient = gains.T @ (1 / denominators) + savings.T @ (numerators / denominators**2)
    assert problem.constraints[0].dual_value == pytest.approx(gradient, rel=1e-5)
