"""Break a part of a method on purpose. The answer may get worse, but no claim may become false."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from helpers import quiet, random_sum, seeds
from small_problems import FORMS

from dfp.forms.graph.form import GraphForm
from dfp.methods import registry
from dfp.methods.lifted import relaxation
from dfp.verify.solution import Termination


def assert_no_false_claim(problem, best, **options):
    """Returns the status, or None if dfp gave up."""
    try:
        result = quiet(problem, **options)
    except cp.SolverError:
        return None
    slack = 1e-5 * abs(best)
    assert result.status in ("optimal", "optimal_inaccurate", "stationary", "user_limit")
    assert result.bound >= best - slack
    assert result.status != "optimal" or abs(result.value - best) <= slack
    return result.status


@seeds(4)
def test_a_search_that_prices_no_columns(seed, monkeypatch):
    problem, _, _ = random_sum(4, 60, seed)

    best = quiet(problem).value
    asked = []

    def none_enter(gains, in_use):
        asked.append(gains)
        return np.zeros(0, int)

    monkeypatch.setattr(relaxation, "entering_columns", none_enter)
    assert_no_false_claim(cp.Problem(problem.objective, problem.constraints), best, max_iterations=60)
    assert any((gains > 0).any() for gains in asked)


def moved(claim, form):
    """Another point, under the value and the bound of the best one."""
    return replace(claim, point=claim.point + 0.1 * (np.arange(len(claim.point)) == 1))


def along_a_false_ray(claim, form):
    """A graph's points have no column for the constant."""
    width = len(claim.point) + int(isinstance(form, GraphForm))
    return replace(claim, end=Termination.UNBOUNDED, value=np.inf, path_end=np.append(0.0, np.ones(width - 1)))


LIES = {
    "another point": moved,
    "infeasible": lambda claim, _: replace(claim, end=Termination.INFEASIBLE, point=None),
    "unbounded, with no path": lambda claim, _: replace(claim, end=Termination.UNBOUNDED, value=np.inf),
    "unbounded, along a false ray": along_a_false_ray,
    "unattained, with no path": lambda claim, _: replace(claim, end=Termination.UNATTAINED),
}


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("build", FORMS)
def test_a_method_that_lies_about_its_end(build, lie, monkeypatch):
    def lying(method):
        def run(form, state, options):
            claim = method.run(form, state, options)
            if claim is None or claim.point is None:
                return claim
            return LIES[lie](claim, form)

        return replace(method, run=run)

    monkeypatch.setattr(registry, "METHODS", tuple(map(lying, registry.METHODS)))
    case = build()
    assert_no_false_claim(cp.Problem(case.objective), case.best, **case.options)
