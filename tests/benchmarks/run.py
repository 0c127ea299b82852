"""Time dfp beside its peers, check every answer, and write the results into docs/performance.md.

    python tests/benchmarks/run.py [section ...]

With no section named, all of them run and the page and its plot are rewritten. That takes about 35 minutes.
"""

import os
import platform
import re
import sys
import time
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import integers
import numpy as np
import peers
import resources
import small
import workloads as w
from families import Assortment, Branches, EnergyEfficiency, FactorSharpe, LinearRatio, MaxMinSinr, SumOfRatios

import dfp

DOCS = Path(__file__).parents[2] / "docs"
SEEDS = range(3)
LIMIT = 60


class Row(NamedTuple):
    work: str
    peer: str
    ours: list
    theirs: list
    note: str = ""

    @property
    def speedup(self):
        return mean(self.theirs) / mean(self.ours)


def mean(values):
    return float(np.exp(np.mean(np.log(values))))


def timed(function, repeats=1):
    """The shortest of some runs, and the last answer."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - start)
    return min(times), answer


def ours(family, repeats=1):
    """The time and the value. A sweep's values are added up."""
    seconds, results = timed(getattr(family, "solve", lambda: [dfp.solve(family.typed())]), repeats)
    assert all(result.status == "optimal" for result in results), results
    return seconds, sum(result.value for result in results)


def against_cvxpy(work, label, families, run, solvers, repeats):
    """The peer gets the solver that is fastest on the first seed, among those that get the answer right."""

    def attempt(family, solver, value, repeats):
        try:
            seconds, theirs = timed(lambda: run(family, solver), repeats)
        except cp.SolverError:
            return np.inf
        return seconds if theirs is not None and abs(theirs - value) <= 1e-4 * abs(value) else np.inf

    value = ours(families[0])[1]
    solver = min(solvers, key=lambda name: attempt(families[0], name, value, 1)) if len(solvers) > 1 else solvers[0]
    pairs = []
    for family in families:
        seconds, value = ours(family, 5)
        pairs.append((seconds, attempt(family, solver, value, repeats)))
    right = [pair for pair in pairs if pair[1] < np.inf]
    note = ""
    if len(right) < len(pairs):
        note = f"the peer failed on {len(pairs) - len(right)} of {len(pairs)} seeds"
    return Row(work, f"{label}, {solver}", *zip(*(right or pairs), strict=True), note)


def by_hand():
    def over(series, measure, days, assets):
        return [w.ReturnOverRisk(series, measure, days, assets, s) for s in SEEDS]

    def tail(series):
        return cp.cvar(series, 0.95)

    both = ["HIGHS", "CLARABEL"]
    for work, families, solvers, repeats in [
        ("Sharpe ratio, dense covariance, 1,000 assets", [w.DenseSharpe(1000, s) for s in SEEDS], both, 3),
        ("the same, 200 assets", [w.DenseSharpe(200, s) for s in SEEDS], both, 5),
        (
            "the same, long and short, 500 assets",
            [w.DenseSharpe(500, s, -0.03, 0.03) for s in SEEDS],
            ["CLARABEL", "OSQP"],
            3,
        ),
        ("backtest, 100 assets, 40 windows", [w.Backtest(100, s) for s in SEEDS], both, 3),
        ("return over CVaR, 3,000 days, 100 assets", over("losses", tail, 3000, 100), both, 1),
        (
            "return over mean absolute deviation, 2,500 days",
            over("deviations", lambda x: cp.mean(cp.abs(x)), 2500, 20),
            both,
            3,
        ),
        ("Calmar ratio, 2,500 days", over("drawdowns", cp.max, 2500, 20), both, 3),
        ("return over drawdown at risk, 2,500 days", over("drawdowns", tail, 2500, 20), both, 3),
        ("levelised cost, 8,760 hours", [w.LevelisedCost(8760, s) for s in SEEDS], ["CLARABEL"], 3),
        ("linear ratio, 2,000 x 500", [LinearRatio(2000, 500, s) for s in SEEDS], ["HIGHS", "CLARABEL"], 3),
        ("linear ratio, 10,000 x 2,000", [LinearRatio(10_000, 2000, s) for s in SEEDS], ["HIGHS", "CLARABEL"], 1),
        ("Sharpe ratio, factor model, 2,000 assets", [FactorSharpe(2000, 20, s) for s in SEEDS], ["CLARABEL"], 5),
        ("energy efficiency, 2,000 channels", [EnergyEfficiency(2000, s) for s in SEEDS], ["CLARABEL"], 5),
    ]:
        yield against_cvxpy(work, "by hand", families, lambda f, solver: f.by_hand(solver), solvers, repeats)


