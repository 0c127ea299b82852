"""Messages and multipliers show the certificate in the user's terms, and a solver's panic is only a failed solve."""

from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
from helpers import assert_optimal, near, quiet


def test_infeasible_names_what_clashes_and_gives_its_multipliers():
    x = cp.Variable(name="x")
    y = cp.Variable(name="y")
    constraints = [x + y >= 5, x <= 1, 2 * y <= 4, y >= 0.5]
    result = quiet(cp.Problem(cp.Maximize(x / y), constraints))
    assert result.status == "infeasible" and "5 <= x + y; x <= 1; 2 * y <= 4." in result.message
    duals = np.array([c.dual_value for c in constraints])
    assert duals / duals[0] == near([1, 1, 0.5, 0]) and duals[0] > 0 and "scaled" not in result.message


def test_unbounded_says_what_runs_off_or_vanishes():
    x = cp.Variable(2, nonneg=True, name="x")
    y = cp.Variable(nonneg=True, name="y")
    assert "run off to infinity: x[1]." in quiet(cp.Maximize(cp.sum(x) / (y + 1)), [x[0] <= 1]).message
    assert "denominator y can tend to zero" in quiet(cp.Maximize((cp.sum(x) + 1) / y), [x <= 1]).message


def test_a_panic_is_retried(monkeypatch):
    real = clarabel.DefaultSolver
    calls = []

    def panic():
        raise type("PanicException", (BaseException,), {})

    def first_one_panics(*args):
        calls.append(args)
        return SimpleNamespace(solve=panic) if len(calls) == 1 else real(*args)

    monkeypatch.setattr(clarabel, "DefaultSolver", first_one_panics)
    x = cp.Variable()
    assert_optimal(cp.Problem(cp.Maximize(cp.sqrt(x) / (x + 4))), 0.25)
    assert len(calls) > 1
