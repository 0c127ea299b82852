"""Seeded workloads on data shaped as users have it. Each has `typed()`, and a method for its best peer."""

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

import dfp


def daily_returns(days, assets, seed):
    """A market factor and six sectors, with heavy tails."""
    rng = np.random.default_rng(seed)
    exposure = np.vstack([rng.uniform(0.004, 0.011, assets), 0.005 * (rng.integers(6, size=assets) == np.c_[0:6])])
    noise = rng.standard_t(4, (days, 7)) @ exposure + rng.standard_t(4, (days, assets)) * rng.uniform(
        0.005, 0.015, assets
    )
    return noise - noise.mean(axis=0) + rng.normal(0.0004, 0.0003, assets)


def moments(returns):
    return 252 * returns.mean(axis=0), 252 * np.cov(returns.T)


def least_variance(mean, cov, low, high, solver):
    """The best Sharpe ratio as portfolio libraries find it: a quadratic program at unit mean."""
    y = cp.Variable(len(mean), nonneg=low == 0)
    t = cp.Variable(nonneg=True)
    limits = [mean @ y == 1, cp.sum(y) == t, y <= high * t]
    if low < 0:
        limits.append(y >= low * t)
    return cp.Problem(cp.Minimize(cp.quad_form(y, cp.psd_wrap(cov))), limits).solve(solver=solver) ** -0.5


class DenseSharpe:
    def __init__(self, assets, seed, low=0.0, high=0.1):
        self.mean, self.cov = moments(daily_returns(2500, assets, seed))
        self.low = low
        self.high = high

    def parts(self):
        w = cp.Variable(len(self.mean))
        return w, self.mean @ w / cp.sqrt(cp.quad_form(w, self.cov)), [cp.sum(w) == 1, w >= self.low, w <= self.high]

    def typed(self):
        _, ratio, limits = self.parts()
        return cp.Problem(cp.Maximize(ratio), limits)

    def by_hand(self, solver):
        return least_variance(self.mean, self.cov, self.low, self.high, solver)


class PenalisedSharpe(DenseSharpe):
    def typed(self):
        w, ratio, limits = self.parts()
        return cp.Problem(cp.Maximize(ratio - 2 * cp.sum_squares(w)), limits)

    def slsqp(self):
        def loss(w):
            gain = self.mean @ w
            spread = self.cov @ w
            risk = np.sqrt(w @ spread)
            return 2 * w @ w - gain / risk, 4 * w - (self.mean - gain / risk**2 * spread) / risk

        n = len(self.mean)
        settings = {
            "bounds": [(self.low, self.high)] * n,
            "constraints": scipy.optimize.LinearConstraint(np.ones(n), 1, 1),
        }
        return -scipy.optimize.minimize(
            loss, np.ones(n) / n, jac=True, method="SLSQP", tol=1e-12, options={"maxiter": 999}, **settings
        ).fun


class FewHoldings(DenseSharpe):
    def __init__(self, assets, most, seed):
        super().__init__(assets, seed, high=1.0)
        self.most = most

    def typed(self):
        w, ratio, limits = self.parts()
        held = cp.Variable(len(self.mean), boolean=True)
        return cp.Problem(cp.Maximize(ratio), [*limits, w <= held, cp.sum(held) <= self.most])

    def gurobi(self, environment):
        import gurobipy

        with gurobipy.Model(env=environment) as model:
            y = model.addMVar(len(self.mean))
            held = model.addMVar(len(self.mean), vtype="B")
            model.addConstr(self.mean @ y == self.mean.max())
            model.addConstr(y <= 3 * held)
            model.addConstr(held.sum() <= self.most)
            model.setObjective(y @ (100 * self.cov) @ y)
            model.optimize()
            return 10 * self.mean.max() / np.sqrt(model.ObjVal)


class Backtest:
    """Forty windows of two years, a month apart."""

    def __init__(self, assets, seed):
        returns = daily_returns(1344, assets, seed)
        self.windows = [moments(returns[start : start + 504]) for start in range(0, 840, 21)]

    def solve(self):
        n = len(self.windows[0][0])
        w = cp.Variable(n, nonneg=True)
        mean = cp.Parameter(n)
        cov = cp.Parameter((n, n), PSD=True)
        problem = cp.Problem(cp.Maximize(mean @ w / cp.sqrt(cp.quad_form(w, cov))), [cp.sum(w) == 1, w <= 0.1])
        return dfp.solve_many(problem, [{mean: m, cov: c} for m, c in self.windows])

    def by_hand(self, solver):
        return sum(least_variance(*window, 0.0, 0.1, solver) for window in self.windows)


class ReturnOverRisk:
    """`measure` is of the losses, the deviations or the drawdowns. By hand those get the leanest rows known."""

    def __init__(self, series, measure, days, assets, seed):
        self.series = series
        self.measure = measure
        self.returns = daily_returns(days, assets, seed)

    def typed(self):
        w = cp.Variable(self.returns.shape[1], nonneg=True)
        r = self.returns @ w
        series = {"losses": -r, "deviations": r - cp.mean(r), "drawdowns": cp.cummax(cp.cumsum(r)) - cp.cumsum(r)}
        ratio = self.returns.mean(axis=0) @ w / self.measure(series[self.series])
        return cp.Problem(cp.Maximize(ratio), [cp.sum(w) == 1, w <= 0.2])

    def by_hand(self, solver):
        percent = 100 * self.returns
        y = cp.Variable(percent.shape[1], nonneg=True)
        mean = percent.mean(axis=0)
        total = cp.Variable()
        limits = [mean @ y == 1, cp.sum(y) == total, y <= 0.2 * total]
        if self.series == "drawdowns":
            series = cp.Variable(len(percent), nonneg=True)
            limits.append(cp.diff(series) + percent[1:] @ y >= 0)
        else:
            series = -percent @ y if self.series == "losses" else (percent - mean) @ y
        return 1 / cp.Problem(cp.Minimize(self.measure(series)), limits).solve(solver=solver)


