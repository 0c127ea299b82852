"""Denominators that vanish at the edge of the feasible set, on a part of it, or all over it. Answers are by hand."""

import itertools
from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, assert_unattained, near, quiet

import dfp
from dfp.search.attainment import settle

STABILITY = {
    "plain": lambda arrival, service: arrival <= service,
    "in tenths": lambda arrival, service: arrival / 10 <= service / 10,
    "beside a large constant": lambda arrival, service: arrival + 1e6 <= service + 1e6,
}


@pytest.mark.parametrize("stability", STABILITY)
@pytest.mark.parametrize("unit", [1, 1e3])
def test_a_queue_stays_short_of_its_pole(unit, stability):
    """The time in an M/M/1 queue is 1 / (service - arrival)."""
    arrival = cp.Variable(pos=True)
    service = cp.Variable(pos=True)
    time = arrival / service / (service - arrival) + 1 / service
    constraints = [time <= 2 / unit, STABILITY[stability](arrival, service), service <= 3 * unit]
    assert_optimal(cp.Problem(cp.Maximize(arrival), constraints), 2.5 * unit)


def test_a_reciprocal_of_a_nested_ratio_keeps_its_domain():
    load = cp.Variable(bounds=[0, 10])
    speed = cp.Variable(bounds=[1, 3])
    size = cp.Variable(bounds=[1, 2])
    assert_optimal(cp.Problem(cp.Maximize(load), [load * cp.inv_pos(speed / size - load) <= 2]), 2)


HINGES = {
    "pos": lambda x: cp.pos(x[0] - 5),
    "norm of pos": lambda x: cp.norm(cp.pos(x - 5)),
    "outside a ball": lambda x: cp.pos(cp.norm(x) - 12),
    "maximum": lambda x: cp.maximum(x[0] + x[1], 15) - 15,
}


@pytest.mark.parametrize("hinge", HINGES)
def test_a_hinge_that_is_positive_somewhere_has_a_pole(hinge):
    x = cp.Variable(2, bounds=[0, 10], name="x")
    assert dfp.solve(cp.Maximize((x[0] + 1) / HINGES[hinge](x))).status == "unbounded"


@pytest.mark.parametrize("hinge", HINGES)
def test_a_hinge_that_is_positive_nowhere_is_always_zero(hinge):
    x = cp.Variable(2, nonneg=True, name="x")
    with pytest.raises(dfp.DenominatorError, match="always zero"):
        dfp.solve(cp.Maximize((x[0] + 1) / HINGES[hinge](x)), [cp.sum(x) <= 5])


def test_a_norm_that_equations_hold_at_zero():
    x = cp.Variable(3, complex=True, name="x")
    difference = x[0] - 1j * x[1]
    with pytest.raises(dfp.DenominatorError, match="always zero"):
        dfp.solve(cp.Maximize((cp.real(x[2]) + 2) / cp.abs(difference)), [difference == 0, cp.norm(x) <= 1])


def test_a_hinge_that_is_positive_only_under_a_negative_numerator():
    x = cp.Variable(bounds=[0, 10], name="x")
    with pytest.raises(dfp.DFPError, match="negative"):
        dfp.solve(cp.Maximize((3 - x) / cp.pos(x - 5)))


def test_a_pole_on_one_branch_of_the_integers():
    x = cp.Variable(bounds=[0, 4])
    n = cp.Variable(integer=True, bounds=[0, 4])
    assert dfp.solve(cp.Maximize((x + n + 1) / cp.pos(x + 1.5 * n - 1))).status == "unbounded"


def test_a_hinge_that_is_zero_on_one_branch_of_the_integers():
    """n = 0 has no point that counts. With n = 1 the best is at x = 0."""
    x = cp.Variable(bounds=[0, 1])
    n = cp.Variable(integer=True, bounds=[0, 3])
    problem = cp.Problem(cp.Maximize(cp.sqrt(x + 9) / cp.pos(x + 4 * n - 2)))
    assert_optimal(problem, 1.5)