def small_solves():
    both = ["HIGHS", "CLARABEL"]
    for work, families, solvers in [
        ("Sharpe ratio, 20 assets", [w.DenseSharpe(20, s) for s in SEEDS], both),
        ("bits per joule, 300 draws, solve_many", [small.ChannelDraws(s, False) for s in SEEDS], ["CLARABEL"]),
        ("the same, solve in a loop", [small.ChannelDraws(s, True) for s in SEEDS], ["CLARABEL"]),
        ("ratio over a Hermitian matrix, 10 x 10", [small.HermitianRatio(10, s) for s in SEEDS], ["CLARABEL", "SCS"]),
        ("the same, 20 x 20", [small.HermitianRatio(20, s) for s in SEEDS], ["CLARABEL", "SCS"]),
        ("reward per cost, 200 states, 4 actions", [small.MarkovRatio(200, 4, s) for s in SEEDS], both),
    ]:
        yield against_cvxpy(work, "by hand", families, lambda f, solver: f.by_hand(solver), solvers, 5)


def bisection():
    for work, families, solvers in [
        ("linear ratio, 2,000 x 500", [LinearRatio(2000, 500, s) for s in SEEDS], ["HIGHS", "CLARABEL"]),
        ("Sharpe ratio, factor model, 500 assets", [FactorSharpe(500, 20, s) for s in SEEDS], ["CLARABEL", "SCS"]),
        ("energy efficiency, 500 channels", [EnergyEfficiency(500, s) for s in SEEDS], ["CLARABEL", "SCS"]),
        ("max-min SINR, 100 links", [MaxMinSinr(100, s) for s in SEEDS], ["HIGHS", "CLARABEL", "SCS"]),
    ]:
        yield against_cvxpy(work, "qcp=True", families, lambda f, s: f.typed().solve(qcp=True, solver=s), solvers, 1)


def against_global(work, families, solvers, upper=None):
    """A peer stopped by the limit is charged the limit, so the true speed-up is larger."""
    bounds = [peers.exact_bounds(family, upper) for family in families]
    mine = [ours(family) for family in families]
    for name, solve in solvers.items():
        runs = [timed(lambda f=f, b=b, solve=solve: solve(f, b, LIMIT)) for f, b in zip(families, bounds, strict=True)]
        if any(answer is None for _, answer in runs):
            continue
        gaps = []
        for (_, value), (_, (found, bound)) in zip(mine, runs, strict=True):
            assert found <= value * (1 + 1e-4) and value <= bound * (1 + 1e-4), (value, found, bound)
            gaps.append(bound / found - 1 if found > 0 else np.inf)
        left = [gap for gap in gaps if gap > 1e-5]
        note = ""
        if left:
            note = f"the peer stopped on {len(left)} of {len(gaps)} seeds, gap up to {max(gaps):.2%}"
        yield Row(work, name, [seconds for seconds, _ in mine], [seconds for seconds, _ in runs], note)


def sums():
    solvers = {"SCIP": peers.scip}
    environment = peers.gurobi_environment()
    if environment:
        solvers["Gurobi"] = lambda *args: peers.gurobi(environment, *args)
    for k, n, m in [(3, 100, 20), (5, 100, 20), (8, 100, 20), (10, 50, 20)]:
        yield from against_global(f"sum of {k}, {n} x {m}", [SumOfRatios(k, n, m, s) for s in range(5)], solvers)


def large_sums():
    for k, n, m in [(20, 50, 20), (5, 5000, 50)]:
        families = [SumOfRatios(k, n, m, s) for s in range(2)]
        yield from against_global(f"sum of {k}, {n:,} x {m}", families, {"SCIP": peers.scip})


