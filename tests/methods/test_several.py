"""Sums and other DCP functions of ratios, against closed forms, grids and SCIP."""

import cvxpy as cp
import numpy as np
import pyscipopt
import pytest
from helpers import assert_feasible, assert_optimal, assert_unattained, near, quiet, random_sum, scip_best, seeds

import dfp
from dfp.search import tree


def pair(**attributes):
    return cp.Variable(name="x", nonneg=True, **attributes), cp.Variable(name="y", nonneg=True, **attributes)


def two_peaks():
    """Local maxima of 1 at (1, 0) and of 4/3 at (0, 1)."""
    x, y = pair()
    return cp.Problem(cp.Maximize(x / (2 - x) + 2 * y / (2.5 - y)), [x + y <= 1]), x, y


def scip_sum(data):
    A, b, C, D = data

    def build(x):
        return sum((C @ x + 0.5) / (D @ x + 0.5)), [row @ x <= limit for row, limit in zip(A, b, strict=True)]

    return scip_best(A.shape[1], build)


@seeds(2)
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_linear_sums_match_scip(seed, solver):
    problem, _, data = random_sum(3, 6, seed)
    best = scip_sum(data)
    assert assert_optimal(problem, best, solver=solver).algorithm == "branch-and-bound"
    for limit in (1, 2, 5):
        early = quiet(problem, max_iterations=limit, solver=solver)
        assert early.value <= best + 1e-6 <= early.bound + 2e-6
        assert_feasible(problem)


@pytest.mark.parametrize("seed", range(3))
def test_columns_and_rows_on_demand_change_nothing(seed):
    """HiGHS works on a subset of a wide problem; Clarabel sees all of it."""
    problem, _, _ = random_sum(3, 60, seed)
    assert_optimal(problem, dfp.solve(problem, solver="CLARABEL").value)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sense", [1, -1])
def test_nonlinear_sums_match_a_grid(seed, sense):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0, 1, (3, 2))
    slopes = rng.uniform(0.2, 2, (3, 2))
    x = cp.Variable(2, bounds=[0, 1])
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 1201)] * 2), -1).reshape(-1, 2)
    objective = 0
    values = 0
    for centre, slope in zip(centres, slopes, strict=True):
        hill = cp.sqrt(slope @ x + 1)
        bowl = cp.sum_squares(x - centre) + 0.1
        objective += hill / bowl if sense > 0 else bowl / hill
        values += (np.sqrt(grid @ slope + 1) / (((grid - centre) ** 2).sum(1) + 0.1)) ** sense
    result = dfp.solve((cp.Maximize if sense > 0 else cp.Minimize)(objective))
    best = sense * (sense * values).max()
    assert (result.status, result.value) == ("optimal", near(best, 1e-5))
    assert sense * (result.bound - best) >= 0


def test_weights_of_either_sign_and_a_penalty():
    rng = np.random.default_rng(3)
    C = rng.uniform(0, 2, (3, 3))
    D = rng.uniform(0, 2, (3, 3))
    weights = np.array([2, -1, 1.5])
    x = cp.Variable(3, bounds=[0, 1])
    best = scip_best(3, lambda x: (weights @ ((C @ x) / (D @ x + 0.4)) - 0.5 * (x @ x), []))
    problem = cp.Problem(cp.Maximize(weights @ ((C @ x) / (D @ x + 0.4)) - 0.5 * cp.sum_squares(x)))
    assert_optimal(problem, best)
    assert quiet(problem, algorithm="fixed-point").value <= best + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_sum_rate_matches_scip(seed):
    rng = np.random.default_rng(seed)
    cross = rng.uniform(0.02, 0.5, (3, 3)) * (1 - np.eye(3))
    p = cp.Variable(3, bounds=[0, 1])
    best = scip_best(3, lambda p: (sum(pyscipopt.log(1 + s) for s in p / (cross @ p + 0.1)), []))
    assert_optimal(cp.Problem(cp.Maximize(cp.sum(cp.log(1 + p / (cross @ p + 0.1))))), best)


