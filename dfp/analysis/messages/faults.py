"""What the arrays found wrong with a ratio, in the user's terms."""

import numpy as np

from dfp._errors import DenominatorError, DFPError
from dfp.analysis.messages.printing import assignments, describe, show
from dfp.analysis.model import Model, curvature
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, Flaw, RatioFault

_NEEDS = {
    (True, False): ("up", "a concave numerator over a convex denominator"),
    (False, True): ("down", "a convex numerator over a concave denominator"),
    (True, True): ("both ways", "an affine numerator over an affine denominator"),
}


def names(model: Model, index: int) -> dict[str, str]:
    """Text for the {ratio}, {numerator} and {denominator} of one scalar ratio."""
    if index < 0:
        return dict.fromkeys(("ratio", "numerator", "denominator"), "(none)")
    quotient, entry = model.locate(index)
    shape = quotient.variable.shape
    place = ", ".join(map(str, np.unravel_index(entry, shape, order="F"))) if quotient.variable.size > 1 else ""
    parts = {"ratio": quotient.typed, "numerator": quotient.parts[0], "denominator": quotient.parts[1]}
    return {role: show(part) + (f" (entry {place})" if place else "") for role, part in parts.items()}


def word(fault: RatioFault, model: Model, points: list[dict[int, Array]]) -> DFPError:
    """`points` are the fault's points, as values by variable id."""
    name = names(model, fault.index)
    quotient, _ = model.locate(fault.index)
    ratio, denominator = name["ratio"], name["denominator"]
    places = [assignments(quotient.denominator.variables(), point) for point in points]
    match fault.flaw:
        case Flaw.ALWAYS_ZERO:
            return DenominatorError(
                f"The denominator {denominator} is always zero on the feasible set, so {ratio} has no value "
                "anywhere. Check its data, and the constraints on its variables."
            )
        case Flaw.BOTH_SIGNS:
            where = f" It is negative at {places[0]}, and positive at {places[1]}." if len(places) == 2 else ""
            return DenominatorError(
                f"The denominator {denominator} crosses zero on the feasible set.{where} Both sides can be solved "
                "only for a problem's sole ratio, with an affine numerator. Add a constraint that keeps the "
                "denominator on the side you mean, such as `denominator >= 0`."
            )
        case Flaw.UNPROVED_SIGN:
            where = f" at {places[0]}" if places else " somewhere"
            return DenominatorError(
                f"The convex denominator {denominator} is negative{where}, and may cross zero. Constrain its "
                "variables so that it is positive throughout, or give them bounds under which it is negative."
            )
        case Flaw.NEGATIVE_NUMERATOR:
            return DFPError(
                f"The numerator of {ratio} is negative at the optimum, or has the opposite sign to the one it is "
                f"written with. Over a denominator that is not affine, as {denominator} is not, the rules need a "
                "numerator >= 0 there; otherwise the problem is not quasiconvex. This is what happens to a Sharpe "
                "ratio when every expected return is negative or below the risk-free rate, and to gains over losses "
                "that cannot reach 1. Check the data, lower the hurdle, or optimise "
                "numerator - c * denominator for a c of your choice."
            )
    return DFPError(_curvature(fault, model, ratio))


def _curvature(fault: RatioFault, model: Model, ratio: str) -> str:
    quotient, _ = model.locate(fault.index)
    up, down = (bool(side[fault.index]) for side in model.pushes.current())
    way, needs = _NEEDS[up, down]
    top, bottom = quotient.numerator, quotient.denominator
    text = f"The ratio {ratio} is {describe(top)} over {describe(bottom)}"
    if fault.sign < 0:
        text += ", with a negative denominator, which turns both curvatures round"
    text += f". The problem pushes it {way}, which needs {needs} (affine counts as either). "
    if up and down:
        return text + "Push it one way only: use an inequality, or a function that is monotone in the ratio."
    numerator_fits = (1 if up else -1) * fault.sign * curvature(top) <= 0
    role, part = ("denominator", bottom) if numerator_fits else ("numerator", top)
    text += f"Here the {role} {show(model.rewriter.typed(part))} is {describe(part)}. "
    if curvature(top) == AFFINE and not top.is_nonneg() and not model.rewriter.signs.plain(top):
        text += "If the numerator is meant to be negative, write the ratio as -(a / b). "
    turned = (curvature(top) * (-1 if up else 1) * fault.sign <= 0) and (
        curvature(bottom) * (-1 if up else 1) * fault.sign >= 0
    )
    return text + (
        "It fits the other way, so check the direction of the objective or constraint."
        if turned
        else "Such a ratio can have many local optima."
    )
