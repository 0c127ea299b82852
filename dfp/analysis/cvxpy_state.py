"""Read and write what CVXPY keeps on a user's problem, variables and constraints."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution


def reserve_ids(problem: cp.Problem) -> None:
    """Ids come from a counter in each process, so an unpickled problem may hold some not yet handed out here."""
    items = [*problem.variables(), *problem.parameters(), *problem.constraints]
    highest = max((item.id for item in items), default=0)
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, highest + 1)


def forget_canonical_forms(problem: cp.Problem) -> None:
    """CVXPY caches these on leaves, with their ids. A deep copy has new ids and the old cache, which crashes it."""
    for leaf in (*problem.variables(), *problem.parameters()):
        vars(leaf).pop("_lazy_canonical_form", None)


def is_unrestricted(variable: cp.Variable) -> bool:
    """Whether the variable has no attribute, other than being complex."""
    settings = [setting for name, setting in variable.attributes.items() if name != "complex"]
    return all(setting is None or setting is False for setting in settings)


@contextmanager
def holding(variables: list[cp.Variable], values: Mapping[int, Any]) -> Iterator[None]:
    """Give the variables these values for a while, unchecked."""
    before = [variable._value for variable in variables]
    try:
        for variable in variables:
            variable.save_value(values.get(variable.id))
        yield
    finally:
        for variable, value in zip(variables, before, strict=True):
            variable._value = value


def publish(
    problem: cp.Problem,
    status: str,
    value: float | None,
    values: Mapping[int, Any],
    duals: Mapping[int, Any],
    stats: tuple[str, float, int, Any],
) -> None:
    """Leave the problem as `Problem.solve` would, with nothing stale. `stats` is name, time, iterations, extra."""
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
    primal = {variable.id: values.get(variable.id) for variable in problem.variables()}
    problem.unpack(Solution(status, value, primal, dict(duals), {}))
    name, seconds, iterations, extra = stats
    problem._solver_stats = SolverStats(name, seconds, None, iterations, extra)
