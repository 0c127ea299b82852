"""The rewriter holds a rule to its contract, whatever the rule leaves unsaid; and the table of atoms is true."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import near
from meaning import draw_point, meaning, rewritten_meaning

from dfp.analysis import atoms, rewrites
from dfp.analysis.constants import value_of
from dfp.analysis.linear import affine_map, expand
from dfp.analysis.rewrites.contract import Rewrite
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.signs import Signed, Signs

x = cp.Variable(name="x")
u = cp.Variable(3, name="u")
v = cp.Variable(3, name="v")
X = cp.Variable((3, 3), name="X")
T = cp.Variable((2, 3, 3), name="T")
SPARSE = sp.csr_array([[0, 1, 0], [2, 0, 3], [0, -3, 1.0]])
TAPS = np.array([1 + 1j, -0.5j])

LINEAR = {
    "sum with broadcasting": X + u + 1,
    "scaled": cp.multiply([1, -2, 0], X) / 3,
    "sparse on the left": SPARSE @ u,
    "sparse on the right": u @ SPARSE,
    "matrix times sparse": X @ SPARSE,
    "batched on the right": T @ SPARSE.toarray(),
    "batched on the left": np.arange(18.0).reshape(2, 3, 3) @ X,
    "batched by a vector": T @ np.array([1, -2, 3.0]),
    "vector by a batch": u @ np.arange(18.0).reshape(2, 3, 3),
    "sum along an axis": cp.sum(T, axis=1),
    "running sum": cp.cumsum(X, axis=1),
    "trace": cp.trace(X),
    "diagonal": cp.diag(X),
    "upper triangle": cp.upper_tri(X),
    "Kronecker": cp.kron(np.array([[1, -2.0]]), X),
    "complex Kronecker": cp.kron(TAPS[None], X),
    "convolution": cp.convolve([1, -2], u),
    "complex convolution": cp.convolve(TAPS, u),
    "stack": cp.hstack([u, 1, v[::-1]]),
    "picked entries": X.T[[0, 2, 2], [1, 1, 0]],
}
NONLINEAR = {
    "running product": cp.cumprod(u),
    "quotient": u / v,
    "product": cp.multiply(u, v),
    "hinge": cp.pos(u),
    "largest two": cp.sum_largest(u, 2),
    "running maximum": cp.cummax(u),
    "modulus": cp.abs(u),
    "norm": cp.norm(u, 3),
    "p-norm below 1": cp.pnorm(u, 0.5),
    "p-norm below 0": cp.pnorm(u, -1),
    "geometric mean": cp.geo_mean(u),
    "geometric mean with a zero weight": cp.geo_mean(u, [1, 0, 2]),
    **{f"power {power}": cp.power(u, power) for power in (-2, -1, 0.5, 2, 3, 4, 6)},
    "form": cp.quad_form(u, np.diag([1, -2, 3.0])),
    "quad_over_lin": cp.quad_over_lin(u, x),
    "log": cp.log(u),
    "log1p": cp.log1p(u),
    "entropy": cp.entr(u),
    "relative entropy": cp.rel_entr(u, v),
    "huber": cp.huber(u),
    "log_sum_exp": cp.log_sum_exp(u),
}


def rewrite_by(rule, typed, constraints=()):
    rewriter = Rewriter([(type(typed), rule)], Signs(list(constraints), None))
    return rewriter(typed), rewriter


@pytest.mark.parametrize(
    "typed",
    [cp.exp(cp.log(x)), cp.square(cp.sqrt(x)), cp.exp(cp.log(cp.square(x) - 1)), cp.exp(1 / x), cp.abs(cp.xexp(x))],
    ids=["log", "root", "convex argument", "denominator", "atom outside the table"],
)
def test_a_rule_that_says_nothing_keeps_the_domain(typed):
    rewritten, rewriter = rewrite_by(lambda node, signs: Rewrite(x + 0), typed)
    for value in (-2, -0.5, 0.5, 2):
        x.value = value
        assert (rewritten_meaning(rewritten, rewriter) is None) == (meaning(typed) is None)


def test_a_rule_that_says_nothing_keeps_a_denominator_off_zero():
    _, rewriter = rewrite_by(lambda node, signs: Rewrite(u), cp.multiply(v, u / v))
    assert [id(part) for part in rewriter.nonzero] == [id(v)]


@pytest.mark.parametrize(
    "rule",
    [lambda node, signs: Rewrite(x, needs=[Signed(x, 1)]), lambda node, signs: Rewrite(atoms.NonnegWrap(x))],
    ids=["listed", "only marked"],
)
def test_a_sign_must_be_proved(rule):
    typed = cp.abs(x)
    assert rewrite_by(rule, typed)[0] is typed
    assert rewrite_by(rule, typed, [x <= 0])[0] is typed
    assert rewrite_by(rule, typed, [x >= 0])[0] is not typed


def test_a_value_that_is_read_is_not_kept():
    price = cp.Parameter(value=2.0)
    typed = price * x
    assert rewrite_by(lambda node, signs: Rewrite(value_of(price) * x), typed)[1].holds_values
    assert not rewrite_by(lambda node, signs: Rewrite(x * price), typed)[1].holds_values


def test_no_rule_reads_a_value_behind_the_record():
    for path in Path(rewrites.__file__).parent.glob("*.py"):
        tree = ast.parse(path.read_text())
        called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and id(node) not in called]
        assert "value" not in [node.attr for node in attributes], path.name


@pytest.mark.parametrize("name", LINEAR)
def test_the_numbers_of_a_linear_atom(name):
    expression = LINEAR[name]
    variables = expression.variables()
    rng = np.random.default_rng(0)
    draw_point(variables, rng, "mixed")
    expected = np.ravel(expression.value, order="F")
    point = np.concatenate([*(np.ravel(variable.value, order="F") for variable in variables), [1.0]])
    assert affine_map(expression, variables) @ point == near(expected)

    weights = rng.standard_normal(expression.size)
    combination = expand(expression, weights)
    total = sum(term.weights @ np.ravel(term.node.value, order="F") for term in combination.terms)
    assert combination.constant + total == near(weights @ expected)


@pytest.mark.parametrize("name", NONLINEAR)
def test_the_table_claims_nothing_false(name):
    node = NONLINEAR[name]
    assert not atoms.is_linear_atom(node)
    domain = atoms.domain(node)
    rng = np.random.default_rng(0)
    for kind in ("positive", "mixed") * 10:
        draw_point(node.variables(), rng, kind)
        value = meaning(node)
        if domain is not None:
            assert all(np.all(part.value >= 0) for part in domain.nonnegative) == (value is not None)
        if value is None:
            continue
        u.value = -u.value
        assert not atoms.is_even(node) or meaning(node) == near(value)
        u.value = -u.value
        for variable in node.variables():
            variable.value = 3 * variable.value
        assert not atoms.properties(node).homogeneous or meaning(node) == near(3 * value)