def test_distance_to_targets():
    x, y = pair(bounds=[1, 4])
    assert_optimal(cp.Problem(cp.Minimize(cp.abs(x / y - 7))), 3)
    assert_optimal(cp.Problem(cp.Minimize(cp.abs(x / y - 2))), 0)
    # With r = x / y, the second ratio is 1 / r.
    assert_optimal(cp.Problem(cp.Minimize(cp.abs(x / y - 3) + 4 * cp.abs(y / x - 1))), 2)
    assert_optimal(cp.Problem(cp.Minimize(cp.square(x / y - 3) + cp.square((x + y) / y - 2))), 2)


def test_ratios_in_constraints():
    x, y = pair(bounds=[1, 4])
    # x / y + y / x >= 2.5 means that one is at least twice the other.
    assert_optimal(cp.Problem(cp.Minimize(x + 2 * y), [x / y + y / x >= 2.5]), 4)
    assert_optimal(cp.Problem(cp.Maximize(x - y), [x / y + y / x <= 2.5]), 2)
    assert_optimal(cp.Problem(cp.Maximize(x - y), [x / y + y / x == 2.5]), 2)
    assert_optimal(cp.Problem(cp.Maximize(x - 2 * y), [(x + 5) / y <= y]), -2)
    assert dfp.solve(cp.Minimize(x), [x / y + y / x <= 1.9]).status == "infeasible"


def test_fixed_point_converges_inside_an_edge():
    x, y = pair()
    problem = cp.Problem(cp.Maximize(4 * x / (3 - y) + y / (3 - x)), [x + y == 2])
    with pytest.warns(UserWarning, match="stationary"):
        result = dfp.solve(problem, algorithm="fixed-point")
    assert (result.status, problem.status, result.bound) == ("stationary", "optimal_inaccurate", np.inf)
    assert (result.value, x.value) == (near(11 / 4, 1e-8), near(5 / 3, 1e-4))
    assert np.all(np.diff([entry.value for entry in result.history]) >= -1e-12)


def test_fixed_point_is_no_proof():
    problem, x, y = two_peaks()
    x.value = 0.95
    y.value = 0.0
    stuck = quiet(problem, algorithm="fixed-point", warm_start=True)
    assert (stuck.status, stuck.value) == ("stationary", near(1))
    assert_optimal(problem, 4 / 3, warm_start=True)


def test_an_infeasible_start_is_ignored():
    problem, x, y = two_peaks()
    x.value = 1.9
    y.value = 0.0
    assert quiet(problem, algorithm="fixed-point", warm_start=True).value <= 4 / 3 + 1e-9
    assert_feasible(problem)


@pytest.mark.parametrize(("algorithm", "n"), [("auto", 1000), ("fixed-point", 200)])
def test_hundreds_of_ratios(algorithm, n):
    """The sum is concave in x, but written so that dfp cannot tell; water-filling gives the answer."""
    rng = np.random.default_rng(0)
    gain = rng.uniform(1, 2, n)
    x = cp.Variable(n, nonneg=True)
    y = cp.Variable(n)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(gain, x) / y)), [y == x + 1, cp.sum(x) == n])
    result = quiet(problem, algorithm=algorithm)
    assert result.status == ("optimal" if algorithm == "auto" else "stationary")
    assert result.value == near(gain.sum() - np.sqrt(gain).sum() ** 2 / (2 * n))


