"""Local searches from one start after another, until they stop paying."""

import math
from collections.abc import Callable

from dfp._budget import current_budget
from dfp.search.state import SearchState


def multistart(climb: Callable[[], None], state: SearchState, patience: int, work_limit: float = math.inf) -> None:
    """Call `climb` until `patience` starts in a row gain nothing, or the bound is met.

    Once there is a point, `work_limit` or the time limit ends the restarts and no more: the point is a local optimum
    whenever that comes.
    """
    budget = current_budget()
    last_work = budget.work + work_limit
    idle = 0
    while True:
        before = state.cutoff
        climb()
        idle = 0 if state.value > before else idle + 1
        spent = state.point is not None and (budget.work > last_work or budget.out_of_time)
        done = idle >= patience or state.is_proved or spent
        state.record_iteration(last=done)
        if done:
            return
        budget.check()
