"""The rewrites: each keeps the value of what it rewrites, and leads to the algorithm that fits."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_optimal, market, near

import dfp
from dfp.rules.signs import Signs
from dfp.rules.spellings import catalogue, rewrites
from dfp.rules.spellings.rewriter import Rewriter

RNG = np.random.default_rng(0)
a, b = cp.Variable(name="a"), cp.Variable(name="b")
u, v = cp.Variable(3, name="u"), cp.Variable(3, name="v")
S = market(3)[1]
c, R = np.array([0.3, 0.1, 0.6]), RNG.standard_normal((7, 3))
LOW_RANK = np.outer(c, c)
BAND = sp.diags_array([[-1.0] * 29, [2.0] * 30, [-1.0] * 29], offsets=[-1, 0, 1]).tocsr()
LAPLACIAN = BAND - sp.diags_array(np.r_[1.0, np.zeros(28), 1.0])
long = cp.Variable(30)
e = R @ u - 0.1

TALL, WIDE = RNG.standard_normal((150, 3)), market(30)[1]
SPELLINGS = {
    rewrites.form_as_squares: [
        cp.quad_form(u, S),
        cp.quad_form(u, -LOW_RANK),
        cp.quad_form(long - 1, WIDE),
        cp.quad_form(long, BAND),
    ],
    rewrites.tall_as_form: [cp.norm(TALL @ u - 1), cp.sum_squares(TALL @ u + TALL**2 @ v), cp.std(TALL @ u)],
    rewrites.drawdown: [cp.cummax(e) - e, cp.cumsum(e) - cp.cummax(cp.cumsum(e))],
    rewrites.root_of_quadratic: [
        cp.sqrt(cp.quad_form(u, S)),
        cp.quad_form(u - c, S) ** 0.5,
        cp.sqrt(252 * (u @ S @ u)),
        cp.sqrt(u.T @ (S @ u)),
        cp.sqrt((u - c) @ S @ (u - c)),
        cp.sqrt(cp.sum(cp.multiply(u, S @ u))),
        cp.sqrt(cp.sum_squares(R @ u) / 7 + cp.quad_form(v, S) + 2),
        cp.sqrt(c @ cp.square(u) + cp.square(a)),
        cp.sqrt(cp.mean(cp.square(cp.neg(e))) + cp.square(a)),
        cp.sqrt(cp.sum_squares(cp.minimum(e, 0))),
        cp.sqrt(cp.var(R @ u)),
        cp.sqrt(cp.quad_form(u, S) - 2 * (S @ c) @ u + c @ S @ c),
        cp.sqrt(a**2 - 2 * a * b + 3 * b**2),
        cp.sqrt(2 * cp.sum_squares(u) - cp.square(u[0])),
        cp.sqrt(cp.quad_form(u, LOW_RANK)),
        cp.sqrt(cp.quad_form(u, LOW_RANK - 1e-12 * np.eye(3))),
        cp.sqrt(cp.quad_form(u, cp.psd_wrap(S))),
        cp.sqrt(cp.quad_form(long, BAND)),
        cp.sqrt(cp.quad_form(long, LAPLACIAN)),
        cp.sqrt(cp.quad_form(long, sp.diags_array(np.arange(30.0)))),
        cp.sqrt(cp.square(u) + 2 * cp.square(v)),
        cp.sqrt(cp.sum_squares(cp.vstack([u, v]), axis=0)),
    ],
    rewrites.product_with_reciprocal: [
        a * cp.inv_pos(b),
        b**-1 * a,
        a * (1 / b),
        a * (3 * cp.inv_pos(b) / 2),
        a * -(2 / b),
        a * b**-0.5,
        a * cp.quad_form(u, S) ** -0.5,
        cp.multiply(u, cp.inv_pos(v)),
        cp.multiply(c / v, u),
        u * cp.inv_pos(b),
        u @ cp.inv_pos(v),
    ],
    rewrites.reciprocal_of_quotient: [1 / (a / b), c / (u / v), 2 / (u / b), 1 / (a * cp.inv_pos(b))],
    rewrites.difference_of_logs: [
        cp.log(a) - cp.log(b),
        1 + 2 * cp.log(a) - (a + 2 * cp.log1p(b)),
        cp.log(u) / np.log(2) - cp.log(v) / np.log(2),
        cp.sum(cp.log(u)) - cp.sum(cp.log(v)),
    ],
    rewrites.gains_over_losses: [
        cp.sum(cp.pos(e)) / cp.sum(cp.neg(e)),
        cp.mean(cp.pos(R @ u - 0.1)) / cp.sum(cp.pos(0.1 - R @ u)),
        cp.sum(cp.pos(e)) * cp.inv_pos(cp.norm1(cp.neg(e))),
        cp.sum(cp.pos(e)) / cp.sum(cp.abs(cp.minimum(e, 0))),
        np.arange(7) @ cp.maximum(e, 0) / (np.arange(7) @ cp.maximum(0, -e)),
        sum(cp.pos(e[i]) for i in range(7)) / -sum(cp.minimum(e[i], 0) for i in range(7)),
    ],
    rewrites.entry_of_function: [cp.log(u / v)[1], cp.sqrt(cp.log(1 + u / v))[:2]],
    rewrites.minimum_of_function: [cp.min(cp.log(1 + u / v)), cp.min(3 * cp.sqrt(u / v) / 2)],
}


def rewrite(typed, rules=None):
    return Rewriter(catalogue.RULES if rules is None else rules, Signs([], None))(typed)


def test_every_rule_has_samples():
    assert {rule for _, rule in catalogue.RULES} == set(SPELLINGS)


@pytest.mark.parametrize(
    ("rule", "typed"),
    [(rule, typed) for rule, samples in SPELLINGS.items() for typed in samples],
    ids=lambda item: getattr(item, "__name__", ""),
)
def test_rewrite_keeps_the_value(rule, typed, monkeypatch):
    rewritten = rewrite(typed)
    assert rewritten.shape == typed.shape
    rng = np.random.default_rng(1)
    for _ in range(5):
        for variable in typed.variables():
            variable.value = rng.uniform(0.2, 2, variable.shape)
        assert rewritten.value == near(typed.value, 1e-9)
    assert rule is not rewrites.root_of_quadratic or rewritten.is_convex()
    monkeypatch.setattr(rewrites, "RULES", [entry for entry in catalogue.RULES if entry[1] is not rule])
    assert str(rewrite(typed)) != str(rewritten)


@pytest.mark.parametrize(
    "typed",
    [
        cp.sqrt(1 - cp.sum_squares(u)),
        cp.sqrt(cp.square(a) - 1),
        cp.sqrt(cp.square(a) + a),
        cp.log(a) - 2 * cp.log(b),
        cp.sum(cp.pos(e)) / cp.sum(cp.neg(e + 0.01)),
        np.arange(7) @ cp.pos(e) / cp.sum(cp.neg(e)),
        cp.sum(cp.pos(e)) / (cp.sum(cp.neg(e)) + 1),
        3 * cp.inv_pos(b),
    ],
)
def test_near_misses_are_left_alone(typed):
    assert rewrite(typed) is typed


BOX = [a >= 1, a <= 3, b >= 2, b <= 4]


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        (cp.Maximize(a * cp.inv_pos(b)), 1.5),
        (cp.Maximize(3 * cp.inv_pos(cp.square(b - 3) + a)), 3.0),
        (cp.Maximize(a / b / 3), 0.5),
        (cp.Minimize(1 / (a / b)), 2 / 3),
        (cp.Maximize(cp.log(a) - cp.log(b)), np.log(1.5)),
        (cp.Minimize(cp.log(a) - cp.log(b)), np.log(0.25)),
        (cp.Maximize(cp.log(cp.hstack([a, b]) / cp.hstack([b, a - 2]))[0]), np.log(1.5)),
        (cp.Maximize(np.array([0, 2]) @ (cp.hstack([cp.sqrt(a), b]) / (a + b))), 1.6),
    ],
)
def test_one_ratio_in_disguise(objective, value):
    assert_optimal(cp.Problem(objective, BOX), value, algorithm="charnes-cooper")


@pytest.mark.parametrize("attribute", [{}, {"nonneg": True}])
def test_variable_that_only_bounds_a_ratio(attribute):
    t = cp.Variable(**attribute)
    for link in (a / b <= t, t >= a / b, a / b == t):
        assert_optimal(cp.Problem(cp.Minimize(t), [*BOX, link]), 0.25, algorithm="charnes-cooper")
        assert t.value == near(0.25)
    assert_optimal(cp.Problem(cp.Maximize(t), [*BOX, t <= cp.log(a) - cp.log(b)]), np.log(1.5))


def test_the_domain_of_inv_pos_is_kept():
    assert_optimal(cp.Problem(cp.Minimize(a * cp.inv_pos(b)), [a >= 1, a <= 3, b >= -1, b <= 4]), 0.25)


@pytest.mark.parametrize(
    "pick",
    [
        lambda r, lib: r[1, 0] - r[0, 2],
        lambda r, lib: lib.sum(r[:, 1:]),
        lambda r, lib: np.array([1, -2]) @ r @ np.array([1, 0, 2]),
        lambda r, lib: lib.sum(lib.hstack([r[0], -r.T[0]])),
        lambda r, lib: lib.sum(r[[0, 1], [2, 0]]),
        lambda r, lib: lib.min(lib.sum(r, axis=0)),
        lambda r, lib: lib.sum(lib.multiply(np.array([[1], [-1]]), r)),
        lambda r, lib: lib.cumsum(r[0])[1] - lib.trace(r[:, :2]),
    ],
)
def test_matrix_quotients(pick):
    x = cp.Variable(bounds=[0, 1])
    top, bottom = np.array([[1, -2, 3], [2, 1, -1.0]]), np.array([0.5, 2, 5])
    best = max(pick((top * x + 1) / (bottom * x + 1), np) for x in np.linspace(0, 1, 4001))
    assert_optimal(cp.Problem(cp.Maximize(pick((top * x + 1) / (bottom * x + 1), cp))), best)


def test_long_sum_written_in_a_loop():
    x = cp.Variable(600, nonneg=True)
    weights = np.linspace(1, 2, 600)
    total = 0
    for i, weight in enumerate(weights):
        total = total + weight * x[i] / (x[i] + 1)
    best = weights.sum() - np.sqrt(weights).sum() ** 2 / 1200
    assert dfp.solve(cp.Maximize(total), [cp.sum(x) == 600]).value == near(best)
