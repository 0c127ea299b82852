"""Why no point is feasible, in the user's terms: the constraints that the Farkas multipliers add up."""

from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dfp.analysis.messages.printing import show
from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.program.tolerances import DIRECT_SOLVE_TOL
from dfp.solvers.pool import Pool
from dfp.verify.bounds import Bound
from dfp.verify.multipliers import farkas_bound
from dfp.verify.restorable import Conflict
from dfp.verify.solution import EMPTY_BOX, Termination

_MOST_NAMED = 8
_MOST_PARTS = 100


class _Certificate(NamedTuple):
    """Farkas multipliers of the program's rows and cones."""

    rows: Array
    cones: Array
    proof: Bound


def farkas_conflict(compiler: Compiler, presolved: Presolved, pool: Pool) -> Conflict | None:
    """None if the continuous relaxation has a point."""
    certificate = _certificate(presolved, pool)
    if certificate is None:
        return None
    region = presolved.program.region
    size = max(np.abs(certificate.rows).max(initial=0.0), np.abs(certificate.cones).max(initial=0.0)) or 1.0
    rows = certificate.rows / size
    cones = certificate.cones / size
    # Only those that carry weight in the sum are named.
    row_weights = np.abs(rows) * arrays.row_max(region.rows)
    cone_weights = np.abs(cones) * arrays.row_max(region.conic)
    least = 0.0
    if not region.is_linear:
        least = DIRECT_SOLVE_TOL * max(row_weights.max(initial=0.0), cone_weights.max(initial=0.0))
    weighty = compiler.duals(rows * (row_weights > least), cones * (cone_weights > least))
    clashing = [constraint for constraint in compiler.model.constraints if _is_nonzero(weighty.get(constraint.id, 0))]
    message = f"No point meets the constraints. {_describe(clashing)}"
    return Conflict(message, compiler.duals(rows, cones), certificate.proof)


def _describe(clashing: list[cp.Constraint]) -> str:
    if not clashing:
        return "The atoms' domains and the attributes clash."
    texts = [show(constraint) for constraint in clashing[:_MOST_NAMED]]
    if len(clashing) > _MOST_NAMED:
        texts.append(f"and {len(clashing) - _MOST_NAMED} more")
    variables = {variable.id: variable for constraint in clashing for variable in constraint.variables()}
    declared = [variable.name() for variable in variables.values() if _has_attributes(variable)]
    if declared:
        return f"These clash (with the declared attributes of {', '.join(declared)}): {'; '.join(texts)}."
    return f"These clash: {'; '.join(texts)}."


def _is_nonzero(dual: Any) -> bool:
    if isinstance(dual, list):
        return any(map(_is_nonzero, dual))
    return bool(abs(dual).sum() if np.ndim(dual) else dual)


def _has_attributes(variable: cp.Variable) -> bool:
    return any(value is not None and value is not False for value in variable.attributes.values())


def _certificate(presolved: Presolved, pool: Pool) -> _Certificate | None:
    """The simplex method's multipliers name few constraints, so the linear rows are tried first."""
    simplified = presolved.reduction.simplified
    crossed = np.flatnonzero(simplified.region.lower > simplified.region.upper)
    if len(crossed):
        return _Certificate(simplified.clash(int(crossed[0])), np.zeros(simplified.region.conic.shape[0]), EMPTY_BOX)
    region = presolved.standard.region.relaxed()
    parts = [region] if region.is_linear else [region.without_cones(), region]
    for part in parts:
        with suppress(cp.SolverError):
            solution = pool.solve(part, np.zeros(region.width))
            if solution.end is not Termination.INFEASIBLE or solution.duals is None:
                continue
            duals = solution.duals
            if part.is_linear:
                duals = duals._replace(cones=np.zeros(region.conic.shape[0]))
            rows, cones = presolved.farkas(_one_part(region, duals))
            return _Certificate(rows, cones, solution.proof)
    return None


def _one_part(region: Region, duals: Duals) -> Duals:
    """An interior-point solver puts weight on every row. Drop the parts of the model that add nothing to the proof."""
    if region.is_linear:
        return duals
    part_of_row, part_of_cone = region.components()
    for part in np.unique(np.concatenate([part_of_row[duals.rows != 0], part_of_cone]))[:_MOST_PARTS]:
        rows = duals.rows * (part_of_row == part)
        cones = duals.cones * (part_of_cone[region.cone_of_row] == part)
        bound = farkas_bound(region, duals._replace(rows=rows, cones=cones))
        if bound.value < 0:
            return bound.duals
    return duals
