"""A bound on one ratio whose parts bend the wrong way, from a simplex around the feasible set.

A convex function lies below the plane through its values at a simplex's corners, and a concave one above. With those
planes in place of the parts at fault, the ratio follows the rules. The bound is exact if its optimum is a corner, as
it is for a Sharpe ratio of negative returns over the portfolios.
"""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError

from dfp.analysis import atoms
from dfp.analysis.linear import expand
from dfp.analysis.pushes import bends_with
from dfp.analysis.signs import Prover, Signs
from dfp.analysis.tree import Expression, flat
from dfp.engine.answer import Answer
from dfp.engine.options import Options
from dfp.forms.graph.builder import GraphBuilder
from dfp.forms.graph.model import GraphModel
from dfp.program import arrays
from dfp.program.region import Region
from dfp.solvers.pool import Pool

SolveAside = Callable[[cp.Problem, Options], Answer | None]
_MOST_VARIABLES = 3000


def secant_bound(
    model: GraphModel, objective: Expression, solve: SolveAside, prove: Prover, options: Options
) -> Answer | None:
    """An answer whose bound holds for the problem, and whose point is a good start."""
    typed, graph, total = model.typed, model.graph, expand(objective, np.ones(1))
    if len(total.terms) != 1 or not atoms.is_quotient(ratio := total.terms[0][1]) or ratio.size != 1:
        return None
    if (
        not all(part.is_dcp() for part in ratio.args)
        or graph.size > _MOST_VARIABLES
        or (reach := _reach(model)) is None
    ):
        return None

    def plane(part: Expression) -> tuple[Expression, float]:
        builder = GraphBuilder(typed.variables)
        alone = builder.graph(builder.forms(part), [], np.zeros(0, bool), (graph.lower, graph.upper, graph.integer))
        with np.errstate(all="ignore"):
            v = alone.values(graph.lower[:, None] + reach * np.eye(graph.size, graph.size + 1, 1))[0]
        heights = np.where((alone.rows @ v >= 0).all(axis=0), alone.objective @ v, np.nan)
        slopes = np.nan_to_num(heights[1:] - heights[0]) / reach
        x = cp.hstack([flat(variable) for variable in typed.variables])
        return slopes @ x + (np.nan_to_num(heights[0]) - slopes @ graph.lower), heights.min() if np.isfinite(
            heights
        ).all() else np.nan

    weight, (top, bottom) = float(total.terms[0][0][0]), ratio.args
    push, constraints = typed.sense * int(np.sign(weight)), [c for c in typed.constraints if c.is_dcp()]
    if Signs(constraints, prove).proved(bottom) <= 0:
        return None
    top, least = (top, 0.0) if bends_with(top, push) else plane(top)
    # A larger denominator raises a negative ratio, and a smaller one a positive ratio.
    choices = [] if bottom.is_affine() else [(*plane(bottom), -1 if bottom.is_convex() else 1)]
    for below, lowest, sign in [*choices, (bottom, 1.0, 0)] if least == least else []:
        if lowest > 0 or (sign < 0 and lowest == 0):
            relaxed = cp.Problem(type(typed.objective)(weight * (top / below) + total.constant), constraints)
            answer = solve(
                relaxed,
                replace(options, nonconvex=False, callback=None, verbose=False, algorithm="auto", warm_start=False),
            )
            if answer is not None and sign * typed.sense * (answer.bound - total.constant) >= 0:
                return answer
    return None


def _reach(model: GraphModel) -> float | None:
    """The most that the variables can add up to above their lower bounds."""
    graph, size = model.graph, model.graph.size
    if np.isinf(graph.lower).any():
        return None
    rows = arrays.widen(arrays.take(graph.rows, graph.linear), size + 1)
    ends = np.append(1.0, graph.lower), np.append(1.0, graph.upper)
    try:
        found = Pool(None, {}).solve(
            Region(rows, graph.equal[graph.linear], arrays.empty(size + 1), (), *ends, np.zeros(size + 1, bool)),
            np.append(-graph.lower.sum(), np.ones(size)),
        )
    except SolverError:
        return None
    return found.bound if 0 < found.bound < np.inf else None
