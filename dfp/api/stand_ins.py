"""Values for parameters that have none, so that a problem's structure can be read."""

from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from dfp.analysis.cvxpy_state import holding


@contextmanager
def with_stand_ins(problem: cp.Problem) -> Iterator[bool]:
    """Yields whether every parameter had a value of its own."""
    unset = [parameter for parameter in problem.parameters() if not _has_value(parameter)]
    with holding(unset, {parameter.id: _stand_in(parameter) for parameter in unset}):
        yield not unset


def _has_value(parameter: cp.Parameter) -> bool:
    if parameter.sparse_idx is None:
        return parameter.value is not None
    return parameter.value_sparse is not None


def _stand_in(parameter: cp.Parameter) -> np.ndarray:
    """Of the declared sign, and definite if it is square."""
    value = np.ones(parameter.shape)
    if parameter.ndim == 2 and parameter.shape[0] == parameter.shape[1]:
        value += np.eye(parameter.shape[0])
    if parameter.is_nonpos() or parameter.attributes["NSD"]:
        return -value
    return value
