"""Parts of a sum that share no variable and no constraint, each solved alone by the method that suits it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.standard import Kind, Standard
from dfp.search.state import Claim, SearchState
from dfp.verify.solution import Termination


def find_blocks(p: Standard) -> Array:
    """A number for each column. Those under no ratio share one, and the constant has -1."""
    region, height = p.region, len(p.region.equal) + len(p.region.cones)
    ratios = height + np.arange(p.count)
    parts = [
        (np.arange(len(region.equal)), region.rows),
        (len(region.equal) + region.cone_of_row, region.conic),
        (ratios, p.num),
        (ratios, p.den.forms),
    ]
    parts += [
        (ratios, arrays.select(p.column, region.width)),
        (height + p.count + np.arange(len(p.constraint_den.index)), p.constraint_den.forms),
    ]
    owners = np.concatenate([names[arrays.row_of_entry(matrix)] for names, matrix in parts])
    labels = arrays.linked(
        owners,
        np.concatenate([matrix.indices for _, matrix in parts]),
        height + p.count + len(p.constraint_den.index),
        region.width,
    )[1]
    labels = np.where(np.isin(labels, labels[p.column]), labels, -1)
    return np.append(-1, np.unique(labels[1:], return_inverse=True)[1])


def block(p: Standard, columns: Array) -> tuple[Standard, float]:
    """The problem on one block's masked columns, in its own class, and what its objective is worth in the whole."""
    ratios, limits = columns[p.column], arrays.touches(p.constraint_den.forms, columns)
    kept = columns | (np.arange(len(columns)) == 0)
    part = replace(
        p,
        region=p.region.keep(*p.region.split(columns)),
        num=arrays.take(p.num, ratios),
        root=arrays.take(p.root, ratios),
        den=p.den.take(ratios),
        constraint_den=p.constraint_den.take(limits),
        shift=p.shift[ratios],
        column=p.column[ratios],
        exact=p.exact[ratios],
    ).on_columns(kept)
    if part.count != 1 or not part.is_sum or np.count_nonzero(part.cost) > 1:
        return replace(part, kind=Kind.GENERAL if part.count else Kind.CONVEX), 1.0
    region = part.region.bounded(part.column, 0.0, 0.0)
    return replace(
        part, kind=Kind.SINGLE, region=region, cost=0 * part.cost, column=part.column[:0], exact=part.exact[:0]
    ), float(part.cost.sum())


def solve_blocks(
    p: Standard, labels: Array, state: SearchState, solve: Callable[[Standard, SearchState], Claim]
) -> Claim | None:
    """None if a block has no plain optimum, which is then left to the search over the whole."""
    masks = [labels == number for number in range(labels.max() + 1)]
    parts = [block(p, mask) for mask in masks]
    outcomes = [Claim(Termination.STOPPED)] * len(parts)
    worths = np.array([worth for _, worth in parts])
    # A first pass to a loose gap gives every block a point, and shows how much of the gap each may have.
    for loose in (True, False):
        for i, (part, worth) in enumerate(parts):
            share = state.tolerance / (len(parts) * worth)
            if not loose and outcomes[i].bound - outcomes[i].value <= 0.9 * share:
                continue
            aside = SearchState(
                state.pool,
                (lambda value: 0.1 * abs(value) + 0.01) if loose else (lambda _, share=share: share),  # type: ignore[misc]
            )  # type: ignore[misc]
            aside.wants_duals = False
            outcomes[i] = solve(part, aside)
            if outcomes[i].end in (Termination.INFEASIBLE, Termination.ZERO_DENOMINATOR, Termination.WRONG_SIGN):
                return outcomes[i]
            if outcomes[i].end is not Termination.SOLVED or outcomes[i].point is None:
                return None
            if all(outcome.point is not None for outcome in outcomes):
                point = np.ones(p.region.width)
                for mask, outcome in zip(masks, outcomes, strict=True):
                    point[mask] = outcome.point[1:]  # type: ignore[index]
                alone = np.isin(
                    labels[p.column], [j for j, (other, _) in enumerate(parts) if other.kind is Kind.SINGLE]
                )
                point[p.column[alone]] = p.ratios(point)[alone]
                state.update_incumbent(point, float(p.cost @ point))
                state.update_bound(float(worths @ [outcome.bound for outcome in outcomes]))
                state.record_iteration(last=state.bound <= state.cutoff)
                if state.bound <= state.cutoff:
                    break
        if state.bound <= state.cutoff:
            break
    return state.outcome(Termination.SOLVED)
