"""Which solvers are installed, and what each can do, found by offering it a tiny problem."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import cvxpy as cp

from dfp._quiet import quietly
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.solvers.quadratic import quadratic_cones

_WORDS = {
    "integer": "integer variables",
    "quadratic": "a quadratic objective",
    "soc": "second-order cones",
    "psd": "semidefinite cones",
    "exp": "exponential cones",
    "power": "power cones",
    "geometric": "power cones",
}


@cache
def installed() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


def name_of(solver: Any) -> str:
    """A solver is given by its name, or as an instance of one of CVXPY's solver classes."""
    return solver if isinstance(solver, str) else solver.name()


def supports(name: Any, features: Iterable[str]) -> bool:
    wanted = frozenset(features)
    if name == "HIGHS":
        return wanted <= {"integer"} or wanted == {"quadratic"}
    if name == "CLARABEL":
        return "integer" not in wanted
    return _accepts(name, wanted)


def require(name: Any, region: Region, cost: Array, *, integers: bool) -> None:
    """Raise unless the solver fits the region, naming those that do."""
    kinds = region.cone_rows.kinds.copy()
    kinds[quadratic_cones(region, cost)[0]] = "quadratic"
    kinds[kinds == "rotated"] = "soc"
    features = {str(kind) for kind in kinds} | ({"soc"} & set(region.cone_rows.kinds))
    if integers and region.has_integers:
        features.add("integer")
    if supports(name, features):
        return
    lacking = [feature for feature in sorted(features) if not supports(name, {feature})] or sorted(features)
    able = [other for other in installed() if supports(other, features)]
    advice = f"Use {' or '.join(able)}, or leave" if able else "Leave"
    raise cp.SolverError(
        f"The solver {name_of(name)} does not handle {' with '.join(dict.fromkeys(_WORDS[f] for f in lacking))}, "
        f"which this problem has. {advice} `solver` unset, and dfp will use HIGHS or CLARABEL."
    )


@cache
def _accepts(name: Any, features: frozenset[str]) -> bool:
    x = cp.Variable(3, integer="integer" in features)
    samples = {
        "soc": cp.SOC(x[0], x[1:]),
        "psd": cp.diag(x) >> 0,
        "exp": cp.ExpCone(x[0], x[1], x[2]),
        "power": cp.PowCone3D(x[0], x[1], x[2], 0.3),
        "geometric": cp.PowConeND(x[:2], x[2], cp.Constant([0.3, 0.7])),
    }
    objective = cp.sum_squares(x) if "quadratic" in features else cp.sum(x)
    problem = cp.Problem(cp.Minimize(objective), [x >= 0, *(samples[f] for f in features if f in samples)])
    try:
        with quietly():
            problem.get_problem_data(name)
    except cp.SolverError:
        return False
    return True