def test_a_pole_of_a_hinge_in_a_sum():
    x = cp.Variable(2, bounds=[0, 10])
    total = (x[0] + 1) / cp.pos(x[0] - 5) + x[1] / (1 + x[0] + x[1])
    assert dfp.solve(cp.Maximize(total)).status == "unbounded"


@pytest.mark.parametrize("cash, expected", [(2e-4, np.inf), (0.0, 3.0), (-2e-4, 3.0)])
def test_an_omega_ratio_with_cash(cash, expected):
    """The risky asset has a mean of 0.75% and a mean loss of 0.25%. Cash that earns anything has no loss."""
    returns = np.column_stack([[0.03, -0.01, 0.01, 0.0], np.full(4, cash)])
    w = cp.Variable(2, nonneg=True)
    result = quiet(cp.Maximize(cp.mean(returns @ w) / cp.mean(cp.neg(returns @ w))), [cp.sum(w) == 1])
    assert result.value == near(expected)
    assert result.status == ("unbounded" if cash > 0 else "optimal")


@pytest.mark.parametrize("centre", [1e3, 1e6, 1e8])
def test_a_narrow_peak_is_no_pole(centre):
    x = cp.Variable()
    try:
        result = quiet(cp.Maximize(cp.square(x) / (cp.square(x - centre) + 1)))
    except cp.SolverError:
        assert centre > 1e3  # the matrix has lost the 1
    else:
        assert result.status != "unbounded" and result.bound >= centre**2


def test_a_geometric_mean_whose_best_point_has_a_zero():
    x = cp.Variable(2, bounds=[0, 7])
    objective = cp.geo_mean(x) / (1 + cp.sum(x)) + (x[0] + x[1] - 0.5) / (1 + x[0])
    assert_optimal(cp.Problem(cp.Minimize(objective)), -0.5, nonconvex=True)


def test_an_optimum_on_the_edge_of_a_domain():
    """entr is 0 at x = 685 / 1.4, where it begins, and is positive from there to the end of the box."""
    x = cp.Variable(bounds=[0, 1000])
    objective = cp.entr(1.4 * (x / 1000) - 0.8 + 0.115) + x / (x + 1000)
    assert_optimal(cp.Problem(cp.Minimize(objective)), 685 / 2085, nonconvex=True)


def test_an_epigraph_over_nested_ratios():
    x = cp.Variable(3, bounds=[1, 2])
    t = cp.Variable()
    constraints = [x[0] / (1 + x[1] / x[2]) >= t, (4 - x[0]) / (1 + x[1] / x[2]) >= t]
    assert_optimal(cp.Problem(cp.Maximize(t), constraints), 4 / 3)


def test_rows_that_clash_only_together():
    """On the line the product is at most 4. No single row rules out a small box near (2, 2)."""
    x = cp.Variable(2, bounds=[1, 3])
    problem = cp.Problem(cp.Maximize(x[0] / (1 + x[1])), [cp.sum(x) == 4, x[0] * x[1] >= 4.01])
    assert dfp.solve(problem, nonconvex=True).status == "infeasible"


def test_a_modulus_with_one_empty_side():
    """The audit must not hold the points of one side against the other."""
    x = cp.Variable(2, bounds=[1, 3])
    assert_optimal(cp.Problem(cp.Maximize(x[1]), [cp.abs(x[0] - 2 * x[1]) / cp.norm1(x) >= 0.8, x[1] >= x[0]]), 3)


def test_a_pole_of_a_singular_form_in_large_units():
    x = cp.Variable(3)
    direction = np.array([1.0, -2, 2])
    ratio = (cp.sum_squares(x / 1000) + 1) / cp.quad_form(x / 1000 - [1, 0, 1], np.outer(direction, direction))
    assert dfp.solve(cp.Maximize(ratio)).status == "unbounded"


