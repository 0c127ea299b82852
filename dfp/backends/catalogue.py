"""Which solvers are installed, and what each can do, found by offering it a tiny problem."""

from collections.abc import Iterable
from functools import cache

import cvxpy as cp

from dfp.backends.quiet import quietly
from dfp.program.region import Region

_WORDS = {
    "integer": "integer variables",
    "soc": "second-order cones",
    "psd": "semidefinite cones",
    "exp": "exponential cones",
    "power": "power cones",
    "geometric": "power cones",
}


@cache
def installed() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


def supports(name: str, features: Iterable[str]) -> bool:
    wanted = frozenset(features)
    if name == "HIGHS":
        return wanted <= {"integer"}
    if name == "CLARABEL":
        return "integer" not in wanted
    return _accepts(name, wanted)


def require(name: str, region: Region, *, integers: bool) -> None:
    """Raise unless the solver fits the region, naming those that do."""
    features = {str(cone.kind) for cone in region.cones}
    if integers and region.has_integers:
        features.add("integer")
    if supports(name, features):
        return
    lacking = [feature for feature in sorted(features) if not supports(name, {feature})] or sorted(features)
    able = [other for other in installed() if supports(other, features)]
    advice = f"Use {' or '.join(able)}, or leave" if able else "Leave"
    raise cp.SolverError(
        f"The solver {name} does not handle {' with '.join(dict.fromkeys(_WORDS[f] for f in lacking))}, "
        f"which this problem has. {advice} `solver` unset, and dfp will use HIGHS or CLARABEL."
    )


@cache
def _accepts(name: str, features: frozenset[str]) -> bool:
    x = cp.Variable(3, integer="integer" in features)
    samples = {
        "soc": cp.SOC(x[0], x[1:]),
        "psd": cp.diag(x) >> 0,
        "exp": cp.ExpCone(x[0], x[1], x[2]),
        "power": cp.PowCone3D(x[0], x[1], x[2], 0.3),
        "geometric": cp.PowConeND(x[:2], x[2], cp.Constant([0.3, 0.7])),
    }
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0, *(samples[f] for f in features if f in samples)])
    try:
        with quietly():
            problem.get_problem_data(name)
    except cp.SolverError:
        return False
    return True
