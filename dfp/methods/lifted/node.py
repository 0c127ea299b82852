"""A node of the search over denominators."""

from dataclasses import dataclass
from typing import NamedTuple

from dfp.program.arrays import Array


class WorkingSet(NamedTuple):
    """The columns and the copies' rows in use, and a basis by keys that outlive a change of either."""

    columns: Array
    rows: Array
    basic_columns: Array
    tight_rows: Array


@dataclass(frozen=True, eq=False)
class Node:
    """A box: ranges for the denominators, the ratios and the integer columns."""

    low: Array
    high: Array
    ratio_low: Array
    ratio_high: Array
    integer_low: Array
    integer_high: Array
    working: WorkingSet | None = None  # the parent's, to start from
    depth: int = 0
    failures: int = 0  # poor solves in a row on this branch
