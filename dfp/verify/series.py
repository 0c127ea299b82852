"""Asymptotic series in a length s that grows without limit: a few terms c s^p log(s)^q, and the order of the rest.

Sums, products, powers, logarithms and exponentials of such series are such series again. Where the terms that are kept
do not decide a sign, an operation raises `Undecided`. So a limit that comes out is the true one, however slowly it is
approached.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from dfp.program.tolerances import ACCUMULATED_ROUNDING

Order = tuple[float, float]  # (p, q), which compare as the terms do

_CONSTANT: Order = (0.0, 0.0)
_LOGARITHM: Order = (0.0, 1.0)
_NOTHING: Order = (-math.inf, 0.0)
_EXPONENTIALLY_SMALL: Order = (-100.0, 0.0)  # any power would do
_MOST_TERMS = 4
_ORDER_DIGITS = 12


class Undecided(Exception):
    """The series does not tell."""


class Series(NamedTuple):
    """`terms` are by falling order. What they leave out is at most a multiple of the term of order `rest`."""

    terms: tuple[tuple[Order, float], ...] = ()
    rest: Order = _NOTHING

    @property
    def order(self) -> Order:
        return self.terms[0][0] if self.terms else self.rest

    @property
    def is_constant(self) -> bool:
        return self.rest == _NOTHING and all(order == _CONSTANT for order, _ in self.terms)

    @property
    def sign(self) -> int:
        """The one that it keeps from some length on."""
        if self.terms:
            return 1 if self.terms[0][1] > 0 else -1
        if self.rest != _NOTHING:
            raise Undecided
        return 0

    @property
    def limit(self) -> float:
        if self.order > _CONSTANT:
            return self.sign * math.inf
        if self.rest == _CONSTANT:
            raise Undecided
        return dict(self.terms).get(_CONSTANT, 0.0)


def term(coefficient: float, power: float = 0.0) -> Series:
    """coefficient * s^power"""
    return _collected([((power, 0.0), coefficient)], _NOTHING)


def combination(parts: Iterable[tuple[float, Series]]) -> Series:
    """The sum of some series, each times its weight."""
    parts = [(weight, part) for weight, part in parts if weight]
    terms = [(order, weight * coefficient) for weight, part in parts for order, coefficient in part.terms]
    return _collected(terms, max((part.rest for _, part in parts), default=_NOTHING))


def product(left: Series, right: Series) -> Series:
    terms = [(_added(first, second), a * b) for first, a in left.terms for second, b in right.terms]
    return _collected(terms, max(_added(left.rest, right.order), _added(right.rest, left.order)))


def power(base: Series, exponent: float) -> Series:
    """A negative base needs a whole exponent."""
    if base.sign == 0 and exponent > 0:
        return base
    if base.sign <= 0 and (base.sign == 0 or exponent % 1):
        raise Undecided
    (p, q), coefficient = base.terms[0]
    leading = _collected([((p * exponent, q * exponent), _power(coefficient, exponent))], _NOTHING)
    return product(leading, _taylor((1.0, exponent, exponent * (exponent - 1) / 2), _correction(base)))


def logarithm(argument: Series) -> Series:
    if argument.sign <= 0 or argument.order[1]:  # the logarithm of a logarithm is no such term
        raise Undecided
    (p, _), coefficient = argument.terms[0]
    growth = _collected([(_LOGARITHM, p)], _NOTHING)
    return combination([(1.0, growth), (1.0, _taylor((math.log(coefficient), 1.0, -0.5), _correction(argument)))])


def exponential(argument: Series) -> Series:
    if argument.order[0] > 0 and argument.sign < 0:
        return Series((), _EXPONENTIALLY_SMALL)
    terms = dict(argument.terms)
    growth = terms.pop(_LOGARITHM, 0.0)
    factor = _power(math.e, terms.pop(_CONSTANT, 0.0))
    small = Series(tuple(terms.items()), argument.rest)
    if small.order >= _CONSTANT:
        raise Undecided
    return product(term(factor, growth), _taylor((1.0, 1.0, 0.5), small))


def _correction(series: Series) -> Series:
    """The e that tends to zero, with series = (its first term) * (1 + e)."""
    (p, q), coefficient = series.terms[0]
    return product(Series((((-p, -q), 1 / coefficient),)), Series(series.terms[1:], series.rest))


def _taylor(coefficients: tuple[float, float, float], small: Series) -> Series:
    """A smooth function of something that tends to zero, by its first three coefficients at zero."""
    square = product(small, small)
    cube = Series((), _added(square.order, small.order))
    return combination([*zip(coefficients, (term(1.0), small, square), strict=True), (1.0, cube)])


def _power(base: float, exponent: float) -> float:
    try:
        value = math.pow(base, exponent)
    except OverflowError:
        raise Undecided from None
    if not value:
        raise Undecided
    return value


def _added(first: Order, second: Order) -> Order:
    if _NOTHING in (first, second):
        return _NOTHING
    return (first[0] + second[0], first[1] + second[1])


def _collected(terms: Iterable[tuple[Order, float]], rest: Order) -> Series:
    """With like terms added up. Those that cancel to their rounding are gone."""
    by_order = defaultdict(list)
    for order, coefficient in terms:
        if not math.isfinite(coefficient):
            raise Undecided
        by_order[_rounded(order)].append(coefficient)
    rest = _rounded(rest)
    kept = []
    for order in sorted(by_order, reverse=True):
        total = math.fsum(by_order[order])
        if order > rest and abs(total) > ACCUMULATED_ROUNDING * math.fsum(map(abs, by_order[order])):
            kept.append((order, total))
    if len(kept) > _MOST_TERMS:
        return Series(tuple(kept[:_MOST_TERMS]), kept[_MOST_TERMS][0])
    return Series(tuple(kept), rest)


def _rounded(order: Order) -> Order:
    return (round(order[0], _ORDER_DIGITS) + 0.0, round(order[1], _ORDER_DIGITS) + 0.0)
