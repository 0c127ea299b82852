"""Where is a convex denominator that may vanish not zero?

One point with a positive value shows that it is not zero throughout. The proof that it is zero throughout is a range
for each of its affine pieces, from multipliers, over which interval arithmetic gives it no other value. Random
directions only look for such a point, and never stand in for the proof.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from cvxpy.error import SolverError

from dfp._budget import check_time
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.pieces import Pieces
from dfp.program.region import Region
from dfp.program.tolerances import GUIDE_ACCURACY, INTERIOR_POINT_NOISE, SIGN_ACCURACY, SOLVER_NOISE, TINY
from dfp.solvers.pool import Pool
from dfp.verify import bounds
from dfp.verify.box import proved_box, ranges
from dfp.verify.claim import Claim
from dfp.verify.solution import Solution, Termination

UNDECIDED = "The solver could not tell whether a denominator is always zero."

_DIRECTIONS = 3
_BISECTIONS = 60
_LARGE_COST = 1e3  # on the scaled arrays


class ConvexDenominator:
    """One denominator over one region."""

    def __init__(self, pieces: Pieces, region: Region, pool: Pool) -> None:
        self._pieces = pieces
        self._region = region
        self._pool = pool
        self._forms = arrays.widen(pieces.forms, region.width)
        self._sizes = arrays.row_max(self._forms)
        self._noise = self._sizes * (SOLVER_NOISE if region.is_linear else INTERIOR_POINT_NOISE)

    def is_positive_at(self, point: Array) -> bool:
        """Whether it is positive, by more than it changes when each piece moves towards zero by the solver's noise."""
        entries = self._forms @ point
        cleaned = np.sign(entries) * np.maximum(np.abs(entries) - self._noise, 0.0)
        value = self._pieces.value(entries)
        return value > abs(self._pieces.value(cleaned) - value)

    def positive_point(self) -> Claim:
        """A point where it is positive, or the proof that there is none. Raises SolverError if neither is found."""
        found = self._search(self._region)
        if found is None and not self._region.is_linear:  # the simplex method's bounds are exact where they are zero
            found = self._search(self._region.without_cones())
            found = found if found is not None and found.point is None else None
        if found is None:
            raise SolverError(UNDECIDED)
        return found

    def first_zero(self, start: Array, end: Array) -> Array:
        """Where it first vanishes on the way from a point at which it is positive to a point or ray. Else the end."""
        first = self._forms @ start
        last = self._forms @ end

        def is_zero(share: float) -> bool:
            """At this share of the way back from the end."""
            entries = (share * first + (1 - share) * last) / (share + (1 - share) * end[0])
            return self._pieces.value(entries) == 0

        zero = INTERIOR_POINT_NOISE
        positive = 1.0
        if not is_zero(zero):
            return end
        for _ in range(_BISECTIONS):
            middle = 0.5 * (zero + positive)
            if is_zero(middle):
                zero = middle
            else:
                positive = middle
        point = zero * start + (1 - zero) * end
        return point / point[0]

    def _search(self, region: Region) -> Claim | None:
        low, high = ranges(self._forms, proved_box(region))
        premises = [bounds.from_intervals(0.0)]
        costs = self._costs(np.flatnonzero(low < high)) if self._may_be_positive(low, high) else ()
        for cost, piece, sign in costs:
            check_time()
            highest = self._pool.solve(region, cost, accuracy=SIGN_ACCURACY)
            if highest.end is Termination.INFEASIBLE:
                return Claim(Termination.ZERO_DENOMINATOR, bound=highest.proof)
            for solution in self._maximisers(region, highest, cost):
                if solution.solved and solution.accurate and self.is_positive_at(solution.point):
                    return Claim(Termination.SOLVED, solution.point, 0.0)
            if sign and highest.solved:
                premises.append(highest.proof)
                end = 0.0 if abs(highest.bound) <= highest.noise else highest.bound * self._sizes[piece]
                ends = high if sign > 0 else low
                ends[piece] = sign * min(end, sign * ends[piece])
        if self._may_be_positive(low, high):
            return None
        return Claim(Termination.ZERO_DENOMINATOR, bound=bounds.no_point(*premises))

    def _may_be_positive(self, low: Array, high: Array) -> bool:
        return self._pieces.most(np.minimum(low, high), high) != 0

    def _costs(self, free: Array) -> Iterator[tuple[Array, int, int]]:
        """Random mixtures of the pieces, with the sign 0; then each piece that is not fixed, with either sign."""
        scaled = arrays.scale_rows(arrays.take(self._forms, free), 1 / self._sizes[free])
        for weights in np.random.default_rng(0).standard_normal((_DIRECTIONS, len(free))):
            mixture = arrays.combine(weights, scaled)
            yield mixture, -1, 0
            yield -mixture, -1, 0
        for row, piece in enumerate(free):
            for sign in (1, -1):
                yield sign * arrays.to_vector(scaled, row), piece, sign

    def _maximisers(self, region: Region, highest: Solution, cost: Array) -> Iterator[Solution]:
        """The cost's own; or, if it has no limit, points where it is large."""
        if highest.solved:
            yield highest
            return
        # With no box, an interior-point solver is drawn to the axis of a cone, where a norm is zero.
        pieces = arrays.scale_rows(self._forms, 1 / (self._sizes + TINY))
        limits = arrays.constants(np.full(len(self._sizes), _LARGE_COST), len(cost))
        with suppress(SolverError):
            box = region.add_rows(limits - pieces).add_rows(limits + pieces)
            yield self._pool.solve(box, cost, accuracy=GUIDE_ACCURACY)
        large = arrays.from_vector(cost) - arrays.constants(np.array([_LARGE_COST]), len(cost))
        yield self._pool.solve(region.add_rows(large), -cost, accuracy=GUIDE_ACCURACY)
