"""What is kept between solves of one problem: its compilations, with their live solvers."""

import threading
import weakref
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp

from dfp._options import Options
from dfp.analysis.model import RuleSet
from dfp.forms.conic.compilation import Compilation, SignProver


class Key(NamedTuple):
    """How a problem was read."""

    rule_set: RuleSet
    without_epigraph: bool


class Cache:
    """Held under `lock` while in use."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._compilations: dict[Key, Compilation] = {}
        self._facts: dict[Callable[[cp.Problem], bool], bool] = {}

    def knows(self, test: Callable[[cp.Problem], bool], problem: cp.Problem) -> bool:
        """A test on the problem's expressions that no parameter's value changes, made once."""
        if test not in self._facts:
            self._facts[test] = test(problem)
        return self._facts[test]

    def compile(self, problem: cp.Problem, key: Key, options: Options) -> Compilation:
        """Check the rules that need no solve, and compile at the parameters' present values."""
        kept = self._compilations.get(key)
        if kept is not None and kept.refresh(options):
            return kept
        self._compilations.pop(key, None)
        self._compilations[key] = Compilation(
            problem,
            key.rule_set,
            options,
            exposed=options.warm_start,
            prover=SignProver(),
            pool=None if kept is None else kept.pool,
        )
        return self._compilations[key]


# Kept beside the problem rather than on it, so that the problem still pickles and copies.
_CACHES: "weakref.WeakKeyDictionary[cp.Problem, Cache]" = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()


def cache_of(problem: cp.Problem) -> Cache:
    with _LOCK:
        return _CACHES.get(problem) or _CACHES.setdefault(problem, Cache())
