"""Every curvature that the calculus claims of a random expression passes a test by chords, and no bound is beaten."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import best_on_grid, quiet, seeds

import dfp
from dfp.calculus.facts import Quantity
from dfp.calculus.formula import LOGARITHM, PLAIN
from dfp.calculus.rules import GiveUp, Rules
from dfp.calculus.scalars import Scalars
from dfp.calculus.shapes import Prover
from dfp.forms.graph.builder import GraphBuilder
from dfp.program import arrays
from dfp.verify.enclosures import enclose


class Numbers:
    """NumPy's counterparts of the atoms, with CVXPY's domains, in extended precision."""

    exp, log, abs, maximum, minimum = np.exp, np.log, np.abs, np.maximum, np.minimum

    @staticmethod
    def power(base, exponent):
        return np.where((base >= 0) | (exponent in (2, 4)), base, np.nan) ** exponent

    @staticmethod
    def entr(x):
        return -x * np.log(x)

    @staticmethod
    def logistic(x):
        return np.logaddexp(0, x)


def random_function(rng, depth):
    """A function of (library, variables). Its parts repeat, as those of a user's formula do."""
    made = [lambda m, v, i=i: v[i] for i in range(2)]
    for _ in range(depth):
        a = made[-1 if rng.random() < 0.7 else rng.integers(len(made))]
        b = made[rng.integers(len(made))]
        c = float(rng.choice([1.0, 2.0, 0.5, rng.uniform(0.1, 5)]))
        p = float(rng.choice([0.3, 0.5, 2, 2, 3, -1, -0.5, 1.5]))
        made.append(rng.choice(_compounds(a, b, c, p)))
    return made[-1]


def _compounds(a, b, c, p):
    return [
        lambda m, v: a(m, v) / (c + b(m, v)),
        lambda m, v: a(m, v) / (c + a(m, v)),
        lambda m, v: a(m, v) / b(m, v),
        lambda m, v: c / (3 - a(m, v)),
        lambda m, v: a(m, v) * b(m, v),
        lambda m, v: a(m, v) + c * b(m, v),
        lambda m, v: c * a(m, v) - b(m, v) + 1,
        lambda m, v: m.log(1 + c * a(m, v)),
        lambda m, v: m.log(a(m, v)),
        lambda m, v: b(m, v) * m.log(1 + a(m, v) / b(m, v)),
        lambda m, v: m.exp(-c * a(m, v)),
        lambda m, v: m.exp(a(m, v) / 3),
        lambda m, v: 1 - m.exp(-a(m, v)),
        lambda m, v: m.power(a(m, v), p),
        lambda m, v: m.power(m.power(a(m, v), p) + c * m.power(b(m, v), p), 1 / p if p > 0 else -1),
        lambda m, v: m.exp(0.3 * m.log(a(m, v)) + c / 3 * m.log(b(m, v))),
        lambda m, v: m.entr(a(m, v)),
        lambda m, v: m.logistic(a(m, v) - c),
        lambda m, v: m.maximum(a(m, v), c * b(m, v)),
        lambda m, v: m.minimum(a(m, v), c),
        lambda m, v: m.abs(a(m, v) - c),
    ]


def random_box(rng, endless):
    lower = rng.choice([0.0, 0.0, 0.1, 1.0, 1.5, -1.0], 2)
    return lower, lower + rng.choice([0.5, 2.0, 10.0, *[np.inf] * endless], 2)


class Credulous(Prover):
    """Its samples refute no curvature, so that the exact proofs stand alone."""

    def guess(self, piece, side, scales):
        return super().guess(piece, 0, scales)


def claims(function, lower, upper):
    """Each (scale, side, which variables are in logarithms) that is proved."""
    x = cp.Variable(2)
    builder = GraphBuilder([x])
    graph = builder.graph(builder.forms(function(cp, x)), [], np.zeros(0, bool), (lower, upper, np.zeros(2, bool)))
    scalars = Scalars(graph, enclose(graph, lower[:, None], upper[:, None]), arrays.empty(graph.width))
    for logged in {(False, False), tuple(lower >= 0), (lower[0] >= 0, False)}:
        rules = Rules(scalars, Credulous(), np.array([False, *logged]))
        for scale, side in [(PLAIN, 1), (PLAIN, -1), (LOGARITHM, 1), (LOGARITHM, -1)]:
            try:
                if rules.fact(Quantity(scalars.objective, scale), side):
                    yield scale, side, np.array(logged)[:, None]
            except GiveUp:
                continue


def check_chords(rng):
    """Returns the number of claims."""
    function = random_function(rng, rng.integers(1, 5))
    lower, upper = random_box(rng, endless=True)
    shares = rng.random((2, 2, 400)) ** rng.choice([1, 1, 6], (2, 2, 400))
    reach = np.where(np.isinf(upper), 300, upper - lower)
    first, second = (lower[:, None] + reach[:, None] * np.maximum(shares, 1e-5)).astype(np.longdouble)
    second = first + (second - first) * rng.choice([1, 0.1], 400)
    found = list(claims(function, lower, upper))
    for scale, side, logged in found:
        middle = np.where(logged, np.sqrt(first * second), (first + second) / 2)
        values = np.array([function(Numbers, point) for point in (first, middle, second)])
        if scale == LOGARITHM:
            assert not (values < -1e-12).any()
            values = np.log(np.where(values > 1e-9, values, np.nan))
        excess = side * (values[1] - (values[0] + values[2]) / 2)
        assert not (excess > 1e-9 * (1 + np.abs(values).max(axis=0))).any()
    return len(found)


@seeds(5)
def test_claims_of_curvature_pass_chords(seed):
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        assert sum(check_chords(rng) for _ in range(12)) >= 5


def check_bound(rng):
    """Returns whether the problem was proved by its tangents."""
    goal, limit = (random_function(rng, rng.integers(1, 4)) for _ in range(2))
    lower, upper = random_box(rng, endless=False)
    level = float(limit(Numbers, rng.uniform(lower, upper)))
    sense, way = rng.choice([1, -1], 2)
    x = cp.Variable(2, bounds=[lower, upper])
    if not np.isfinite(level):
        return False
    objective = (cp.Maximize if sense > 0 else cp.Minimize)(goal(cp, x))
    problem = cp.Problem(objective, [way * limit(cp, x) <= way * level])
    try:
        if "by calculus" not in dfp.explain(problem):
            return False
        result = quiet(problem, max_iterations=60)
    except cp.SolverError:
        return False

    def on_grid(points):
        points = points.astype(np.longdouble)
        values = goal(Numbers, points)
        return np.where((way * limit(Numbers, points) <= way * level) & np.isfinite(values), values, np.nan).astype(
            float
        )

    best = best_on_grid(on_grid, np.column_stack([lower, upper]), sense=sense)
    assert not sense * (best - result.bound) > 2e-6 * abs(best) + 1e-8
    if result.status == "optimal" and np.isfinite(best):
        assert result.value == pytest.approx(best, rel=2e-2, abs=2e-2) or sense * (result.value - best) > 0
    return result.algorithm == "convex"


@seeds(2)
def test_no_point_of_a_grid_beats_a_bound(seed):
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        assert sum(check_bound(rng) for _ in range(25)) >= 1
