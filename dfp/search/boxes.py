"""One step of the search over boxes of the variables, for a whole batch: shrink, bound, and split.

A variable whose slope keeps its sign moves to that end of its box. The bound is the linear one of
`certificates.enclosures` on the Lagrangian, at a reference point that climbs a few steps. Each box inherits its
parent's reference and multipliers, and improves each multiplier in turn by an exact line search.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.graph import Forms, Graph
from dfp.program.tolerances import ACCUMULATED_ROUNDING, DIRECT_SOLVE_TOL, INTEGRALITY_TOL, TINY
from dfp.search.box_branching import errors_by_variable, knees_in
from dfp.verify.enclosures import Enclosure, enclose, largest, linear_bound, slope_ranges, span

_CLIMBS = 3  # steps of the reference point; over whole numbers, more than one do not pay
_MOST_PRICED = 24  # rows whose multipliers are tuned in every box


class Boxes(NamedTuple):
    """A column for each box."""

    lower: Array
    upper: Array
    reference: Array
    multipliers: Array  # of the objective's pieces, then of the rows
    bound: Array

    def take(self, which: Array | slice) -> "Boxes":
        return Boxes(*(part[..., which] for part in self))

    @staticmethod
    def join(parts: list["Boxes"]) -> "Boxes":
        return (
            parts[0]
            if len(parts) == 1
            else Boxes(*(np.concatenate(same, axis=-1) for same in zip(*parts, strict=True)))
        )


class BoxBounder:
    """`closed` is the highest bound of anything that has been dropped."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.closed = graph, -np.inf
        rows = arrays.stack([graph.rows, -arrays.take(graph.rows, graph.equal)], graph.width)
        self._count, self._rows = len(graph.pieces), Forms(rows)
        self._weights = np.vstack([graph.pieces, rows.toarray()]).T
        self._objective = Forms(arrays.from_vector(graph.objective))
        self._linear = np.concatenate([graph.linear, graph.linear[graph.equal]])
        self._slopes = self._weights[1 : 1 + graph.size, self._count :][:, self._linear]
        bent = arrays.used_columns(graph.width, arrays.take(graph.rows, ~graph.linear))
        self._unblocked = ~graph.beneath(bent)[1 : 1 + graph.size, None]
        self._suggested = np.eye(self._weights.shape[1], 1)

    def root(self) -> Boxes:
        lower, upper = self.graph.lower[:, None], self.graph.upper[:, None]
        return Boxes(
            lower,
            upper,
            np.clip(np.nan_to_num(0.5 * (lower + upper)), lower, upper),
            self._suggested,
            np.full(1, np.inf),
        )

    def suggest(self, multipliers: Array) -> None:
        """Those of the best point, which make the bound tight around it."""
        negative = np.maximum(-multipliers[self._count :][self.graph.equal], 0.0)
        self._suggested = np.concatenate([np.maximum(multipliers, 0.0), negative])[:, None]

    def bound(self, boxes: Boxes, cutoff: float) -> tuple[Boxes, Array, Array]:
        """The boxes that may hold a point above `cutoff`, smaller; how much to gain by each split; and the knees."""
        boxes, ranges = self._shrink(boxes, cutoff)
        for turn in range(climbs := 1 if self.graph.integer.all() else _CLIMBS):
            reference = self.graph.values(boxes.reference)[1]
            boxes, model, reached = self._linearise(
                boxes, ranges, reference, cutoff, tune=turn == 0 or turn == climbs - 1
            )
            slopes = model[1 : 1 + self.graph.size]
            step = 0.5 ** (turn + 2) * (boxes.upper - boxes.lower)
            boxes = boxes._replace(
                reference=np.clip(boxes.reference + np.nan_to_num(np.sign(slopes) * step), boxes.lower, boxes.upper)
            )
            keep = self._open(boxes.bound, cutoff)
            if not keep.all():
                boxes, ranges, model, reached = boxes.take(keep), ranges.take(keep), model[:, keep], reached[:, keep]
        scores = errors_by_variable(self.graph, ranges, reached, model[1 : 1 + self.graph.size])
        return self._by_reduced_costs(boxes, model, cutoff), scores, knees_in(self.graph, ranges)

    def _open(self, bound: Array, cutoff: float) -> Array:
        keep = bound > cutoff
        self.closed = max(self.closed, bound[~keep].max(initial=-np.inf))
        return keep

    def _shrink(self, boxes: Boxes, cutoff: float) -> tuple[Boxes, Enclosure]:
        """By the linear rows and by slopes of one sign; and drop what intervals alone rule out."""
        graph = self.graph
        boxes = self._by_linear_rows(boxes) if self._linear.any() else boxes
        for last in (False, True):
            ranges = enclose(graph, boxes.lower, boxes.upper)
            most = span(self._objective, ranges.low, ranges.high)[1][0]
            bound = np.fmin(boxes.bound, most + ACCUMULATED_ROUNDING * np.abs(most))
            least, most = span(self._rows, ranges.low, ranges.high)
            terms = abs(self._rows.slopes) @ np.minimum(np.abs(ranges.low), np.abs(ranges.high))[self._rows.columns]
            bound[
                (most < -DIRECT_SOLVE_TOL * (np.nan_to_num(terms) + np.abs(self._rows.constant))).any(axis=0)
            ] = -np.inf
            boxes, keep = boxes._replace(bound=bound), self._open(bound, cutoff)
            if not keep.all():
                boxes, ranges, least = boxes.take(keep), ranges.take(keep), least[:, keep]
            if last or not self._unblocked.any():
                break
            low, high = slope_ranges(graph, ranges)
            at_risk = (least[self._linear] < 0) * 1.0
            up = (low > 0) & ((self._slopes < 0) @ at_risk == 0) & self._unblocked & (boxes.upper < np.inf)
            down = (high < 0) & ((self._slopes > 0) @ at_risk == 0) & self._unblocked & (boxes.lower > -np.inf)
            if not ((up | down) & (boxes.lower < boxes.upper)).any():
                break
            boxes = boxes._replace(
                lower=np.where(up, boxes.upper, boxes.lower), upper=np.where(down, boxes.lower, boxes.upper)
            )
        return boxes._replace(reference=np.clip(boxes.reference, boxes.lower, boxes.upper)), ranges

    def _by_linear_rows(self, boxes: Boxes) -> Boxes:
        constants = self._weights[0, self._count :][self._linear]
        for slopes, constant in list(zip(self._slopes.T[:, :, None], constants, strict=True))[:_MOST_PRICED]:
            boxes = self._cut(boxes, slopes, largest(slopes, np.full((1, 1), constant), boxes.lower, boxes.upper))
        return boxes

    def _by_reduced_costs(self, boxes: Boxes, model: Array, cutoff: float) -> Boxes:
        size, weight = self.graph.size, boxes.multipliers[: self._count].sum(axis=0)
        room = (
            largest(model[1 : 1 + size], np.vstack([model[:1], model[1 + size :]]), boxes.lower, boxes.upper)
            - weight * cutoff
        )
        smaller = self._cut(boxes, model[1 : 1 + size], room)
        if cutoff > self.closed and ((smaller.lower > boxes.lower) | (smaller.upper < boxes.upper)).any():
            self.closed = cutoff
        return smaller

    def _cut(self, boxes: Boxes, slopes: Array, room: Array) -> Boxes:
        """The part of each box where a linear function is within `room` of its most."""
        reach = np.maximum(room, 0.0) / np.abs(slopes)
        reach = np.where(self.graph.integer[:, None], np.floor(reach + INTEGRALITY_TOL), reach * (1 + DIRECT_SOLVE_TOL))
        lower = np.where(slopes > 0, np.fmax(boxes.lower, boxes.upper - reach), boxes.lower)
        return boxes._replace(
            lower=lower, upper=np.where(slopes < 0, np.fmin(boxes.upper, boxes.lower + reach), boxes.upper)
        )

    def _linearise(
        self, boxes: Boxes, ranges: Enclosure, reference: list[list[Array]], cutoff: float, tune: bool
    ) -> tuple[Boxes, Array, Array]:
        size, multipliers = self.graph.size, boxes.multipliers
        if tune and len(multipliers) > 1:
            multipliers = self._tuned(boxes, ranges, reference, cutoff)
        model, reached = linear_bound(self.graph, ranges, reference, self._weights @ multipliers)
        most = largest(model[1 : 1 + size], np.vstack([model[:1], model[1 + size :]]), boxes.lower, boxes.upper)
        bound = np.fmin(boxes.bound, most / multipliers[: self._count].sum(axis=0))
        return boxes._replace(multipliers=multipliers, bound=bound), model, reached

    def _tuned(self, boxes: Boxes, ranges: Enclosure, reference: list[list[Array]], cutoff: float) -> Array:
        """Multipliers that make the rows, and the pieces less the cutoff, add up to as little as they can."""
        size, count, width = self.graph.size, self._count, len(boxes.bound)
        least = span(self._rows, ranges.low, ranges.high)[0]
        urgency = np.concatenate(
            [np.full(count, np.inf), (least < 0).sum(axis=1) + width * (self._suggested[count:, 0] > 0)]
        )
        chosen = np.argsort(-urgency, kind="stable")[: min(np.count_nonzero(urgency), count + _MOST_PRICED)]
        slopes, constants = np.empty((len(chosen), size, width)), np.empty((len(chosen), width))
        for i, row in enumerate(chosen):
            model = self._weights[:, row, None]
            if row < count or not self._linear[row - count]:
                model = linear_bound(self.graph, ranges, reference, model.repeat(width, axis=1))[0]
            slopes[i], constants[i] = model[1 : 1 + size], model[0] + model[1 + size :].sum(axis=0)
        constants[:count] -= cutoff if cutoff > -np.inf else 0.0
        usable = np.isfinite(constants)
        constants, slopes = np.where(usable, constants, 0.0), slopes * usable[:, None]

        def height(weights: Array) -> Array:
            return largest(np.einsum("rb,rjb->jb", weights, slopes), weights * constants, boxes.lower, boxes.upper)

        starts = boxes.multipliers[chosen], self._suggested[chosen].repeat(width, axis=1)
        weights = np.where(height(starts[0]) <= height(starts[1]), *starts) * (usable | (chosen < count)[:, None])
        anchor, total = weights[:count].argmax(axis=0), np.einsum("rb,rjb->jb", weights, slopes)
        for i in range(count == 1, len(chosen)):
            total -= weights[i] * slopes[i]
            best = _best_multiplier(total, slopes[i], constants[i], boxes.lower, boxes.upper)
            weights[i] = np.where(anchor == i, weights[i], best * usable[i])
            total += weights[i] * slopes[i]
        multipliers = np.zeros_like(boxes.multipliers)
        multipliers[chosen] = weights / weights[:count].sum(axis=0)
        return multipliers


