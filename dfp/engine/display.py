"""All that dfp prints: the log of `verbose=True`, and a progress bar for long runs."""

import sys
import time
from typing import Any

from tqdm import tqdm

from dfp._result import Iteration, Result
from dfp._version import __version__

BAR_DELAY = 2.0  # seconds

_WIDTH = 79
_FIRST_ROWS = 20  # after these, the log shows one row a second


class Log:
    """Laid out like CVXPY's own. Silent unless enabled."""

    def __init__(self, *, enabled: bool) -> None:
        self._enabled = enabled
        self._last_shown = 0.0

    def open(self) -> None:
        if self._enabled:
            _print("=" * _WIDTH, "DFP".center(_WIDTH), f"v{__version__}".center(_WIDTH), "=" * _WIDTH)

    def section(self, title: str) -> None:
        if self._enabled:
            _print("-" * _WIDTH, title.center(_WIDTH), "-" * _WIDTH)

    def say(self, text: str) -> None:
        if self._enabled:
            _print(f"(DFP) {time.strftime('%b %d %I:%M:%S %p')}: {text}")

    def heading(self) -> None:
        if self._enabled:
            _print(f"{'iter':>8} {'value':>17} {'bound':>17} {'gap':>10} {'time':>9}")

    def row(self, entry: Iteration, gap: float, *, last: bool) -> None:
        if self._enabled and (last or entry.iteration <= _FIRST_ROWS or entry.time >= self._last_shown + 1):
            self._last_shown = entry.time
            _print(f"{entry.iteration:8d} {entry.value:17.9e} {entry.bound:17.9e} {gap:10.2e} {entry.time:8.2f}s")

    def close(self, result: Result) -> None:
        if self._enabled:
            self.section("Summary")
            self.say(f"Problem status: {result.status}")
            self.say(f"Value: {result.value}; bound: {result.bound}; gap: {result.gap:.2e}")
            self.say(
                f"Algorithm: {result.algorithm}; iterations: {result.iterations}; seconds: {result.solve_time:.3e}"
            )
            self.say(result.message)


class Bar:
    """Appears once the work has lasted a while, and only where a person is watching."""

    def __init__(self, unit: str, total: int | None = None, *, enabled: bool) -> None:
        self._enabled = enabled and _is_watched()
        self._unit = unit
        self._total = total
        self._start = time.perf_counter()
        self._bar: Any = None

    @property
    def due(self) -> bool:
        return self._enabled and time.perf_counter() - self._start >= BAR_DELAY

    def show(self, done: int, text: str = "") -> None:
        if not self.due:
            return
        if self._bar is None:
            self._bar = tqdm(desc="dfp", total=self._total, initial=done, unit=self._unit, leave=False, postfix=text)
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _print(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