@pytest.mark.parametrize("algorithm", ["auto", "fixed-point", "branch-and-bound"])
def test_convex_in_disguise(algorithm):
    c = np.linspace(1, 4, 200)
    x = cp.Variable(200)
    y = cp.Variable(200)
    root = np.sqrt(c).sum()
    for objective, constraints, value in [
        (cp.Minimize(cp.sum(c / x)), [cp.sum(x) == 100, x >= 0], root**2 / 100),
        (cp.Maximize(c @ (x / (x + 1))), [cp.sum(x) == 200, x >= 0], c.sum() - root**2 / 400),
        (cp.Minimize(cp.sum(cp.square(x) / y)), [x >= c, cp.sum(y) == 50, y >= 0], c.sum() ** 2 / 50),
        (cp.Minimize(cp.sum(x)), [cp.sum(c / x) <= 100, x >= 0], root**2 / 100),
    ]:
        result = assert_optimal(cp.Problem(objective, constraints), value, algorithm=algorithm)
        assert result.iterations == 1


def test_shared_denominators_merge():
    x, y = pair(bounds=[1, 2])
    problem = cp.Problem(cp.Maximize(x / (x + y) + 3 * y / (2 * x + 2 * y) - 1 / (x + y)))
    assert_optimal(problem, 1.0, algorithm="charnes-cooper")
    risk = cp.norm(cp.hstack([x, y]))
    assert_optimal(cp.Problem(cp.Maximize(3 * x / risk - y / risk)), np.sqrt(5), algorithm="charnes-cooper")


def test_unbounded_set():
    x, y = pair()
    total = x + y + 1
    assert_optimal(cp.Problem(cp.Maximize((x + 3) / total + (y + 4) / (2 * x + y + 2))), 5)
    assert_optimal(cp.Problem(cp.Maximize(2 * x / (y + 1) - cp.square(x))), 1)
    assert_optimal(cp.Problem(cp.Minimize((y + 1) / (x + 1) + (x + 1) / (y + 1))), 2)
    assert_unattained(cp.Problem(cp.Maximize(2 * x / total + x / (x + 2 * y + 3))), 3)
    assert_unattained(cp.Problem(cp.Maximize(x / (x + 1) + y / (y + 1))), 2)
    assert dfp.solve(cp.Maximize(x / (y + 1) + y / total)).status == "unbounded"


def test_denominators_that_touch_zero():
    x, y = pair(bounds=[0, 1])
    # With s = y / x, the sum is 1 / (1 + s) + s / (1 / 4 + s), largest at s = 1 / 2.
    assert_optimal(cp.Problem(cp.Maximize(x / (x + y) + 4 * y / (x + 4 * y))), 4 / 3)
    assert_optimal(cp.Problem(cp.Minimize((y + 1) / x + (x + 1) / y)), 4)
    assert dfp.solve(cp.Maximize((y + 1) / x + x / (y + 1))).status == "unbounded"


def test_a_ratio_that_cannot_be_bounded_is_named():
    x, y = pair(bounds=[0, 1])
    result = quiet(cp.Maximize(cp.log((y + 1) / x) - 2 * cp.sum(cp.hstack([(y + 2) / (x + 1), y]))))
    assert result.status == "stationary" and result.bound == np.inf
    assert "(y + 1) / x" in result.message


def test_no_proof_from_beyond_the_solvers_reach():
    """The supremum is -1/2, as x grows. Its square passes 1e8 while the objective is still 5e-5 short."""
    x, y = pair()
    fading = cp.sqrt(3 * x + 1) / (cp.square(3 * x + 1) + 0.25)
    for constraints in ([], [x + y >= -1]):
        result = quiet(
            cp.Maximize((2 * x + y) / (x + 2 * y + 1) / 4 - cp.exp(-fading / 4)), constraints, max_iterations=100
        )
        assert result.status != "optimal" or result.value == near(-0.5)


def test_an_exponential_that_overflows_does_not_cut_the_bound():
    """The supremum is 4, as x grows; the solver sees no point where exp(x / 2) passes 1e50."""
    x, y = pair()
    fading = cp.sqrt(3 * x + y + 1) / cp.exp((2 * x + y + 1) / 4)
    result = quiet(cp.Maximize(fading + 2 * (2 * x + y - 1) / (x + y + 1)), [2 * y - 2 * x <= 1], max_iterations=100)
    assert result.status != "optimal" and 3.9 < result.value < 4 <= result.bound