def test_a_power_whose_exponent_is_no_small_fraction():
    """x^p / (x + 1) is greatest at x = p / (1 - p). CVXPY's own cones would be for 165 / 181."""
    p = 0.9116
    x = cp.Variable(nonneg=True)
    assert_optimal(cp.Problem(cp.Maximize(x**p / (x + 1))), p**p * (1 - p) ** (1 - p))


def test_nested_ratios_in_nanowatts():
    x, y = cp.Variable(2, nonneg=True) / 1e-9
    assert_optimal(cp.Problem(cp.Maximize(cp.pos(2 - x) / (y / (x + 2))), [y <= x, y >= 0.5]), 7.5, nonconvex=True)


def test_the_audit_keeps_whole_numbers_whole():
    n = cp.Variable(integer=True, nonneg=True)
    y = cp.Variable(nonneg=True)
    assert dfp.solve(cp.Minimize((y + 1) / n / cp.pos(1 - n)), [n + y <= 4], nonconvex=True).status == "infeasible"


def test_a_geometric_mean_under_a_ratio():
    """Each entry takes the budget's share that its weight has."""
    y = cp.Variable(bounds=[0, 1])
    p = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize((1 + y / (1 + y)) / cp.geo_mean(p, [1, 2, 3])), [cp.sum(p) <= 6])
    assert_optimal(problem, 1 / (2 ** (1 / 3) * 3**0.5), max_iterations=200)


def test_the_audit_respects_a_sign_that_only_feasible_points_have():
    """The first constraint needs sum(x) >= 2, and (1, 1) is the nearest such point."""
    x = cp.Variable(2)
    constraints = [cp.square(cp.abs(cp.sum(x))) / (cp.square(x[0] - x[1]) + 1) >= 4, cp.harmonic_mean(x) >= 0.1]
    assert_optimal(cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints), 2)


def test_a_root_of_an_argument_that_is_zero_but_for_rounding():
    """In floating point, 1e-5 * 1e7 - 100 is 1.4e-14. The least value is 0, at the lower corner."""
    y = cp.Variable(2, bounds=[1e7, 1.02e7])
    u = y / 1e5 - 100
    objective = cp.Minimize(cp.log(1 + u[1] / (u[0] + 0.5)) / (cp.sum(u) + 1))
    assert quiet(objective, [u[1] == cp.sqrt(u[0])], nonconvex=True, max_iterations=50).bound <= 1e-9


def test_whole_numbers_keep_off_the_flat_part_of_a_hinge():
    n = cp.Variable(integer=True, bounds=[0, 9])
    other = (20 - n) / (n + 1)
    assert_optimal(cp.Problem(cp.Maximize(cp.minimum((10 - n) / cp.pos(n - 3), other))), 3.2)
    assert_optimal(cp.Problem(cp.Maximize(cp.minimum((10 - n) / cp.square(cp.pos(n - 3)), other))), 3.2)
    assert_optimal(cp.Problem(cp.Maximize((10 - n) / cp.pos(n - 3) + other)), 9.2)


@pytest.mark.parametrize("unit", [1e-7, 1, 1e6])
def test_other_terms_that_are_best_where_a_hinge_is_zero(unit):
    u = cp.Variable(bounds=[0, unit]) / unit
    hinge = cp.pos(u - 0.7)
    other = (2 - u) / (1 + u)
    assert_unattained(cp.Problem(cp.Maximize(cp.minimum(1 / hinge, other))), 13 / 17)
    assert_unattained(cp.Problem(cp.Maximize(cp.minimum(1 / cp.square(hinge), other))), 13 / 17)
    assert_unattained(cp.Problem(cp.Maximize(-u), [1 / hinge >= 1]), -0.7)
    assert dfp.solve(cp.Maximize(1 / hinge + 1 / cp.pos(0.3 - u))).status == "infeasible"


