"""Statuses and values against exact rational arithmetic, which uses neither dfp nor CVXPY nor a solver.

A linear ratio over a polygon is settled by its vertices and rays. Each problem is then typed in other units, about a
far origin, or with limits that never bind, none of which may change the answer.
"""

import itertools
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from helpers import near, quiet, seeds


def dot(a, b):
    return sum(x * y for x, y in zip(a, b, strict=True))


def generators(rows):
    """The extreme vectors (x, y, t) of the cone rows @ v >= 0: vertices with t = 1, and rays with t = 0."""
    found = set()
    for a, b in itertools.combinations(rows, 2):
        cross = [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
        for v in (cross, [-entry for entry in cross]):
            if any(v) and all(dot(row, v) >= 0 for row in rows):
                found.add(tuple(Fraction(entry) / (v[2] or max(map(abs, v))) for entry in v))
    return found


def exact_answer(rows, n, d):
    """For a denominator that is never negative. None if it is always zero."""
    vectors = generators(rows)
    if not any(v[2] for v in vectors):
        return "infeasible", None
    values = {v: dot(n, v) / dot(d, v) for v in vectors if dot(d, v)}
    if not values:
        return None
    if any(dot(n, v) > 0 for v in vectors if v not in values):
        return "unbounded", None
    best = max(values.values())
    return "optimal" if any(v[2] and dot(n, v) == best * dot(d, v) for v in vectors) else "unattained", float(best)


def draw(rng):
    rows = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    rows += [[*rng.integers(-3, 3, 2).tolist(), int(rng.integers(-2, 9))] for _ in range(rng.integers(0, 4))]
    d = [*rng.integers(0, 4, 2).tolist(), [0, 0, 1, 3, Fraction(1, 10**9)][rng.integers(5)]]
    return [row for row in rows if any(row[:2]) or row == [0, 0, 1]], rng.integers(-4, 5, 3).tolist(), d


@seeds(30)
@pytest.mark.parametrize("disguise", ["none", "units", "origin", "skewed origin", "loose limit"])
def test_a_linear_ratio_over_a_polygon(disguise, seed):
    rng = np.random.default_rng(seed)
    rows, n, d = draw(rng)
    while not any(d[:2]) or ("origin" in disguise and isinstance(d[2], Fraction)) or not exact_answer(rows, n, d):
        rows, n, d = draw(rng)
    status, value = exact_answer(rows, n, d)
    units = 10.0 ** rng.integers(-8, 9, 2) if disguise == "units" else np.ones(2)
    z = cp.Variable(2)
    x = (np.array([[1, 1], [0, 1]]) @ z[::-1] if "skewed" in disguise else cp.multiply(units, z)) - (
        np.array([1.7e9, -4e6]) if "origin" in disguise else 0
    )

    def form(row):
        return np.array(row[:2], float) @ x + float(row[2])

    constraints = [form(row) * (10.0 ** rng.integers(-6, 7) if disguise == "units" else 1) >= 0 for row in rows[:2]]
    constraints += [form(row) >= 0 for row in rows[3:]]
    if disguise == "loose limit" and status in ("optimal", "infeasible"):
        constraints.append(cp.sum(z) <= 10.0 ** rng.integers(8, 31))
    result = quiet(cp.Maximize(form(n) / form(d)), constraints)
    if "origin" in disguise and result.status in ("optimal_inaccurate", "stationary"):
        assert result.bound >= value - 1e-6  # seven digits are left of each variable
        return
    assert result.status == status
    assert value is None or (
        result.value == near(value, 1e-5, 1e-6) and result.bound >= value - 1e-6 * abs(value) - 1e-8
    )
