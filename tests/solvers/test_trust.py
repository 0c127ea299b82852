"""Units do not matter, and solver trouble never ends in a false `optimal`."""

import itertools
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from helpers import CONIC, LINEAR, market, near, quiet

import dfp
from dfp._budget import Stop
from dfp.solvers.clarabel import Clarabel
from dfp.solvers.highs import Highs
from dfp.verify.solution import Proposal, Termination

RNG = np.random.default_rng(2)
C = RNG.uniform(-1, 3, (3, 5))
D = RNG.uniform(0.2, 2, (3, 5))
A = RNG.uniform(0.5, 2, (2, 5))
MU, COV = market(5)


def build(kind, top=1.0, bottom=1.0, size=1.0):
    """`top` and `bottom` multiply N and D, and `size` is the unit of x."""
    whole = kind.startswith("integer")
    v = cp.Variable(5, boolean=True) if whole else cp.Variable(5, nonneg=True)
    x = v if whole else v / size
    n = top * (C @ x + 0.2)
    d = bottom * (D @ x + 1)
    t = cp.Variable()
    constraints = [A @ x <= 3, x <= 1]
    kind = kind.removeprefix("integer ")
    objective = {
        "linear": lambda: n[0] / d[0],
        "sharpe": lambda: (top * MU) @ x / cp.sqrt(cp.quad_form(x, bottom**2 * COV) + bottom**2 * 0.01),
        "variance": lambda: (top * MU) @ x / (cp.sum_squares(np.sqrt(bottom) * (A @ x)) + bottom),
        "rate": lambda: top * cp.sum(cp.log(1 + 9 * x)) / d[0],
        "max-min": lambda: cp.min(n / d),
        "epigraph": lambda: t,
        "sum": lambda: cp.sum(n / d),
        "target": lambda: -cp.norm1(n / d - 0.9 * top / bottom),
        "limit": lambda: top / bottom * cp.sum(x),
        "delay": lambda: -cp.sum(top / d),
    }[kind]()
    constraints += {"epigraph": [t <= n / d], "limit": [n / d <= 0.6 * top / bottom]}.get(kind, [])
    return cp.Problem(cp.Maximize(objective), constraints)


RUNS = [
    *(("linear", name) for name in LINEAR),
    *itertools.product(["sharpe", "variance", "rate"], CONIC),
    *((kind, "auto") for kind in ("max-min", "epigraph", "sum", "target", "limit", "delay")),
    ("sum", "fixed-point"),
    *((f"integer {kind}", "auto") for kind in ("linear", "sharpe", "max-min", "sum")),
    ("integer linear", "branch-and-bound"),
]


@pytest.mark.parametrize(("kind", "algorithm"), RUNS)
def test_units(kind, algorithm):
    plain = quiet(build(kind), algorithm=algorithm)
    assert plain.status == ("stationary" if algorithm == "fixed-point" else "optimal")
    changes = [(top, bottom, 1.0) for top, bottom in itertools.product([1e-8, 1.0, 1e8], repeat=2)]
    for top, bottom, size in [*changes, (3e-4, 7e2, 1e6), (1.0, 1.0, 1e-6)]:
        result = quiet(build(kind, top, bottom, size), algorithm=algorithm)
        assert (result.status, result.value * bottom / top) == (plain.status, near(plain.value)), (
            top,
            bottom,
            size,
        )


def fail(proposal):
    return Proposal(None, "injected")


def stall(proposal):
    raise Stop("the time limit")


def blur(proposal):
    """A point and multipliers of reduced accuracy, called solved."""
    if proposal.end is not Termination.SOLVED or proposal.duals is None:
        return proposal
    noise = 1e-5 * np.random.default_rng(0).standard_normal(len(proposal.point)) * (np.arange(len(proposal.point)) > 0)
    return proposal._replace(point=proposal.point + noise, duals=proposal.duals.times(1 - 1e-4))


@pytest.mark.parametrize(("kind", "algorithm"), [run for run in RUNS if run[1] != "fixed-point"])
@pytest.mark.parametrize("trouble", [fail, stall, blur])
def test_trouble_at_each_stage(monkeypatch, kind, algorithm, trouble):
    state = SimpleNamespace(calls=0, hit=lambda call: False)
    for backend in (Clarabel, Highs):

        def solve(self, *args, original=backend.propose, **options):
            state.calls += 1
            solution = original(self, *args, **options)
            return trouble(solution) if state.hit(state.calls) else solution

        monkeypatch.setattr(backend, "propose", solve)
    best = dfp.solve(build(kind), algorithm=algorithm).value
    stages = np.unique(np.linspace(1, state.calls, 3).astype(int))
    for stage, lasting in itertools.product(stages, (False, True)):
        state.calls = 0
        state.hit = lambda call, stage=stage, lasting=lasting: call == stage or (lasting and call > stage)
        try:
            result = quiet(build(kind), algorithm=algorithm, max_iterations=15)
        except cp.SolverError:
            assert lasting
            continue
        if result.status == "optimal":
            assert result.value == near(best)
        else:
            assert result.status in ("optimal_inaccurate", "user_limit", "stationary")
            assert result.bound >= best - 1e-6 * abs(best)


@pytest.mark.parametrize("kind", ["sharpe", "max-min", "sum", "delay"])
@pytest.mark.parametrize(
    "options",
    [
        {
            "solver": "CLARABEL",
            "solver_options": {"tol_gap_abs": 1e-2, "tol_gap_rel": 1e-2, "tol_feas": 1e-2},
        },
        {"solver": "CLARABEL", "solver_options": {"max_iter": 5}},
        {"solver": "SCS", "solver_options": {"eps": 1e-2}},
    ],
)
def test_a_loose_solver_is_not_believed(kind, options):
    best = dfp.solve(build(kind)).value
    try:
        result = quiet(build(kind), max_iterations=30, **options)
    except cp.SolverError:
        return
    assert result.status != "optimal" or result.value == near(best)
    assert result.status not in ("infeasible", "unbounded")


@pytest.mark.parametrize("status", ["Solved", "PrimalInfeasible", "DualInfeasible"])
def test_a_solver_that_lies(monkeypatch, status, without_calculus):
    real = clarabel.DefaultSolver

    def liar(*args):
        solver = real(*args)
        found = solver.solve()
        x = np.array(found.x) * np.linspace(0.9, 1, len(found.x))
        lie = SimpleNamespace(status=status, x=x, s=found.s, z=found.z)
        return SimpleNamespace(solve=lambda: lie, is_data_update_allowed=lambda: False)

    monkeypatch.setattr(clarabel, "DefaultSolver", liar)
    with pytest.raises(cp.SolverError):
        dfp.solve(build("sharpe"))


def test_a_logarithm_that_grows_for_ever_is_not_optimal():
    x = cp.Variable(nonneg=True)
    y = cp.Variable(bounds=[1, 2])
    for objective in (cp.log(x), cp.log(x + 1) / y, cp.log(1 + x / y) + cp.log(1 + 1 / y)):
        try:
            result = quiet(cp.Maximize(objective), max_iterations=100)
        except cp.SolverError:
            continue
        assert result.status != "optimal" and result.bound == np.inf