def test_a_hinge_of_weight_zero_confines_nothing():
    x = cp.Variable(2, bounds=[0, 1])
    ratios = (2 - x) / cp.pos(x - np.array([-1, 0.5]))
    objective = np.array([1, 0]) @ ratios + (2 - x[1]) / (1 + x[1])
    with suppress(cp.SolverError):  # as typed, the best point has 0 * inf
        assert quiet(cp.Maximize(objective), max_iterations=50).bound >= 4 - 1e-6


@pytest.mark.parametrize(
    "difference",
    [
        lambda x: 1 / (x + 1) - 1 / (x + 2),
        lambda x: 100 / (x + 10) - 100 / (x + 50),
        lambda x: (x + 3) / (x + 1) - (x + 4) / (x + 2),
    ],
)
def test_a_positive_difference_whose_terms_cancel_far_out(difference):
    assert_unattained(cp.Problem(cp.Minimize(difference(cp.Variable(nonneg=True)))), 0.0)


@pytest.mark.parametrize("target", [1e4, 1e7])
def test_a_far_target_does_not_widen_the_gap_at_zero(target):
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    assert_optimal(cp.Problem(cp.Minimize(cp.square(x - target) / (y + 1))), 0.0)


def test_the_best_point_is_beside_the_pole_of_a_negative_power():
    """The base of the power is positive only below the pole, and the objective falls towards it."""
    x = cp.Variable(bounds=[9.6e6, 9.7e6])
    z = x / 1e5 - 100
    objective = cp.square(z + 0.9) / z + (1.2 - 1.7 * z) / (0.9 * z + 4.035)
    base = (-1.6 * z - 1) / (z + 5.15) - 2.772
    result = quiet(cp.Minimize(objective), [cp.power(base, -1) >= 1.987], nonconvex=True)
    pole = -(1 + 2.772 * 5.15) / (1.6 + 2.772)
    assert result.value == near((pole + 0.9) ** 2 / pole + (1.2 - 1.7 * pole) / (0.9 * pole + 4.035))
    assert base.value > 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_invested", [True, False])
def test_fewer_days_than_assets_leave_a_portfolio_with_no_risk(is_invested, seed):
    returns = np.random.default_rng(seed).normal(5e-4, 1e-2, (20, 30))
    w = cp.Variable(30)
    sharpe = returns.mean(axis=0) @ w / cp.sqrt(cp.quad_form(w, np.cov(returns.T)))
    assert dfp.solve(cp.Maximize(sharpe), [cp.sum(w) == 1] if is_invested else []).status == "unbounded"


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (lambda x, y: (cp.Minimize((y + cp.square(x)) / (y + 1)), [x >= 3]), 1.0),
        (lambda x, y: (cp.Minimize(cp.square(x - 10) / (y + 1)), [x <= -20]), 0.0),
        (lambda x, y: (cp.Minimize(cp.square(x - 1000) / (y + 1)), [x <= 997]), 0.0),
        (lambda x, y: (cp.Maximize(1e6 * x / (1e6 * x + 1) - 1 / (2e-6 * y)), [x >= 0]), 1.0),
    ],
)
def test_a_ray_on_which_one_variable_stays_put(model, limit):
    assert_unattained(cp.Problem(*model(cp.Variable(), cp.Variable(nonneg=True))), limit)


@pytest.mark.parametrize(("gain", "cap"), [(1, 1), (1e3, 1e-3), (1e9, 1)])
def test_bits_per_joule_with_no_circuit_power(gain, cap):
    power = cp.Variable(nonneg=True)
    result = quiet(cp.Maximize(cp.log(1 + gain * power) / power), [power <= cap])
    assert result.status == "unattained"
    assert result.value == near(gain, 1e-6)
    assert result.bound >= gain * (1 - 1e-6)


