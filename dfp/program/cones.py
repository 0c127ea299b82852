"""The cones of a region, and where each kind's rows are.

    soc        (h, w):     h >= |w|
    rotated    (a, b, w):  a b >= |w|^2,  a, b >= 0
    exp        (x, y, z):  y exp(x / y) <= z,  y >= 0
    power      (a, b, w):  a^p b^(1 - p) >= |w|
    geometric  (a, w):     the product of a_i^(p_i) >= |w|
    psd        the upper triangle by columns, with off-diagonal entries times sqrt(2)

CVXPY writes t >= x^2 as |(1 - t, 2x)| <= 1 + t, whose rows cancel when t is far from 1. Its factors a and b do not,
so dfp keeps such a cone rotated.
"""

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from dfp.program.arrays import Array
from dfp.program.quadratic_form import QuadraticForm


class Cone(NamedTuple):
    """One factor of K, over `size` consecutive rows."""

    kind: Literal["soc", "rotated", "psd", "exp", "power", "geometric"]
    size: int
    exponents: tuple[float, ...] = ()
    form: QuadraticForm | None = None  # measures |w| in a second-order or rotated cone, in place of the usual length

    @property
    def order(self) -> int:
        """The side of a semidefinite cone's matrix."""
        return int(np.sqrt(2 * self.size))


class ConeWithForm(NamedTuple):
    """A cone whose w is measured by a quadratic form."""

    cone: int  # its place in the list
    rows: slice  # of its w
    form: QuadraticForm


class ConeRows:
    """An index into the rows of a list of cones. Each kind's attribute holds the first row of each such cone."""

    def __init__(self, cones: tuple[Cone, ...]) -> None:
        self.cones = cones
        self.sizes = np.array([cone.size for cone in cones], int)
        self.kinds = np.array([cone.kind for cone in cones], "U9")
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.owner = np.repeat(np.arange(len(cones)), self.sizes)
        self.soc = self.starts[self.kinds == "soc"]
        self.rotated = self.starts[self.kinds == "rotated"]
        self.exp = self.starts[self.kinds == "exp"]
        self.psd = self.starts[self.kinds == "psd"]

    @cached_property
    def with_forms(self) -> list[ConeWithForm]:
        """The cones that have a quadratic form."""
        ends = (self.starts + self.sizes).tolist()
        return [
            ConeWithForm(i, slice(ends[i] - len(cone.form.matrix), ends[i]), cone.form)
            for i, cone in enumerate(self.cones)
            if cone.form is not None
        ]

    @cached_property
    def psd_blocks(self) -> list[slice]:
        """The rows of each semidefinite cone."""
        return [self.block(start) for start in self.psd]

    @cached_property
    def exponents(self) -> Array:
        """Every cone but `exp` and `psd` says that a product of powers is at least |w|. The powers, by row."""
        exponents = np.zeros(len(self.owner))
        exponents[self.soc] = 1.0
        exponents[self.rotated] = exponents[self.rotated + 1] = 0.5
        for i in np.flatnonzero((self.kinds == "power") | (self.kinds == "geometric")):
            given = self.cones[i].exponents
            if self.kinds[i] == "power":
                given = (given[0], 1 - given[0])
            exponents[self.starts[i] : self.starts[i] + len(given)] = given
        return exponents

    @cached_property
    def factors(self) -> Array:
        """The rows in those products."""
        return np.flatnonzero(self.exponents)

    @cached_property
    def tails(self) -> Array:
        """The rows of every w."""
        has_tail = (self.kinds != "exp") & (self.kinds != "psd")
        return np.flatnonzero(has_tail[self.owner] & (self.exponents == 0))

    @cached_property
    def outside_norms(self) -> Array:
        """The rows that are not the w of a second-order or rotated cone."""
        is_norm = (self.kinds == "soc") | (self.kinds == "rotated")
        return np.flatnonzero(~is_norm[self.owner] | (self.exponents > 0))

    @cached_property
    def nonnegative(self) -> Array:
        """The rows that their cone keeps from being negative."""
        diagonals = []
        for start in self.psd:
            order = self.cones[self.owner[start]].order
            diagonals.append(start + np.cumsum(np.arange(1, order + 1)) - 1)
        return np.concatenate([self.factors, self.exp + 1, self.exp + 2, *diagonals])

    def products(self, values: Array) -> Array:
        """For each cone, the product of powers of its factors, which must not be negative."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            logs = self.exponents[self.factors] * np.log(values[self.factors])
            return np.exp(np.bincount(self.owner[self.factors], logs, len(self.cones)))

    def lengths(self, values: Array) -> Array:
        """For each cone, the usual length of its w."""
        return np.sqrt(np.bincount(self.owner[self.tails], values[self.tails] ** 2, len(self.cones)))

    def block(self, start: int) -> slice:
        """The rows of the cone that begins at `start`."""
        return slice(start, start + self.sizes[self.owner[start]])


class Cones(tuple[Cone, ...]):
    """A tuple that keeps its index, which regions made from one another then share."""

    @cached_property
    def rows(self) -> ConeRows:
        """The index into these cones' rows."""
        return ConeRows(tuple(self))


def unfold(triangle: Array) -> Array:
    """The symmetric matrix that a semidefinite cone's rows stand for."""
    order = int(np.sqrt(2 * len(triangle)))
    j, i = np.tril_indices(order)
    matrix = np.zeros((order, order))
    matrix[i, j] = matrix[j, i] = triangle * np.where(i == j, 1.0, np.sqrt(0.5))
    return matrix


def fold(matrix: Array) -> Array:
    """The rows of a semidefinite cone that stand for a symmetric matrix."""
    j, i = np.tril_indices(len(matrix))
    return matrix[i, j] * np.where(i == j, 1.0, np.sqrt(2))
