"""What a solve over integers has early on, and the methods that choose its points."""

import itertools
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_optimal, enumerate_best, quiet, seeds

import dfp
from dfp._budget import Stop
from dfp.methods import boxes, registry
from dfp.methods.lifted import method as lifted
from dfp.methods.lifted import tightening
from dfp.methods.lifted.neighbours import Neighbours
from dfp.methods.tangents import method as tangents
from dfp.verify.bounds import NO_BOUND


def knapsack(seed, boolean=True):
    rng = np.random.default_rng(seed)
    weights = rng.integers(1, 1000, (3, 200))
    costs = rng.integers(1, 1000, 200)
    profits = weights.mean(axis=0) + rng.integers(0, 100, 200)
    x = cp.Variable(200, boolean=True) if boolean else cp.Variable(200, bounds=[0, 1])
    return x, profits @ x, costs @ x + 5e4, [weights @ x <= weights.sum(axis=1) // 4]


@seeds(2)
@pytest.mark.parametrize("ratios", [1, 2])
def test_a_stopped_solve_has_the_relaxations_bound_and_a_point(seed, ratios, monkeypatch):
    def problem(boolean):
        x, top, bottom, constraints = knapsack(seed, boolean)
        others = [(top + 100 * cp.sum(x[:50])) / (bottom + 1e3)] * (ratios - 1)
        return cp.Problem(cp.Maximize(cp.min(cp.hstack([top / bottom, *others]))), constraints)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    relaxed = dfp.solve(problem(False)).value
    monkeypatch.setattr("dfp.solvers.pool.Pool._solve_integer", interrupt)
    result = quiet(problem(True))
    assert (result.status, result.certified) == ("user_limit", True)
    assert result.bound == pytest.approx(relaxed, rel=1e-6)
    assert 0.99 * relaxed < result.value <= relaxed


def test_a_whole_relaxation_needs_no_search():
    rng = np.random.default_rng(0)
    gains, costs = rng.integers(1, 100, (2, 25, 25))
    x = cp.Variable((25, 25), boolean=True)
    ratio = cp.sum(cp.multiply(gains, x)) / cp.sum(cp.multiply(costs, x))

    def excess(level):
        return (gains - level * costs)[scipy.optimize.linear_sum_assignment(gains - level * costs, maximize=True)].sum()

    problem = cp.Problem(cp.Maximize(ratio), [cp.sum(x, axis=0) == 1, cp.sum(x, axis=1) == 1])
    assert assert_optimal(problem, scipy.optimize.brentq(excess, 0, 100, xtol=1e-12)).certified


@seeds(2)
def test_a_small_problem_outside_the_rules_is_enumerated(seed):
    rng = np.random.default_rng(seed)
    signal, *others = rng.standard_normal((3, 13))
    bit = cp.Variable(13, boolean=True)
    phase = 2 * bit - 1
    problem = cp.Problem(
        cp.Maximize(cp.square(signal @ phase) / (1 + cp.sum_squares(np.array(others) @ phase))), [cp.sum(bit) <= 8]
    )

    def value(z):
        return (signal @ (2 * z - 1)) ** 2 / (1 + ((others @ (2 * z - 1)) ** 2).sum()) if z.sum() <= 8 else None

    assert assert_optimal(problem, enumerate_best(value, [range(2)] * 13), nonconvex=True).certified


def capture(seed, sites):
    rng = np.random.default_rng(seed)
    pull = np.exp(-0.2 * np.abs(rng.uniform(0, 30, (30, 1, 2)) - rng.uniform(0, 30, (sites, 2))).sum(axis=2)) * 5
    x = cp.Variable(sites, boolean=True)
    totals = pull[:, list(itertools.combinations(range(sites), 3))].sum(axis=2)
    problem = cp.Problem(cp.Maximize(cp.sum(pull @ x / (1 + pull @ x))), [cp.sum(x) == 3])
    return problem, (totals / (1 + totals)).sum(axis=0).max()


@seeds(1)
def test_maximum_capture_by_outer_approximation(seed):
    problem, best = capture(seed, 40)
    assert "outer approximation" in dfp.explain(problem)
    assert_optimal(problem, best)


@seeds(1)
def test_exchanges_give_a_good_point_before_any_search(seed):
    problem, best = capture(seed, 60)
    result = quiet(problem, max_iterations=1)
    assert 0.98 * best <= result.value <= best * (1 + 1e-9) <= result.bound * (1 + 1e-6) <= 1.3 * best


@seeds(2)
def test_whole_numbers_under_exponential_cones(seed):
    """Three plants may open, and each open one then makes the amount that its own margin calls for."""
    rng = np.random.default_rng(seed)
    gains, fixed = rng.uniform(3, 9, 12), rng.uniform(0.5, 3, 12)
    amount = cp.Variable(12, nonneg=True)
    is_open = cp.Variable(12, boolean=True)
    profit = gains @ cp.log(1 + amount) - cp.sum(amount) - fixed @ is_open
    problem = cp.Problem(cp.Maximize(profit), [amount <= 20 * is_open, cp.sum(is_open) <= 3])
    assert "outer approximation" in dfp.explain(problem)
    assert_optimal(problem, np.maximum(np.sort(gains * np.log(gains) - gains + 1 - fixed)[-3:], 0).sum())


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize("way", [-1, 1])
@pytest.mark.parametrize("seed", [19, 41, 1567])
def test_tangents_that_span_many_orders_of_magnitude(seed, way, unit):
    rng = np.random.default_rng(seed)
    rates = way * rng.uniform(0.5, 4, 5)
    costs = unit * rng.uniform(1, 9, 5)
    weights = rng.integers(1, 6, 5)
    limit = int(weights.sum() * rng.uniform(3, 11))
    points = np.indices([15] * 5).reshape(5, -1).T
    best = (np.exp(points[way * (points @ weights - limit) >= 0] * rates) @ costs).min()
    x = cp.Variable(5, integer=True, bounds=[0, 14])
    result = dfp.solve(cp.Minimize(costs @ cp.exp(cp.multiply(rates, x))), [way * (weights @ x - limit) >= 0])
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-6))


