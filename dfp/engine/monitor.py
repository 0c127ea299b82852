"""Watches a solve: keeps its history, shows it, and enforces the limits."""

import time

import cvxpy as cp
import numpy as np

from dfp._budget import Stop
from dfp._result import Iteration, Result
from dfp.engine.answer import Answer
from dfp.engine.display import Bar, Log
from dfp.engine.objective_map import ObjectiveMap
from dfp.engine.options import SEARCH_SECONDS, Options
from dfp.search.state import SearchState
from dfp.solvers.pool import Pool

_LONGEST_HISTORY = 10_000


class CallbackFailure(Exception):
    """Carries the user's own exception past the handlers that retry a failed solve."""


class Monitor:
    """One for each call of `solve`. A sweep has a progress bar of its own, and no use for duals."""

    def __init__(self, options: Options, in_sweep: bool = False) -> None:
        self.options, self.in_sweep, self.log = options, in_sweep, Log(options.verbose)
        self.bar = Bar(not (in_sweep or options.verbose), " nodes")
        self.history: list[Iteration] = []
        self.iterations, self.algorithm, self.interrupted = 0, "", False
        self.solver = ""
        self._start, self._stride = time.perf_counter(), 1

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def set_deadlines(self, pool: Pool) -> None:
        limit = self.options.time_limit
        unlimited = limit is None and self.options.max_iterations is None
        pool.interrupted = False
        pool.deadline = np.inf if limit is None else self._start + limit
        pool.search_deadline = self._start + SEARCH_SECONDS if unlimited else pool.deadline

    def announce(self, kind: str, structure: str, solver: str = "") -> None:
        self.log.say(f"Its class is: {kind}.")
        if structure:
            self.log.say(f"Its structure is: {structure}.")
        self.log.section("Algorithm")
        self.log.say(f"Running {self.algorithm}{f' on {solver}' * bool(solver)}.")
        self.log.heading()

    def watch(self, pool: Pool, units: ObjectiveMap, others: tuple[float, float] = (-np.inf, -np.inf)) -> SearchState:
        """A run that reports here. `others` is the value and bound of the rest of the problem, if it has sides."""

        def report(state: SearchState, level: float | None, last: bool) -> None:
            self.iterations += 1
            value = max(state.value, others[0])
            entry = Iteration(
                units.best_known(value),
                units.bound(max(state.bound, value, others[1])),
                self.elapsed,
                self.iterations,
                None if level is None or units.ratio_unit is None else level * units.ratio_unit,
            )
            shown = self.options.verbose or self.bar.due
            self.record(entry, units.gap(entry.value, entry.bound, value) if shown else np.nan, last)

        state = SearchState(pool, units.tolerance, report)
        state.wants_duals = not self.in_sweep
        return state

    def record(self, entry: Iteration, gap: float, last: bool) -> None:
        # A long search keeps every second entry, then every fourth, so that memory stays bounded.
        if len(self.history) >= _LONGEST_HISTORY:
            self.history, self._stride = self.history[::2], 2 * self._stride
        if last or entry.iteration % self._stride == 0:
            self.history.append(entry)
        self.log.row(entry, gap, last)
        if self.bar.due:
            self.bar.show(entry.iteration, f"value={entry.value:.7g}, bound={entry.bound:.7g}, gap={gap:.1e}")
        try:
            halt = self.options.callback is not None and self.options.callback(entry)
        except Exception as error:
            raise CallbackFailure from error
        if halt and not last:
            raise Stop("the callback")
        if not last:
            self.require_iterations()

    def record_only(self, value: float, bound: float) -> None:
        """The history of a solve that took one step, with nobody watching."""
        self.iterations, self.history = 1, [Iteration(value, bound, self.elapsed, 1, None)]

    def stopped_by(self, stop: BaseException) -> str:
        self.interrupted = isinstance(stop, KeyboardInterrupt) or str(stop) == "Ctrl-C"
        return f"Stopped by {'Ctrl-C' if self.interrupted else stop}."

    def result(self, answer: Answer, variables: list[cp.Variable]) -> Result:
        history = self.history
        if history and answer.value is not None and np.isfinite(answer.value):
            history = [*history[:-1], history[-1]._replace(value=answer.value, bound=answer.bound)]
        result = Result(
            answer.status,
            None if answer.value is None else float(answer.value),
            float(answer.bound),
            float(answer.gap),
            self.algorithm,
            self.iterations,
            tuple(history),
            answer.ratios,
            self.elapsed,
            answer.message.strip(),
            {variable.id: answer.values.get(variable.id) for variable in variables},
        )
        self.log.close(result)
        return result

    def require_iterations(self) -> None:
        if self.options.max_iterations is not None and self.iterations >= self.options.max_iterations:
            raise Stop("the iteration limit")
