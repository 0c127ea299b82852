"""Do the best points of an expression graph run off to infinity, or into a zero denominator?

The incumbent suggests a few paths: its endless variables moving on outwards, or those near a bound moving onto it. The
graph's values along each pick out those worth a closer look, and `verify/asymptotes.py` gives the true limit. If that
is infinite, and the series show that the rows hold, the problem is unbounded.

If the limit is the bound, and is approached steadily from below, a search must still prove that no point short of the
path's far part comes as near. That no point of the far part reaches the limit is only a numerical test.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfp._budget import WORK_PER_SECOND
from dfp.program.arrays import Array
from dfp.program.graph import Graph
from dfp.program.tolerances import ACCUMULATED_ROUNDING, DIRECT_SOLVE_TOL, ROUNDING, SMALL_VALUE
from dfp.search.box_search import box_search
from dfp.search.feasibility import feasible_values
from dfp.search.level_sets import WIDENING
from dfp.search.local import LocalSearch
from dfp.search.state import SearchState
from dfp.verify import bounds
from dfp.verify.asymptotes import Asymptote, asymptote
from dfp.verify.claim import Claim
from dfp.verify.paths import KEEPS_GROWING
from dfp.verify.solution import Termination

_RAY_LENGTHS = 10.0 ** np.arange(-12, 61)
_POLE_DISTANCES = 10.0 ** -np.arange(13)
_LEAST_GROWING_STEPS = 8
_STEPS_PER_DECADE = 8
_MOST_SINGLE_VARIABLES = 16
_ATTAINMENT_WORK = 0.5 * WORK_PER_SECOND

_NO_LIMIT = "The objective has no limit."
_RUNS_OFF = "The {extremum} is approached only as these run off to infinity: {running}."
_TENDS_TO_ZERO = "The {extremum} is approached only as the denominator {denominator} tends to zero."


class _Path(NamedTuple):
    """The points origin + length * direction. They run off if the lengths grow, and else tend to the origin."""

    origin: Array
    direction: Array
    lengths: Array

    @property
    def is_ray(self) -> bool:
        return bool(self.lengths[-1] > self.lengths[0])

    @property
    def points(self) -> Array:
        return self.origin[:, None] + self.direction[:, None] * self.lengths

    def asymptote(self, graph: Graph) -> Asymptote | None:
        return asymptote(graph, self.origin, self.direction, 1 if self.is_ray else -1)

    def from_step(self, claim: Claim, step: int) -> Claim:
        """The claim, with the part of the path that begins at one of its points."""
        end = np.append(0.0, self.lengths[step] * self.direction) if self.is_ray else np.append(1.0, self.origin)
        return replace(claim, point=self.points[:, step], path_end=end)


def unbounded_path(graph: Graph, state: SearchState) -> Claim | None:
    """The claim that the problem is unbounded, if the objective keeps growing along one of the paths."""
    if state.point is None or state.bound.value < np.inf:
        return None
    for path in _paths(graph, state.point):
        values = _values(graph, path)
        with np.errstate(invalid="ignore"):
            gains = np.diff(values)
            growing = (gains[:-1] > ACCUMULATED_ROUNDING * np.abs(values[:-2])) & (
                gains[1:] >= KEEPS_GROWING * gains[:-1]
            )
        first = _start_of_last_run(growing & np.isfinite(values[:-2]))
        far = path.asymptote(graph) if len(growing) - first >= _LEAST_GROWING_STEPS else None
        if far is not None and far.limit == np.inf and far.is_feasible:
            basis = frozenset({bounds.SERIES})
            claim = Claim(Termination.UNBOUNDED, value=np.inf, note=_NO_LIMIT, path_basis=basis)
            return path.from_step(claim, max(first, int(np.argmax(path.lengths >= 1))))
    return None


def settle_paths(graph: Graph, claim: Claim, state: SearchState) -> Claim:
    """The claim as it stands, unless a path shows the problem to be unbounded or its supremum to be unattained."""
    if claim.point is None:
        return claim
    if not state.is_proved:
        return unbounded_path(graph, state) or claim
    for path in _paths(graph, claim.point):
        values = _values(graph, path)
        if not len(values) or abs(claim.bound.value - values[-1]) > state.tolerance:
            continue
        far = path.asymptote(graph)
        if far is None or not (far.is_from_below and far.is_feasible):
            continue
        if abs(claim.bound.value - far.limit) > state.tolerance:
            continue
        # The last point that is still well short of the limit.
        short = _start_of_last_run(far.limit - values <= WIDENING * state.tolerance) - 1
        if short < 0 or not _rises_steadily(graph, path._replace(lengths=path.lengths[short : len(values)]), claim):
            continue
        if _falls_short(graph, path, short, values, state):
            note = _RUNS_OFF if path.is_ray else _TENDS_TO_ZERO
            return path.from_step(replace(claim, end=Termination.UNATTAINED, value=far.limit, note=note), short + 1)
    return claim


def _rises_steadily(graph: Graph, path: _Path, claim: Claim) -> bool:
    """Whether the objective never falls on the way, also where it passes the incumbent."""
    assert claim.point is not None
    first, last = path.lengths[[0, -1]]
    lengths = np.geomspace(first, last, _STEPS_PER_DECADE * len(path.lengths))
    j = np.argmax(np.abs(path.direction))
    incumbent = (claim.point[j] - path.origin[j]) / path.direction[j]
    lengths = np.sort(np.append(lengths, np.clip(incumbent, lengths.min(), lengths.max())))
    if graph.integer[path.direction != 0].any():
        lengths = np.round(lengths)
    path = path._replace(lengths=lengths if path.is_ray else lengths[::-1])
    values = _values(graph, path)
    with np.errstate(all="ignore"):
        terms = np.abs(graph.objective) @ np.abs(graph.values(path.points[:, : len(values)])[0])
        noise = np.fmax(DIRECT_SOLVE_TOL * np.abs(values), ROUNDING * terms)
        return not (np.diff(values) < -noise[1:]).any()


def _paths(graph: Graph, x: Array) -> Iterator[_Path]:
    nearest_zero = np.clip(0.0, graph.lower, graph.upper)
    rising = (graph.upper == np.inf) & ((x >= nearest_zero) | (graph.lower > -np.inf))
    signs = np.where(rising, 1.0, np.where(graph.lower == -np.inf, -1.0, 0.0))
    for direction in _directions(signs, signs * np.maximum(signs * (x - nearest_zero), 0.0)):
        if not graph.integer[direction != 0].any() or np.array_equal(direction, np.round(direction)):
            lengths = _RAY_LENGTHS[_RAY_LENGTHS >= 1] if graph.integer[direction != 0].any() else _RAY_LENGTHS
            yield _Path(np.where(direction != 0, nearest_zero, x), direction, lengths)
            if graph.rows.shape[0] and np.count_nonzero(direction) > 1:  # a row may keep the variables apart
                yield _Path(x, direction, lengths)

    nearest_end = np.where(x - graph.lower <= graph.upper - x, graph.lower, graph.upper)
    widths = np.fmin(graph.upper - graph.lower, 1 + np.abs(nearest_end))
    with np.errstate(all="ignore"):
        offsets = np.nan_to_num((x - nearest_end) / widths)
    offsets = np.where((np.abs(offsets) <= SMALL_VALUE) & ~graph.integer, offsets, 0.0)
    for direction in _directions(np.sign(offsets), offsets):
        pole = np.where(direction != 0, nearest_end, x)
        with np.errstate(all="ignore"):
            if not np.isfinite(graph.values(pole[:, None])[0]).all():
                yield _Path(pole, np.where(direction != 0, direction * widths, 0.0), _POLE_DISTANCES)


def _directions(signs: Array, moves: Array) -> Iterator[Array]:
    """The variables that have moved, all together and then each alone."""
    if np.count_nonzero(moves) > 1:
        yield moves / np.abs(moves).max()
        yield np.sign(moves)
    for j in np.argsort(-np.abs(moves), kind="stable")[:_MOST_SINGLE_VARIABLES]:
        if signs[j]:
            yield np.where(np.arange(len(signs)) == j, signs, 0.0)


def _values(graph: Graph, path: _Path) -> Array:
    """The objective along the path, up to where floating point gives out. Minus infinity at an infeasible point."""
    points = path.points
    with np.errstate(all="ignore"):
        overflows = ~np.isfinite(graph.values(points)[0].sum(axis=0))
    inside = ((points >= graph.lower[:, None]) & (points <= graph.upper[:, None])).all(axis=0)
    values = np.where(inside, feasible_values(graph, points), -np.inf)
    return values[: _start_of_last_run(overflows)]


def _start_of_last_run(flags: Array) -> int:
    """The first index from which every flag is set."""
    return int(np.flatnonzero(~flags).max(initial=-1)) + 1


def _falls_short(graph: Graph, path: _Path, step: int, values: Array, state: SearchState) -> bool:
    """Whether a search proves that no point which is less far along than this one reaches the path's limit."""
    moving = path.direction != 0
    if not np.isfinite(values[step]) or (not path.is_ray and moving.sum() > 1):
        return False
    point = path.points[:, step]
    capped = (path.direction > 0) == path.is_ray
    lower = np.where(moving & ~capped, point, graph.lower)
    upper = np.where(moving & capped, point, graph.upper)
    near = replace(graph, lower=lower, upper=upper)
    # The gap reaches up to just below the limit, so the search ends as soon as that is ruled out.
    inner = state.for_subproblem(lambda value: max(values[-1] - state.tolerance - value, 0.0))
    inner.update_incumbent(point, values[step])
    box_search(near, inner, LocalSearch(near, inner), _ATTAINMENT_WORK)
    return bool(max(inner.bound.value, inner.value) < values[-1] - 0.5 * state.tolerance)
