"""`dfp.parametric`: the function F(q), the optimum of N - q D.

Each feasible point gives a line N - q D, and F is their envelope. So F is decreasing, its slope is -D at the
optimum, and it is convex when the ratio is maximised and concave when it is minimised. In a linear problem
the lines are finitely many. Two that touch F either meet on it, at a kink, or leave room for a third between
them; that finds every kink with two solves each (Eisner and Severance).
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dfp._errors import DFPError
from dfp.analysis.messages import faults
from dfp.api.one_ratio import one_ratio
from dfp.engine.options import as_problem
from dfp.methods import choice
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.ratios import AFFINE, Flaw, RatioFault
from dfp.program.standard import Standard
from dfp.program.tolerances import DIRECT_SOLVE_TOL, INTERIOR_POINT_NOISE, SOLVER_NOISE
from dfp.search.state import SearchState
from dfp.verify.solution import Termination


class _Line(NamedTuple):
    """n - q d in the standard form's units. n is infinite if the problem is unbounded or empty."""

    n: float
    d: float


class Parametric:
    """F(q), at the values that the parameters had when it was made. It never changes the problem.

    If the denominator is negative, N and D both have their signs turned.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self._session, self._presolved = one_ratio(problem, "dfp.parametric")
        self._p, self._unit = self._presolved.standard, self._presolved.ratio_unit
        self._den_size = float(self._presolved.den_sizes[0])

    def __call__(self, q: Any) -> Any:
        """The optimum of N - q D, for a number or an array. Infinite if unbounded or infeasible."""
        return _each(self._value, q)

    def slope(self, q: Any) -> Any:
        """-D at that optimum: the derivative of F, or at a kink one of its subgradients. NaN if F is infinite."""
        return _each(lambda level: -self._den_size * self._line(level / self._unit, tight=True).d, q)

    def inverse(self, k: Any) -> Any:
        """The q with F(q) = k, which is the optimum of (N - k) / D. `inverse(0)` is the ratio's optimum."""
        return _each(self._inverse, k)

    def breakpoints(self, low: float, high: float) -> Array:
        """The kinks of F strictly between `low` and `high`, in order. The problem must be linear."""
        if not self._p.region.is_linear:
            raise DFPError("Only a linear problem has an F made of straight pieces. Sample this one with F(q).")
        if not -math.inf < low <= high < math.inf:
            raise ValueError(f"breakpoints needs finite low <= high, not {low!r} and {high!r}.")
        start, end = sorted((low / self._unit, high / self._unit))
        edge = self._first_finite(start)
        if edge >= end:
            return np.zeros(0)
        kinks, pairs = [], [(self._line(edge, tight=True), self._line(end, tight=True))]
        while pairs:
            left, right = pairs.pop()
            if not left.d - right.d > DIRECT_SOLVE_TOL * abs(left.d):
                continue
            q = (left.n - right.n) / (left.d - right.d)
            middle = self._line(q, tight=True)
            if (middle.n - left.n) - q * (middle.d - left.d) <= DIRECT_SOLVE_TOL * (abs(left.n) + abs(q * left.d)):
                kinks.append(q)
            else:
                pairs += [(left, middle), (middle, right)]
        margin = SOLVER_NOISE * max(abs(edge), abs(end))
        inside = np.sort([q for q in kinks if edge + margin < q < end - margin])
        return np.sort(inside[np.diff(inside, prepend=-np.inf) > margin] * self._unit)

    def _value(self, level: float) -> float:
        q = level / self._unit
        line = self._line(q)
        return self._unit * self._den_size * (line.n - q * line.d if math.isfinite(line.n) else line.n)

    def _line(self, q: float, tight: bool = False) -> _Line:
        p, curvature = self._p, self._p.den.curvature[0]
        if q * curvature < 0:
            name = faults.names(self._session.model, p.den.index[0])["denominator"]
            raise DFPError(
                f"F({q * self._unit:g}) is not a convex problem, as {name} is not affine. Use a q of the other sign."
            )
        if tight and q == 0 and curvature != AFFINE:
            q = INTERIOR_POINT_NOISE * curvature  # at 0 nothing would press the form onto the denominator
        plain = Standard.convex(p.region, p.n - q * p.d)
        found = choice.execute(plain, choice.CONVEX, SearchState(self._session.pool))
        if found.end is not Termination.SOLVED or found.point is None:
            return _Line(math.inf if found.end is Termination.UNBOUNDED else -math.inf, math.nan)
        return _Line(float(p.n @ found.point), float(p.d @ found.point))

    def _first_finite(self, q: float) -> float:
        """The least level from `q` on where F is finite: no ray may gain there."""
        if math.isfinite(self._line(q).n):
            return q
        p = self._p
        rays = p.region.relaxed().normalised(p.d).bounded(np.array([1]), 0.0, 0.0)
        found = self._session.pool.solve(rays, np.concatenate([[0.0], p.n]))
        edge = found.value if found.end is Termination.SOLVED else math.inf
        return edge if math.isfinite(edge) and math.isfinite(self._line(edge).n) else math.inf

    def _inverse(self, k: float) -> float:
        p, pool = self._p, self._session.pool
        shift = arrays.constants(np.array([k / (self._unit * self._den_size)]), p.region.width)
        shifted = replace(p, num=p.num - shift)
        found = choice.execute(shifted, choice.fitting(shifted, pool)[0], SearchState(pool))
        if found.end is Termination.WRONG_SIGN:
            raise faults.word(RatioFault(Flaw.NEGATIVE_NUMERATOR, found.culprit), self._session.model, [])
        return self._unit * found.value


def _each(function: Any, argument: Any) -> Any:
    values = np.asarray(argument, float)
    if not np.isfinite(values).all():
        raise ValueError(f"The argument must be finite, not {argument!r}.")
    results = np.array([function(float(value)) for value in values.ravel()]).reshape(values.shape)
    return results if values.ndim else float(results)


def parametric(problem: cp.Problem) -> Parametric:
    """For a problem with one ratio N / D, the function F(q): the optimum of N - q D over its constraints.

    F has the methods `slope`, `inverse` and `breakpoints`. One compilation serves all calls.
    """
    return Parametric(as_problem(problem))
