"""Start a run from the variables' present values."""

import numpy as np
import scipy.sparse as sp

from dfp.engine.evaluation import evaluate
from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.methods.fixed_point import Ascent
from dfp.program import arrays
from dfp.program.standard import Kind
from dfp.program.tolerances import FEASIBILITY_TOL, GUIDE_ACCURACY
from dfp.search.state import SearchState


def warm_start(compiler: Compiler, presolved: Presolved, state: SearchState) -> None:
    """Offer the present values to the run if they are feasible, with the auxiliary columns solved for."""
    p, model = presolved.standard, compiler.model
    present = {v.id: v.value if v.sparse_idx is None else v.value_sparse for v in model.variables}
    if p.kind is Kind.CONVEX or any(value is None for value in present.values()):
        return
    present = {key: value.toarray() if sp.issparse(value) else value for key, value in present.items()}
    seen = evaluate(model, present)
    if not seen.feasible:
        return
    given = np.full(presolved.program.region.width, np.nan)
    for variable, forms in compiler.variable_forms():
        # An entry is one column, or a real and an imaginary one.
        entries = np.ravel(present[variable.id], order="F")[arrays.row_of_entry(forms)]
        given[forms.indices] = np.real(entries / forms.data)
    values = presolved.start(given)
    known = np.flatnonzero(~np.isnan(values))
    lower, upper = p.region.lower[known], p.region.upper[known]
    values = np.clip(values[known], lower, upper)
    # Tight forms: numerators as high, and denominators as low, as their expressions allow.
    cost = arrays.combine(np.ones(p.count), p.num) - arrays.combine(p.den.curvature * 1.0, p.den.forms)
    cost += np.where(p.ratio_columns, 0.0, p.cost) * p.is_sum
    for room in (0.0, FEASIBILITY_TOL * np.maximum(np.abs(values), 1.0) * ~p.region.integer[known]):
        region = p.region.bounded(known, np.maximum(values - room, lower), np.minimum(values + room, upper))
        found = state.pool.solve(region.relaxed(), cost, accuracy=GUIDE_ACCURACY)
        whole = found.solved and np.allclose(found.point[region.integer], np.round(found.point[region.integer]))
        if whole and p.kind is Kind.GENERAL:
            Ascent(p, state).complete(found.point)
        elif whole:
            state.update_incumbent(found.point, float((p.ratios(found.point) + p.shift).min()))
        if found.solved:
            return
