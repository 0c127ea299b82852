"""Values for parameters that have none, so that a problem's structure can be read."""

from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from dfp.analysis.cvxpy_state import holding


@contextmanager
def with_stand_ins(problem: cp.Problem) -> Iterator[bool]:
    """Yields whether every parameter had a value of its own."""
    unset = [p for p in problem.parameters() if (p.value if p.sparse_idx is None else p.value_sparse) is None]
    with holding(unset, {parameter.id: _stand_in(parameter) for parameter in unset}):
        yield not unset


def _stand_in(parameter: cp.Parameter) -> np.ndarray:
    square = parameter.ndim == 2 and parameter.shape[0] == parameter.shape[1]
    sign = -1.0 if parameter.is_nonpos() or parameter.attributes["NSD"] else 1.0
    return sign * (np.ones(parameter.shape) + (np.eye(parameter.shape[0]) if square else 0.0))