@pytest.mark.parametrize("curve", [cp.log, cp.sqrt])
def test_secants_do_not_flatten_a_curve_that_grows_for_ever(curve):
    x = cp.Variable(integer=True)
    with suppress(cp.SolverError):
        assert quiet(cp.Maximize(curve(x)), [x >= 1], max_iterations=5).bound == np.inf


@pytest.mark.parametrize("sense", [cp.Maximize, cp.Minimize])
@seeds(3)
def test_a_first_box_narrowed_by_the_incumbent_keeps_the_optimum(seed, sense, monkeypatch):
    """Without exchanges the first incumbent is poor, so the optimum has to survive the narrowing."""
    monkeypatch.setattr(tightening, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(tightening, "_LEAST_GAP", 0)
    monkeypatch.setattr(Neighbours, "climb", lambda _, point: point)
    rng = np.random.default_rng(seed)
    top = rng.normal(1, 2, (5, 12))
    bottom = rng.uniform(0, 1, (5, 12)) * 10.0 ** rng.integers(-3, 4, (5, 1))
    outside = bottom.mean(axis=1) * rng.uniform(0.5, 5, 5)
    points = np.indices([2] * 12).reshape(12, -1).T
    points = points[points.sum(axis=1) == 5]
    values = (points @ (top * bottom).T / (outside + points @ bottom.T)).sum(axis=1)
    x = cp.Variable(12, boolean=True)
    problem = cp.Problem(sense(cp.sum((top * bottom) @ x / (outside + bottom @ x))), [cp.sum(x) == 5])
    result = dfp.solve(problem, solver="CLARABEL", algorithm="branch-and-bound")
    best = values.max() if sense is cp.Maximize else values.min()
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-6))


