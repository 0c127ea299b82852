"""A status with all that supports it, before it becomes a `Result`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfp._result import Ratio, Status


@dataclass(frozen=True)
class Answer:
    """In the user's units. The fields that `Result` has too mean the same there."""

    status: Status
    value: float | None
    bound: float
    gap: float
    message: str
    ratios: tuple[Ratio, ...] = ()
    values: Mapping[int, Any] = field(default_factory=dict)  # by variable id
    duals: Mapping[int, Any] = field(default_factory=dict)  # by constraint id
    improvable: bool = False  # whether another attempt might prove more
    allowed_gap: float = -1.0  # in absolute terms, if the point is feasible and only the bound fell short


def without_point(status: Status, sense: int, message: str, bound: float | None = None) -> Answer:
    if bound is not None:
        return Answer(status, None, bound, np.inf, message)
    value = sense * np.inf * (1 if status is Status.UNBOUNDED else -1)
    return Answer(status, value, value, 0.0, message)
