"""`dfp.is_dfp` and `dfp.explain`: what dfp makes of a problem, short of solving it."""

import html
import textwrap
from collections import Counter
from collections.abc import Iterable

import cvxpy as cp
import numpy as np

from dfp._errors import DFPError
from dfp.analysis.messages.printing import describe, show
from dfp.analysis.model import Model, Quotient
from dfp.api.solve import Given
from dfp.engine.driver import find_plan
from dfp.engine.options import Options, as_problem
from dfp.engine.plan import Plan
from dfp.engine.stand_ins import with_stand_ins
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.forms.conic.presolve.signs import Proof
from dfp.methods import choice
from dfp.methods.branch_and_bound import MOST_RATIOS
from dfp.program.ratios import AFFINE, Ratios

_MOST_SHOWN = 8
_PROOFS = {
    Proof.EXPRESSION: "{sign}, by the rules of sign for its expression",
    Proof.BOUNDS: "{sign}, by the variables' bounds",
    Proof.SOLVE: "{sign}, by a convex solve over the constraints",
    Proof.INTEGER_POINTS: "{sign} at every integer point, by a mixed-integer solve",
    Proof.ASSUMED: "taken to be positive, which becomes its domain",
    Proof.EACH_SIDE: "of both signs, so each side is solved",
}
_GUARANTEES = {
    choice.CONVEX: "the global optimum, in one convex solve",
    choice.CHARNES_COOPER: "the global optimum, in one convex solve",
    choice.DINKELBACH: "the global optimum, in a short sequence of solves",
    choice.EIGENVALUE: "the global optimum, from an extreme eigenvalue",
    choice.BRANCH_AND_BOUND: "the global optimum to within the gap; if stopped early, the best point and a valid bound",
    choice.FIXED_POINT: f"a stationary point with no proof, as the search takes at most {MOST_RATIOS} linked ratios",
}


class Explanation(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def is_dfp(problem: Given, constraints: Iterable[cp.Constraint] | None = None, *, nonconvex: bool = False) -> bool:
    """Whether the problem follows the rules, or with `nonconvex`, whether `solve` takes it with that option.

    Signs are proved from the constraints, which can take small convex solves. If a parameter has no value,
    only curvatures are checked. The sign of a numerator at the optimum is known only after solving.
    """
    try:
        _plan(as_problem(problem, constraints), nonconvex)
    except DFPError:
        return False
    return True


def explain(problem: Given, constraints: Iterable[cp.Constraint] | None = None, *, nonconvex: bool = False) -> str:
    """A short report: each ratio, its curvatures and signs, the problem's class, and the algorithm for it.

    For a problem outside the rules, the report gives the reason.
    """
    problem = as_problem(problem, constraints)
    try:
        plan = _plan(problem, nonconvex)
    except DFPError as error:
        return Explanation(f"{show(problem.objective)}\n\nNot DFP.\n{textwrap.fill(str(error), 100)}")
    lines, model = [show(problem.objective), ""], plan.model
    count = len(model.quotients) if isinstance(model, Model) else len(model.ratios)
    for number in range(min(count, _MOST_SHOWN)):
        if isinstance(model, Model) and plan.ratios is not None:
            quotient, start = model.quotients[number], sum(q.variable.size for q in model.quotients[:number])
            about = _about(quotient, start + np.arange(quotient.variable.size), plan.ratios, plan.presolved)
            lines += [f"Ratio {number + 1}: {show(quotient.typed)}", *about, ""]
        else:
            top, bottom = model.ratios[number]
            lines += [f"Ratio {number + 1}: {show(top / bottom)}", ""]
    if count > _MOST_SHOWN:
        lines += [f"... and {count - _MOST_SHOWN} more quotients.", ""]
    if not plan.algorithm:
        lines.append("The curvatures fit. Signs, class and algorithm depend on parameters that have no value yet.")
        return Explanation("\n".join(lines))
    guarantee = _GUARANTEES[plan.algorithm]
    if nonconvex and not isinstance(model, Model) and plan.algorithm == choice.FIXED_POINT:
        guarantee = "the best of several local optima, with a valid bound"
    lines += [f"Class:      {', '.join(plan.traits)}"] + [f"Structure:  {plan.structure}"] * bool(plan.structure)
    return Explanation("\n".join([*lines, f"Algorithm:  {plan.algorithm}", f"Guarantee:  {guarantee}"]))


def _plan(problem: cp.Problem, nonconvex: bool) -> Plan:
    with with_stand_ins(problem) as with_values:
        return find_plan(problem, Options(nonconvex=nonconvex), with_values)


def _about(quotient: Quotient, entries: np.ndarray, ratios: Ratios, presolved: Presolved | None) -> list[str]:
    ways = Counter(zip(ratios.up[entries].tolist(), ratios.down[entries].tolist(), strict=True))
    words = {(True, False): "pushed up", (False, True): "pushed down", (True, True): "pushed both ways"}
    role = ", ".join(
        words.get(way, "unused") + (f" ({count} entries)" if len(entries) > 1 else "") for way, count in ways.items()
    )
    top, bottom = describe(quotient.numerator), describe(quotient.denominator)
    if ratios.num_sign[entries[0]]:
        top += f"; {'nonnegative' if ratios.num_sign[entries[0]] > 0 else 'nonpositive'}, by its expression"
    elif ratios.den_curvature[entries[0]] != AFFINE:
        top += "; must be nonnegative at the optimum, which is checked there"
    if presolved is not None:
        facts = []
        for group, signs in (
            (presolved.standard.den, presolved.signs),
            (presolved.cleared.constraint_den, presolved.cleared.signs),
        ):
            for i in np.flatnonzero(np.isin(group.index, entries)):
                sign = "positive" if signs.sign[i] > 0 else "negative"
                sign += "" if signs.floor[i] > 0 or signs.proof[i] == Proof.EXPRESSION else " or zero"
                facts.append(_PROOFS[signs.proof[i]].format(sign=sign))
        bottom += "; " + ("; ".join(dict.fromkeys(facts)) or "shared with another ratio, or unused")
        if np.isin(presolved.cleared.constraint_den.index, entries).any():
            role += "; compared with a constant, so cleared of its denominator"
    return [f"  numerator:    {top}", f"  denominator:  {bottom}", f"  role:         {role}"]
