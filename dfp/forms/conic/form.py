"""One case of a compiled problem in standard form, with the way back from its claims to the problem as typed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from dfp._options import Options
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.messages import faults
from dfp.analysis.model import Model
from dfp.analysis.rewrites.rewriter import Applied
from dfp.forms.conic import points
from dfp.forms.conic.compilation import Compilation
from dfp.forms.conic.conflicts import farkas_conflict
from dfp.forms.conic.outer_poles import at_outer_pole
from dfp.forms.conic.pieces import pieces_of
from dfp.forms.conic.presolve.origin import Coordinates
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.forms.conic.presolve.signs import Proof
from dfp.forms.conic.problem import ConicProblem
from dfp.forms.conic.warm_start import present_values, start_at
from dfp.forms.conic.zeros import require_nonzero
from dfp.forms.form import Form
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, CONVEX, Flaw, RatioFault
from dfp.program.standard import Kind
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL, FEASIBILITY_TOL
from dfp.search.state import SearchState
from dfp.verify import bounds
from dfp.verify.bounds import Basis
from dfp.verify.claim import Claim
from dfp.verify.evaluation import Evaluation
from dfp.verify.paths import Path
from dfp.verify.rays import proves_unbounded
from dfp.verify.restorable import Conflict, DualValues
from dfp.verify.solution import Termination
from dfp.verify.units import Units

_WITHOUT_POINT = (Termination.WRONG_SIGN, Termination.ZERO_DENOMINATOR, Termination.INFEASIBLE)
_AT_BEST_RATIO = (Termination.SOLVED, Termination.UNATTAINED, Termination.UNBOUNDED)

_REMARKS = {
    Proof.EACH_SIDE: "The denominator {} takes both signs; both sides were considered.",
    Proof.ASSUMED: "The concave denominator {} was taken to be positive (its domain is D > 0).",
}


class OutsideDomain(Exception):
    """The optimum of the rewritten problem is outside the domain of the one that was typed."""


class ConicForm(ConicProblem, Form):
    """`side` is its place among the signs of a denominator that takes both, and None if there is just one form."""

    typed: Model
    takes_solver = True

    def __init__(
        self,
        compilation: Compilation,
        presolved: Presolved,
        options: Options,
        trusted: frozenset[Basis],
        side: int | None,
    ) -> None:
        standard = presolved.standard
        if (standard.den.curvature == CONVEX).any():
            pieces = cache(partial(pieces_of, compilation.compiler, presolved.reduction))
            standard = replace(standard, den=replace(standard.den, pieces=pieces))
        super().__init__(standard, compilation.pool)
        self.compilation = compilation
        self.presolved = presolved
        self.trusted = trusted
        self.side = side
        self.typed = model = compilation.model
        self.units = Units(
            options=options,
            sense=model.sense,
            core_sense=model.core_sense,
            offset=presolved.offset,
            unit=presolved.unit,
            outer=model.outer,
            strictly_monotone=model.outer is None or model.outer.strict,
            ratio_unit=presolved.ratio_unit if self.kind is Kind.SINGLE else None,
        )
        self._last_restored: tuple[Array, Evaluation] | None = None

    @property
    def traits(self) -> list[str]:
        traits = [str(self.kind), "linear" if self.standard.region.is_linear else "conic"]
        optional = {
            "mixed-integer": self.has_integers,
            "convex in disguise": self.kind is Kind.GENERAL and not self.has_several_ratios,
            "inside a monotone function": self.typed.outer is not None,
            "once for each sign": self.typed.moduli.two_sided or self.side is not None,
        }
        return traits + [trait for trait, applies in optional.items() if applies]

    @property
    def may_vanish_over_cones(self) -> bool:
        return not self.standard.region.is_linear and bool((self.standard.den.floor <= 0).any())

    @property
    def rewrites(self) -> Sequence[Applied]:
        return self.typed.rewriter.applied

    @property
    def needs_audit(self) -> bool:
        return bool(self.rewrites) and not self.compilation.is_audited

    def pass_audit(self) -> None:
        # A dropped domain may rest on the sign of a denominator, which a weight of zero leaves unproved.
        self.compilation.is_audited = not any(applied.nonnegative for applied in self.rewrites)

    def warm_start(self, state: SearchState) -> None:
        values = present_values(self.typed)
        if values is not None:
            self.start_at(values, state)

    def start_at(self, values: Mapping[int, Any], state: SearchState) -> None:
        """Offer the state a point of the problem as typed."""
        start_at(self.compilation.compiler, self.presolved, values, state)

    def restore(self, point: Array) -> Evaluation:
        if self._last_restored is None or self._last_restored[0] is not point:
            self._last_restored = (point, points.evaluate_point(self.compilation.compiler, self.presolved, point))
        return self._last_restored[1]

    def restore_duals(self, claim: Claim) -> DualValues:
        slope = self.units.slope(claim.value)
        if claim.duals is None or claim.point is None or not math.isfinite(slope):
            return {}
        compiler = self.compilation.compiler
        rows, cones = self.presolved.duals(claim.duals, claim.point, claim.weights)
        duals = compiler.duals(slope * rows, slope * cones)
        if not self.typed.dual_factors:
            return duals
        with holding(self.typed.variables, compiler.values(self.presolved.point(claim.point))):
            return self.typed.typed_duals(duals)

    def interpret(self, claim: Claim) -> Claim:
        """Raises OutsideDomain too."""
        if claim.end in _WITHOUT_POINT:
            return self._without_point(claim)
        is_search = self.has_integers or self.kind is Kind.GENERAL
        if claim.end is Termination.STOPPED and self.may_vanish_over_cones and not is_search:
            claim = replace(claim, bound=bounds.NO_BOUND)  # the path to that zero, which tests it, was not followed
        bound = claim.bound.value
        if bound + DIRECT_SOLVE_TOL * max(abs(bound), 1.0) < self.presolved.least:
            return Claim.infeasible(bounds.no_point(claim.bound))
        if claim.point is None:
            return claim
        if self.typed.outer is not None and claim.end in _AT_BEST_RATIO:
            pole = at_outer_pole(self.typed, self.standard, self.units, claim, self.pool)
            if pole is not None and (pole.point is None or self._grows(pole)):
                return pole
            if math.isnan(self.units.objective(claim.value)):
                raise OutsideDomain
        return self._with_polished_point(claim, claim.point)

    def path(self, start: Array, end: Array) -> Path:
        if not end[0] > 0:
            end = points.long_ray(self.standard, start, end)
        return Path(self.typed, self.restore, start, end, is_exact=self.standard.region.is_linear)

    def diagnose(self, claim: Claim, evaluation: Evaluation) -> None:
        with self.compilation.wording():
            if evaluation.zero is None:
                self._require_described(evaluation)
            elif claim.end is Termination.UNBOUNDED:
                require_nonzero(self.compilation.compiler, self.presolved, claim, self.pool)

    def conflict(self) -> Conflict:
        conflict = self.farkas_conflict()
        if conflict is not None:
            return conflict
        if self.has_integers:
            return Conflict("No point meets the constraints with whole numbers for the integer variables.", {})
        return Conflict(
            "No point meets the constraints: the bounds proved on the ratios fall short of their limits.", {}
        )

    def farkas_conflict(self) -> Conflict | None:
        conflict = farkas_conflict(self.compilation.compiler, self.presolved, self.pool)
        if conflict is not None and any(np.any(conflict.duals.get(key, 0.0)) for key in self.typed.dual_factors):
            return conflict._replace(duals={})  # they belong to constraints that were not typed
        return conflict

    def names(self, culprit: int) -> dict[str, str]:
        return faults.names(self.typed, culprit)

    def remarks(self) -> str:
        presolved = self.presolved
        if max(presolved.signs.proof.tolist() + presolved.cleared.signs.proof.tolist(), default=0) < Proof.ASSUMED:
            return ""
        proofs = np.concatenate([presolved.signs.proof, presolved.cleared.signs.proof])
        ratios = np.concatenate([self.standard.den.index, presolved.cleared.constraint_den.index])
        remarks = []
        for proof, remark in _REMARKS.items():
            remarks += [remark.format(self.names(index)["denominator"]) for index in ratios[proofs == proof][:1]]
        return " ".join(remarks)

    def _without_point(self, claim: Claim) -> Claim:
        with self.compilation.wording():
            require_nonzero(self.compilation.compiler, self.presolved, claim, self.pool)
            if claim.end is Termination.WRONG_SIGN:
                raise RatioFault(Flaw.NEGATIVE_NUMERATOR, claim.culprit)
        if claim.end is Termination.ZERO_DENOMINATOR:
            return replace(
                claim, end=Termination.INFEASIBLE, note="The constraints hold only where {denominator} is zero."
            )
        return claim

    def _grows(self, claim: Claim) -> bool:
        assert claim.point is not None
        assert claim.path_end is not None
        return self.path(claim.point, claim.path_end).grows()

    def _with_polished_point(self, claim: Claim, point: Array) -> Claim:
        if claim.end is Termination.UNBOUNDED:
            start = points.polished(self.standard, point, self.restore, tolerance=0.0)  # near a pole, any breach tells
            return self._with_ray_checked(replace(claim, point=start), start)
        point = points.polished(self.standard, point, self.restore, FEASIBILITY_TOL)
        if point is not claim.point:
            claim = replace(claim, point=point)
        evaluation = self.restore(point)
        if any(evaluation.zero is part for part in self.typed.rewriter.nonzero):
            raise OutsideDomain
        if claim.end is Termination.UNATTAINED and not self._outer_is_regular(claim, evaluation):
            return replace(claim, end=Termination.SOLVED, note="")
        return self._with_path_to_zero(claim, point)

    def _with_path_to_zero(self, claim: Claim, start: Array) -> Claim:
        """The column under a concave denominator can be zero where the denominator is not, so the path must go on."""
        end = claim.path_end
        if claim.end is not Termination.UNATTAINED or end is None or not end[0] > 0 or self.standard.region.is_linear:
            return claim
        further = points.zero_beyond(self.standard.region, start, end / end[0], self.restore)
        if further is None or not self.path(start, further).stops:
            return claim
        return replace(claim, path_end=further)

    def _with_ray_checked(self, claim: Claim, start: Array) -> Claim:
        """The certificate is about the ratio. Whether a function around it grows without limit is only tested."""
        if self.typed.outer is not None or claim.path_end is None:
            return claim
        if proves_unbounded(self.standard, start, claim.path_end):
            return replace(claim, path_basis=self.trusted | {bounds.RAY})
        return claim

    def _outer_is_regular(self, claim: Claim, evaluation: Evaluation) -> bool:
        """False if the function around the ratio has gone flat, or may jump at the limit."""
        outer = self.typed.outer
        if outer is None or outer.strict:
            return True
        return outer.continuous and self.typed.sense * evaluation.value < self.units.restore_bound(claim.bound).value

    def _require_described(self, evaluation: Evaluation) -> None:
        """Was the check failed because a ratio over a denominator that is not affine has the wrong sign?"""
        denominators = self.standard.den.join(self.standard.constraint_den)
        curved = denominators.take(denominators.curvature != AFFINE)
        if not len(curved.index):
            return
        with holding(self.typed.variables, evaluation.values), np.errstate(all="ignore"):
            ratios = [(quotient.numerator / quotient.denominator).value for quotient in self.typed.quotients]
        entries = np.concatenate([np.ravel(ratio, order="F") for ratio in ratios])
        pushed = curved.curvature * self.presolved.program.ratios.push[curved.index] * entries[curved.index]
        wrong = pushed < -CERTIFICATE_TOL * self.presolved.unit
        if wrong.any():
            raise RatioFault(Flaw.NEGATIVE_NUMERATOR, curved.index[np.argmax(wrong)])


def conic_forms(compilation: Compilation, options: Options, coordinates: Coordinates | None = None) -> list[ConicForm]:
    """The form of a compiled problem, or one for each sign of its only denominator."""
    sides = compilation.presolve(coordinates)
    if len(sides.forms) == 1:
        return [ConicForm(compilation, sides.forms[0], options, sides.trusted, side=None)]
    return [ConicForm(compilation, form, options, sides.trusted, side) for side, form in enumerate(sides.forms)]
