"""Before and after each rewrite, an expression has the same values and the same domain."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import market, near

from dfp.analysis import atoms
from dfp.analysis.rewrites import (
    catalogue,
    drawdowns,
    gains,
    homogeneous,
    logarithms,
    monotone,
    products,
    reciprocals,
    roots,
    squares,
)
from dfp.analysis.rewrites.logarithms import logs_as_ratios
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.signs import Signs
from dfp.analysis.tree import nodes

RNG = np.random.default_rng(0)
a, b = cp.Variable(name="a"), cp.Variable(name="b")
u, v = cp.Variable(3, name="u"), cp.Variable(3, name="v")
S = market(3)[1]
c, R = np.array([0.3, 0.1, 0.6]), RNG.standard_normal((7, 3))
LOW_RANK = np.outer(c, c)
BAND = sp.diags_array([[-1.0] * 29, [2.0] * 30, [-1.0] * 29], offsets=[-1, 0, 1]).tocsr()
LAPLACIAN = BAND - sp.diags_array(np.r_[1.0, np.zeros(28), 1.0])
t = cp.Variable(name="t", nonneg=True)
long = cp.Variable(30)
e = R @ u - 0.1

TALL, WIDE = RNG.standard_normal((150, 3)), market(30)[1]
SPELLINGS = {
    squares.form_as_squares: [
        cp.quad_form(u, S),
        cp.quad_form(u, -LOW_RANK),
        cp.quad_form(long - 1, WIDE),
        cp.quad_form(long, BAND),
    ],
    squares.tall_as_form: [cp.norm(TALL @ u - 1), cp.sum_squares(TALL @ u + TALL**2 @ v), cp.std(TALL @ u)],
    drawdowns.drawdown: [cp.cummax(e) - e, cp.cumsum(e) - cp.cummax(cp.cumsum(e))],
    squares.root_of_quadratic: [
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
    reciprocals.product_with_reciprocal: [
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
    reciprocals.reciprocal_of_quotient: [1 / (a / b), c / (u / v), 2 / (u / b), 1 / (a * cp.inv_pos(b))],
    logarithms.difference_of_logs: [
        cp.log(a) - cp.log(b),
        1 + 2 * cp.log(a) - (a + 2 * cp.log1p(b)),
        cp.log(u) / np.log(2) - cp.log(v) / np.log(2),
        cp.sum(cp.log(u)) - cp.sum(cp.log(v)),
    ],
    gains.gains_over_losses: [
        cp.sum(cp.pos(e)) / cp.sum(cp.neg(e)),
        cp.mean(cp.pos(R @ u - 0.1)) / cp.sum(cp.pos(0.1 - R @ u)),
        cp.sum(cp.pos(e)) * cp.inv_pos(cp.norm1(cp.neg(e))),
        cp.sum(cp.pos(e)) / cp.sum(cp.abs(cp.minimum(e, 0))),
        np.arange(7) @ cp.maximum(e, 0) / (np.arange(7) @ cp.maximum(0, -e)),
        sum(cp.pos(e[i]) for i in range(7)) / -sum(cp.minimum(e[i], 0) for i in range(7)),
    ],
    monotone.entry_of_function: [cp.log(u / v)[1], cp.sqrt(cp.log(1 + u / v))[:2]],
    monotone.real_part_of_real: [cp.real(cp.sum_squares(u))],
    homogeneous.norm_over_denominator: [
        cp.norm(u / t - c),
        cp.norm1(R @ u / t + 1),
        cp.norm(cp.hstack([a / t, b / t - 2])),
    ],
    roots.root_of_powers: [
        cp.mean(cp.neg(e) ** 3) ** (1 / 3),
        cp.sqrt(cp.maximum(cp.quad_form(u, S), cp.sum_squares(v))),
        (a**4 + 2 * b**4 + 1) ** 0.25,
        cp.sum(u**3) ** (1 / 3),
        cp.sum(u**6) ** (1 / 6),
        cp.sum(u**1.5) ** (2 / 3),
    ],
    monotone.argument_with_sign: [cp.square(cp.exp(t) - 1), cp.abs(1 - cp.exp(t))],
    products.cancel_factors: [(a / b) * (b / t), (a / t) / (b / t), b * (a / b), (u / v)[0] * v[0]],
    homogeneous.perspective: [
        t * cp.log(1 + a / t),
        2 * t * cp.sqrt(a / t),
        t * cp.sum_squares(u / t),
        t * cp.entr(a / t),
    ],
    homogeneous.common_denominator: [c @ (u / t) / cp.norm(R @ (u / t)), (c @ (u / t) - 1) / cp.max(u / t)],
    roots.ratio_of_powers: [
        cp.square(c @ u) / cp.quad_form(u, S),
        cp.square(a) / cp.square(b),
        a**6 / b**6,
        cp.sum_squares(u) / cp.square(b),
    ],
    monotone.extreme_of_functions: [cp.minimum(cp.log(1 + a / t), cp.log(1 + b / t))],
    products.concave_product: [cp.sqrt(a) * t, t * cp.log1p(t)],
    products.product_as_ratio: [t * cp.sqrt(t + 1)],
    monotone.minimum_of_function: [cp.min(cp.log(1 + u / v)), cp.min(3 * cp.sqrt(u / v) / 2)],
}


EVERY = [*catalogue.RULES, *catalogue.WIDER_RULES, *(entry for rules in catalogue.PRODUCT_RULES for entry in rules)]


def defined(expression, rewriter=None):
    """Whether the variables' values are strictly inside its domain, with what a rewriter took out of it."""
    limits = [*expression.domain, *(rewriter.domain if rewriter else ())]
    divisors = [node.args[1] for node in nodes([expression]) if atoms.is_quotient(node)]
    with np.errstate(all="ignore"):
        inside = all(np.all(limit.expr.value <= 0) for limit in limits if isinstance(limit, atoms.Inequality))
        nonzero = all(np.all(part.value != 0) for part in divisors + (rewriter.nonzero if rewriter else []))
        return inside and nonzero and bool(np.isfinite(expression.value).all())


