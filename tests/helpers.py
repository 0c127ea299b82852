"""Checks and independent answers that the tests share."""

import itertools
import os
import warnings

import cvxpy as cp
import numpy as np
import pyscipopt
import pytest

import dfp

CONIC = ["charnes-cooper", "dinkelbach"]
LINEAR = [*CONIC, "simplex"]


def quiet(problem, constraints=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return dfp.solve(problem, constraints, **options)


def near(value, rel=2e-6, tiny=2e-9):
    return pytest.approx(value, rel=rel, abs=tiny)


def assert_feasible(problem):
    size = max(1.0, *(np.abs(v.value).max() for v in problem.variables()))
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) <= 1e-6 * size


def assert_optimal(problem, expected, **options):
    """Solve, and check the status, value, point and bound against a known optimum."""
    result = dfp.solve(problem, **options)
    assert result.status == problem.status == "optimal"
    assert result.value == near(expected)
    assert problem.objective.value == near(expected)
    assert result.bound == near(expected, 3e-6)
    sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
    assert sense * (result.bound - result.value) >= 0
    assert_feasible(problem)
    return result


def assert_unattained(problem, expected, **options):
    with pytest.warns(UserWarning, match="unattained"):
        result = dfp.solve(problem, **options)
    assert (result.status, problem.status) == ("unattained", "optimal_inaccurate")
    assert result.value == near(expected, 1e-5, 1e-7)
    assert problem.objective.value == near(expected, 1e-3, 1e-5)
    assert_feasible(problem)
    return result


def enumerate_best(function, ranges, sense=1):
    """The best of `function` over a grid of whole numbers; it returns None at an infeasible point."""
    values = (function(np.array(point, float)) for point in itertools.product(*ranges))
    return sense * max((sense * value for value in values if value is not None), default=-np.inf)


def scip_best(count, build, sense=1, upper=1.0, integer=False):
    """The global optimum by SCIP over [0, upper]^count. `build(x)` returns the objective and the constraints."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"numerics/feastol": 1e-9, "limits/gap": 1e-7})
    x = np.array([model.addVar(lb=0, ub=upper, vtype="I" if integer else "C") for _ in range(count)], object)
    objective, constraints = build(x)
    level = model.addVar(lb=-1e4, ub=1e4)
    for constraint in [*constraints, sense * level <= sense * objective]:
        model.addCons(constraint)
    model.setObjective(level, "maximize" if sense > 0 else "minimize")
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit")
    return model.getObjVal()


def finite_difference(build, value, step=1e-4, **options):
    """The derivative of the optimal value of `build(value)`."""
    above, below = (quiet(build(value + h), rel_gap=1e-9, **options).value for h in (step, -step))
    return (above - below) / (2 * step)


def market(n=6, seed=0):
    """Expected returns, and a covariance matrix."""
    rng = np.random.default_rng(seed)
    loadings = 0.1 * rng.standard_normal((n, 2))
    return rng.uniform(0.04, 0.12, n), loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, n))


def random_sum(k=4, n=8, seed=0):
    """A sum of linear ratios with several local optima: the problem, its variable, and its data."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(0, 1, (3, n))
    b = rng.uniform(1, 2, 3)
    C = rng.uniform(-1, 2, (k, n))
    D = rng.uniform(0, 2, (k, n))
    x = cp.Variable(n, nonneg=True, name="x")
    problem = cp.Problem(cp.Maximize(cp.sum((C @ x + 0.5) / (D @ x + 0.5))), [A @ x <= b, x <= 1])
    return problem, x, (A, b, C, D)


def seeds(count):
    """Seeds for a generated test. DFP_TEST_ROUNDS=20 runs twenty times as many."""
    return pytest.mark.parametrize("seed", range(count * int(os.environ.get("DFP_TEST_ROUNDS", 1))))


def best_on_grid(function, box, points=201, sense=1):
    """The best of a function of a few variables, on grids that close in on it. It gives NaN at an infeasible point."""
    low, high = np.array(box, float).T
    ends = (low, high)
    best = -np.inf
    for _ in range(6):
        x = np.array([axis.ravel() for axis in np.meshgrid(*np.linspace(*ends, points).T)])
        with np.errstate(all="ignore"):
            values = np.nan_to_num(sense * function(x), nan=-np.inf, neginf=-np.inf)
        at = x[:, values.argmax()]
        step = 3 * (ends[1] - ends[0]) / points
        best = max(best, values.max())
        ends = np.maximum(at - step, low), np.minimum(at + step, high)
    return sense * best


def assert_no_worse(result, found, sense=1, proved=True):
    """Against a feasible value found some other way: the bound must cover it, and an optimum must match it."""
    slack = 3e-6 * abs(found) + 1e-8
    assert sense * (result.bound - found) >= -slack
    assert result.status == "optimal" or not proved
    assert result.status != "optimal" or sense * (result.value - found) >= -slack
