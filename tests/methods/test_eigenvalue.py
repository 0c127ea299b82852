"""One quadratic over another, against eigenvalues and grids."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import (
    assert_no_worse,
    assert_optimal,
    assert_unattained,
    best_on_grid,
    finite_difference,
    near,
    quiet,
    seeds,
)

import dfp


def pencil(rng, n, kind=float):
    """A Hermitian matrix and a positive definite one."""
    draws = rng.standard_normal((2, n, n))
    if kind is complex:
        draws = draws + 1j * rng.standard_normal((2, n, n))
    A, B = draws
    return A + A.conj().T, B @ B.conj().T + 0.1 * np.eye(n)


@pytest.mark.parametrize("decades", range(6))
@pytest.mark.parametrize("kind", [float, complex])
def test_rayleigh_quotients_in_mixed_units(kind, decades):
    rng = np.random.default_rng(decades)
    x = cp.Variable(5, complex=kind is complex)
    N, D = pencil(rng, 5, kind)
    C = rng.standard_normal((2, 5))
    units = 10.0 ** (decades * rng.uniform(-1, 1, 5))
    top, bottom = (cp.quad_form(x, M * np.outer(units, units)) for M in (N, D))
    ratio = cp.real(top) / cp.real(bottom) if kind is complex else top / bottom
    values = scipy.linalg.eigvalsh(N, D)
    Z = scipy.linalg.null_space(C)
    assert assert_optimal(cp.Problem(cp.Maximize(ratio)), values[-1]).algorithm == "eigenvalue"
    assert_optimal(cp.Problem(cp.Minimize(ratio), [cp.norm(x) == 2]), values[0])
    within = scipy.linalg.eigvalsh(Z.T @ N @ Z, Z.T @ D @ Z)
    assert_optimal(cp.Problem(cp.Maximize(ratio), [(C * units) @ x == 0]), within[-1])


@seeds(5)
@pytest.mark.parametrize("region", ["ball", "sphere"])
@pytest.mark.parametrize("linear_term", [True, False])
@pytest.mark.parametrize("concentric", [True, False])
def test_no_bound_is_false_under_a_quadratic_constraint(concentric, linear_term, region, seed):
    """Concentric parts without a linear term are the hard case of the trust-region problem."""
    rng = np.random.default_rng(seed)
    x = cp.Variable(2)
    N, D = pencil(rng, 3)
    centre = rng.standard_normal(2)
    radius = rng.uniform(0.3, 3)
    if not linear_term:
        N[2, :2] = 0
        N[:2, 2] = 0
    if concentric:
        D = np.eye(3)
        centre = 0 * centre

    def ratio(y):
        z = np.vstack([y, np.ones(y.shape[1])])
        return (z * (N @ z)).sum(axis=0) / (z * (D @ z)).sum(axis=0)

    def in_polar(p):
        return ratio(centre[:, None] + radius * p[0] * np.array([np.cos(p[1]), np.sin(p[1])]))

    top, bottom = (cp.quad_form(x, M[:2, :2]) + 2 * M[2, :2] @ x + M[2, 2] for M in (N, D))
    size = cp.sum_squares(x - centre)
    constraint = {"ball": size <= radius**2, "sphere": size == radius**2}[region]
    radii = {"ball": (0, 1), "sphere": (1, 1)}[region]
    result = dfp.solve(cp.Maximize(top / bottom), [constraint])
    found = best_on_grid(in_polar, [radii, (-4, 4)])
    assert_no_worse(result, found)
    assert result.value == near(found, 1e-4, 1e-6)


def assert_schur_complement_decides(N, turn):
    """With D = diag(1, 1, 0) in the axes `turn`, the last variable is free of charge."""
    x = cp.Variable(3)
    result = quiet(cp.Maximize(cp.quad_form(turn @ x, N) / cp.sum_squares(turn[:2] @ x)))
    if N[2, 2] > 0:
        assert result.status == "unbounded"
    else:
        best = np.linalg.eigvalsh(N[:2, :2] - np.outer(N[2, :2], N[2, :2]) / N[2, 2])[-1]
        assert (result.status, result.value) == ("optimal", near(best))


@seeds(15)
@pytest.mark.parametrize("axes", ["plain", "turned"])
def test_singular_denominators_get_true_statuses(axes, seed):
    rng = np.random.default_rng(seed)
    N = pencil(rng, 3)[0]
    turn = np.eye(3)
    if axes == "turned":
        turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    assert_schur_complement_decides(N, turn)


@pytest.mark.parametrize("seed", [98, 140])
def test_a_singular_denominator_whose_last_pivot_is_large(seed):
    rng = np.random.default_rng(seed)
    N = pencil(rng, 3)[0]
    assert_schur_complement_decides(N, np.linalg.qr(rng.standard_normal((3, 3)))[0])


def test_a_singular_denominator_that_rounding_lets_cholesky_factor():
    N = np.array([[-0.157, -1.172, -0.744], [-1.172, 1.561, 0.833], [-0.744, 0.833, 2.223]])
    turn = np.array(
        [
            [-0.8070929201851873, -0.3090656863257433, 0.5030699948545374],
            [-0.47619759856874055, -0.16297225895282685, -0.8641040966973699],
            [0.34905137917549, -0.936973022209183, -0.015642581240905257],
        ]
    )
    assert_schur_complement_decides(N, turn)


def test_fisher_and_total_least_squares():
    rng = np.random.default_rng(0)
    x = cp.Variable(4)
    S = pencil(rng, 4)[1]
    gap = rng.standard_normal(4)
    A = rng.standard_normal((30, 4))
    b = rng.standard_normal(30)
    assert_optimal(cp.Problem(cp.Maximize(cp.square(gap @ x) / cp.quad_form(x, S))), gap @ np.linalg.solve(S, gap))
    least = np.linalg.svd(np.column_stack([A, b]))[1][-1] ** 2
    assert_optimal(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / (1 + cp.sum_squares(x)))), least)


def test_degenerate_cases():
    x = cp.Variable(2, name="x")
    ratio = (2 * cp.square(x[0]) + cp.square(x[1])) / (1 + cp.sum_squares(x))
    result = quiet(cp.Maximize(ratio))
    assert (result.status, result.value) == ("unattained", near(2)) and "x[0]" in result.message
    assert quiet(cp.Maximize(ratio), [x[0] == 1, x[0] == 2]).status == "infeasible"
    assert quiet(cp.Maximize(ratio), [cp.sum_squares(x) <= -1]).status == "infeasible"
    assert_optimal(cp.Problem(cp.Maximize(ratio), [x[0] == 1e12]), 2)
    with pytest.raises(dfp.DenominatorError, match="both signs"):
        dfp.solve(cp.Maximize(cp.sum_squares(x) / cp.quad_form(x, np.diag([1.0, -1]))))


def test_a_sparse_laplacian():
    n = 5000
    x = cp.Variable(n)
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    result = dfp.solve(cp.Minimize(cp.quad_form(x, sp.csr_array(D.T @ D)) / cp.sum_squares(x)), [cp.sum(x) == 0])
    assert (result.status, result.value) == ("optimal", near(4 * np.sin(np.pi / (2 * n)) ** 2))


def test_the_multiplier_of_a_ball():
    rng = np.random.default_rng(1)
    x = cp.Variable(3)
    A = rng.standard_normal((8, 3))
    b = 5 * rng.standard_normal(8)

    def build(radius):
        return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / (1 + cp.sum_squares(x))), [cp.norm(x) <= radius])

    problem = build(0.5)
    dfp.solve(problem)
    assert problem.constraints[0].dual_value == near(-finite_difference(build, 0.5), 1e-4)


OFF_CENTRE = {
    "a ball around the origin": lambda x: cp.sum_squares(x - 1) <= 9,
    "a half-plane through the origin": lambda x: x[0] + 2 * x[1] <= 0,
    "its other side": lambda x: x[0] + 2 * x[1] >= 0,
    "a half-plane without the origin": lambda x: x[0] + 2 * x[1] <= -3,
    "outside a ball": lambda x: cp.sum_squares(x - 1) >= 9,
}


@pytest.mark.parametrize("region", OFF_CENTRE)
def test_a_rayleigh_quotient_where_every_direction_has_a_feasible_multiple(region):
    x = cp.Variable(2)
    N, D = pencil(np.random.default_rng(3), 2)
    problem = cp.Problem(cp.Maximize(cp.quad_form(x, N) / cp.quad_form(x, D)), [OFF_CENTRE[region](x)])
    assert_optimal(problem, scipy.linalg.eigvalsh(N, D)[-1])


def test_a_rayleigh_quotient_over_a_ball_that_misses_the_origin():
    """The best direction is the tangent, at 30 degrees."""
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.square(x[1]) / cp.sum_squares(x)), [cp.norm(x - [2, 0]) <= 1])
    assert_optimal(problem, 0.25)


@pytest.mark.parametrize(("unit", "centre"), [(1e3, 1e8), (1e5, 1e2), (1.0, 1e10)])
def test_a_rayleigh_quotient_about_a_far_centre(unit, centre):
    x = cp.Variable(3)
    u = x / unit - centre
    N, D = pencil(np.random.default_rng(3), 3)
    assert_optimal(cp.Problem(cp.Maximize(cp.quad_form(u, N) / cp.quad_form(u, D))), scipy.linalg.eigvalsh(N, D)[-1])
    with_pole = cp.square(u[0] - 2 * u[2]) / cp.square(2 * u[1] - u[2])
    assert dfp.solve(cp.Maximize(with_pole)).status == "unbounded"


@pytest.mark.parametrize("side", [1, -1])
def test_a_ray_of_constant_denominator_that_a_half_plane_allows_one_way(side):
    """Along (1, 2) the denominator stays as it is."""
    x = cp.Variable(2)
    ratio = (3 * cp.sum_squares(x - [-1, 1]) + 0.5) / (cp.quad_form(x - [-1, 1], np.array([[4, -2], [-2, 1]])) + 0.5)
    assert dfp.solve(cp.Maximize(ratio), [side * x[0] >= 2.4]).status == "unbounded"


def test_a_ray_on_which_the_denominator_is_soon_lost_in_rounding():
    x = cp.Variable(3, complex=True)
    top = np.array([1, 2 + 1j, 1 + 1j])
    bottom = np.array([1, 1 + 2j, 1 + 1j])
    numerator = cp.quad_form(x / 1e-3, np.outer(top, top.conj()))
    denominator = cp.quad_form(x / 1e-3 - [0, 1, -1], np.outer(bottom, bottom.conj()))
    assert dfp.solve(cp.Maximize((cp.real(numerator) + 0.5) / (cp.real(denominator) + 0.5))).status == "unbounded"


def test_a_pole_on_a_sphere():
    x = cp.Variable(3)
    ratio = cp.square(x[0] - 2 * x[2]) / cp.square(x[0] - 2 * x[1])
    assert dfp.solve(cp.Maximize(ratio), [cp.sum_squares(x) == 4]).status == "unbounded"


def test_a_least_ratio_of_zero_in_large_units():
    x = cp.Variable(2)
    ratio = cp.square(x[0] + x[1]) / cp.quad_form(x, np.array([[2.0, 1], [1, 6]]))
    assert_optimal(cp.Problem(cp.Minimize(1e6 * ratio), [cp.sum_squares(x) <= 1e-6]), 0)


def test_a_sparse_matrix_with_a_zero_diagonal_is_not_made_dense(monkeypatch):
    n = 600
    x = cp.Variable(n)
    path = sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1], format="csr")
    monkeypatch.setattr(np.linalg, "eigh", lambda *_: pytest.fail("a dense factorisation"))
    assert_optimal(cp.Problem(cp.Maximize(cp.quad_form(x, path) / cp.sum_squares(x))), 2 * np.cos(np.pi / (n + 1)))


@pytest.mark.parametrize("unit", [1e-8, 1, 1e5])
def test_a_best_direction_that_is_an_asymptote_of_the_constraint(unit):
    v = cp.Variable(2) / unit
    squares = cp.square(v[0]), cp.square(v[1])
    length = cp.sum_squares(v)
    assert_unattained(cp.Problem(cp.Maximize(squares[1] / length), [squares[0] - 2 * squares[1] >= 1]), 1 / 3)
    assert_unattained(cp.Problem(cp.Minimize(cp.square(v[1] - 2 * v[0]) / length), [squares[0] - squares[1] >= 1]), 0.5)
    assert_unattained(cp.Problem(cp.Maximize(squares[0] / length), [squares[1] >= 1]), 1)
    assert_unattained(cp.Problem(cp.Maximize(squares[0] / squares[1]), [squares[0] - 2 * squares[1] <= -1]), 2)
    assert quiet(cp.Maximize(squares[0] / squares[1]), [squares[0] - 2 * squares[1] <= 1]).status == "unbounded"


def test_a_tie_with_an_asymptote_is_attained():
    v = cp.Variable(3)
    for inside in range(2):
        ratio = cp.sum_squares(v[:2]) / cp.sum_squares(v)
        assert_optimal(cp.Problem(cp.Maximize(ratio), [cp.square(v[inside]) - cp.square(v[2]) >= 1]), 1)


@seeds(12)
def test_a_ratio_inside_a_hyperbola(seed):
    A, B = pencil(np.random.default_rng(seed), 2)
    slopes = np.linspace(-(0.5**0.5), 0.5**0.5, 20_001)
    directions = np.column_stack([np.ones_like(slopes), slopes])
    ratios = (directions @ A * directions).sum(axis=1) / (directions @ B * directions).sum(axis=1)
    x = cp.Variable(2)
    result = quiet(cp.Maximize(cp.quad_form(x, A) / cp.quad_form(x, B)), [cp.quad_form(x, np.diag([1, -2])) >= 1])
    assert result.status == ("optimal" if 0 < ratios.argmax() < len(slopes) - 1 else "unattained")
    assert result.value == near(ratios.max())


@pytest.mark.parametrize("floor", [0.5, 0.0])
def test_a_least_ratio_of_zero_with_three_singular_matrices(floor):
    """Along some line only the denominator grows. The ratio reaches zero only if the numerator can."""
    x = cp.Variable(4)

    def squared(direction, centre):
        return cp.quad_form(x / np.full(4, 1e-3) - np.array(centre), np.outer(direction, direction))

    ratio = (squared([1.0, 1, -1, -1], [0.0, 0, 0, 0]) + floor) / (squared([1.0, 2, 0, 2], [0.0, 0, 0, -1]) + 0.5)
    problem = cp.Problem(cp.Minimize(1e6 * ratio), [squared([1.0, 1, 2, 0], [1.0, -1, 0, -1]) + 0.5 <= 16.293])
    if floor:
        with pytest.warns(UserWarning, match="unattained"):
            result = dfp.solve(problem)
    else:
        result = dfp.solve(problem)
    assert result.status == ("unattained" if floor else "optimal")
    assert result.value == near(0.0, 1e-5, 1e-7)


def test_a_best_ray_that_runs_beside_a_half_plane_without_the_origin():
    x = cp.Variable(2)
    ratio = cp.quad_form(x, np.diag([1.0, 3.0])) / (cp.sum_squares(x) + 1)
    assert_unattained(cp.Problem(cp.Maximize(ratio), [x[0] <= -2]), 3)


@seeds(10)
def test_a_half_plane_that_cuts_off_the_best_point(seed):
    """The best that is left is on its edge or at infinity, and each of those is an eigenvalue."""
    rng = np.random.default_rng(seed)
    N = np.diag([0.0, 0.0, 10.0]) + (square := rng.standard_normal((3, 3))) + square.T
    top = np.linalg.eigh(N)[1][:, -1]
    edge = top[0] / top[2] + 20
    on_edge = np.array([[0, edge], [1, 0], [0, 1]])
    best_on_edge = scipy.linalg.eigvalsh(on_edge.T @ N @ on_edge, on_edge.T @ on_edge)[-1]
    best = max(best_on_edge, np.linalg.eigvalsh(N[:2, :2])[-1])
    x = cp.Variable(2)
    numerator = cp.quad_form(x, N[:2, :2]) + 2 * N[2, :2] @ x + N[2, 2]
    result = quiet(cp.Maximize(numerator / (cp.sum_squares(x) + 1)), [x[0] >= edge])
    assert result.status == ("optimal" if best == best_on_edge else "unattained")
    assert result.value == near(best)
