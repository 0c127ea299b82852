"""The whole graph on SCIP, against closed forms, grids and enumeration."""

import re
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, best_on_grid, enumerate_best, near, quiet, random_sum, seeds

import dfp
from dfp.engine import advice
from dfp.forms.graph.builder import GraphBuilder
from dfp.methods.scip.ranges import with_exact_quotients
from dfp.solvers.scip import run as scip_run
from dfp.solvers.scip.export import Export, Scale

SCIP = {"solver": "SCIP", "nonconvex": True}


def pooling(volume=1.0, content=1.0):
    """Haverly's first problem. It has local optima at 0 and 100, and the best profit is 400."""
    feed = cp.Variable(2, nonneg=True)
    pooled = cp.Variable(2, nonneg=True)
    direct = cp.Variable(2, nonneg=True)
    sulphur = content * (3 * feed[0] + feed[1]) / cp.sum(feed)
    sold = pooled + direct
    constraints = [
        cp.sum(feed) == cp.sum(pooled),
        sold <= volume * np.array([100, 200]),
        sulphur * pooled + 2 * content * direct <= cp.multiply(content * np.array([2.5, 1.5]), sold),
    ]
    profit = np.array([9, 15]) @ sold - np.array([6, 16]) @ feed - 10 * cp.sum(direct)
    return cp.Problem(cp.Maximize(profit), constraints)


def hard(size=14):
    """It takes SCIP thousands of nodes."""
    rng = np.random.default_rng(3)
    x = cp.Variable(size, bounds=[-1, 1])
    first, second = rng.standard_normal((2, size, size))
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(first @ x, second @ x) / (2 + x))))


def graph_of(x, objective, lower, upper, equal=()):
    builder = GraphBuilder([x])
    cost = builder.forms(objective)
    rows = [builder.forms(row) for row in equal]
    box = (np.array(lower, float), np.array(upper, float), np.zeros(x.size, bool))
    return builder.graph(cost, rows, np.ones(len(rows), bool), box)


@pytest.mark.parametrize(("volume", "content"), [(1, 1), (1e5, 1e-6), (1e-5, 1e4)])
def test_pooling_in_any_units(volume, content, capfd):
    problem = pooling(volume, content)
    result = assert_optimal(problem, 400 * volume, **SCIP)
    assert not result.certified
    assert "SCIP" in result.message
    assert problem.solver_stats.solver_name == "SCIP"
    assert capfd.readouterr() == ("", "")


def three(x):
    return [3 * x[0] - x[1], x[1] - x[0] + 0.4, 1 - 2 * x[0] - x[1]]


def descending(x):
    return -np.sort(-np.array(three(x)), axis=0)


def huber(a, width):
    return np.where(np.abs(a) <= width, a * a, 2 * width * np.abs(a) - width**2)


