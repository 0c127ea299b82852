"""Train a forecast of returns through the maximum Sharpe portfolio that it leads to. Needs cvxpylayers and jax."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import dfp

rng = np.random.default_rng(0)
assets = 6
signals = 3
factor = np.diag(rng.uniform(0.1, 0.3, assets)) + 0.03  # the covariance is factor.T @ factor
features = rng.standard_normal((assets, signals))
actual = 0.05 * np.exp(features @ np.array([0.6, -0.4, 0.0]))

w = cp.Variable(assets, nonneg=True, name="w")
mean = cp.Parameter(assets, name="mean")
problem = cp.Problem(cp.Maximize(mean @ w / cp.norm(factor @ w)), [cp.sum(w) == 1])
form = dfp.reformulate(problem, keep_parameters=True)
layer = CvxpyLayer(form.problem, parameters=[mean], variables=[form.scaled(w), form.scale])


def earned(weights):
    """The Sharpe ratio, at the actual returns, of the portfolio that is best for the forecast."""
    scaled, scale = layer(0.05 * jnp.exp(features @ weights))
    portfolio = scaled / scale
    return actual @ portfolio / jnp.linalg.norm(factor @ portfolio)


weights = jnp.zeros(signals)
print(f"Sharpe ratio before training: {earned(weights):.3f}")
for _ in range(20):
    weights += 0.5 * jax.grad(earned)(weights)

mean.value = actual
result = dfp.solve(problem)
print(f"After: {earned(weights):.3f}. With perfect foresight: {result.value:.3f}")
