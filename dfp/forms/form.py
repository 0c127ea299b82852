"""What the engine needs from a form, besides the way back that the checker uses."""

from abc import ABC, abstractmethod

from dfp.search.state import SearchState
from dfp.solvers.pool import Pool
from dfp.verify.claim import Claim
from dfp.verify.restorable import Restorable


class Form(Restorable, ABC):
    """The problem, or one case of it, as the arrays that some methods work on."""

    pool: Pool
    takes_solver = False  # whether its methods call the solver that the user names

    @property
    @abstractmethod
    def traits(self) -> list[str]:
        """The problem's class, and what else is worth saying of it."""

    @property
    def solver_name(self) -> str:
        """For `problem.solver_stats`."""
        return self.pool.in_use or "SCIPY"

    @property
    def needs_audit(self) -> bool:
        """Whether dfp rewrote or lowered the problem itself, and that has not been compared with it yet."""
        return False

    def pass_audit(self) -> None:
        """Take note that it has."""

    def presolve_claim(self) -> Claim | None:
        """The claim that there is no point, if presolve has found that already."""
        return None

    def warm_start(self, state: SearchState) -> None:
        """Offer the variables' present values to the state, if its methods can start from a point."""
