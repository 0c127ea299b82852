"""The layer's values and gradients, against closed forms and differences of dfp's own solves."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpylayers.jax import CvxpyLayer

import dfp

# Of the mean, of the risk, and of the budget.
UNITS = {"years": (1, 1, 1), "days": (1 / 252, 252**-0.5, 1), "minutes, in dollars": (1e-5, 3e-3, 1e6)}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def sharpe_layer(assets, mean_unit=1, risk_unit=1, budget=1):
    """With means for which every asset is held, so that the best portfolio is a multiple of solve(S, mean)."""
    rng = np.random.default_rng(assets)
    factor = risk_unit * (np.diag(rng.uniform(0.1, 0.3, assets)) + 0.2 / assets)
    covariance = factor.T @ factor
    means = rng.uniform(0.5, 1.5, (assets, assets)) @ covariance
    means *= 0.08 * mean_unit / means.mean()
    w = cp.Variable(assets, nonneg=True)
    mean = cp.Parameter(assets, value=means[0] * rng.uniform(0.3, 2, assets))
    problem = cp.Problem(cp.Maximize(mean @ w / cp.sqrt(cp.quad_form(w, covariance))), [cp.sum(w) == budget])

    def exact(means):
        weights = means @ np.linalg.inv(covariance)
        return budget * weights / weights.sum(axis=-1, keepdims=True)

    return dfp.reformulate(problem, keep_parameters=True).layer(CvxpyLayer, [mean], [w]), exact, jnp.asarray(means)


@pytest.mark.parametrize("units", UNITS)
def test_a_batch_as_long_as_the_vector_in_any_units(units):
    layer, exact, means = sharpe_layer(20, *UNITS[units])
    tilt = np.random.default_rng(0).normal(size=means.shape)
    assert np.linalg.norm(layer(means)[0] - exact(means)) <= 1e-3 * np.linalg.norm(exact(means))
    found = jax.grad(lambda means: (tilt * layer(means)[0]).sum())(means)
    expected = jax.grad(lambda means: (tilt * exact(means)).sum())(means)
    assert np.linalg.norm(found - expected) <= 2e-3 * np.linalg.norm(expected)


def test_forecasts_that_are_all_negative_give_nan_and_can_be_masked():
    layer, exact, means = sharpe_layer(5)
    mixed = jnp.stack([means[1], -means[2]])
    (portfolios,) = layer(mixed)
    assert np.array(portfolios[0]) == pytest.approx(np.array(exact(means[1])), abs=1e-3)
    assert np.isnan(portfolios[1]).all()
    found = jax.grad(lambda means: jnp.nan_to_num(layer(means)[0])[:, 0].sum())(mixed)
    assert np.array(found[0]) == pytest.approx(np.array(jax.grad(lambda mean: exact(mean)[0])(means[1])), abs=1e-2)
    assert not found[1].any()


def least_cost(x, numbers):
    return cp.Problem(cp.Minimize((cp.sum_squares(x - numbers) + 4e6) / cp.sum(x)), [x >= 0])


def most_bits(x, numbers):
    return cp.Problem(cp.Maximize(1e6 * cp.sum(cp.log(1 + cp.multiply(numbers, x))) / (cp.sum(x) + 0.01)), [x >= 0])


def negative_denominator(x, numbers):
    return cp.Problem(cp.Maximize((cp.sum_squares(x - numbers) + 4e6) / (-cp.sum(x) - 1)), [x >= 0])


@pytest.mark.parametrize("build", [least_cost, most_bits, negative_denominator])
def test_other_ratios_agree_with_differences(build):
    x = cp.Variable(3)
    at = np.array([900.0, 1500.0, 2000.0])
    numbers = cp.Parameter(3, nonneg=True, value=0.7 * at)
    problem = build(x, numbers)
    sign = "negative" if build is negative_denominator else "positive"
    layer = dfp.reformulate(problem, keep_parameters=True, denominator=sign).layer(CvxpyLayer, [numbers], [x])

    def first_entry(values):
        numbers.value = values
        return dfp.solve(problem).value_of(x)[0]

    assert float(layer(jnp.asarray(at))[0][0]) == pytest.approx(first_entry(at), rel=2e-3)
    expected = np.array([first_entry(at + step) - first_entry(at - step) for step in 30 * np.eye(3)]) / 60
    found = jax.grad(lambda values: layer(values)[0][0])(jnp.asarray(at))
    assert np.linalg.norm(found - expected) <= 2e-2 * np.linalg.norm(expected)


def test_a_layer_needs_typical_values():
    w = cp.Variable(2, nonneg=True)
    mean = cp.Parameter(2, name="mean")
    kept = dfp.reformulate(cp.Problem(cp.Maximize(mean @ w / cp.norm(w)), [cp.sum(w) == 1]), keep_parameters=True)
    with pytest.raises(cp.error.ParameterError, match="mean"):
        kept.layer(CvxpyLayer, [mean], [w])
    mean.value = -np.ones(2)
    with pytest.raises(dfp.DFPError, match="typical values"):
        kept.layer(CvxpyLayer, [mean], [w])
    mean.value = np.array([1.0, 3.0])
    assert np.array(kept.layer(CvxpyLayer, [mean], [w])(jnp.array([3.0, 1.0]))[0]) == pytest.approx(
        [0.75, 0.25], abs=1e-3
    )
