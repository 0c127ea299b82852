"""`reformulate(keep_parameters=True)`: right for every value, checked by `recover`, and differentiable."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpylayers.jax import CvxpyLayer
from helpers import market, near

import dfp


def sharpe():
    w = cp.Variable(4, nonneg=True)
    mean = cp.Parameter(4)
    factor = cp.Parameter((4, 4))
    return cp.Problem(cp.Maximize(mean @ w / cp.norm(factor @ w)), [cp.sum(w) == 1]), w, mean, factor


def test_one_problem_serves_every_value():
    problem, w, mean, factor = sharpe()
    form = dfp.reformulate(problem, keep_parameters=True)
    assert form.problem.is_dpp() and {p.id for p in form.problem.parameters()} == {mean.id, factor.id}
    for seed in range(3):
        mean.value, S = market(4, seed)
        factor.value = np.diag(np.sqrt(np.diag(S)))
        best = mean.value / np.diag(S)
        assert form.problem.solve(solver="CLARABEL") == near(np.sqrt(mean.value @ best))
        assert form.recover().status == "optimal" and w.value == pytest.approx(best / best.sum(), abs=1e-4)


def test_a_promised_sign_is_checked():
    x = cp.Variable(bounds=[0, 1], name="x")
    d = cp.Parameter(name="d")
    problem = cp.Problem(cp.Maximize(x / (x + d)))
    with pytest.raises(dfp.DenominatorError, match="denominator='positive'"):
        dfp.reformulate(problem, keep_parameters=True)
    form = dfp.reformulate(problem, keep_parameters=True, denominator="positive")
    d.value = 3
    form.problem.solve(solver="CLARABEL")
    assert form.recover().value == near(0.25)
    for d.value in (-0.5, -2):
        form.problem.solve(solver="CLARABEL")
        with pytest.raises(dfp.DenominatorError, match=r"x \+ d"):
            form.recover()


def test_gradients_match_finite_differences():
    problem, w, mean, factor = sharpe()
    mu, S = market(4)
    form = dfp.reformulate(problem, keep_parameters=True)
    root = np.linalg.cholesky(S).T
    tilt = np.arange(4.0)

    def by_dfp(m):
        mean.value = m
        factor.value = root
        return np.array([dfp.solve(problem, rel_gap=1e-9).value, tilt @ w.value])

    steps = np.array([by_dfp(mu + step) - by_dfp(mu - step) for step in 1e-4 * np.eye(4)]) / 2e-4
    with jax.enable_x64():
        layer = CvxpyLayer(form.problem, [mean, factor], [form.scaled(w), form.scale], solver_args={"eps": 1e-11})

        def through_layer(m, which):
            y, t = layer(m, jax.numpy.asarray(root))
            return (m @ y, tilt @ y / t.sum())[which]

        for which in (0, 1):
            assert np.array(jax.grad(through_layer)(jax.numpy.asarray(mu), which)) == pytest.approx(
                steps[:, which], rel=2e-3, abs=2e-3
            )


def test_backward_needs_gradients_only_on_the_public_variables():
    """The best w is mean / sum(mean)."""
    w = cp.Variable(2, nonneg=True)
    mean = cp.Parameter(2, value=[1.0, 3.0])
    kept = dfp.reformulate(cp.Problem(cp.Maximize(mean @ w / cp.norm(w)), [cp.sum(w) == 1]), keep_parameters=True)
    kept.problem.solve(requires_grad=True, eps=1e-10)
    scaled = kept.scaled(w)
    scaled.gradient = np.array([0, 1]) / kept.scale.value
    kept.scale.gradient = -scaled.value[1] / kept.scale.value**2
    kept.problem.backward()
    assert mean.gradient == pytest.approx([-3 / 16, 1 / 16], abs=1e-4)
