"""Denominators that are negative, zero or of both signs; suprema that no point reaches; empty sets."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import CONIC, LINEAR, assert_optimal, assert_unattained, market

import dfp

conic = pytest.mark.parametrize("algorithm", CONIC)
linear = pytest.mark.parametrize(
    "options",
    [{"algorithm": name} for name in LINEAR] + [{"algorithm": name, "solver": "CLARABEL"} for name in CONIC],
    ids=lambda options: "-".join(options.values()),
)


def variables(count=2, **attributes):
    return [cp.Variable(name=name, **attributes) for name in "xyz"[:count]]


@linear
def test_negative_denominator(options):
    (x,) = variables(1)
    assert_optimal(cp.Problem(cp.Maximize((x + 1) / (x - 5)), [x >= 0, x <= 3]), -0.2, **options)
    assert_optimal(cp.Problem(cp.Minimize((x + 1) / (x - 5)), [x >= 0, x <= 3]), -2, **options)


@conic
def test_negative_denominator_turns_the_curvatures(algorithm):
    (x,) = variables(1)
    problem = cp.Problem(cp.Maximize((cp.square(x) + 4) / x), [x <= -0.5, x >= -5])
    assert_optimal(problem, -4, algorithm=algorithm)
    assert_optimal(cp.Problem(cp.Minimize(x / (-cp.square(x) - 1))), -0.5, algorithm=algorithm)
    problem = cp.Problem(cp.Maximize(2 / (cp.square(x) - 5)), [x >= -1, x <= 2])
    assert_optimal(problem, -0.4, algorithm=algorithm)


@conic
def test_minus_sign_in_the_numerator(algorithm):
    (x,) = variables(1)
    assert_optimal(cp.Problem(cp.Minimize(-x / (cp.square(x) + 1))), -0.5, algorithm=algorithm)


@linear
def test_denominator_touches_zero(options):
    x, y = variables(nonneg=True)
    assert_optimal(cp.Problem(cp.Minimize((y + 1) / x), [x <= 2]), 0.5, **options)
    assert_optimal(cp.Problem(cp.Maximize((x - 1) / x), [x <= 2]), 0.5, **options)
    result = dfp.solve(cp.Maximize((y + 1) / x), [x <= 2, y <= 1], **options)
    assert (result.status, result.value) == ("unbounded", np.inf)


@linear
def test_denominator_changes_sign(options):
    x, y = variables()
    result = dfp.solve(cp.Maximize(1 / (x - 1)), [x >= 0, x <= 2], **options)
    assert result.status == "unbounded" and "x - 1" in result.message
    # The numerator vanishes with the denominator, so there is no pole, and the negative side wins.
    constraints = [x == -2 * y, y >= -1, y <= 1]
    assert_optimal(cp.Problem(cp.Maximize(x / y), constraints), -2, **options)
    problem = cp.Problem(cp.Minimize(cp.abs(y) / x), [x >= -1, x <= 1, y >= 1, y <= 2])
    with pytest.raises(dfp.DenominatorError):
        dfp.solve(problem, **options)


def test_each_side_of_a_limit():
    x, y = variables(bounds=[-2, 3])
    assert_optimal(cp.Problem(cp.Minimize(x + y), [x / y >= 2]), -3)
    assert_optimal(cp.Problem(cp.Maximize(x + y), [x / y >= 2]), 4.5)


@conic
def test_concave_denominator_has_a_domain(algorithm):
    (x,) = variables(1)
    result = assert_optimal(cp.Problem(cp.Minimize(x / cp.log(x)), [x >= 0.1]), np.e, algorithm=algorithm)
    assert "log(x)" in result.message and "positive" in result.message


@conic
def test_negative_optimum(algorithm):
    (x,) = variables(1)
    assert_optimal(cp.Problem(cp.Maximize((-cp.square(x) - 3) / (x + 1)), [x >= 0]), -2, algorithm=algorithm)
    for objective in (cp.Maximize((x - 9) / (cp.square(x) + 1)), cp.Minimize((x - 2) / cp.sqrt(x))):
        with pytest.raises(dfp.DFPError, match="negative at the optimum"):
            dfp.solve(objective, [x >= 1, x <= 3], algorithm=algorithm)


@conic
def test_optimum_of_exactly_zero(algorithm):
    (x,) = variables(1)
    assert_optimal(cp.Problem(cp.Maximize((x - 3) / (cp.square(x) + 1)), [x <= 3, x >= 0]), 0, algorithm=algorithm)
    assert_optimal(cp.Problem(cp.Minimize(cp.abs(x - 2) / cp.sqrt(x)), [x <= 3]), 0, algorithm=algorithm)


@conic
def test_all_returns_negative_with_cash_allowed(algorithm):
    w = cp.Variable(2, nonneg=True)
    with pytest.raises(dfp.DFPError, match="negative at the optimum"):
        dfp.solve(cp.Maximize(-np.array([0.1, 0.2]) @ w / cp.norm(w)), [cp.sum(w) <= 1], algorithm=algorithm)


@linear
def test_unattained_along_a_ray(options):
    x, y = variables(nonneg=True)
    assert_unattained(cp.Problem(cp.Maximize((2 * x + 1) / (x + y + 1))), 2, **options)
    assert_unattained(cp.Problem(cp.Minimize(1 / (x + 1))), 0, **options)
    assert_unattained(cp.Problem(cp.Minimize((x + y + 3) / (x + 1)), [y >= x / 2 + 1]), 1.5, **options)


@conic
def test_unattained_over_a_cone(algorithm):
    (x,) = variables(1)
    assert_unattained(cp.Problem(cp.Maximize(x / cp.norm(cp.hstack([x, 1])))), 1, algorithm=algorithm)
    mu, cov = market(4)
    w = cp.Variable(4)
    inverse = np.linalg.inv(cov)
    excess = mu - 0.5
    limit = np.sqrt(excess @ inverse @ excess - (excess @ inverse).sum() ** 2 / inverse.sum())
    sharpe = (mu @ w - 0.5) / cp.sqrt(cp.quad_form(w, cov))
    assert_unattained(cp.Problem(cp.Maximize(sharpe), [cp.sum(w) == 1]), limit, algorithm=algorithm)


@conic
def test_unattained_at_a_zero_denominator(algorithm):
    (x,) = variables(1, bounds=[0, 1])
    assert_unattained(cp.Problem(cp.Maximize((x - cp.square(x)) / x)), 1, algorithm=algorithm)


def test_unattained_because_of_a_limit():
    x = cp.Variable(2, nonneg=True)
    assert_unattained(cp.Problem(cp.Minimize(cp.sum(x)), [x[0] / cp.sum(x) >= 0.3]), 0)


def test_outer_function_levels_off():
    (x,) = variables(1, bounds=[0, 1])
    assert_unattained(cp.Problem(cp.Maximize(1 - cp.exp(-(x + 1) / x))), 1)
    assert_optimal(cp.Problem(cp.Maximize(cp.minimum((x + 1) / x, 7))), 7)


@linear
def test_attained_though_also_approached(options):
    x, y = variables(nonneg=True)
    assert_optimal(cp.Problem(cp.Maximize((2 * x + 2) / (x + y + 1))), 2, **options)


@linear
@pytest.mark.parametrize("reach", [1e4, 1e6])
def test_far_optimum_is_attained(options, reach):
    (x,) = variables(1, nonneg=True)
    assert_optimal(cp.Problem(cp.Maximize(x / (x + 1)), [x <= reach]), reach / (reach + 1), **options)


@linear
def test_unbounded_along_a_ray(options):
    x, y = variables(nonneg=True)
    problem = cp.Problem(cp.Minimize((y - x) / (y + 1)))
    assert dfp.solve(problem, **options).status == problem.status == "unbounded"
    assert problem.value == -np.inf and x.value is None


@conic
def test_riskless_asset_is_a_pole(algorithm):
    w = cp.Variable(2, nonneg=True)
    result = dfp.solve(cp.Maximize((w[0] + 0.1 * w[1]) / cp.abs(w[0])), [cp.sum(w) == 1], algorithm=algorithm)
    assert result.status == "unbounded"


@linear
def test_infeasible_though_the_transformation_is_not(options):
    x, y = variables(nonneg=True)
    for ratio in ((x + 1) / (x + y + 2), (x + y) / (x - y + 1)):
        assert dfp.solve(cp.Maximize(ratio), [x - y >= 1, x - y <= 0], **options).status == "infeasible"


@conic
def test_infeasible_over_a_cone_with_rays(algorithm):
    x, y = variables(nonneg=True)
    constraints = [cp.norm(cp.hstack([x - y, 1])) <= 0.5]
    for objective in (x / (x + y + 1), cp.sqrt(x) / (y + 1), x / cp.norm(cp.hstack([x, y, 1]))):
        assert dfp.solve(cp.Maximize(objective), constraints, algorithm=algorithm).status == "infeasible"


def test_limits_that_only_the_origin_meets():
    x = cp.Variable(2, nonneg=True)
    assert dfp.solve(cp.Minimize(cp.sum(x)), [x / cp.sum(x) >= 0.6]).status == "infeasible"


@linear
def test_scale_free_linear(options):
    x, y = variables(nonneg=True)
    for constraints in ([], [x + y <= 1]):
        assert_optimal(cp.Problem(cp.Maximize((3 * x + y) / (x + y)), [x <= y, *constraints]), 2, **options)


@linear
def test_efficiency_with_zero_inputs(options):
    inputs = np.array([[2.0, 0], [0, 3], [4, 4]])
    outputs = np.array([[1.0], [1], [1]])
    u = cp.Variable(1, nonneg=True)
    v = cp.Variable(2, nonneg=True)
    limits = [(outputs @ u) / (inputs @ v) <= 1]
    for unit, score in enumerate([1, 1, 0.3]):
        assert_optimal(cp.Problem(cp.Maximize(outputs[unit] @ u / (inputs[unit] @ v)), limits), score, **options)


@conic
def test_market_neutral(algorithm):
    mu, cov = market()
    inverse = np.linalg.inv(cov)
    w = cp.Variable(6)
    best = np.sqrt(mu @ inverse @ mu - (mu @ inverse).sum() ** 2 / inverse.sum())
    sharpe = mu @ w / cp.norm(np.linalg.cholesky(cov).T @ w)
    for extra in ([], [cp.norm1(w) <= 2]):
        assert_optimal(cp.Problem(cp.Maximize(sharpe), [cp.sum(w) == 0, *extra]), best, algorithm=algorithm)
        assert np.abs(w.value).max() > 1e-4
