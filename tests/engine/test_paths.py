"""Limits along paths to infinity or to a pole, which samples alone would misjudge. Answers are by hand."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, near, quiet, seeds

import dfp
from dfp.analysis.typed import Typed
from dfp.verify import series
from dfp.verify.domains import evaluate_in_domain

# Each takes x >= 1 and y in [0, 1], and rises to its supremum of 1 more slowly than any samples can show.
SLOW = {
    "logarithms": lambda x, y: cp.log(1 + x) / (1 + cp.log(1 + x)) / (1 + y),
    "a small power": lambda x, y: (1 - x**-0.02) / (1 + y / (1 + y)),
    "a reciprocal of a logarithm": lambda x, y: 1 - (1 + y) / cp.log(1 + x / (1 + y)),
}


@pytest.mark.parametrize("name", SLOW)
def test_a_slow_rise_to_a_limit_is_not_unbounded(name):
    x = cp.Variable(bounds=[1, np.inf])
    y = cp.Variable(bounds=[0, 1])
    result = quiet(cp.Maximize(SLOW[name](x, y)), nonconvex=True, max_iterations=20)
    assert result.status in ("stationary", "user_limit") and result.value < 1 <= result.bound


def test_a_slow_rise_without_limit_is_certified():
    x = cp.Variable(bounds=[1, np.inf])
    y = cp.Variable(bounds=[1, 2])
    result = dfp.solve(cp.Maximize(cp.log(1 + x / y) / (1 + y / x)))
    assert (result.status, result.certified) == ("unbounded", True)


def test_a_plateau_that_runs_to_infinity_is_attained():
    x = cp.Variable(nonneg=True)
    y = cp.Variable(bounds=[0, 1])
    assert_optimal(cp.Problem(cp.Maximize(cp.minimum(x, 1) / (1 + y / (1 + y)))), 1)
    assert_optimal(cp.Problem(cp.Maximize(cp.minimum(x / (1 + x / (1 + y)), 0.9))), 0.9)


def test_an_optimum_that_ties_with_the_limit_is_attained():
    x = cp.Variable(nonneg=True)
    assert_optimal(cp.Problem(cp.Minimize(cp.abs(x - 1.37e6) / (1 + cp.square(x)))), 0, nonconvex=True)
    assert_optimal(cp.Problem(cp.Minimize(cp.square(x - 1000) / (1 + x**4))), 0, nonconvex=True)


# Each takes u in [0, 1], and falls to 0 like the reciprocal of a logarithm.
LOGARITHMIC = {
    "at zero": lambda u: 1 / cp.log(1 + 1 / u),
    "at the far end": lambda u: 1 / cp.log(1 + 1 / (1 - u)),
    "with other constants": lambda u: 8 / cp.log(1 + 7 / u),
}


@pytest.mark.parametrize("name", LOGARITHMIC)
@pytest.mark.parametrize("unit", [1e-8, 1e-7, 1e-4, 1 / 3, 1, 1e5])
def test_an_infimum_that_is_approached_like_a_logarithm(name, unit):
    """The cones cannot tell u = 1e-20 from 0, and would give about 0.02 as the infimum."""
    x = cp.Variable(nonneg=True)
    with suppress(cp.SolverError, dfp.DFPError):
        result = quiet(cp.Minimize(LOGARITHMIC[name](x / unit)), [x <= unit], max_iterations=50)
        assert result.bound <= 1e-9
        assert result.status in ("stationary", "user_limit") or result.value == near(0)


# Each takes x >= 0 and y in [0, 1]. No point meets it, but the breach tends to zero as x grows.
NEVER_MET = {
    "inequality": lambda x, y: x / (1 + x / (1 + y)) >= 2,
    "equality": lambda x, y: x / (1 + x / (1 + y)) == 2,
    "terms that cancel": lambda x, y: (x + 1) / (x + 1 / (2 + x)) <= 1,
}


@pytest.mark.parametrize("name", NEVER_MET)
@pytest.mark.parametrize("unit", [1e-8, 1, 1e5])
def test_a_constraint_that_holds_only_in_the_limit_gives_no_ray(name, unit):
    x = cp.Variable(nonneg=True) / unit
    y = cp.Variable(bounds=[0, 1])
    with suppress(cp.SolverError):
        result = quiet(cp.Maximize(x), [NEVER_MET[name](x, y)], nonconvex=True, max_iterations=20)
        assert result.status in ("infeasible", "stationary", "user_limit")


@pytest.mark.parametrize("tie", [lambda x, y: x - y >= 1, lambda x, y: x - y == 1, lambda x, y: x == 3 * y])
def test_a_ray_keeps_a_row_between_its_variables(tie):
    x = cp.Variable(nonneg=True)
    y = cp.Variable(nonneg=True)
    result = dfp.solve(cp.Maximize(y / (1 + 1 / (1 + x))), [tie(x, y)], nonconvex=True)
    assert (result.status, result.certified) == ("unbounded", True)


@seeds(20)
def test_a_series_agrees_with_its_function_far_out(seed):
    a, b, c = np.random.default_rng(seed).uniform(0.5, 3, 3)
    s = series.term(1.0, 1.0)

    def plus(constant, part):
        return series.combination([(1.0, series.term(constant)), (1.0, part)])

    share = series.product(plus(a, s), series.power(plus(b, s), -1))
    found = series.product(s, series.logarithm(series.power(share, c)))
    length = 1e7
    assert found.limit == near(length * c * np.log((a + length) / (b + length)), 1e-5)
    assert series.exponential(found).limit == near(np.exp(c * (a - b)))


def test_a_series_that_has_cancelled_does_not_decide():
    root = series.power(series.combination([(1.0, series.term(1.0, 2.0)), (1.0, series.term(1.0))]), 0.5)
    known = [series.term(1.0, 1.0), series.term(0.5, -1.0), series.term(-0.125, -3.0)]  # of sqrt(s^2 + 1)
    difference = series.combination([(1.0, root), *((-1.0, part) for part in known)])
    with pytest.raises(series.Undecided):
        series.power(difference, -1)


def test_a_pole_that_only_rounding_leads_to():
    """The only feasible point is x = n = 0, where the denominator is zero. But 1e-17 + 4 - 4 is 0 too."""
    x = cp.Variable()
    n = cp.Variable(boolean=True)
    constraints = [cp.abs(x - 0.5) <= 0.5, x >= -1e6, x <= 1e6, x + n + 4 - 4 <= 0, x + 2 - 4 <= 0]
    with pytest.raises((dfp.DenominatorError, cp.SolverError)):
        dfp.solve(cp.Maximize((2 - x - 2 * n) / (2 * x)), constraints)


@pytest.mark.parametrize("unit", [1e-12, 1e-8, 1e9])
def test_a_peak_on_the_way_to_a_pole_is_attained(unit):
    x = cp.Variable(nonneg=True)
    result = quiet(cp.Minimize(x / unit + unit / x))
    assert (result.status, result.value) == ("optimal", pytest.approx(2))
    assert x.value == pytest.approx(unit, rel=1e-2)


def test_a_rate_levels_off_as_its_bandwidth_grows():
    power, band = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    result = quiet(cp.Maximize(band * cp.log(1 + power / band)), [power <= 1, band >= 1])
    assert result.value == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("cap", [1e9, 1e12])
def test_a_huge_bandwidth_does_not_excuse_a_missed_rate(cap):
    power, band = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    result = quiet(cp.Minimize(power), [band * cp.log(1 + power / band) >= 1, band <= cap])
    assert result.value == pytest.approx(1, rel=1e-3)


def test_a_point_just_past_the_pole_of_a_power_with_no_weight_moves_back():
    x = cp.Variable()
    typed = Typed(cp.Problem(cp.Minimize(x + 0 * cp.inv_pos(3 * x - 1))))
    for start in (1 / 3 - 1e-14, 1 / 3 + 1e-16):
        evaluation = evaluate_in_domain(typed, {x.id: np.array(start)})
        assert evaluation.value == pytest.approx(1 / 3, rel=1e-12)
        assert 3 * evaluation.values[x.id] - 1 > 1e-15


# Each takes x >= 0 and a size k, and falls to k as its terms cancel.
CANCELLING = {
    "a square over a line": lambda x, k: cp.square(x) / (x + k) - x + 2 * k,
    "the same as one atom": lambda x, k: cp.quad_over_lin(x, x + k) - x + 2 * k,
    "a norm": lambda x, k: cp.norm(cp.hstack([x, 5 * k])) - x + k,
}


@pytest.mark.parametrize("size", [1.0, 60.0, 1e5])
@pytest.mark.parametrize("name", CANCELLING)
def test_a_bound_allows_for_terms_that_cancel_at_infinity(name, size):
    result = quiet(cp.Minimize(CANCELLING[name](cp.Variable(nonneg=True), size)))
    assert result.bound <= size * (1 + 1e-6)
    assert result.value == pytest.approx(size, rel=2e-6 if result.status == "optimal" else 1e-3)