ZERO_OVER_ZERO = {
    "log, 200": (lambda x: cp.log(1 + 200 * x) / x, 200),
    "log, 500": (lambda x: cp.log(1 + 500 * x) / x, 500),
    "log, 850": (lambda x: cp.log(1 + 850 * x) / x, 850),
    "log, 3": (lambda x: cp.log(1 + 3 * x) / x, 3),
    "saturation": (lambda x: 1e6 * (1 - cp.exp(-2 * x)) / x, 2e6),
    "growth": (lambda x: -(cp.exp(x / 1e6) - 1) / (x / 1e6), -1),
    "root": (lambda x: 2000 * (cp.sqrt(1 + 3e5 * x) - 1) / x, 3e8),
}


@pytest.mark.parametrize("cap", [1, np.inf])
@pytest.mark.parametrize("name", ZERO_OVER_ZERO)
def test_rounding_near_zero_over_zero_is_neither_growth_nor_a_bound(name, cap):
    """Each supremum is the numerator's slope at zero over the denominator's."""
    ratio, slope = ZERO_OVER_ZERO[name]
    x = cp.Variable(nonneg=True)
    result = quiet(cp.Maximize(ratio(x)), [x <= cap], max_iterations=100)
    assert result.bound >= slope - 1e-6 * abs(slope)
    assert result.value == near(slope, 1e-5)


@pytest.mark.parametrize(("fixed", "gain"), [(1e-9, 1.0), (1e-11, 1.0), (3e-6, 1e-3), (1e-15, 1e6)])
def test_a_tiny_fixed_cost_keeps_the_optimum_off_a_zero_denominator(fixed, gain):
    x = cp.Variable(nonneg=True)
    result = quiet(cp.Minimize(gain * (x + fixed) / (1 - cp.inv_pos(1 + gain * x))), [gain * x <= 10])
    assert result.status == "optimal"
    assert result.value == near((1 + np.sqrt(gain * fixed)) ** 2)


def test_a_bound_allows_for_the_way_to_a_tiny_floor():
    x = cp.Variable(nonneg=True)
    result = quiet(cp.Maximize(2 * (cp.sqrt(1 + x) - 1) / (x + 1e-12)), [x <= 1])
    assert result.bound >= 1 - 1.1e-6
    assert result.value == near(1 - 1e-6)


def test_a_path_goes_on_to_the_zero_of_a_concave_denominator():
    x = cp.Variable(3, nonneg=True)
    response = cp.sum(1 - cp.inv_pos(1 + cp.multiply([0.24, 0.27, 0.1], x)))
    assert_unattained(cp.Problem(cp.Minimize(np.array([2.4, 2.8, 1.2]) @ x / response), [x <= 1e4]), 10)


@pytest.mark.parametrize("attempt", [1, 2, 3, 5])
def test_a_solve_stopped_on_its_way_to_a_pole_gives_no_bound(monkeypatch, attempt):
    attempts = itertools.count(1)

    def interrupted(*args):
        if next(attempts) == attempt:
            raise KeyboardInterrupt
        return settle(*args)

    monkeypatch.setattr("dfp.methods.quasiconvex.settle", interrupted)
    x = cp.Variable(nonneg=True)
    assert quiet(cp.Maximize(cp.sqrt(1000 * x) / x), [x <= 1]).bound == np.inf


@pytest.mark.parametrize("rate", [0.5, 0.999, 0.9999, 0.99995, 1.001, 2])
def test_a_linear_option_that_nearly_ties_with_a_limit_at_zero(rate):
    """Near zero the logarithm gives 1 for each unit spent, and the other option gives `rate` anywhere."""
    x = cp.Variable(nonneg=True)
    y = cp.Variable(nonneg=True)
    result = quiet(cp.Maximize((cp.log(1 + x) + rate * y) / (x + y)), [x + y <= 1])
    assert result.bound >= max(rate, 1) - 1e-6
    assert result.value == near(max(rate, 1), 1e-4)
    assert (result.status == "optimal") == (rate > 1)
