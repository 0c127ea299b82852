"""`dfp.is_dfp` and `dfp.explain`: what dfp makes of a problem, short of solving it."""

import html
import textwrap
from collections import Counter
from collections.abc import Iterable

import cvxpy as cp
import numpy as np

from dfp._errors import DFPError
from dfp.algorithms import choice
from dfp.algorithms.branch_and_bound import MOST_RATIOS
from dfp.conic.state import holding
from dfp.engine.options import Options, as_problem
from dfp.engine.session import Session
from dfp.presolve.presolved import Presolved
from dfp.presolve.signs import Proof, require_fit
from dfp.program.ratios import AFFINE
from dfp.rules.messages.printing import describe, show
from dfp.rules.model import Quotient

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
    choice.BRANCH_AND_BOUND: "the global optimum to within the gap; if stopped early, the best point and a valid bound",
    choice.FIXED_POINT: f"a stationary point with no proof, as the search takes at most {MOST_RATIOS} ratios",
}


class Explanation(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def is_dfp(problem: cp.Problem | cp.Maximize | cp.Minimize, constraints: Iterable[cp.Constraint] | None = None) -> bool:
    """Whether the problem follows the rules.

    Signs are proved from the constraints, which can take small convex solves. If a parameter has no value,
    only curvatures are checked. The sign of a numerator at the optimum is known only after solving.
    """
    try:
        _analyse(as_problem(problem, constraints))
    except DFPError:
        return False
    return True


def explain(problem: cp.Problem | cp.Maximize | cp.Minimize, constraints: Iterable[cp.Constraint] | None = None) -> str:
    """A short report: each ratio, its curvatures and signs, the problem's class, and the algorithm for it.

    For a problem outside the rules, the report gives the reason.
    """
    problem = as_problem(problem, constraints)
    try:
        session, presolved = _analyse(problem)
    except DFPError as error:
        return Explanation(f"{show(problem.objective)}\n\nNot DFP.\n{textwrap.fill(str(error), 100)}")
    lines, start = [show(problem.objective), ""], 0
    quotients = session.model.quotients
    for number, quotient in enumerate(quotients[:_MOST_SHOWN], 1):
        entries = start + np.arange(quotient.variable.size)
        lines += [f"Ratio {number}: {show(quotient.typed)}", *_about(quotient, entries, session, presolved), ""]
        start += quotient.variable.size
    if len(quotients) > _MOST_SHOWN:
        lines += [f"... and {len(quotients) - _MOST_SHOWN} more quotients.", ""]
    if presolved is None:
        lines.append("The curvatures fit. Signs, class and algorithm depend on parameters that have no value yet.")
        return Explanation("\n".join(lines))
    p = presolved.standard
    name = choice.fitting(p, session.pool)[0]
    traits = [str(p.kind), "linear" if p.region.is_linear else "conic"] + ["mixed-integer"] * p.region.has_integers
    traits += ["convex in disguise"] * (name == choice.CONVEX and p.count > 0)
    traits += ["inside a monotone function"] * (session.model.outer is not None)
    lines += [f"Class:      {', '.join(traits)}", f"Algorithm:  {name}", f"Guarantee:  {_GUARANTEES[name]}"]
    return Explanation("\n".join(lines))


def _analyse(problem: cp.Problem) -> tuple[Session, Presolved | None]:
    session = Session()
    unset = [p for p in problem.parameters() if (p.value if p.sparse_idx is None else p.value_sparse) is None]
    with holding(unset, {parameter.id: _stand_in(parameter) for parameter in unset}):
        session.load(problem, Options())
        if not unset:
            return session, session.sides()[0]
        ratios = session.program.ratios
        ratios = ratios.take(ratios.up | ratios.down)
        with session.wording():
            require_fit(ratios, ratios.push, np.where(ratios.den_sign, ratios.den_sign, 1))
    return session, None


def _stand_in(parameter: cp.Parameter) -> np.ndarray:
    square = parameter.ndim == 2 and parameter.shape[0] == parameter.shape[1]
    sign = -1.0 if parameter.is_nonpos() or parameter.attributes["NSD"] else 1.0
    return sign * (np.ones(parameter.shape) + (np.eye(parameter.shape[0]) if square else 0.0))


def _about(quotient: Quotient, entries: np.ndarray, session: Session, presolved: Presolved | None) -> list[str]:
    ratios = session.program.ratios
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
            (presolved.cleared.limit_den, presolved.cleared.signs),
        ):
            for i in np.flatnonzero(np.isin(group.index, entries)):
                sign = "positive" if signs.sign[i] > 0 else "negative"
                sign += "" if signs.floor[i] > 0 or signs.proof[i] == Proof.EXPRESSION else " or zero"
                facts.append(_PROOFS[signs.proof[i]].format(sign=sign))
        bottom += "; " + ("; ".join(dict.fromkeys(facts)) or "shared with another ratio, or unused")
        if np.isin(presolved.cleared.limit_den.index, entries).any():
            role += "; compared with a constant, so cleared of its denominator"
    return [f"  numerator:    {top}", f"  denominator:  {bottom}", f"  role:         {role}"]
