"""Random expressions, in which rewrites fire together, mean the same once rewritten and once lowered."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import near, seeds
from meaning import draw_parameters, draw_point, is_on_an_edge, meaning, rewritten_meaning

from dfp.analysis.rewrites.catalogue import PRODUCT_RULES, RULES, WIDER_RULES
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.signs import Signs
from dfp.forms.graph.builder import GraphBuilder
from dfp.forms.quadratic.model import QuadraticModel

SIZE = 3
RULE_SETS = [RULES, *((*RULES, *WIDER_RULES, *rules) for rules in PRODUCT_RULES)]


class Grammar:
    """Draws scalars and vectors over a free vector and two scalars of known signs."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.free = cp.Variable(SIZE, name="free")
        self.plus = cp.Variable(name="plus", nonneg=True)
        self.minus = cp.Variable(name="minus", nonpos=True)
        self.gain = cp.Parameter(name="gain", nonneg=True, value=1.5)
        self.variables = [self.free, self.plus, self.minus]

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def numbers(self, *shape):
        return self.rng.uniform(-2, 2, shape).round(2)

    def weight(self):
        return self.pick(0.5, 2.0, self.gain)

    def matrix(self):
        dense = self.numbers(SIZE, SIZE) * (self.rng.random((SIZE, SIZE)) < 0.5) + 2.5 * np.eye(SIZE)
        return self.pick(np.asarray, sp.csr_array, sp.csc_array)(dense)

    def signed(self):
        """An affine scalar, mostly of known sign."""
        return self.pick(self.plus, self.plus + 1, self.minus, self.minus - self.gain, self.free[0])

    def vector(self, depth):
        if depth == 0:
            matrix = self.matrix()
            return self.pick(self.free, matrix @ self.free + 1, self.free @ matrix - self.numbers(SIZE))
        inner = self.vector(depth - 1)
        return self.pick(
            lambda: inner / self.signed() + self.numbers(SIZE),
            lambda: inner / self.vector(0),
            lambda: cp.multiply(inner, cp.inv_pos(self.vector(0))),
            lambda: self.pick(cp.pos, cp.neg, cp.abs, cp.square, cp.log1p, cp.sqrt, cp.cumsum)(inner),
            lambda: self.weight() * inner @ self.matrix(),
            lambda: inner,
        )()

    def scalar(self, depth):
        if depth == 0:
            return self.pick(self.signed(), self.numbers(SIZE) @ self.free + 2, cp.norm(self.vector(0)) - 1)
        a = self.scalar(depth - 1)
        b = self.scalar(self.rng.integers(depth))
        vector = self.vector(depth - 1)
        scale = self.signed()
        rising = self.pick(cp.log, cp.log1p, cp.sqrt)
        power = self.pick(2, 3, 4, 1.5)
        return self.pick(
            lambda: a / b,
            lambda: a * b,
            lambda: a - self.weight() * b,
            lambda: a * cp.power(b, self.pick(-1, -0.5, -2)),
            lambda: 2 / (a / b),
            lambda: (a / b) * (b / scale),
            lambda: (a / scale) / (b / scale + 1),
            lambda: cp.log(a) - cp.log(b),
            lambda: rising(a / b),
            lambda: scale * rising(a / scale),
            lambda: self.pick(cp.minimum, cp.maximum)(rising(a / scale), rising(b / scale)),
            lambda: cp.min(rising(vector / scale)),
            lambda: cp.norm(vector / scale - 1, self.pick(1, 2, np.inf)),
            lambda: cp.norm(cp.pos(vector / scale - 1)),
            lambda: cp.sqrt(self.weight() * cp.sum_squares(vector) + cp.square(a) + self.pick(0, 1, -1)),
            lambda: cp.sqrt(a * a + a * b + self.weight() * cp.square(b)),
            lambda: cp.sum(cp.power(vector, power)) ** (1 / power),
            lambda: cp.power(self.weight() * a, power) / cp.power(b, power),
            lambda: cp.sum(cp.pos(vector)) / (self.weight() * cp.sum(cp.neg(vector))),
            lambda: cp.quad_form(vector, np.triu(self.numbers(SIZE, SIZE)) + 4 * np.eye(SIZE), assume_PSD=True),
            lambda: cp.geo_mean(vector, self.pick([1, 0, 2], [1, 1, 1])),
            lambda: cp.harmonic_mean(self.vector(0)),
        )()

    def points(self):
        """Give the variables each of some points in turn."""
        for kind in ("positive", "mixed") * 8:
            draw_point(self.variables, self.rng, kind)
            yield


