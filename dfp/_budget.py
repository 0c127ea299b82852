"""What one call of `solve` may spend: the time that the user allows, and a count of the work done.

Every choice inside dfp, such as when one search gives way to the next, goes by the count of work. So the answer does
not depend on the speed of the machine. The clock only ends a solve.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Work is counted in units of about one microsecond of a laptop's time, by formulas in the sizes of the arrays.
WORK_PER_SECOND = 1e6

_ACTIVE: ContextVar["Budget | None"] = ContextVar("budget", default=None)


class Stop(Exception):
    """A limit, the callback or the user ended the solve. The argument names which."""


class Budget:
    """The deadline and the count of work. `search_limit` is a time limit for searches that might never end."""

    def __init__(self, time_limit: float = math.inf, search_limit: float = math.inf) -> None:
        self.start = time.perf_counter()
        self.deadline = self.start + time_limit
        self.work = 0.0
        self.interrupted = False
        self._search_deadline = self.start + search_limit

    @property
    def elapsed(self) -> float:
        """Seconds since the call, for the history and the display."""
        return time.perf_counter() - self.start

    @property
    def out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline

    def spend(self, work: float) -> None:
        self.work += work

    def check(self) -> None:
        """Raise Stop if the time is up, or a solver has caught Ctrl-C."""
        if self.interrupted or self.out_of_time:
            raise self.stop()

    def stop(self) -> Stop:
        """Why a solver's run was cut short."""
        if self.interrupted:
            return Stop("Ctrl-C")
        if self.out_of_time:
            return Stop("the time limit")
        return Stop("a limit in solver_options")

    @contextmanager
    def searching(self) -> Iterator[None]:
        """Apply the time limit for searches too."""
        saved = self.deadline
        self.deadline = min(saved, self._search_deadline)
        try:
            yield
        finally:
            self.deadline = saved

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Lift the limits for work that must not be cut short, such as the check of the last answer."""
        saved = (self.deadline, self._search_deadline, self.interrupted)
        self.deadline = self._search_deadline = math.inf
        self.interrupted = False
        try:
            yield
        finally:
            self.deadline, self._search_deadline, self.interrupted = saved

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make this the budget of whatever this thread does."""
        token = _ACTIVE.set(self)
        try:
            yield
        finally:
            _ACTIVE.reset(token)


def current_budget() -> Budget:
    """That of the solve in progress. Outside a solve there is no limit."""
    return _ACTIVE.get() or Budget()


def check_time() -> None:
    """Raise Stop if the solve in progress is out of time. For the walks over CVXPY's trees, which hold no budget."""
    budget = _ACTIVE.get()
    if budget is not None:
        budget.check()
