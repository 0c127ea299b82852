"""Links that interfere with each other: the fairest powers, and the powers with the most throughput."""

import cvxpy as cp
import numpy as np

import dfp

rng = np.random.default_rng(0)
links, noise = 4, 0.05
direct = rng.uniform(0.7, 1.3, links)
cross = rng.uniform(0.02, 0.3, (links, links)) * (1 - np.eye(links))

power = cp.Variable(links, bounds=[0, 1], name="power")
sinr = cp.multiply(direct, power) / (cross @ power + noise)

result = dfp.solve(cp.Maximize(cp.min(sinr)))
print(f"Best worst SINR {result.value:.3f}, at powers {power.value.round(3)}")

# This one has several local optima, so the bound matters.
result = dfp.solve(cp.Maximize(cp.sum(cp.log(1 + sinr)) / np.log(2)))
print(f"Best sum rate {result.value:.4f} bit/s/Hz (at most {result.bound:.4f}), at powers {power.value.round(3)}")
