"""One ratio, over every cone and variable attribute, against closed forms."""

import dataclasses
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import CONIC, LINEAR, assert_optimal, market, near

import dfp

both = pytest.mark.parametrize("algorithm", CONIC)


def corner_problem():
    x = cp.Variable(2, nonneg=True, name="x")
    return x, (3 * x[0] + x[1] + 1) / (x[0] + 2 * x[1] + 2), [x <= 2]


@pytest.mark.parametrize("algorithm", ["auto", *LINEAR, "fixed-point", "branch-and-bound"])
@pytest.mark.parametrize(("sense", "value", "point"), [(cp.Maximize, 7 / 4, [2, 0]), (cp.Minimize, 0.5, None)])
def test_linear_ratio(algorithm, sense, value, point):
    x, ratio, constraints = corner_problem()
    result = assert_optimal(cp.Problem(sense(ratio), constraints), value, algorithm=algorithm)
    assert algorithm in ("auto", result.algorithm)
    assert point is None or x.value == near(point)


@both
def test_tangency_portfolio(algorithm):
    mu, cov = market()
    w = cp.Variable(6)
    problem = cp.Problem(cp.Maximize(mu @ w / cp.norm(np.linalg.cholesky(cov).T @ w)), [cp.sum(w) == 1])
    direction = np.linalg.solve(cov, mu)
    assert_optimal(problem, np.sqrt(mu @ direction), algorithm=algorithm)
    assert w.value == pytest.approx(direction / direction.sum(), abs=1e-4)


@both
def test_exponential_cone(algorithm):
    x = cp.Variable()
    assert_optimal(cp.Problem(cp.Maximize(cp.log(x) / x), [x >= 0.5]), 1 / np.e, algorithm=algorithm)
    assert_optimal(cp.Problem(cp.Minimize(cp.exp(x) / x), [x >= 0]), np.e, algorithm=algorithm)


@both
@pytest.mark.parametrize("approx", [True, False])
def test_power_cones(algorithm, approx):
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.power(x[0], 0.25, approx=approx) / (x[0] + 3)))
    assert_optimal(problem, 0.25, algorithm=algorithm)
    problem = cp.Problem(cp.Maximize(cp.geo_mean(x, approx=approx) / (cp.sum(x) + 3)), [x <= 2])
    assert_optimal(problem, 2 / 9, algorithm=algorithm)


@both
def test_cone_constraints_written_directly(algorithm):
    x = cp.Variable()
    y = cp.Variable()
    z = cp.Variable()
    cases = [
        (cp.ExpCone(y, cp.Constant(1.0), x), (y + 0) / (x + 0), 1 / np.e),
        (cp.PowCone3D(x, z, y, 0.5), y / (x + 1), 0.5),
        (cp.SOC(z, cp.hstack([x - 2, y])), y / x, 1 / np.sqrt(3)),
    ]
    for cone, ratio, value in cases:
        result = dfp.solve(cp.Maximize(ratio), [cone, z == 1, x >= 0.1], algorithm=algorithm)
        assert (result.status, result.value) == ("optimal", near(value))


@both
@pytest.mark.parametrize("attribute", ["PSD", "symmetric", "hermitian"])
def test_generalised_eigenvalue(algorithm, attribute):
    rng = np.random.default_rng(1)
    a, b = rng.standard_normal((2, 3, 3)) + (attribute == "hermitian") * 1j * rng.standard_normal((2, 3, 3))
    a = a + a.conj().T
    b = b @ b.conj().T + np.eye(3)
    X = cp.Variable((3, 3), **{attribute: True})
    if attribute == "hermitian":
        top, bottom, trace = (cp.real(cp.trace(m @ X)) for m in (a, b, np.eye(3)))
    else:
        top, bottom, trace = (cp.trace(m.real @ X) for m in (a, b, np.eye(3)))
    constraints = [trace == 1]
    if attribute != "PSD":
        constraints.append(X >> 0)
    problem = cp.Problem(cp.Maximize(top / bottom), constraints)
    assert_optimal(problem, scipy.linalg.eigh(a, b)[0][-1], algorithm=algorithm)