class LevelisedCost:
    """The cost of a kilogram of hydrogen, from kilowatts of panels, turbines and electrolysers."""

    PRICES = np.array([60.0, 150.0, 110.0])
    FIXED = 1.5e6
    MOST = 1.5e5

    def __init__(self, hours, seed):
        rng = np.random.default_rng(seed)
        daylight = np.clip(-np.cos(np.arange(hours) * np.pi / 12), 0, None)
        gusts = scipy.signal.lfilter([0.07], [1, -0.96], rng.standard_normal(hours))
        self.yields = np.column_stack([daylight * rng.beta(4, 2, hours // 24).repeat(24), np.clip(0.35 + gusts, 0, 1)])

    def parts(self, one):
        built = cp.Variable(3, nonneg=True)
        load = cp.Variable(len(self.yields), nonneg=True)
        limits = [load <= self.yields @ built[:2], load <= built[2], built <= self.MOST * one]
        return self.PRICES @ built + self.FIXED * one, cp.sum(load) / 50, limits

    def typed(self):
        cost, mass, limits = self.parts(1.0)
        return cp.Problem(cp.Minimize(cost / mass), limits)

    def by_hand(self, solver):
        cost, mass, limits = self.parts(cp.Variable(nonneg=True) / self.MOST)
        return cp.Problem(cp.Minimize(cost), [*limits, mass == 100]).solve(solver=solver) / 100


class Rayleigh:
    def __init__(self, n, seed):
        self.N, self.D = (np.cov(sample) for sample in np.random.default_rng(seed).standard_normal((2, n, 3 * n)))

    def typed(self):
        x = cp.Variable(len(self.N))
        return cp.Problem(cp.Maximize(cp.quad_form(x, self.N) / cp.quad_form(x, self.D)))

    def eigh(self):
        return scipy.linalg.eigh(self.N, self.D)[0][-1]


class SumRate:
    """Pairs spread over a square, at up to 0.1 W; or with `fading`, unit Rayleigh gains at 20 dB. In bits."""

    def __init__(self, links, seed, fading=False):
        rng = np.random.default_rng(seed)
        senders = 70 * np.sqrt(links) * (rng.random(links) + 1j * rng.random(links))
        receivers = senders + rng.uniform(10, 60, links) * np.exp(2j * np.pi * rng.random(links))
        self.gain = 1e-3 / np.maximum(np.abs(receivers[:, None] - senders), 2) ** 3.5
        self.noise = 4e-14
        if fading:
            self.gain = rng.exponential(1, (links, links))
            self.noise = 1e-3
        self.own = np.diag(self.gain)
        self.cross = self.gain - np.diag(self.own)

    def rate(self, p):
        return np.log2(1 + self.own * p / (self.cross @ p + self.noise)).sum()

    def typed(self):
        p = cp.Variable(len(self.own), bounds=[0, 0.1])
        return cp.Problem(
            cp.Maximize(cp.sum(cp.log(1 + cp.multiply(self.own, p) / (self.cross @ p + self.noise))) / np.log(2))
        )

    def wmmse(self):
        p = np.full(len(self.own), 0.1)
        for _ in range(2000):
            heard = self.gain @ p + self.noise
            disturbance = self.cross @ p + self.noise
            p = np.minimum(
                p * (self.own / disturbance / (self.gain.T @ (self.own * p / (heard * disturbance)))) ** 2, 0.1
            )
        return self.rate(p)

    def gurobi(self, environment):
        """A difference of logarithms, in units of the noise and the largest power."""
        import gurobipy

        with gurobipy.Model(env=environment) as model:
            model.Params.TimeLimit = 20
            share = model.addMVar(len(self.own), ub=1)
            sums = []
            for matrix in (0.1 / self.noise * self.gain, 0.1 / self.noise * self.cross):
                level = model.addMVar(len(matrix), 1, 1 + matrix.sum(axis=1))
                logs = model.addMVar(len(matrix))
                model.addConstr(level == matrix @ share + 1)
                model.addConstr(logs == gurobipy.nlfunc.log(level))
                sums.append(logs.sum())
            model.setObjective(sums[0] - sums[1], gurobipy.GRB.MAXIMIZE)
            model.optimize()
            return self.rate(0.1 * share.X.clip(0, 1))


class Efficiencies:
    """Users' bits per joule under one budget."""

    def __init__(self, users, seed):
        self.gain = 1 + np.random.default_rng(seed).exponential(10, users)
        self.budget = 0.05 * users

    def typed(self):
        p = cp.Variable(len(self.gain), nonneg=True)
        return cp.Problem(
            cp.Maximize(cp.sum(cp.log1p(cp.multiply(self.gain, p)) / (3 * p + 1))), [cp.sum(p) <= self.budget]
        )

    def slsqp(self):
        def loss(p):
            each = np.log1p(self.gain * p) / (3 * p + 1)
            return -each.sum(), (3 * each - self.gain / (1 + self.gain * p)) / (3 * p + 1)

        n = len(self.gain)
        settings = {
            "bounds": [(0, None)] * n,
            "constraints": scipy.optimize.LinearConstraint(np.ones(n), ub=self.budget),
        }
        return -scipy.optimize.minimize(loss, np.full(n, 0.05), jac=True, method="SLSQP", tol=1e-12, **settings).fun
