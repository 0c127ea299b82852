"""Upper bounds that carry their basis, and the rules that make one bound from others.

A method cannot write a bound down. It gets one from a certificate, or from a solver's word, and combines bounds by
the rules here. Each rule keeps the bases of all its inputs, so the verdict can say what the last bound rests on.
A bound of minus infinity says that there is no point.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dfp.analysis.typed import Typed
from dfp.program.arrays import Array
from dfp.program.tolerances import ACCUMULATED_ROUNDING


class Basis(NamedTuple):
    """Something that a claim rests on, and whether dfp checked it."""

    description: str
    checked: bool


MULTIPLIERS = Basis("multipliers", checked=True)
INTERVALS = Basis("interval arithmetic", checked=True)
FACTORISATION = Basis("a factorisation", checked=True)
EVALUATION = Basis("evaluation", checked=True)
SERIES = Basis("asymptotic series", checked=True)
RAY = Basis("a ray or a pole", checked=True)


def numerical_test(finding: str) -> Basis:
    """The basis of a finding that has no certificate."""
    return Basis(f"a numerical test that {finding}", checked=False)


@dataclass(frozen=True, slots=True)
class Bound:
    """No feasible point has an objective above `value`."""

    value: float
    basis: frozenset[Basis]


NO_BOUND = Bound(math.inf, frozenset())
NO_LEAVES = Bound(-math.inf, frozenset())  # the most over nothing, from which `most` starts

_BY_MULTIPLIERS = frozenset({MULTIPLIERS})
_BY_INTERVALS = frozenset({INTERVALS})


def _bound(value: float, basis: frozenset[Basis]) -> Bound:
    """Arithmetic that broke down proves nothing."""
    if value < math.inf:
        return Bound(float(value), basis)
    return NO_BOUND


def from_multipliers(value: float) -> Bound:
    """What `multipliers.py` worked out."""
    return _bound(value, _BY_MULTIPLIERS)


def from_intervals(value: float) -> Bound:
    """What `box.py` or `enclosures.py` worked out."""
    return _bound(value, _BY_INTERVALS)


def from_evaluation(value: float) -> Bound:
    """The value of the only point that there is."""
    return _bound(value, frozenset({EVALUATION}))


def from_sign(typed: Typed) -> Bound:
    """Zero, for a merit that the signs of its parts keep from being positive, as minus a ratio of squares is."""
    objective = typed.objective.expr
    has_sign = objective.is_nonpos() if typed.sense > 0 else objective.is_nonneg()
    return _bound(0.0, _BY_INTERVALS) if has_sign else NO_BOUND


def from_factorisation(level: float) -> Bound:
    """A level q at which `definite.py` found q D - N - m G to be definite."""
    return _bound(level, frozenset({FACTORISATION}))


def from_numerical_test(value: float, finding: str) -> Bound:
    return _bound(value, frozenset({numerical_test(finding)}))


def from_solver(value: float, solver: str) -> Bound:
    """A solver's own report, with no multipliers to show for it."""
    return _bound(value, frozenset({Basis(f"the word of {solver}, which gave no multipliers", checked=False)}))


def resting_on(bound: Bound, premises: frozenset[Basis]) -> Bound:
    """The same bound, where it holds only if some other findings do."""
    if premises <= bound.basis:
        return bound
    return _bound(bound.value, bound.basis | premises)


def least(first: Bound, second: Bound) -> Bound:
    """The better of two bounds on the same problem."""
    if second.value < first.value:
        return second
    return first


def most(leaves: Iterable[Bound]) -> Bound:
    """The bound on a problem, from bounds on parts that cover it."""
    value = -math.inf
    basis: frozenset[Basis] = frozenset()
    for leaf in leaves:
        value = max(value, leaf.value)
        if not leaf.basis <= basis:
            basis |= leaf.basis
    return _bound(value, basis)


def weighted_sum(terms: Sequence[Bound], weights: Iterable[float], constant: float = 0.0) -> Bound:
    """The bound on a sum, from a bound on each term by itself."""
    value = constant
    for term, weight in zip(terms, weights, strict=True):
        if weight < 0:
            return NO_BOUND
        if weight > 0:
            value += weight * term.value
    return _bound(value, most(terms).basis)


def scaled(bound: Bound, factor: float, offset: float = 0.0) -> Bound:
    """The bound on offset + factor * objective, for a positive factor."""
    if not factor > 0:
        return NO_BOUND
    return _bound(offset + factor * bound.value, bound.basis)


def from_parametric(level: float, excess: Bound, floor: float, noise: float = 0.0) -> Bound:
    """The bound on n / d, given that n - level * d <= excess, and d >= floor where d is positive.

    Every point has n / d <= level + excess / d. An excess within `noise` of zero counts as zero. Where the floor is
    not the form's own, the caller adds its basis.
    """
    if excess.value <= noise:
        return _bound(level, excess.basis)
    if floor > 0:
        return _bound(level + excess.value / floor, excess.basis)
    return NO_BOUND


def from_mirrored(level: float, bound: Bound) -> Bound:
    """The bound on n / d, from one on -sign(n) d where |n| = level. It must keep d away from zero."""
    if bound.value == 0:
        return NO_BOUND
    return _bound(-level / bound.value, bound.basis)


def with_absent_columns(bound: Bound, gains: Array, upper: Array) -> Bound:
    """The bound on a problem, from one with some columns held at zero: each may add its gain up to its upper end."""
    gaining = ~(gains <= 0)
    if not gaining.any():
        return bound
    if bound.value == -math.inf:
        return NO_BOUND
    return _bound(bound.value + gains[gaining] @ upper[gaining], bound.basis)


def from_lagrangian(constant: float, multipliers: Array, row_constants: Array, equal: Array, blocks: Array) -> Bound:
    """The bound on blocks tied by rows, from the most that each block adds to objective + multipliers @ rows."""
    if (multipliers[~equal] < 0).any():
        return NO_BOUND
    value = constant + multipliers @ row_constants + blocks.sum()
    terms = np.abs(blocks).sum() + np.abs(multipliers) @ np.abs(row_constants)
    return _bound(value + ACCUMULATED_ROUNDING * terms, _BY_INTERVALS)


def implied(value: float, *premises: Bound) -> Bound:
    """A bound that another module of the checker derived from these."""
    return _bound(value, most(premises).basis)


def no_point(*premises: Bound) -> Bound:
    """The finding that no point counts, because these bounds contradict what a point would need."""
    return implied(-math.inf, *premises)
