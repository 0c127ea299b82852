"""The path behind `unbounded` and `unattained`, followed in the user's own expressions.

It runs from a feasible point to an end, which is a ray or a point where the objective has no value. Each stop on
it is ten times as far out, or a tenth as far from the end, as the one before.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction

import cvxpy as cp
import numpy as np

from dfp.analysis.messages.printing import show
from dfp.engine.evaluation import Evaluation
from dfp.engine.points import evaluate_point
from dfp.forms.conic.lowering.compiler import Compiler
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.tolerances import CERTIFICATE_TOL, DIRECT_SOLVE_TOL

_STOPS = 7
_DISTANT = (1e12, 1e24, 1e48)  # more stops on a ray, to meet any limit however far
_KEEPS_GROWING = 0.9  # the share of one step's gain that the next must make; a logarithm makes all of it


class Path:
    """`stops` are the evaluations along it, or none if it leaves the feasible set."""

    def __init__(
        self, at: Callable[[Array], Evaluation], variables: list[cp.Variable], start: Array, end: Array
    ) -> None:
        self._variables, self._start, self._end = variables, start, end
        self.is_ray = not end[0] > 0
        self.stops: list[Evaluation] = []
        self.left_at: Evaluation | None = None
        for number, point in enumerate(self._along_ray() if self.is_ray else self._into_end()):
            seen = at(point)
            if seen.zero is not None or not (math.isfinite(seen.value) and seen.violation < np.inf):
                if number > 3:  # floating point gave out
                    break
                self.stops, self.left_at = [], seen
                break
            if not seen.feasible:
                self.stops, self.left_at = [], seen
                break
            self.stops += [seen] * (number < _STOPS)

    def grows(self, sense: int) -> bool:
        """Whether the objective improves along the path, and does not level off."""
        values = sense * np.array([seen.value for seen in self.stops[-3:]])
        if len(values) < 3:
            return False
        first, second = np.diff(values)
        return bool(first > DIRECT_SOLVE_TOL * np.abs(values).max() and second >= _KEEPS_GROWING * first)

    def running(self) -> str:
        """The variables that run off along a ray."""
        (first, last), variables = (self.stops[i].values for i in (0, -1)), self._variables
        names = []
        for v in variables:
            moved = abs(last[v.id] - first[v.id]) > 0
            entries = np.argwhere(moved.toarray() if hasattr(moved, "toarray") else np.atleast_1d(moved))
            names += (
                [v.name()]
                if len(entries) == v.size > 0
                else [f"{show(v)}[{', '.join(map(str, at))}]" for at in entries[:6]]
            )
        return ", ".join(names[:6]) + ", ..." * (len(names) > 6)

    def _along_ray(self) -> Iterator[Array]:
        for length in (*10.0 ** np.arange(_STOPS), *_DISTANT):
            yield self._start + length * self._end

    def _into_end(self) -> Iterator[Array]:
        end = self._end / self._end[0]
        for share in 0.1 ** np.arange(_STOPS):
            yield end + share * (self._start - end)


def path_of(compiler: Compiler, presolved: Presolved, start: Array, end: Array) -> Path:
    """The path between two vectors of the standard form."""
    p = presolved.standard
    if not end[0] > 0:
        # Begin where the ray outweighs the start in each form that it moves.
        forms, end = arrays.stack([p.num, p.den.forms, arrays.from_vector(p.cost)], len(end)), end / np.abs(end).max()
        moves = np.abs(forms @ end) > CERTIFICATE_TOL * arrays.terms(forms, end)
        end = _whole(end, p.region.integer)
        end = end * np.ceil((arrays.terms(forms, start)[moves] / np.abs(forms @ end)[moves]).max(initial=1.0))
    return Path(lambda point: evaluate_point(compiler, presolved, point), compiler.model.variables, start, end)


def _whole(ray: Array, integer: Array) -> Array:
    """A multiple of the ray that moves the integer columns by whole numbers."""
    steps = np.unique(np.abs(ray[integer & (ray != 0)]))
    if not len(steps):
        return ray
    ray = (
        ray
        / steps[0]
        * math.lcm(*(Fraction(step / steps[0]).limit_denominator(1000).denominator for step in steps[:20]))
    )
    return np.where(integer, np.round(ray), ray)