def assert_agrees(actual, typed):
    expected = meaning(typed)
    if expected is None:
        assert actual is None
    elif actual is None:
        assert is_on_an_edge(typed)
    else:
        assert actual == near(expected, 1e-7, 1e-7)


@seeds(100)
def test_rewrites_keep_the_value_and_the_domain(seed):
    grammar = Grammar(seed)
    typed = grammar.scalar(1 + seed % 3)
    rewriter = Rewriter(grammar.pick(*RULE_SETS), Signs([], None))
    rewritten = rewriter(typed)
    if not rewriter.holds_values:
        draw_parameters([grammar.gain], grammar.rng)
    for _ in grammar.points():
        assert_agrees(rewritten_meaning(rewritten, rewriter), typed)


@seeds(100)
def test_a_graph_keeps_the_value_and_the_domain(seed):
    grammar = Grammar(seed)
    typed = grammar.scalar(1 + seed % 3)
    builder = GraphBuilder(grammar.variables)
    lower = np.array([-2, -2, -2, 0, -2.0])
    upper = np.array([2, 2, 2, 2, 0.0])
    graph = builder.graph(builder.forms(typed), [], np.zeros(0, bool), (lower, upper, np.zeros(5, bool)))
    for _ in grammar.points():
        point = np.hstack([variable.value for variable in grammar.variables])
        with np.errstate(all="ignore"):
            columns = graph.values(point[:, None])[0][:, 0]
        is_defined = np.isfinite(columns).all() and (graph.rows @ columns >= 0).all()
        assert_agrees(graph.objective @ columns if is_defined else None, typed)


def random_quadratic(grammar, vector):
    """A real quadratic in a vector, which may be complex."""
    matrix = grammar.matrix()
    lopsided = np.triu(grammar.numbers(SIZE, SIZE)) + 4 * np.eye(SIZE)
    taps = grammar.numbers(2) * grammar.pick(1, 1 + 0.5j)
    terms = [
        cp.sum_squares(matrix @ vector - grammar.numbers(SIZE)),
        cp.sum_squares(cp.convolve(taps, vector)),
        cp.sum(cp.square(cp.abs(vector)) @ abs(matrix)),
        cp.square(cp.norm(vector @ matrix + 1)),
        cp.real(cp.quad_form(vector, lopsided, assume_PSD=True)),
        cp.real(cp.conj(vector) @ (lopsided @ vector)),
    ]
    return grammar.pick(*terms) + grammar.weight() * grammar.pick(*terms) + grammar.pick(0, 1)


@pytest.mark.parametrize("centre", [0, 1e7])
@seeds(30)
def test_quadratic_matrices_keep_the_value(seed, centre):
    grammar = Grammar(seed)
    variable = cp.Variable(SIZE, complex=seed % 3 == 0)
    vector = variable - centre if centre else variable
    ratio = random_quadratic(grammar, vector) / random_quadratic(grammar, vector)
    model = QuadraticModel(cp.Problem(cp.Maximize(ratio)))
    origin = model.values(np.zeros(model.program.numerator.shape[0] - 1))[variable.id]
    for _ in range(5):
        draw_point([variable], grammar.rng, "mixed")
        variable.value = variable.value + centre
        step = variable.value - origin
        point = np.hstack([step.real, step.imag, 1]) if variable.is_complex() else np.hstack([step, 1])
        value = (point @ model.program.numerator @ point) / (point @ model.program.denominator @ point)
        assert value == near(ratio.value, 1e-6)