def assortment():
    solvers = {"SCIP, bilinear": lambda *args: peers.scip(*args, vtype="B"), "SCIP, linearised": peers.scip_linearised}
    yield from against_global("assortment, 5 segments, 30 products", [Assortment(5, 30, s) for s in SEEDS], solvers, 1)


def against(work, peer, families, run, repeats=1):
    """A peer that is local, or stopped, may fall short of the optimum. It may not beat it."""
    mine = [ours(f, 3) for f in families]
    theirs = [timed(lambda f=f: run(f), repeats) for f in families]
    shares = np.array([b / a for (_, a), (_, b) in zip(mine, theirs, strict=True)])
    assert shares.max() <= 1 + 1e-5, (work, shares)
    note = ""
    if shares.min() < 1 - 1e-4:
        note = f"the peer reached {shares.min():.2%} of the optimum"
    return Row(work, peer, [seconds for seconds, _ in mine], [seconds for seconds, _ in theirs], note)


def structure():
    yield against(
        "Rayleigh quotient, 1,000 variables",
        "scipy.linalg.eigh",
        [w.Rayleigh(1000, s) for s in SEEDS],
        w.Rayleigh.eigh,
        3,
    )
    for work, families in [
        ("200 efficiencies, one budget", [w.Efficiencies(200, s) for s in SEEDS]),
        ("Sharpe ratio less a penalty, 250 assets", [w.PenalisedSharpe(250, s, high=1) for s in SEEDS]),
        ("the same, 1,000 assets", [w.PenalisedSharpe(1000, 0, high=1)]),
    ]:
        yield against(work, "SLSQP, no proof", families, lambda f: f.slsqp())
    environment = peers.gurobi_environment()
    if not environment:
        return
    for work, families in [
        ("Sharpe ratio, 5 of 90 assets", [w.FewHoldings(90, 5, s) for s in SEEDS]),
        ("Sharpe ratio, 10 of 90 assets", [w.FewHoldings(90, 10, s) for s in SEEDS]),
        ("sum rate, 7 links", [w.SumRate(7, s) for s in SEEDS]),
        ("sum rate, 9 links", [w.SumRate(9, s) for s in SEEDS]),
    ]:
        yield against(work, "Gurobi", families, lambda f: f.gurobi(environment))


def whole_numbers():
    dinkelbach = "Dinkelbach, HIGHS"
    for work, peer, family, sizes in [
        (
            "maximum capture, 200 zones, 5 of 50 sites",
            "outer approximation, HIGHS",
            integers.MaximumCapture,
            (200, 50, 5),
        ),
        ("ratio knapsack, 1,000 items", dinkelbach, integers.RatioKnapsack, (1000, 1)),
        ("ratio knapsack, 100 items, 5 rows", dinkelbach, integers.RatioKnapsack, (100, 5)),
        ("assignment ratio, 60 x 60", dinkelbach, integers.AssignmentRatio, (60,)),
        ("service system design, 15 customers, 4 sites", "SCIP", integers.ServiceDesign, (15, 4)),
        ("pooling on SCIP, 2 pools, 4 products", "SCIP, by hand", integers.Pooling, (2, 3, 4)),
    ]:
        yield against(work, peer, [family(*sizes, s) for s in SEEDS], family.peer)


def large_networks():
    lines = ["| links | dfp's sum rate after 2 s, over WMMSE's |", "|---|---|"]
    for links in (20, 50, 200):
        shares = [dfp.solve(f.typed(), time_limit=2).value / f.wmmse() for f in (w.SumRate(links, s) for s in SEEDS)]
        lines.append(f"| {links} | {min(shares):.1%} to {max(shares):.1%} |")
    lines += ["", "| links, Rayleigh fading | proved to 0.01 bit within 60 s | mean time (s) |", "|---|---|---|"]
    for links in (10, 15, 20):
        results = [
            dfp.solve(w.SumRate(links, s, fading=True).typed(), abs_gap=0.01, time_limit=LIMIT) for s in range(5)
        ]
        proved = sum(result.status == "optimal" for result in results)
        lines.append(f"| {links} | {proved} of 5 | {np.mean([result.solve_time for result in results]):.3g} |")
    return "\n".join(lines)