def bound_at_root(graph: Graph) -> float:
    """One bound over the whole box, which is finite wherever each node's range is."""
    with np.errstate(all="ignore"):
        if len(graph.equal) * graph.width > arrays.MOST_DENSE:
            graph = replace(graph, rows=arrays.empty(graph.width), equal=graph.equal[:0])
        bounder = BoxBounder(graph)
        return float(max(bounder.bound(bounder.root(), -np.inf)[0].bound.max(initial=-np.inf), bounder.closed))


def _best_multiplier(total: Array, slopes: Array, constant: Array, lower: Array, upper: Array) -> Array:
    """The m >= 0 that minimises the most of total @ x + m (slopes @ x + constant): where its slope turns positive."""
    rising = np.where(total == 0, slopes, total) > 0
    start = constant + np.where(slopes == 0, 0.0, slopes * np.where(rising, upper, lower)).sum(axis=0)
    flips = total * slopes < 0
    places = np.where(flips, -total / slopes, np.inf)
    order, boxes = np.argsort(places, axis=0), np.arange(len(start))
    gained = np.take_along_axis(np.where(flips, np.abs(slopes) * (upper - lower), 0.0), order, axis=0).cumsum(axis=0)
    enough = start + gained >= 0
    last = np.where(flips, places, 0.0).max(axis=0)
    # If the row cannot hold anywhere, any large multiplier shows it.
    beyond = 2 * last + np.abs(total).max(axis=0) / (np.abs(slopes).max(axis=0) + TINY)
    best = np.where(enough[-1], places[order[enough.argmax(axis=0), boxes], boxes], beyond)
    return np.where((start < 0) & np.isfinite(best), best, 0.0)
