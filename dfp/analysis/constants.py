"""The values of constant expressions, with a record of those that hold parameters.

What is built from a parameter's value is good only for that value. The analysis reads every value through this module,
so whoever keeps a result can ask which parameters went into it.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dfp.analysis.tree import Expression
from dfp.program.arrays import Array

_READS: ContextVar[list[Expression] | None] = ContextVar("reads", default=None)


@contextmanager
def recording_reads() -> Iterator[list[Expression]]:
    """Collect the expressions with parameters whose values are read. An enclosing record gets them too."""
    reads: list[Expression] = []
    token = _READS.set(reads)
    try:
        yield reads
    finally:
        _READS.reset(token)
        record_reads(reads)


def record_reads(constants: Iterable[Expression]) -> None:
    """Note that what is being built depends on the values of these."""
    reads = _READS.get()
    if reads is not None:
        reads += [constant for constant in constants if constant.parameters()]


def stored_value(constant: Expression) -> Any:
    """The present value, dense or sparse as it was given."""
    value = constant.value
    if value is None:
        raise cp.error.ParameterError(f"{constant.parameters()[0].name()} has no value.")
    record_reads([constant])
    return value


def value_of(constant: Expression) -> Array:
    """The present value, as a dense array."""
    return dense(stored_value(constant))


def form_matrix(constant: Expression) -> Any:
    """The Hermitian part of a quadratic form's matrix, which is all that the form depends on. Dense or sparse.

    CVXPY does not check symmetry under `psd_wrap`, and elsewhere only to an absolute tolerance.
    """
    matrix = stored_value(constant)
    if not sp.issparse(matrix) and scipy.linalg.ishermitian(matrix):
        return matrix
    return (matrix + matrix.conj().T) / 2


def dense(value: Any) -> Array:
    """A number, an array or a sparse matrix, as an array."""
    if sp.issparse(value):
        return value.toarray()
    return np.asarray(value)
