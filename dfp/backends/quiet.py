"""Silence CVXPY's advice about problems that the user never wrote."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_LOCK = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Warning filters are global, and two threads that restored them out of turn would leave them changed."""
    with _LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