def sweep():
    times = {"hand": [], 1: [], 2: []}
    dfp.solve_many(*Branches(20, 0).typed(), n_jobs=2)  # start the workers
    for seed in SEEDS:
        family = Branches(1000, seed)
        seconds, scores = timed(family.by_hand)
        times["hand"].append(seconds)
        for jobs in (1, 2):
            seconds, results = timed(lambda f=family, jobs=jobs: dfp.solve_many(*f.typed(), n_jobs=jobs))
            assert np.allclose([result.value for result in results], scores, rtol=1e-6)
            times[jobs].append(seconds)
    yield Row("DEA, 1,000 units, one job", "parametrised loop, HIGHS", times[1], times["hand"])
    yield Row("DEA, 1,000 units, two jobs", "parametrised loop, HIGHS", times[2], times["hand"], "workers already up")


SECTIONS = {
    f.__name__: f
    for f in (by_hand, small_solves, sweep, bisection, sums, large_sums, assortment, structure, whole_numbers)
}
REPORTS = {"large_networks": large_networks, "resources": resources.report}


def table(rows):
    lines = ["| work | peer | dfp (s) | peer (s) | speed-up | range | note |", "|---|---|---|---|---|---|---|"]
    for row in rows:
        each = np.array(row.theirs) / row.ours
        cells = [f"{x:.3g}" for x in (mean(row.ours), mean(row.theirs), row.speedup)]
        lines.append(
            f"| {' | '.join([row.work, row.peer, *cells])} | {each.min():.3g} to {each.max():.3g} | {row.note} |"
        )
    return "\n".join(lines)


def summary(found):
    groups = {"`qcp=True`": found["bisection"]}
    groups |= {
        f"{name} on sums of 3 to 10": [r for r in found["sums"] if r.peer == name] for name in ("SCIP", "Gurobi")
    }
    means = [f"{mean([r.speedup for r in rows]):.3g} against {name}" for name, rows in groups.items() if rows]
    return f"Geometric means of the speed-ups: {'; '.join(means)}."


def machine():
    info = Path("/proc/cpuinfo")
    chip = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    names = ["cvxpy", "clarabel", "highspy", "pyscipopt"]
    if "gurobipy" in sys.modules:
        names.append("gurobipy")
    packages = ", ".join(f"{name} {version(name)}" for name in names)
    hardware = f"{chip[1] if chip else platform.machine()}, {os.cpu_count()} cores"
    return f"{hardware}; Python {platform.python_version()}, {packages}."


def draw(rows):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(9, 0.27 * len(rows) + 1), layout="constrained")
    for place, row in enumerate(rows[::-1]):
        ax.barh(place, row.speedup - 1, left=1, color="C0" if row.speedup >= 1 else "C3")
        each = np.array(row.theirs) / row.ours
        ax.plot([each.min(), each.max()], [place, place], "k|-", markersize=3, linewidth=0.6)
    ax.set_yticks(range(len(rows)), [f"{row.work} ({row.peer})" for row in rows[::-1]], fontsize=8)
    ax.axvline(1, color="k", linewidth=0.8)
    ax.set(xscale="log", xlabel="peer's time / dfp's time (with the range over seeds)", ylim=(-0.6, len(rows) - 0.4))
    figure.savefig(DOCS / "performance.png", dpi=110)


def main(names):
    warnings.simplefilter("ignore")
    dfp.solve(LinearRatio(20, 10, 0).typed())  # pay for imports before any clock starts
    found = {}
    texts = []
    for name in names or [*SECTIONS, *REPORTS]:
        if name in REPORTS:
            texts.append(REPORTS[name]())
        else:
            found[name] = list(SECTIONS[name]())
        print(texts[-1] if name in REPORTS else table(found[name]), flush=True)
    if not names:
        rows = [row for section in found.values() for row in section]
        results = "\n\n".join([machine(), table(rows), summary(found), *texts])
        page = DOCS / "performance.md"
        head, _, tail = re.split(r"<!-- (?:end of )?results -->", page.read_text())
        page.write_text(f"{head}<!-- results -->\n{results}\n<!-- end of results -->{tail}")
        draw(rows)


if __name__ == "__main__":
    main(sys.argv[1:])