def test_a_step_that_gives_way_to_another_form_keeps_its_point(monkeypatch):
    def gives_way(form, state, options):
        tangents.WITH_INTEGERS.run(form, state, options)
        state.bound = NO_BOUND

    def stops(form, state, options):
        raise Stop("the time limit")

    methods = (
        replace(tangents.WITH_INTEGERS, run=gives_way),
        replace(lifted.METHOD, accepts=lambda *_: None, run=stops),
    )
    monkeypatch.setattr(registry, "METHODS", methods)
    x = cp.Variable(40, bounds=[0, 9], integer=True)
    result = quiet(cp.Maximize(cp.sum(x / (1 + x) - x / 10)))
    assert (result.status, result.value) == ("user_limit", pytest.approx(40 * (2 / 3 - 0.2)))


def test_switches_that_would_let_a_tiny_power_through():
    """The best power is 1e-8 of a switch's cap, which is within HiGHS's tolerance for a whole number."""
    gains = np.array([2e3, 7e4, 30.0, 4e2, 9e4, 5.0, 1e2, 6e3])
    fees = np.array([3e-4, 2e-2, 1e-5, 4e-3, 6e-1, 2e-5, 5e-2, 9e-3])
    on = cp.Variable(8, boolean=True)
    power = cp.Variable(8, nonneg=True)
    constraints = [power <= 40 * on, 1e7 * cp.sum(cp.log(1 + cp.multiply(gains, power))) >= 1e5]
    problem = cp.Problem(cp.Minimize(cp.sum(power) + fees @ on), constraints)
    # So low a rate is best carried by one channel.
    assert_optimal(problem, (fees + np.expm1(0.01) / gains).min(), algorithm="branch-and-bound", max_iterations=500)


@seeds(3)
@pytest.mark.parametrize("sense", [cp.Maximize, cp.Minimize])
def test_tangents_to_the_reciprocals_keep_the_best_assortment(seed, sense, monkeypatch):
    """With no exchanges, only the relaxation leads to the best point. It is large enough to price its columns."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0, 1, (6, 24)) * 10.0 ** rng.integers(-2, 3, (6, 1))
    prices = rng.uniform(1, 3, 24)
    outside = 5 * weights.mean(axis=1)
    choices = np.eye(24)[list(itertools.combinations(range(24), 4))].sum(axis=1)
    revenues = (choices @ (weights * prices).T / (outside + choices @ weights.T)).sum(axis=1)
    monkeypatch.setattr(registry, "METHODS", [lifted.METHOD])
    monkeypatch.setattr(Neighbours, "fits", staticmethod(lambda problem: False))
    x = cp.Variable(24, boolean=True)
    problem = cp.Problem(sense(cp.sum((weights * prices) @ x / (outside + weights @ x))), [cp.sum(x) == 4])
    assert_optimal(problem, revenues.max() if sense is cp.Maximize else revenues.min())


def test_a_box_that_is_cut_down_to_its_reference_point_is_bounded_again(monkeypatch):
    rng = np.random.default_rng(4)
    tops, bottoms = rng.uniform(0, 2, (2, 3, 17))
    constants = rng.uniform(1, 3, 3)
    points = np.indices([2] * 17).reshape(17, -1).T
    ratios = points @ tops.T / (points @ bottoms.T + constants)
    cap = np.median(ratios[:, 0] + ratios[:, 1]).round(3)
    x = cp.Variable(17, boolean=True)
    typed = tops @ x / (bottoms @ x + constants)
    problem = cp.Problem(cp.Maximize(typed @ np.array([1, -1, 1])), [typed[0] + typed[1] <= cap])
    monkeypatch.setattr(registry, "METHODS", [boxes.METHOD])
    assert_optimal(problem, (ratios @ [1, -1, 1])[ratios[:, 0] + ratios[:, 1] <= cap].max())