# In CVXPY and in NumPy, for x in [0, 1]^2.
ATOMS = {
    "abs": (lambda x: cp.abs(3 * x[0] - x[1] - 1), lambda x: np.abs(3 * x[0] - x[1] - 1)),
    "pos": (lambda x: cp.sum(cp.pos(2 * x - 0.8)), lambda x: np.maximum(2 * x - 0.8, 0).sum(axis=0)),
    "maximum": (
        lambda x: cp.sum(cp.maximum(x, 1 - 2 * x[::-1])),
        lambda x: np.maximum(x, 1 - 2 * x[::-1]).sum(axis=0),
    ),
    "max": (lambda x: cp.max(cp.hstack(three(x))), lambda x: descending(x)[0]),
    "two largest": (lambda x: cp.sum_largest(cp.hstack(three(x)), 2), lambda x: descending(x)[:2].sum(axis=0)),
    "a fraction": (lambda x: cp.sum_largest(cp.hstack(three(x)), 1.3), lambda x: [1, 0.3, 0] @ descending(x)),
    "huber": (lambda x: cp.huber(3 * x[0] - x[1] - 1, 0.4), lambda x: huber(3 * x[0] - x[1] - 1, 0.4)),
    "entr": (lambda x: cp.sum(cp.entr(x)), lambda x: -(x * np.log(x + 1e-300)).sum(axis=0)),
    "x log x": (lambda x: 2 * x @ cp.log(x), lambda x: 2 * (x * np.log(x + 1e-300)).sum(axis=0)),
    "logistic": (lambda x: cp.logistic(90 * x[0] - 60 * x[1]) / 40, lambda x: np.logaddexp(0, [90, -60] @ x) / 40),
    "geo_mean": (lambda x: 3 * cp.geo_mean(x, [1, 3]), lambda x: 3 * x[0] ** 0.25 * x[1] ** 0.75),
    "exp": (lambda x: cp.exp(x[0] - 2 * x[1]), lambda x: np.exp(x[0] - 2 * x[1])),
    "log": (lambda x: cp.log(x[0] + 2 * x[1] + 0.1), lambda x: np.log(x[0] + 2 * x[1] + 0.1)),
    "powers": (lambda x: x[0] ** 3 + (x[1] + 0.5) ** -1.5, lambda x: x[0] ** 3 + (x[1] + 0.5) ** -1.5),
    "log of a ratio": (lambda x: cp.log(1 + x[0] / (x[1] + 0.2)), lambda x: np.log1p(x[0] / (x[1] + 0.2))),
    "negative denominator": (lambda x: (x[0] - 0.3) / (x[1] - 1.5), lambda x: (x[0] - 0.3) / (x[1] - 1.5)),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", ATOMS)
def test_each_atom_pushed_either_way(name, sign):
    """SCIP alone, with no local search to make up for the export. The start must be a point of its model."""
    typed, plain = ATOMS[name]
    x = cp.Variable(2)
    graph = graph_of(x, sign * typed(x) - 2 * cp.sum_squares(x - np.array([0.4, 0.3])), [0, 0], [1, 1])
    best = best_on_grid(lambda x: sign * plain(x) - 2 * ((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2), [(0, 1)] * 2, 401)
    export = Export(graph, with_exact_quotients(graph), Scale(np.array([0.7, 0.2]), np.array([0.5, 0.25])), 4.0)
    export.model.suggest_known_point()
    scip = export.model.scip
    assert scip.checkSol(scip.getSols()[0], original=True)
    listener = scip_run.Listener(lambda point: None, lambda bound: False)
    outcome = scip_run.run(export, listener, (0.0, 1e-6), {})
    assert outcome.ending is scip_run.Ending.SOLVED
    assert outcome.bound == pytest.approx(best, abs=2e-4)
    point = np.maximum(outcome.point, 1e-30)
    assert graph.objective @ graph.values(point[:, None])[0][:, 0] == pytest.approx(best, abs=2e-4)


def test_the_range_of_a_weighted_mean():
    x = cp.Variable(4)
    mean = (2 * x[0] + 5 * x[1]) / (x[0] + x[1])
    per_outflow = (2 * x[0] + 5 * x[1]) / (x[2] + x[3])
    for quotient in (mean, per_outflow):
        graph = graph_of(x, quotient, [0] * 4, [np.inf] * 4, equal=[x[0] + x[1] - x[2] - x[3]])
        ranges = with_exact_quotients(graph)
        assert (ranges.low[-1, 0], ranges.high[-1, 0]) == pytest.approx((2, 5))


@seeds(2)
def test_products_of_whole_numbers(seed):
    rng = np.random.default_rng(seed)
    gain, size = rng.uniform(1, 5, (2, 2))
    n = cp.Variable(2, integer=True, bounds=[1, 6])
    y = cp.Variable(bounds=[0.5, 3])
    objective = gain @ n * y / (1 + n[0] * n[1]) - cp.square(y)

    def with_best_y(n):
        slope = gain @ n / (1 + n[0] * n[1])
        y = np.clip(slope / 2, 0.5, 3)
        return slope * y - y * y if size @ n >= 12 else None

    best = enumerate_best(with_best_y, [range(1, 7)] * 2)
    assert_optimal(cp.Problem(cp.Maximize(objective), [size @ n >= 12]), best, **SCIP)


def test_a_sum_with_cones_that_cvxpy_cannot_hand_over():
    x = cp.Variable(2, bounds=[0, 4])
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(1 + 5 * x) / (1 + x[::-1]))), [cp.sum(x) <= 5])
    best = best_on_grid(
        lambda x: np.where(x.sum(0) <= 5, (np.log1p(5 * x) / (1 + x[::-1])).sum(0), np.nan), [(0, 4)] * 2
    )
    assert_optimal(problem, best, solver="SCIP")
    assert problem.solver_stats.solver_name == "SCIP"


def test_a_linear_sum():
    problem, _, _ = random_sum(4, 8)
    assert_optimal(problem, dfp.solve(problem).value, solver="SCIP")


