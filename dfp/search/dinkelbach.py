"""Dinkelbach's loop, for any problem whose parametric function can be worked out.

F(q) = max n - q d is convex and decreasing, and its root is the optimum of n / d. Setting q to the ratio at the
maximiser is Newton's method on F. One ratio, max-min, ratios of quadratics and ratios of sums over blocks differ only
in how they solve the subproblem, and in what it proves.
"""

from typing import Protocol

from dfp.search.state import SearchState
from dfp.verify.claim import Claim

# Convergence is superlinear, so more steps than this mean a flat root.
MOST_STEPS = 60


class Parametric(Protocol):
    """The subproblems of one ratio."""

    def next_level(self) -> float:
        """The q to try, which is usually the incumbent's value."""

    def solve_at(self, level: float) -> Claim | None:
        """Maximise n - level * d, and update the state. A claim ends the iteration."""


def iterate(parametric: Parametric, state: SearchState, most_steps: int = MOST_STEPS) -> Claim | None:
    """None if the steps run out."""
    for _ in range(most_steps):
        level = parametric.next_level()
        claim = parametric.solve_at(level)
        state.record_iteration(level, last=claim is not None)
        if claim is not None:
            return claim
    return None
