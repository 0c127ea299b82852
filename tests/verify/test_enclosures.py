"""A graph has its expression's values and slopes, and no enclosure over a box misses one."""

import cvxpy as cp
import numpy as np
import pytest

from dfp.forms.graph.builder import GraphBuilder
from dfp.verify.enclosures import enclose, largest, linear_bound, slope_ranges

x = cp.Variable(3)
A = np.array([[1.0, -2, 0.5], [0.3, 1, -1], [-1, 0.2, 2]])
EXPRESSIONS = [
    cp.sum((A @ x) / (np.abs(A) @ x + 0.1)),
    (x[0] - 1) / (-x[1] - x[2]),
    cp.sum(cp.log(1 + 30 * x / (np.abs(A) @ x + 0.1))) / (cp.sum(x) + 1),
    cp.log(2 - x[0] / (x[1] + 2)) + cp.log(x[0] / x[2]),
    x[0] * x[1] - (A @ x) @ x,
    cp.norm1(A @ x) / cp.norm(x) - cp.norm_inf(A @ x),
    cp.cvar(A @ x, 0.5) / cp.min(x) + cp.max(A @ x),
    cp.sum(cp.entr(x) + cp.logistic(A @ x) - cp.huber(A @ x, 0.7) + cp.maximum(x, A @ x)),
    cp.geo_mean(x) * cp.log_sum_exp(A @ x) + cp.pnorm(A @ x, 3),
    cp.sum(cp.rel_entr(x, x[::-1]) + x**-1.5 - x**3) + cp.quad_form(x, A + A.T) + cp.quad_over_lin(A @ x, x[0]),
]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("expression", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_enclosures_hold(expression, sign):
    rng, builder = np.random.default_rng(0), GraphBuilder([x])
    lower, upper = np.sort(rng.uniform(0.05, 2, (2, 3, 200)), axis=0)
    upper = lower + (upper - lower) * 10.0 ** rng.integers(-3, 1, 200)
    box = np.zeros(3), np.full(3, 2.0), np.zeros(3, bool)
    graph = builder.graph(builder.forms(sign * expression), [], np.zeros(0, bool), box)
    with np.errstate(all="ignore"):
        ranges = enclose(graph, lower, upper)
        least, most = slope_ranges(graph, ranges)
        model, _ = linear_bound(
            graph, ranges, graph.values(rng.uniform(lower, upper))[1], graph.objective[:, None].repeat(200, 1)
        )
    bound = largest(model[1:4], np.delete(model, [1, 2, 3], axis=0), lower, upper)
    assert np.isfinite(bound).all()
    for _ in range(30):
        points = np.clip(rng.uniform(1.5 * lower - 0.5 * upper, 1.5 * upper - 0.5 * lower), lower, upper)
        columns = graph.values(points)[0]
        x.value = points[:, 0]
        assert graph.objective @ columns[:, 0] == pytest.approx(sign * expression.value, rel=1e-9)
        assert (graph.objective @ columns <= bound + 1e-9).all()
        assert (ranges.low - 1e-9 <= columns).all() and (columns <= ranges.high + 1e-9).all()
        slopes = graph.gradients(graph.objective[:, None], graph.values(points[:, :1])[1])[:, 0]
        steps = graph.objective @ (graph.values(points[:, :1] + 1e-7 * np.eye(3))[0] - columns[:, :1]) / 1e-7
        assert slopes == pytest.approx(steps, rel=1e-4, abs=1e-4)
        assert (least[:, 0] - 1e-9 <= slopes).all() and (slopes <= most[:, 0] + 1e-9).all()