def assert_same(typed, rewritten, rewriter, frees_entries=False):
    assert rewritten.shape == typed.shape and rewritten is not typed
    rng = np.random.default_rng(1)
    for turn in range(40):
        for variable in typed.variables():
            signed = turn % 2 and not variable.is_nonneg()
            variable.value = rng.uniform(-2 if signed else 0.2, 2, variable.shape)
        assert defined(rewritten, rewriter) in (defined(typed), defined(typed) or frees_entries)
        assert not defined(typed) or rewritten.value == near(typed.value, 1e-9)


def test_every_rule_has_samples():
    assert {rule for _, rule in EVERY} == set(SPELLINGS)


@pytest.mark.parametrize(
    ("rule", "typed"),
    [(rule, typed) for rule, samples in SPELLINGS.items() for typed in samples],
    ids=lambda item: getattr(item, "__name__", ""),
)
def test_rewrite_keeps_the_value_and_the_domain(rule, typed):
    used = []

    def watched(node, rewriter):
        used.append(new := rule(node, rewriter))
        return new

    others = [entry for entry in catalogue.RULES if entry[1] is not rule]
    rewriter = Rewriter([*((kinds, watched) for kinds, each in EVERY if each is rule), *others], Signs([], None))
    rewritten = rewriter(typed)
    assert any(new is not None for new in used)
    # The entries that an index leaves out take their domains with them.
    assert_same(typed, rewritten, rewriter, frees_entries=rule is monotone.entry_of_function)
    assert rule not in (squares.root_of_quadratic, roots.root_of_powers) or rewritten.is_convex()


@pytest.mark.parametrize(
    "typed",
    [
        cp.log(a) - 0.5 * cp.log(cp.sum_squares(u)),
        c @ cp.log(u) - 2 * cp.log(b),
        c @ cp.log(u) - c[::-1] @ cp.log1p(v) + a,
    ],
)
def test_sums_of_logarithms(typed):
    rewriter = Rewriter(catalogue.RULES, Signs([], None))
    assert_same(typed, rewriter.attempt(partial(logs_as_ratios, push=1), typed).expression, rewriter)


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
    assert Rewriter(catalogue.RULES, Signs([], None))(typed) is typed
