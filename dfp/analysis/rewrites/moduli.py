"""A numerator |a|, with a affine, taken to be a itself.

That loses nothing if a's sign is proved, or if its variables can all be turned by one phase without changing anything
else, as a beam can: then a can be made real and positive. Otherwise a real a has two signs, and each is solved.
"""

from functools import cached_property

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.rewrites.contract import Rewrite
from dfp.analysis.rewrites.patterns import scaled_by, unreshaped, without_constant
from dfp.analysis.rewrites.phases import FreePhases
from dfp.analysis.signs import Signs, with_sign
from dfp.analysis.tree import Expression
from dfp.analysis.typed import Typed


class Moduli:
    """A rule that remembers the freedom that it has spent.

    `side` is the sign for the one numerator that has to be solved both ways, and `two_sided` says if there is one.
    """

    def __init__(self, typed: Typed, side: int) -> None:
        self._typed = typed
        self._side = side
        self.two_sided = False
        self.is_maximised = False  # whether the expression in hand is an objective to maximise

    def __call__(self, node: Expression, signs: Signs) -> Rewrite | None:
        """abs(a) / d -> a / d"""
        numerator, denominator = node.args
        if not atoms.is_quotient(node) or (denominator.is_concave() and not self.is_maximised):
            return None
        scale, modulus = without_constant(numerator)
        modulus = unreshaped(modulus)
        if not isinstance(modulus, cp.abs) or not modulus.args[0].is_affine():
            return None
        linear = self._without_modulus(modulus.args[0], signs)
        if linear is None:
            return None
        numerator = scaled_by(scale, atoms.NonnegWrap(linear.expression))
        return Rewrite(numerator / denominator, constraints=linear.constraints)

    @cached_property
    def _phases(self) -> FreePhases:
        return FreePhases(self._typed)

    def _without_modulus(self, affine: Expression, signs: Signs) -> Rewrite | None:
        """An affine expression that equals |affine| under constraints that lose no optimum."""
        sign = signs.proved(affine) if affine.is_real() else 0
        if sign:
            return Rewrite(with_sign(affine, sign))
        if self._phases.spend(affine):
            if affine.is_real():
                return Rewrite(affine, constraints=[affine >= 0])
            real_part = cp.real(affine)
            return Rewrite(real_part, constraints=[cp.imag(affine) == 0, real_part >= 0])
        if affine.is_real() and affine.size == 1 and not self.two_sided:
            self.two_sided = True
            one_side = with_sign(affine, self._side)
            return Rewrite(one_side, constraints=[one_side >= 0])
        return None
