"""What docs/architecture.md says about the source, held by reading the source."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dfp
from dfp.forms.graph.form import GraphForm
from dfp.methods import registry
from dfp.methods.method import Guarantee, Method, Role, always
from dfp.search.box_search import box_search
from dfp.search.local import LocalSearch

SOURCE = Path(dfp.__file__).parent


def modules_with(matches):
    """The modules in which some node of the syntax tree matches."""
    found = set()
    for path in SOURCE.rglob("*.py"):
        if any(matches(node) for node in ast.walk(ast.parse(path.read_text()))):
            found.add(path.relative_to(SOURCE).as_posix())
    return found


def last_name(node):
    """`c` in both `c` and `a.b.c`."""
    return getattr(node, "attr", None) or getattr(node, "id", None)


def calls(*names):
    return lambda node: isinstance(node, ast.Call) and last_name(node.func) in names


def test_statuses_are_made_in_one_module():
    def names_a_status(node):
        return isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id == "Status"

    assert modules_with(names_a_status) == {"verify/verdict.py"}
    assert modules_with(calls("Status", "Verdict")) <= {"verify/verdict.py"}
    assert modules_with(calls("Result")) == {"api/deliver.py"}


def test_only_the_checker_writes_a_bound_down():
    assert modules_with(calls("Bound")) == {"verify/bounds.py"}
    users = modules_with(calls("from_multipliers", "from_factorisation", "implied"))
    assert users and all(module.startswith("verify/") for module in users)


def test_the_clock_is_read_only_for_the_deadline_and_the_display():
    def imports_time(node):
        return isinstance(node, ast.Import) and any(alias.name == "time" for alias in node.names)

    outside_solvers = {module for module in modules_with(imports_time) if not module.startswith("solvers/")}
    assert outside_solvers == {"_budget.py", "engine/display.py"}
    readers = modules_with(lambda node: isinstance(node, ast.Attribute) and node.attr == "elapsed")
    assert readers == {"engine/monitor.py", "api/deliver.py"}


def test_a_new_method_needs_only_its_line_in_the_registry(monkeypatch):
    def run(form, state, options):
        return box_search(form.graph, state, LocalSearch(form.graph, state))

    method = Method(
        name="a search of my own",
        public_name="branch-and-bound",
        guarantee=Guarantee.SEARCH,
        role=Role.DECIDES,
        form=GraphForm,
        accepts=always,
        run=run,
    )
    monkeypatch.setattr(registry, "METHODS", (method, *registry.METHODS))
    x = cp.Variable(3, bounds=[1, 2])
    problem = cp.Problem(cp.Maximize(x[0] / (1 + x[1] / x[2])))
    assert "a search of my own" in dfp.explain(problem)
    result = dfp.solve(problem)
    assert (result.status, result.value, result.certified) == ("optimal", pytest.approx(4 / 3), True)
    assert np.allclose(x.value, [2, 1, 2])
