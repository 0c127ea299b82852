"""Silence CVXPY's advice about problems that the user never wrote."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _ThisThread:
    """Stands where a filter has its pattern for the message, and matches every warning of one thread."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, _: str) -> bool:
        return threading.get_ident() == self._thread


@contextmanager
def quietly() -> Iterator[None]:
    """`warnings.catch_warnings` would clear Python's record of what it has shown once, and reach other threads."""
    filters: Any = warnings.filters
    entry = ("ignore", _ThisThread(), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)
