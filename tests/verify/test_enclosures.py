"""A graph has its expression's values and slopes, and no enclosure over a box misses one."""

import cvxpy as cp
import numpy as np
import pytest

from dfp.forms.graph.builder import GraphBuilder
from dfp.verify.enclosures import enclose, largest, linear_bound, slope_ranges

x = cp.Variable(3)
A = np.array([[1.0, -2, 0.5], [0.3, 1, -1], [-1, 0.2, 2]])
EXPRESSIONS = {
    "sum of ratios": cp.sum((A @ x) / (np.abs(A) @ x + 0.1)),
    "negative denominator": (x[0] - 1) / (-x[1] - x[2]),
    "rates per power": cp.sum(cp.log(1 + 30 * x / (np.abs(A) @ x + 0.1))) / (cp.sum(x) + 1),
    "logarithms of ratios": cp.log(2 - x[0] / (x[1] + 2)) + cp.log(x[0] / x[2]),
    "products": x[0] * x[1] - (A @ x) @ x,
    "norms": cp.norm1(A @ x) / cp.norm(x) - cp.norm_inf(A @ x),
    "largest entries": cp.cvar(A @ x, 0.5) / cp.min(x) + cp.max(A @ x),
    "functions of one variable": cp.sum(cp.entr(x) + cp.logistic(A @ x) - cp.huber(A @ x, 0.7) + cp.maximum(x, A @ x)),
    "means": cp.geo_mean(x) * cp.log_sum_exp(A @ x) + cp.pnorm(A @ x, 3),
    "powers": cp.sum(cp.rel_entr(x, x[::-1]) + x**-1.5 - x**3),
    "quadratics": cp.quad_form(x, A + A.T) + cp.quad_over_lin(A @ x, x[0]),
}
BOXES = 200
SLACK = 1e-9  # for rounding
STEP = 1e-7  # of a finite difference


def graph_of(expression):
    builder = GraphBuilder([x])
    box = (np.zeros(3), np.full(3, 2.0), np.zeros(3, bool))
    return builder.graph(builder.forms(expression), [], np.zeros(0, bool), box)


def random_boxes(rng):
    """A column for each box. Their widths run over three orders of magnitude."""
    lower, upper = np.sort(rng.uniform(0.05, 2, (2, 3, BOXES)), axis=0)
    return lower, lower + (upper - lower) * 10.0 ** rng.integers(-3, 1, BOXES)


def random_points(rng, lower, upper):
    """A point in each box, with half of the entries at an end."""
    margin = 0.5 * (upper - lower)
    return np.clip(rng.uniform(lower - margin, upper + margin), lower, upper)


def gradient(graph, point):
    _, args = graph.values(point[:, None])
    return graph.gradients(graph.objective[:, None], args)[:, 0]


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_slopes(name):
    expression = EXPRESSIONS[name]
    graph = graph_of(expression)
    for point in np.random.default_rng(0).uniform(0.05, 2, (30, 3)):
        x.value = point
        columns, _ = graph.values(point[:, None])
        assert graph.objective @ columns[:, 0] == pytest.approx(expression.value, rel=1e-9)
        stepped, _ = graph.values(point[:, None] + STEP * np.eye(3))
        differences = graph.objective @ (stepped - columns) / STEP
        assert gradient(graph, point) == pytest.approx(differences, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_enclosures_hold(name, sign):
    rng = np.random.default_rng(0)
    graph = graph_of(sign * EXPRESSIONS[name])
    lower, upper = random_boxes(rng)
    with np.errstate(all="ignore"):
        ranges = enclose(graph, lower, upper)
        least_slopes, most_slopes = slope_ranges(graph, ranges)
        _, reference = graph.values(rng.uniform(lower, upper))
        model, _ = linear_bound(graph, ranges, reference, graph.objective[:, None].repeat(BOXES, axis=1))
    bound = largest(model[1:4], np.delete(model, [1, 2, 3], axis=0), lower, upper)
    assert np.isfinite(bound).all()
    for box in range(30):
        points = random_points(rng, lower, upper)
        columns, _ = graph.values(points)
        assert (graph.objective @ columns <= bound + SLACK).all()
        assert (ranges.low - SLACK <= columns).all()
        assert (columns <= ranges.high + SLACK).all()
        slopes = gradient(graph, points[:, box])
        assert (least_slopes[:, box] - SLACK <= slopes).all()
        assert (slopes <= most_slopes[:, box] + SLACK).all()
