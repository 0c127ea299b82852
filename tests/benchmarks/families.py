"""Seeded data for the benchmarks. Each family gives the problem as a user types it, and its peers' best forms."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


class LinearRatio:
    def __init__(self, n, m, seed):
        rng = np.random.default_rng(seed)
        self.A = sp.random_array((m, n), density=5 / m, rng=rng, format="csr")
        self.b = 0.3 * self.A.sum(axis=1) + 0.1
        self.c = rng.uniform(0, 1, n)
        self.d = rng.uniform(0.1, 1.1, n)
        self.n = n

    def typed(self):
        x = cp.Variable(self.n, nonneg=True)
        ratio = (self.c @ x + 1) / (self.d @ x + self.n / 10)
        return cp.Problem(cp.Maximize(ratio), [self.A @ x <= self.b, x <= 1])

    def by_hand(self, solver):
        y = cp.Variable(self.n, nonneg=True)
        t = cp.Variable(nonneg=True)
        # Normalised to n, not 1, so that y is near 1 and the solver's tolerances mean something.
        constraints = [self.A @ y <= self.b * t, y <= t, self.d @ y + self.n / 10 * t == self.n]
        return cp.Problem(cp.Maximize(self.c @ y + t), constraints).solve(solver=solver) / self.n


class FactorSharpe:
    def __init__(self, n, factors, seed):
        rng = np.random.default_rng(seed)
        self.F = 0.1 * rng.standard_normal((n, factors)) + 0.02
        self.own = rng.uniform(0.1, 0.3, n)
        self.mu = rng.uniform(0.0, 0.1, n)
        self.n = n

    def risk(self, w):
        return cp.norm(cp.hstack([self.F.T @ w, cp.multiply(self.own, w)]))

    def typed(self):
        w = cp.Variable(self.n, nonneg=True)
        return cp.Problem(cp.Maximize(self.mu @ w / self.risk(w)), [cp.sum(w) == 1, w <= 20 / self.n])

    def by_hand(self, solver):
        y = cp.Variable(self.n, nonneg=True)
        t = cp.Variable(nonneg=True)
        constraints = [cp.sum(y) == t, y <= 20 / self.n * t, self.risk(y) <= 1]
        return cp.Problem(cp.Maximize(self.mu @ y), constraints).solve(solver=solver)


class EnergyEfficiency:
    def __init__(self, n, seed):
        self.gain = np.random.default_rng(seed).exponential(10, n)
        self.n = n

    def typed(self):
        p = cp.Variable(self.n, nonneg=True)
        rate = cp.sum(cp.log(1 + cp.multiply(self.gain, p)))
        return cp.Problem(cp.Maximize(rate / (cp.sum(p) + self.n / 10)), [cp.sum(p) <= self.n / 10])

    def by_hand(self, solver):
        y = cp.Variable(self.n, nonneg=True)
        t = cp.Variable(nonneg=True)
        rate = -cp.sum(cp.rel_entr(t * np.ones(self.n), t + cp.multiply(self.gain, y)))
        constraints = [cp.sum(y) + self.n / 10 * t == self.n, cp.sum(y) <= self.n / 10 * t]
        return cp.Problem(cp.Maximize(rate), constraints).solve(solver=solver) / self.n


class MaxMinSinr:
    def __init__(self, n, seed):
        rng = np.random.default_rng(seed)
        self.own = rng.uniform(0.5, 1.5, n)
        self.cross = rng.uniform(0, 1 / n, (n, n)) * (1 - np.eye(n))
        self.noise = rng.uniform(0.02, 0.08, n)
        self.n = n

    def typed(self):
        p = cp.Variable(self.n, nonneg=True)
        return cp.Problem(cp.Maximize(cp.min(cp.multiply(self.own, p) / (self.cross @ p + self.noise))), [p <= 1])


class SumOfRatios:
    def __init__(self, k, n, m, seed):
        rng = np.random.default_rng(seed)
        self.A = rng.uniform(0, 10, (m, n))
        self.b = n * rng.uniform(0.5, 1, m)
        self.C = rng.uniform(-5, 10, (k, n))
        self.c0 = rng.uniform(0, 10, k)
        self.D = rng.uniform(0, 10, (k, n))
        self.d0 = rng.uniform(1, 10, k)
        self.k = k
        self.n = n

    def typed(self):
        x = cp.Variable(self.n, nonneg=True)
        return cp.Problem(cp.Maximize(cp.sum((self.C @ x + self.c0) / (self.D @ x + self.d0))), [self.A @ x <= self.b])


class Assortment:
    """A mixed logit model with `k` customer segments, and room for a fifth of the `n` products."""

    def __init__(self, k, n, seed):
        rng = np.random.default_rng(seed)
        self.D = rng.lognormal(0, 1.5, (k, n)) / 5
        self.d0 = np.ones(k)
        self.C = self.D * rng.uniform(1, 3, n) / k
        self.c0 = np.zeros(k)
        self.A = np.ones((1, n))
        self.b = np.array([n // 5])
        self.k = k
        self.n = n

    def typed(self):
        x = cp.Variable(self.n, boolean=True)
        return cp.Problem(cp.Maximize(cp.sum((self.C @ x) / (self.D @ x + 1))), [cp.sum(x) <= self.b[0]])


class Branches:
    """Data envelopment analysis: 5 inputs and 3 outputs for each unit."""

    def __init__(self, units, seed):
        rng = np.random.default_rng(seed)
        self.X = rng.uniform(10, 100, (units, 5))
        self.Y = rng.uniform(10, 100, (units, 3))

    def _parts(self):
        return cp.Variable(3, nonneg=True), cp.Variable(5, nonneg=True), cp.Parameter(5), cp.Parameter(3)

    def typed(self):
        u, v, inputs, outputs = self._parts()
        problem = cp.Problem(cp.Maximize((outputs @ u) / (inputs @ v)), [(self.Y @ u) / (self.X @ v) <= 1])
        return problem, [{inputs: x, outputs: y} for x, y in zip(self.X, self.Y, strict=True)]

    def by_hand(self):
        u, v, inputs, outputs = self._parts()
        problem = cp.Problem(cp.Maximize(outputs @ u), [inputs @ v == 1, self.Y @ u <= self.X @ v])
        scores = []
        for inputs.value, outputs.value in zip(self.X, self.Y, strict=True):
            scores.append(problem.solve(solver="HIGHS"))
        return scores
