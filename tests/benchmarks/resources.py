"""How dfp's own time and memory grow with size, and whether re-solves leak."""

import gc
import multiprocessing
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import cvxpy as cp
import psutil
import workloads
from families import Branches, EnergyEfficiency, FactorSharpe, LinearRatio

import dfp
from dfp.solvers.pool import Pool


def own_cost(family):
    """Seconds in all, those outside the solvers and CVXPY's compiler, and the peak of Python's memory in MB."""
    spent = [0.0]

    def clocked(function):
        def wrapper(*args, **options):
            start = time.perf_counter()
            try:
                return function(*args, **options)
            finally:
                spent[0] += time.perf_counter() - start

        return wrapper

    problem = family.typed()
    with (
        mock.patch.object(Pool, "solve", clocked(Pool.solve)),
        mock.patch.object(cp.Problem, "get_problem_data", clocked(cp.Problem.get_problem_data)),
    ):
        result = dfp.solve(problem)
    assert result.status == "optimal"
    tracemalloc.start()
    dfp.solve(family.typed())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result.solve_time, result.solve_time - spent[0], peak / 1e6


def resident_after_resolves():
    problem, scenarios = Branches(100, 0).typed()
    sizes = {}
    for count in range(1, 10_001):
        for parameter, value in scenarios[count % 100].items():
            parameter.value = value
        dfp.solve(problem)
        if count in (1000, 10_000):
            gc.collect()
            sizes[count] = psutil.Process().memory_info().rss / 1e6
    return sizes


def report():
    lines = ["| work | size | time (s) | of it dfp's own | peak memory (MB) |", "|---|---|---|---|---|"]
    for work, size, build in [
        ("Sharpe ratio, dense covariance", 200, lambda n: workloads.DenseSharpe(n, 0)),
        (
            "return over CVaR, days",
            3000,
            lambda n: workloads.ReturnOverRisk("losses", lambda x: cp.cvar(x, 0.95), n, 100, 0),
        ),
        ("Calmar ratio, days", 2500, lambda n: workloads.ReturnOverRisk("drawdowns", cp.max, n, 20, 0)),
        ("levelised cost, hours", 8760, lambda n: workloads.LevelisedCost(n, 0)),
        ("linear ratio", 4000, lambda n: LinearRatio(n, n // 5, 0)),
        ("Sharpe ratio, factor model", 2000, lambda n: FactorSharpe(n, 20, 0)),
        ("energy efficiency", 2000, lambda n: EnergyEfficiency(n, 0)),
    ]:
        small = own_cost(build(size))
        large = own_cost(build(10 * size))
        cells = [f"{a:.3g} to {b:.3g}" for a, b in zip(small, large, strict=True)]
        lines.append(f"| {work} | {size:,} to {10 * size:,} | {' | '.join(cells)} |")
    # In a new process, where no memory that the large problems have freed can hide a leak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sizes = pool.submit(resident_after_resolves).result()
    flat = f"A process holds {sizes[1000]:.1f} MB after 1,000 re-solves, and {sizes[10_000]:.1f} MB after 10,000."
    return "\n".join([*lines, "", flat])
