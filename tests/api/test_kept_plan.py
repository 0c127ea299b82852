"""A solve that keeps the last one's plan, scales and solver, against a fresh problem with the same numbers."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import near, quiet, seeds

import dfp
from dfp.engine import pipeline
from dfp.solvers import clarabel

# Each takes a vector of variables and two of numbers. The numbers go on to change sign, vanish and change units.
MODELS = {
    "linear": lambda x, a, b: (cp.Maximize((a @ x + 1) / (b @ x + 1)), [cp.sum(x) <= 2]),
    "linear, with rays": lambda x, a, b: (cp.Maximize((a @ x + 1) / (b @ x + 1)), [x[0] <= 1]),
    "linear, over a cone": lambda x, a, b: (cp.Minimize((a @ x) / (b @ x)), [x[0] <= x[1], x[2] <= 3 * x[0]]),
    "weighted": lambda x, a, b: (cp.Maximize(a[0] * (x[0] / (cp.sum(x) + 1)) + b[0]), [cp.sum(x) <= 2]),
    "in the rows": lambda x, a, b: (cp.Maximize(x[0] / (x[1] + 1)), [a @ x <= 1, b @ x >= 0.1, x <= 5]),
    "in a logarithm": lambda x, a, b: (
        cp.Maximize(cp.sum(cp.log(1 + cp.multiply(a, x))) / (cp.sum(x) + 1)),
        [cp.sum(x) <= 2],
    ),
    "under a norm": lambda x, a, b: (cp.Maximize((a @ x + 3) / cp.norm(cp.multiply(b, x) - 1)), [x <= 0.4]),
    "under a logarithm": lambda x, a, b: (cp.Maximize(cp.log((a @ x + 1) / (cp.sum(x) + 1))), [cp.sum(x) <= 2]),
    "max-min": lambda x, a, b: (cp.Maximize(cp.min((cp.multiply(a, x) + 1) / (x[::-1] + 1))), [cp.sum(x) == 2]),
    "max-min, multiplied out": lambda x, a, b: multiplied_out(cp.multiply(a, x) + 1, x[::-1] + 1, [cp.sum(x) == 2]),
    "a sum": lambda x, a, b: (cp.Maximize((a @ x) / (x[0] + 1) + (b @ x) / (cp.sum(x) + 2)), [cp.sum(x) <= 2]),
    "a sum, convex at times": lambda x, a, b: (cp.Minimize(a @ (x / (3 - x)) - b @ x), [x <= 2]),
    "quadratics": lambda x, a, b: (cp.Maximize(cp.sum_squares(a @ x - 1) / (cp.sum_squares(x) + 1)), []),
    "a ratio of ratios": lambda x, a, b: (cp.Maximize((a @ x / (x[0] + 1)) / (1 + x[1] / (x[2] + 1))), [x <= 1]),
}


def multiplied_out(numerators, denominators, constraints):
    level = cp.Variable()
    return cp.Maximize(level), [*constraints, numerators >= level * denominators]


def outcome(problem):
    try:
        result = quiet(problem)
    except dfp.DFPError as error:
        return type(error), None
    return result.status, result.value


def draws(rng):
    for turn in range(12):
        a, b = rng.uniform(0.2, 2, (2, 3))
        if turn % 4 == 3:
            a *= rng.choice([-1, 0, 1e3], 3)
        if turn % 6 == 4:
            b *= rng.choice([-1, 0, 1], 3)
        yield a, b


@seeds(1)
@pytest.mark.parametrize("name", MODELS)
def test_a_loop_agrees_with_fresh_solves(name, seed):
    x = cp.Variable(3, nonneg=True)
    a, b = cp.Parameter(3), cp.Parameter(3)
    problem = cp.Problem(*MODELS[name](x, a, b))
    for a.value, b.value in draws(np.random.default_rng(seed)):
        status, value = outcome(problem)
        expected_status, expected = outcome(cp.Problem(*MODELS[name](x, a.value, b.value)))
        assert status == expected_status
        assert value is None or value == near(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["linear", "in the rows", "in a logarithm", "max-min"])
def test_the_multipliers_are_those_of_a_fresh_solve(name):
    x = cp.Variable(3, nonneg=True)
    a, b = cp.Parameter(3), cp.Parameter(3)
    problem = cp.Problem(*MODELS[name](x, a, b))
    for a.value, b.value in np.random.default_rng(0).uniform(0.5, 2, (4, 2, 3)) * [[1], [0.3]]:
        fresh = cp.Problem(*MODELS[name](x, a.value, b.value))
        dfp.solve(fresh)
        dfp.solve(problem)
        assert problem.constraints[0].dual_value == pytest.approx(fresh.constraints[0].dual_value, abs=1e-4)


def test_like_numbers_need_no_new_form_and_no_new_solver(monkeypatch):
    x = cp.Variable(3, nonneg=True)
    a = cp.Parameter(3, value=np.ones(3))
    problem = cp.Problem(*MODELS["in a logarithm"](x, a, None))
    dfp.solve(problem)
    monkeypatch.delattr(pipeline.Formulations, "__iter__")
    monkeypatch.delattr(clarabel, "_new_solver")
    a.value = np.array([0.5, 0.4, 3.0])
    # All the power goes to the best channel: the level of the water stays below the next.
    power = np.linspace(0, 2, 200_001)
    assert dfp.solve(problem).value == near((np.log1p(3 * power) / (power + 1)).max())


@pytest.mark.parametrize("name", ["max-min, multiplied out", "a sum", "a sum, convex at times", "a ratio of ratios"])
def test_every_class_goes_straight_to_its_form(monkeypatch, name):
    x = cp.Variable(3, nonneg=True)
    a = cp.Parameter(3, nonneg=True, value=np.ones(3))
    costs = np.array([0.5, 0.4, 3.0])
    expected = dfp.solve(cp.Problem(*MODELS[name](x, costs, np.ones(3)))).value
    problem = cp.Problem(*MODELS[name](x, a, np.ones(3)))
    dfp.solve(problem)
    monkeypatch.delattr(pipeline.Formulations, "__iter__")
    a.value = costs
    assert dfp.solve(problem).value == near(expected)


def test_other_options_get_a_plan_of_their_own():
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(*MODELS["linear"](x, np.array([3.0, 1, 1]), np.ones(3)))
    results = [dfp.solve(problem, algorithm=name) for name in ("auto", "dinkelbach", "simplex", "auto")]
    assert [result.algorithm for result in results] == ["charnes-cooper", "dinkelbach", "simplex", "charnes-cooper"]
    assert [result.value for result in results] == near([7 / 3] * 4)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, q: (cp.Maximize(x / q / (x + 1)), []),
        lambda x, q: (cp.Maximize(x / (x / q + 1)), []),
        lambda x, q: (cp.Maximize(x / (x + 1)), [x / q >= 1]),
        lambda x, q: (cp.Maximize(x / (x + 1)), [x <= 1 / q]),
    ],
)
def test_a_divisor_that_becomes_zero_is_named(model):
    q = cp.Parameter(value=2.0, name="q")
    problem = cp.Problem(*model(cp.Variable(bounds=[0, 3]), q))
    first = dfp.solve(problem).value
    q.value = 0.0
    with pytest.raises(dfp.DenominatorError, match="/ q is always zero"):
        dfp.solve(problem)
    q.value = 2.0
    assert dfp.solve(problem).value == near(first)
