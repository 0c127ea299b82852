"""Each way of solving that a problem's shape selects, against the transformation by hand, duals included."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scs
from helpers import assert_optimal, market, near, quiet, seeds

import dfp
from dfp.solvers import first_order
from dfp.solvers.active_set import ActiveSet
from dfp.solvers.column_generation import ColumnGeneration
from dfp.solvers.dualised import Dualised
from dfp.solvers.kept_rows import KeptRows
from dfp.solvers.row_generation import RowGeneration
from dfp.verify.solution import Termination


def count_calls(monkeypatch, owner, name="propose"):
    """A list that gets the result of each call of a method."""
    calls = []
    original = getattr(owner, name)

    def recorded(*args, **keywords):
        calls.append(original(*args, **keywords))
        return calls[-1]

    monkeypatch.setattr(owner, name, recorded)
    return calls


def by_hand(mean, risk, cap):
    """The best ratio, and the multipliers of the caps."""
    y = cp.Variable(len(mean), nonneg=True)
    t = cp.Variable(nonneg=True)
    caps = y <= cap * t
    value = cp.Problem(cp.Maximize(mean @ y), [risk(y) <= 1, cp.sum(y) == t, caps]).solve(solver="CLARABEL")
    return value, caps.dual_value * t.value


def volatility(returns):
    return cp.std(returns)


def expected_shortfall(returns):
    return cp.cvar(-returns, 0.9)


def max_drawdown(returns):
    wealth = cp.cumsum(returns)
    return cp.max(cp.cummax(wealth) - wealth)


@pytest.mark.parametrize(
    ("shortcut", "days", "assets", "risk"),
    [
        pytest.param(ActiveSet, 300, 40, volatility, id="few assets"),
        pytest.param(ColumnGeneration, 400, 150, cp.norm, id="many assets"),
        pytest.param(ColumnGeneration, 60, 150, cp.norm, id="more assets than days"),
        pytest.param(Dualised, 800, 10, expected_shortfall, id="many scenarios"),
    ],
)
def test_return_over_risk(shortcut, days, assets, risk, monkeypatch):
    rng = np.random.default_rng(0)
    returns = rng.standard_normal((days, assets)) + rng.standard_normal((days, 1))
    mean = rng.uniform(0, 1, assets)
    cap = assets**-0.75
    value, duals = by_hand(mean, lambda y: risk(returns @ y), cap)

    w = cp.Variable(assets, nonneg=True)
    caps = w <= cap
    calls = count_calls(monkeypatch, shortcut)
    assert_optimal(cp.Problem(cp.Maximize(mean @ w / risk(returns @ w)), [cp.sum(w) == 1, caps]), value)
    assert calls
    assert caps.dual_value == pytest.approx(duals, abs=1e-4 * max(duals.max(), value))


def test_a_covariance_parameter_is_compiled_once(monkeypatch):
    w = cp.Variable(70, nonneg=True)
    mean = cp.Parameter(70)
    covariance = cp.Parameter((70, 70), PSD=True)
    scenarios = []
    expected = []
    for magnitude in range(6):
        mu, sigma = market(70, magnitude)
        sigma = sigma * 10.0**magnitude
        root = np.linalg.cholesky(sigma).T
        value, _ = by_hand(mu, lambda y, root=root: cp.norm(root @ y), cap=0.1)
        scenarios.append({mean: mu, covariance: sigma})
        expected.append(value)

    problem = cp.Problem(cp.Maximize(mean @ w / cp.sqrt(cp.quad_form(w, covariance))), [cp.sum(w) == 1, w <= 0.1])
    calls = count_calls(monkeypatch, dfp.forms.conic.lowering.compiler.Compiler, "_compile")
    assert [result.value for result in dfp.solve_many(problem, scenarios)] == near(expected)
    assert len(calls) == 1


def test_a_long_drawdown():
    returns = np.random.default_rng(0).normal(0.05, 1, (1500, 4))
    total = returns.sum(axis=0)
    value, _ = by_hand(total, lambda y: max_drawdown(returns @ y), cap=1)
    w = cp.Variable(4, nonneg=True)
    assert_optimal(cp.Problem(cp.Maximize(total @ w / max_drawdown(returns @ w)), [cp.sum(w) == 1]), value)


@pytest.mark.parametrize("as_ratios", [False, True])
def test_many_rows_in_a_sweep(as_ratios, monkeypatch):
    X, Y = np.random.default_rng(0).uniform(1, 10, (2, 400, 3))
    u, v, x, y = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(3)
    linear = cp.Problem(cp.Maximize(y @ u), [x @ v == 1, Y @ u <= X @ v])
    expected = [linear.solve(solver="HIGHS") for x.value, y.value in zip(X[:40], Y[:40], strict=True)]
    rows, again = count_calls(monkeypatch, RowGeneration), count_calls(monkeypatch, KeptRows, "maximise")
    problem = cp.Problem(cp.Maximize(y @ u / (x @ v)), [(Y @ u) / (X @ v) <= 1 if as_ratios else Y @ u <= X @ v])
    results = dfp.solve_many(problem, [{x: a, y: b} for a, b in zip(X[:40], Y[:40], strict=True)])
    assert [r.value for r in results] == near(expected) and rows and sum(map(bool, again)) == 39


POLYHEDRA = {
    "half space": [[1, -1, 2]],
    "simplex": [[1, 2, 1]],
    "open along one axis": [[2, 1, 0], [-1, 2, 0]],
    "open along a diagonal": [[1, -2, 0], [-2, 1, 1], [0, -1, 2]],
    "polytope": [[2, -1, 1], [-1, 2, 0], [1, 1, -2], [0, 1, 2]],
}


@seeds(1)
@pytest.mark.parametrize("sense", [cp.Maximize, cp.Minimize])
@pytest.mark.parametrize("polyhedron", POLYHEDRA)
@pytest.mark.filterwarnings("ignore:Of .* scenarios")
def test_a_sweep_agrees_with_fresh_solves_whatever_the_status(polyhedron, sense, seed):
    x = cp.Variable(3, nonneg=True)
    num = cp.Parameter(4)
    den = cp.Parameter(4)
    gain = cp.Parameter()
    z = cp.hstack([x, 1])
    problem = cp.Problem(sense(gain * ((num @ z) / (den @ z)) + 2), [np.array(POLYHEDRA[polyhedron]) @ x <= 3])

    rng = np.random.default_rng(seed)
    scenarios = []
    for i in range(25):
        least = -1 if i % 5 == 4 else 0  # every fifth denominator may change its sign
        scenario = {
            num: rng.integers(-3, 4, 4) * 10.0 ** rng.integers(-3, 4),
            den: rng.integers(least, 4, 4) + 4 * np.eye(4)[i % 4],
            gain: rng.choice([1, 3, 1, 1, -2]),
        }
        scenarios.append(scenario)

    for scenario, result in zip(scenarios, dfp.solve_many(problem, scenarios), strict=True):
        (alone,) = dfp.solve_many(problem, [scenario])
        assert result.status == alone.status
        assert result.value == near(alone.value)


def beamforming(order, seed):
    """The problem and its optimum, which is a generalised eigenvalue as only the total power is capped."""
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((2, order, order)) + 1j * rng.standard_normal((2, order, order))
    signal, interference = 1e-10 * roots @ roots.conj().mT
    X = cp.Variable((order, order), hermitian=True)
    sinr = cp.real(cp.trace(signal @ X)) / (cp.real(cp.trace(interference @ X)) + 1e-9)
    best = scipy.linalg.eigvalsh(signal, interference + 1e-9 * np.eye(order) / 2)[-1]
    return cp.Problem(cp.Maximize(sinr), [X >> 0, cp.real(cp.trace(X)) <= 2]), best


@seeds(2)
def test_a_large_matrix_goes_to_scs(seed):
    problem, best = beamforming(24, seed)
    assert assert_optimal(problem, best).certified
    assert problem.solver_stats.solver_name == "SCS"


def test_scs_takes_every_kind_of_cone_in_any_order(monkeypatch):
    monkeypatch.setattr(first_order, "_affordable_steps", lambda region: 5000)
    proposals = count_calls(monkeypatch, first_order.FirstOrder)
    X = cp.Variable((3, 3), PSD=True)
    y = cp.Variable(3, nonneg=True)
    output = cp.sum(cp.log1p(y)) + y[0] ** 0.9116 + cp.lambda_min(X[:2, :2]) + 2 * X[0, 2]
    cost = 2 + cp.trace(X) + cp.sum(y)
    constraints = [cp.norm(y - 1) <= 0.5, cp.diag(X) <= y]
    problem = cp.Problem(cp.Maximize(output / cost), constraints)
    assert_optimal(problem, dfp.solve(problem, solver="CLARABEL").value)
    assert [proposal.end for proposal in proposals] == [Termination.SOLVED]
    assert problem.solver_stats.solver_name == "SCS"


def test_scs_gets_no_second_chance(monkeypatch, capfd):
    monkeypatch.setattr(first_order, "_affordable_steps", lambda region: 5)
    monkeypatch.setattr(first_order, "_FEWEST_STEPS", 0)
    proposals = count_calls(monkeypatch, first_order.FirstOrder)
    problem, best = beamforming(4, 0)
    assert_optimal(problem, best, algorithm="dinkelbach")
    assert [proposal.end for proposal in proposals] == [None]
    assert problem.solver_stats.solver_name == "CLARABEL"
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_inside_scs_stops_the_solve(monkeypatch):
    monkeypatch.setattr(scs, "solve", lambda *args, **settings: {"info": {"status_val": scs.SIGINT}})
    result = quiet(beamforming(24, 0)[0])
    assert result.status == "user_limit"
    assert "Ctrl-C" in result.message
