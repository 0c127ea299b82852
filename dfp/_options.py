"""The options of one solve, as every stage reads them. `api/options.py` checks what the user gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dfp._result import Iteration

# What `algorithm=` selects, and `Result.algorithm` reports.
AUTO = "auto"
CHARNES_COOPER = "charnes-cooper"
DINKELBACH = "dinkelbach"
SIMPLEX = "simplex"
FIXED_POINT = "fixed-point"
BRANCH_AND_BOUND = "branch-and-bound"
ALGORITHMS = (CHARNES_COOPER, DINKELBACH, SIMPLEX, FIXED_POINT, BRANCH_AND_BOUND)

# These are only reported.
CONVEX = "convex"
EIGENVALUE = "eigenvalue"


@dataclass(frozen=True)
class Options:
    """The fields are documented in `dfp.solve`."""

    algorithm: str = AUTO
    solver: Any = None
    solver_options: Mapping[str, Any] | None = None
    rel_gap: float = 1e-6
    abs_gap: float = 1e-9
    time_limit: float | None = None
    max_iterations: float | None = None
    warm_start: bool = False
    verbose: bool = False
    callback: Callable[[Iteration], bool | None] | None = None
    nonconvex: bool = False
    ignore_dpp: bool = False
    enforce_dpp: bool = False
    canon_backend: str | None = None

    @property
    def has_limit(self) -> bool:
        """Whether the user said when to stop."""
        return self.time_limit is not None or self.max_iterations is not None

    @property
    def chooses_solver(self) -> bool:
        """Whether the user named a solver, or gave settings for the default one."""
        return self.solver is not None or bool(self.solver_options)