@both
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize("attribute", [{"diag": True}, {"sparsity": ([0, 1], [0, 1])}])
def test_structured_matrices(algorithm, attribute):
    X = cp.Variable((2, 2), **attribute)
    problem = cp.Problem(cp.Maximize((cp.sum(X) + X[0, 0]) / (X[1, 1] + 1)), [X <= 3, X >= 0])
    assert_optimal(problem, 6.0, algorithm=algorithm)


@both
@pytest.mark.parametrize(
    ("attribute", "value"),
    [({"nonneg": True}, 1 / 2), ({"nonpos": True}, -3.0), ({"bounds": [-0.5, 4]}, 0.0)],
)
def test_signs_and_bounds(algorithm, attribute, value):
    x = cp.Variable(**attribute)
    problem = cp.Problem(cp.Minimize((2 * x + 1) / (x + 2)), [x >= -1.4, x <= 5])
    assert_optimal(problem, value, algorithm=algorithm)


@both
def test_complex_variable(algorithm):
    h = np.array([1 + 2j, -1j, 0.5])
    z = cp.Variable(3, complex=True)
    problem = cp.Problem(cp.Maximize(cp.real(h.conj() @ z) / (cp.sum_squares(z) + 4)))
    assert_optimal(problem, np.linalg.norm(h) / 4, algorithm=algorithm)
    assert z.value == pytest.approx(2 * h / np.linalg.norm(h), abs=1e-3)


@both
def test_energy_efficiency_in_si_units(algorithm):
    p = cp.Variable(nonneg=True)
    best = scipy.optimize.minimize_scalar(lambda p: -np.log(1 + 900 * p) / (p + 0.2), bounds=(0, 1))
    problem = cp.Problem(cp.Maximize(1e7 * cp.log(1 + 900 * p) / (p + 0.2)), [p <= 1])
    assert_optimal(problem, -1e7 * best.fun, algorithm=algorithm)


@pytest.mark.parametrize(
    ("sense", "wrap", "value"),
    [
        (cp.Maximize, lambda r: 100 * r, 175),
        (cp.Minimize, lambda r: 1 - r, -0.75),
        (cp.Maximize, lambda r: 1 - r / 2, 0.75),
        (cp.Maximize, cp.log, np.log(1.75)),
        (cp.Minimize, cp.log, np.log(0.5)),
        (cp.Maximize, cp.exp, np.exp(1.75)),
        (cp.Maximize, cp.square, 1.75**2),
        (cp.Minimize, lambda r: 3 * cp.inv_pos(cp.sqrt(r)) + 1, 3 / np.sqrt(1.75) + 1),
        (cp.Maximize, lambda r: cp.minimum(r, 1.0), 1.0),
    ],
)
def test_monotone_function_of_one_ratio(sense, wrap, value):
    _, ratio, constraints = corner_problem()
    assert_optimal(cp.Problem(sense(wrap(ratio)), constraints), value, algorithm="charnes-cooper")


def test_domain_of_the_outer_function():
    x = cp.Variable(bounds=[-1, 2])
    ratio = x / (x + 2)
    assert_optimal(cp.Problem(cp.Minimize(cp.power(ratio + 0.5, 3) + 1)), 1.0)
    assert dfp.solve(cp.Maximize(cp.log(ratio - 1))).status == "infeasible"
    assert dfp.solve(cp.Minimize(cp.log(ratio))).status == "unbounded"


