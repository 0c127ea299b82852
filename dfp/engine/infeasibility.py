"""Why no point is feasible, in the user's terms: the constraints that the Farkas multipliers add up."""

from contextlib import suppress
from typing import Any

import numpy as np
from cvxpy.error import SolverError

from dfp.analysis.messages.printing import show
from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.program.tolerances import INTERIOR_POINT_NOISE
from dfp.solvers.pool import Pool
from dfp.verify.multipliers import farkas_bound
from dfp.verify.solution import Termination

_MOST_NAMED = 8


def explain_infeasible(compiler: Compiler, presolved: Presolved, pool: Pool) -> tuple[str, dict[int, Any]]:
    """A message, and the multipliers by constraint id."""
    multipliers = _certificate(presolved, pool)
    if multipliers is None:
        if presolved.standard.region.has_integers:
            return "No point meets the constraints with whole numbers for the integer variables.", {}
        return "No point meets the constraints: the bounds proved on the ratios fall short of their limits.", {}
    program = presolved.program.region
    size = max(np.abs(part).max(initial=0.0) for part in multipliers) or 1.0
    rows, cones = (part / size for part in multipliers)
    # Only those that carry weight in the sum are named.
    weights = np.abs(rows) * arrays.row_max(program.rows), np.abs(cones) * arrays.row_max(program.conic)
    least = 0.0 if program.is_linear else INTERIOR_POINT_NOISE**2 * max(part.max(initial=0.0) for part in weights)
    named = compiler.duals(rows * (weights[0] > least), cones * (weights[1] > least))
    clashing = [c for c in compiler.model.constraints if c.id in named and _nonzero(named[c.id])]
    texts = [show(c) for c in clashing[:_MOST_NAMED]] + [f"and {len(clashing) - _MOST_NAMED} more"] * (
        len(clashing) > _MOST_NAMED
    )
    variables = {
        v.id: v for c in clashing for v in c.variables() if any(_is_set(value) for value in v.attributes.values())
    }
    declared = f" (with the declared attributes of {', '.join(v.name() for v in variables.values())})" * bool(variables)
    clash = f" These clash{declared}: {'; '.join(texts)}." if texts else " The atoms' domains and the attributes clash."
    return "No point meets the constraints." + clash, compiler.duals(rows, cones)


def _nonzero(dual: Any) -> bool:
    return any(map(_nonzero, dual)) if isinstance(dual, list) else bool(abs(dual).sum() if np.ndim(dual) else dual)


def _is_set(attribute: Any) -> bool:
    return attribute is not None and attribute is not False


def _certificate(presolved: Presolved, pool: Pool) -> tuple[Array, Array] | None:
    """Farkas multipliers of the program's rows and cones. The simplex method's name few, so it is asked first."""
    simplified, region = presolved.reduction.simplified, presolved.standard.region.relaxed()
    for column in np.flatnonzero(simplified.region.lower > simplified.region.upper)[:1]:
        return simplified.clash(int(column)), np.zeros(simplified.region.conic.shape[0])
    for part in (region.without_cones(), region)[region.is_linear :]:
        with suppress(SolverError):
            found = pool.solve(part, np.zeros(region.width))
            if found.end is Termination.INFEASIBLE and found.duals is not None:
                duals = found.duals._replace(cones=np.zeros(region.conic.shape[0])) if part.is_linear else found.duals
                return presolved.farkas(_one_part(region, duals))
    return None


def _one_part(region: Region, duals: Duals) -> Duals:
    """An interior-point solver puts weight on every row. Drop the parts of the model that add nothing to the proof."""
    if region.is_linear:
        return duals
    rows, cones = region.components()
    row_parts, cone_parts = rows, cones[region.cone_of_row]
    for part in np.unique(np.concatenate([rows[duals.rows != 0], cones]))[:100]:
        kept = duals._replace(rows=duals.rows * (row_parts == part), cones=duals.cones * (cone_parts == part))
        if (bound := farkas_bound(region, kept)).value < 0:
            return bound.duals
    return duals