def test_fixed_point_on_its_way_to_a_pole():
    x, y = pair(bounds=[0, 3])
    result = quiet(cp.Maximize((x + 2 * y) / (6 * x) - cp.abs((2 * x - y) / (x + y) - 0.75)), algorithm="fixed-point")
    assert result.status == "stationary" and result.value > 1e3


def test_numerator_negative_away_from_the_optimum():
    x = cp.Variable(bounds=[-3, 3])
    grid = np.linspace(-3, 3, 600_001)
    best = (grid / (grid**2 + 1) + (grid + 4) / (grid + 6)).max()
    assert_optimal(cp.Problem(cp.Maximize(x / (cp.square(x) + 1) + (x + 4) / (x + 6))), best)
    falling = cp.Problem(cp.Maximize(x / (cp.square(x) + 1) - 5 * (x + 4) / (x + 6)))
    assert_optimal(falling, (grid / (grid**2 + 1) - 5 * (grid + 4) / (grid + 6)).max())
    with pytest.raises(dfp.DFPError, match="negative at the optimum"):
        dfp.solve(falling, solver="CLARABEL")  # which rules out the search over boxes


@pytest.mark.parametrize("how", ["callback", "interrupt", "iterations"])
def test_stopping_early(how):
    problem, _, _ = random_sum(6, 12, 3)
    best = dfp.solve(problem).value

    def interrupt(entry):
        raise KeyboardInterrupt

    options = {
        "callback": {"callback": lambda entry: entry.iteration == 1},
        "interrupt": {"callback": interrupt},
        "iterations": {"max_iterations": 1},
    }
    with pytest.warns(UserWarning, match="user_limit"):
        result = dfp.solve(problem, **options[how])
    assert (result.status, problem.status, result.iterations) == ("user_limit", "user_limit", 1)
    assert result.value == problem.value <= best + 1e-6 < result.bound < np.inf
    assert_feasible(problem)


def test_no_time_at_all():
    problem, x, _ = random_sum()
    dfp.solve(problem)
    result = quiet(problem, time_limit=0)
    assert (result.status, result.value, result.bound, x.value) == ("user_limit", None, np.inf, None)


def test_search_with_no_memory_to_spare(monkeypatch):
    problem, _, _ = random_sum(6, 12, 3)
    best = dfp.solve(problem).value
    monkeypatch.setattr(tree, "MEMORY", 0)
    assert_optimal(problem, best)


@pytest.mark.parametrize(("rows", "seed"), [(15, 0), (50, 1), (50, 3)])
def test_a_sum_over_thousands_of_dense_columns(rows, seed, monkeypatch):
    """One local climb would outlast this search, and some of its nodes are all but empty."""
    monkeypatch.setattr("dfp.search.local.LocalSearch.restart", lambda _: pytest.fail("a local climb was started"))
    rng = np.random.default_rng(seed)
    size = 5000
    usage = rng.uniform(0, 10, (rows, size))
    supply = size * rng.uniform(0.5, 1, rows)
    gains, fixed_gain = rng.uniform(-5, 10, (5, size)), rng.uniform(0, 10, 5)
    costs, fixed_cost = rng.uniform(0, 10, (5, size)), rng.uniform(1, 10, 5)
    x = cp.Variable(size, nonneg=True)
    total = cp.sum((gains @ x + fixed_gain) / (costs @ x + fixed_cost))
    result = dfp.solve(cp.Problem(cp.Maximize(total), [usage @ x <= supply]))
    most = (supply[:, None] / usage).min(axis=0)
    on_the_axes = ((gains * most + fixed_gain[:, None]) / (costs * most + fixed_cost[:, None])).sum(axis=0)
    assert result.status == "optimal"
    assert result.value >= on_the_axes.max() * (1 - 1e-6)
    assert (usage @ x.value <= supply * (1 + 1e-6)).all()