def test_ratio_limits_are_cleared():
    x = cp.Variable(3, nonneg=True)
    price = np.array([1.0, 2, 4])
    share = x / cp.sum(x)
    for limits in (
        [share <= 0.5],
        [cp.max(share) <= 0.5],
        [100 * share - 50 <= 0],
        [share[0] == 0.5],
        [cp.abs(share[:2] - 0.3) <= 0.2],
        [cp.min(1 - share) >= 0.5],
    ):
        result = assert_optimal(cp.Problem(cp.Minimize(price @ x), [cp.sum(x) >= 10, *limits]), 15)
        assert result.algorithm == "convex"


def test_limit_on_a_ratio_that_is_not_linear():
    x = cp.Variable(nonneg=True)
    assert_optimal(cp.Problem(cp.Maximize(x), [cp.sqrt(x) / (x + 1) >= 0.4]), 4)
    assert_optimal(cp.Problem(cp.Minimize(x), [(cp.square(x) + 4) / cp.sqrt(x) <= 5]), 1)
    # A negative floor that does not bind.
    assert_optimal(cp.Problem(cp.Maximize(x), [x <= 2, (x - 1) / (cp.square(x) + 1) >= -0.1]), 2)


def test_one_limit_proves_the_sign_of_another():
    x = cp.Variable(bounds=[1, 2])
    y = cp.Variable(bounds=[-3, 3])
    assert_optimal(cp.Problem(cp.Minimize(y), [y / x >= 0.5, x / y <= 1]), 1)


def test_the_objective_may_also_be_limited():
    _, ratio, constraints = corner_problem()
    assert_optimal(cp.Problem(cp.Maximize(ratio), [*constraints, ratio <= 1.5]), 1.5, algorithm="simplex")


def test_plain_dcp_problems():
    x = cp.Variable(3)
    target = np.array([1.0, -2, 3])
    assert_optimal(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0]), 4)
    assert x.value == pytest.approx([1, 0, 3], abs=1e-7)
    assert_optimal(cp.Problem(cp.Maximize(target @ x / 2), [cp.norm(x) <= 1]), np.sqrt(14) / 2)
    assert_optimal(cp.Problem(cp.Minimize(cp.sum(x)), [x >= target, x <= np.inf]), 2)
    assert dfp.solve(cp.Minimize(cp.sum(x))).status == "unbounded"
    assert dfp.solve(cp.Minimize(3)).value == 3
    assert dfp.solve(cp.Minimize(0), [x >= 1, cp.sum(x) <= 2]).status == "infeasible"


def test_both_ways_to_call():
    x, ratio, constraints = corner_problem()
    problem = cp.Problem(cp.Maximize(ratio), constraints)
    assert problem.solve(method="dfp", algorithm="dinkelbach") == near(1.75)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "HIGHS")
    assert problem.solver_stats.num_iters >= 1
    assert dfp.solve(cp.Minimize(ratio), constraints).value == near(0.5)
    assert ratio.value == near(0.5) and x.value[0] == 0


def test_result():
    x, ratio, constraints = corner_problem()
    result = dfp.solve(cp.Maximize(ratio), constraints)
    dfp.solve(cp.Minimize(ratio), constraints)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.value_of(x) == near([2, 0])
    assert copy.ratios[0] == near((7, 4, 1.75))
    assert copy.status is dfp.Status.OPTIMAL and copy.status == cp.OPTIMAL
    assert (copy.history[-1].value, copy.history[-1].bound) == (result.value, result.bound)
    assert len(str(result).splitlines()) == 3 and "optimal: value 1.75" in str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    with pytest.raises(ValueError, match="stranger"):
        result.value_of(cp.Variable(name="stranger"))


def test_nothing_stale_stays():
    x, ratio, constraints = corner_problem()
    floor = cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Maximize(ratio), [*constraints, cp.sum(x) >= floor])
    dfp.solve(problem)
    assert constraints[0].dual_value is not None
    floor.value = 9.0
    assert dfp.solve(problem).value == problem.value == -np.inf
    assert (problem.status, x.value) == ("infeasible", None)
    assert problem.constraints[-1].dual_value > 0  # now the floor's share in the proof; it had room before