@pytest.mark.parametrize("weight", [1e-12, 1e-8, 1e-4])
@pytest.mark.parametrize("term", [lambda x: 1 / x, lambda x: x**-0.5, lambda x: -cp.log(x), lambda x: (1 + x) / x])
def test_a_pole_that_scip_would_keep_away_from(term, weight):
    """The first term is small until x[0] is very near zero."""
    x = cp.Variable(2, bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(weight * term(x[0]) + x[0] * x[1] / (1 + x[1])))
    result = quiet(problem, max_iterations=30, **SCIP)
    assert result.bound == np.inf


def test_unbounded_and_unattained():
    x = cp.Variable(2, nonneg=True)
    assert quiet(cp.Maximize(x[0] * x[1] / (1 + x[1])), **SCIP).status == "unbounded"
    y = cp.Variable(bounds=[1, 2])
    result = quiet(cp.Maximize(y / (1 + y / (1 + x[0]))), **SCIP)
    assert (result.status, result.value) == ("unattained", near(2))


def test_infeasible_on_its_word():
    """The product of two halves is at most half the sum of squares."""
    x = cp.Variable(14, bounds=[-1, 1])
    shifted = cp.hstack([x[1:], x[:1]])
    constraints = [x[:7] @ x[7:] >= 2, cp.sum_squares(x) <= 3.5]
    result = dfp.solve(cp.Maximize(x @ shifted / (2 + x[0])), constraints, **SCIP)
    assert (result.status, result.certified) == ("infeasible", False)


@pytest.mark.parametrize(
    "lie",
    [
        lambda outcome: outcome._replace(bound=0.5 * outcome.bound),
        lambda outcome: scip_run.Outcome(scip_run.Ending.INFEASIBLE, None, np.inf),
        lambda outcome: scip_run.Outcome(scip_run.Ending.FAILED, None, np.inf),
    ],
)
def test_a_point_refutes_what_scip_says(lie, monkeypatch):
    honest = scip_run.run
    monkeypatch.setattr(scip_run, "run", lambda *args: lie(honest(*args)))
    result = quiet(pooling(), max_iterations=300, **SCIP)
    assert result.value == near(400)
    assert result.bound >= 400 - 1e-3


def test_limits_and_the_callback():
    result = quiet(hard(), max_iterations=5, **SCIP)
    assert (result.status, result.iterations) == ("user_limit", 5)
    assert result.value < result.bound < np.inf
    assert "time limit" in quiet(hard(), time_limit=0.5, **SCIP).message
    assert "the callback" in quiet(hard(), callback=lambda entry: entry.iteration == 3, **SCIP).message
    for settings in ({"limits/nodes": 2}, {"scip_params": {"limits/nodes": 2}}):
        assert "a limit in solver_options" in quiet(hard(), solver_options=settings, **SCIP).message
    with pytest.raises(KeyError, match="limits/nods"):
        dfp.solve(hard(), solver_options={"limits/nods": 2}, **SCIP)
    for gap in ({"rel_gap": 20.0}, {"abs_gap": 2000.0}):
        assert dfp.solve(hard(), max_iterations=50, **gap, **SCIP).status == "optimal"


def test_an_exception_in_the_callback(capfd):
    def raising(error):
        def callback(entry):
            raise error

        return callback

    with pytest.raises(ZeroDivisionError):
        dfp.solve(hard(), callback=raising(ZeroDivisionError()), **SCIP)
    result = quiet(hard(), callback=raising(KeyboardInterrupt()), **SCIP)
    assert result.status == "user_limit"
    assert "Ctrl-C" in result.message
    assert capfd.readouterr() == ("", "")


def test_following_the_advice(monkeypatch):
    stopped = quiet(pooling(), nonconvex=True, max_iterations=2)
    solver = re.search(r'solver="(\w+)"', stopped.message)[1]
    assert "pip install" not in stopped.message
    assert_optimal(pooling(), 400, nonconvex=True, solver=solver)
    assert "solver=" not in quiet(hard(), max_iterations=2, **SCIP).message
    monkeypatch.setattr(advice, "find_spec", lambda name: None)
    assert "pip install pyscipopt" in quiet(pooling(), nonconvex=True, max_iterations=2).message


def test_dfp_works_without_pyscipopt():
    script = (
        "import sys; sys.modules['pyscipopt'] = None; import cvxpy as cp, dfp; x = cp.Variable(3, bounds=[1, 2]);"
        "assert dfp.solve(cp.Maximize(x[0] / (1 + x[1] / x[2]))).status == 'optimal'"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
