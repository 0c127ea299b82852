"""Branch-and-bound over boxes of the variables, thousands of boxes to a step, with no solver at a node.

Its size depends on the number of variables and not on the number of ratios, and it takes any expression graph: ratios
inside ratios, products, and parts that bend the wrong way. Local searches supply the points. They get half of the time
at first, and less the longer they go without finding a better one.
"""

import heapq
import time
from itertools import count

import numpy as np

from dfp.program.arrays import Array
from dfp.program.graph import Graph
from dfp.search import tree
from dfp.search.box_branching import cuts
from dfp.search.boxes import BoxBounder, Boxes
from dfp.search.local import LocalSearch
from dfp.search.state import INFEASIBLE, Claim, SearchState
from dfp.verify.solution import Termination

_BATCH_ENTRIES = 60_000  # boxes times columns; more than this leaves the processor's cache
_FEW_BOXES = 128  # below this a step costs the same however many there are, so split again at once


def box_search(graph: Graph, state: SearchState, local: LocalSearch, until: float = np.inf) -> Claim:
    """At the time `until`, it ends with what it has."""
    bounder, order = BoxBounder(graph), count()
    batch, known = max(_BATCH_ENTRIES // graph.width, 8), None
    waiting: list[tuple[float, int, Boxes]] = [(-np.inf, next(order), bounder.root())]
    deep: list[Boxes] = []
    held, started, in_local, improved = 1, time.perf_counter(), 0.0, 0
    while waiting or deep:
        if (
            state.point is not None
            and state.point is not known
            and (found := local.multipliers(known := state.point)) is not None
        ):
            bounder.suggest(found[0])
        parts: list[Boxes] = []
        while (waiting or deep) and sum(len(part.bound) for part in parts) < batch // 2:
            parts.append(deep.pop() if deep else heapq.heappop(waiting)[2])
        held -= len((boxes := Boxes.join(parts)).bound)
        with np.errstate(all="ignore"):
            boxes, scores, knees = bounder.bound(boxes, state.cutoff)
            before = state.value
            if len(boxes.bound):
                local.offer(
                    np.where(graph.integer[:, None], np.round(boxes.reference), boxes.reference).clip(
                        boxes.lower, boxes.upper
                    )
                )
            children = _split(graph, bounder, boxes, scores, knees, min(_FEW_BOXES, batch))
        now, patience = time.perf_counter(), 1 + (local.starts - improved) / graph.size
        # Where every variable is whole, the boxes' own rounded points are as good and far cheaper.
        climbs = len(boxes.bound) and (state.point is None or not graph.integer.all())
        if climbs and (state.value > before or in_local * (1 + patience**2) < now - started):
            if state.value > before or local.starts % 2:
                local.starts += state.value == before
                local.climb(state.point if state.value > before else boxes.reference[:, boxes.bound.argmax()])  # type: ignore[arg-type]
            else:
                local.restart()
            in_local += time.perf_counter() - now
            improved = local.starts if state.value > before + state.tolerance else improved
        held += len(children.bound)
        children = children.take(np.argsort(children.bound))
        for start in range(0, len(children.bound), batch):
            part = children.take(slice(start, start + batch))
            if held * sum(x[..., 0].nbytes for x in part) > tree.MEMORY:
                deep.append(part)
            else:
                heapq.heappush(waiting, (-part.bound[-1], next(order), part))
        highest = max(bounder.closed, -waiting[0][0] if waiting else -np.inf, *(part.bound[-1] for part in deep))
        state.update_bound(max(highest, state.value))
        done = state.bound <= state.cutoff or not (waiting or deep) or now > until
        state.record_iteration(last=done and now <= until)
        if done:
            break
        state.pool.require_time()
    return INFEASIBLE if state.point is None and state.bound == -np.inf else state.outcome(Termination.SOLVED)


def _split(graph: Graph, bounder: BoxBounder, boxes: Boxes, scores: Array, knees: Array, wanted: int) -> Boxes:
    """Halves of each box. One that cannot be split keeps its bound in the result."""
    scores = scores * (boxes.upper > boxes.lower)
    if (stuck := ~(scores.max(axis=0, initial=0.0) > 0)).any():
        # A box that its last cut left as one point has yet to be bounded there.
        again = stuck & (boxes.reference != boxes.lower).any(axis=0) & (boxes.lower == boxes.upper).all(axis=0)
        points = boxes.take(again)
        bounder.closed = max(bounder.closed, boxes.bound[stuck & ~again].max(initial=-np.inf))
        rest = _split(graph, bounder, boxes.take(~stuck), scores[:, ~stuck], knees[:, ~stuck], wanted)
        return Boxes.join([rest, points._replace(reference=points.lower)])
    while len(boxes.bound):
        j, each = scores.argmax(axis=0), np.arange(len(boxes.bound))
        below, above = boxes.upper.copy(), boxes.lower.copy()
        below[j, each], above[j, each] = cuts(
            boxes.lower[j, each], boxes.upper[j, each], knees[j, each], graph.integer[j]
        )
        boxes = Boxes.join([boxes._replace(upper=below), boxes._replace(lower=above)])
        scores[j, each] /= 4
        scores, knees = np.hstack([scores, scores]) * (boxes.upper > boxes.lower), np.hstack([knees, knees])
        if 2 * len(boxes.bound) > wanted or not (scores.max(axis=0) > 0).all():
            break
    return boxes
