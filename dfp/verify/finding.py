"""What is known about the problem as typed, once a claim has been checked."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from dfp.program.tolerances import ACCUMULATED_ROUNDING, REDUCED_FEASIBILITY_TOL
from dfp.verify.bounds import NO_BOUND, Basis, Bound
from dfp.verify.evaluation import Evaluation
from dfp.verify.restorable import DualValues

# The widest gap that still counts as closed to reduced accuracy. Near zero it is absolute: so many times the
# allowed gap, up to the last.
REDUCED_GAP = 1e-3
_REDUCED_GAP_FACTOR = 1e4
_REDUCED_ABSOLUTE_GAP = 1e-5


class Limit(NamedTuple):
    """The merit's limit along a feasible path, which is infinite if the problem is unbounded."""

    merit: float
    basis: frozenset[Basis]


@dataclass(frozen=True, eq=False)
class Finding:
    """In the user's units. A merit is the objective times the sense, so that more is always better."""

    sense: int
    bound: Bound = NO_BOUND  # on the merit
    point: Evaluation | None = None
    limit: Limit | None = None
    beyond: float = -math.inf  # the merit of an exactly feasible point further out, which serves only to refute bounds
    is_empty: bool = False  # whether the bound proves that there is no point
    rel_gap: float = 0.0
    abs_gap: float = 0.0
    stopped: bool = False  # by a limit, the callback or the user
    is_local: bool = False  # whether the method ended with no attempt left to close the gap
    error: Exception | None = None  # a DFPError or a SolverError, for the user if nothing better is found
    note: str = ""
    remarks: str = ""
    duals: DualValues = field(default_factory=dict)
    algorithm: str = ""

    @property
    def merit(self) -> float:
        """That of the point, if it is feasible."""
        if self.point is None or not self.point.feasible or math.isnan(self.point.value):
            return -math.inf
        return self.sense * self.point.value

    @property
    def has_point(self) -> bool:
        return math.isfinite(self.merit)

    @property
    def is_exactly_feasible(self) -> bool:
        """Whether the point owes nothing to the tolerance of the constraints, and so can refute any claim."""
        return self.point is not None and self.has_point and self.point.violation <= ACCUMULATED_ROUNDING

    @property
    def is_unbounded(self) -> bool:
        return self.limit is not None and self.limit.merit == math.inf

    @cached_property
    def is_optimal(self) -> bool:
        """Whether the point is feasible, and the bound is within the gap of it on either side."""
        if self.point is None or not self.point.feasible:
            return False
        merit = self.sense * self.point.value
        if not self.point.values:  # a constant, which may be infinite
            return merit == self.bound.value
        return abs(self.bound.value - merit) <= self.allowed(merit) < math.inf

    @property
    def is_nearly_optimal(self) -> bool:
        return self.point is not None and self._nearly_meets_bound(self.sense * self.point.value)

    @property
    def is_unattained(self) -> bool:
        return self.limit is not None and self._nearly_meets_bound(self.limit.merit)

    @cached_property
    def is_settled(self) -> bool:
        """Whether no further step could change the verdict."""
        return self.is_empty or self.is_unbounded or self.is_unattained or self.is_optimal

    @property
    def has_outcome(self) -> bool:
        """Whether there is anything to report."""
        return self.point is not None or self.stopped or self.is_empty or self.is_unbounded

    def allowed(self, merit: float) -> float:
        """The gap that the options allow."""
        return max(self.rel_gap * abs(merit), self.abs_gap)

    def allowed_at_reduced_accuracy(self, merit: float) -> float:
        allowed = self.allowed(merit)
        near_zero = min(_REDUCED_GAP_FACTOR * allowed, _REDUCED_ABSOLUTE_GAP)
        return max(REDUCED_GAP * abs(merit), allowed, near_zero)

    def refutes(self, bound: Bound) -> bool:
        """Whether the point beats a bound by more than the gap."""
        return self.has_point and self.merit - bound.value > self.allowed(self.merit)

    def _nearly_meets_bound(self, merit: float) -> bool:
        point = self.point
        if point is None or point.zero is not None or not point.violation <= REDUCED_FEASIBILITY_TOL:
            return False
        if not (math.isfinite(point.value) and math.isfinite(merit)):
            return False
        return abs(self.bound.value - merit) <= self.allowed_at_reduced_accuracy(merit)
