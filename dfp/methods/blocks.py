"""Parts of a sum that share no variable and no constraint, each solved alone by the method that suits it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dfp._options import BRANCH_AND_BOUND, Options
from dfp.forms.conic.problem import ConicProblem
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.methods.sums import with_duals
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.standard import Kind, Standard
from dfp.search.blocks import Block, solve_apart
from dfp.search.state import SearchState
from dfp.verify.claim import Claim

Solve = Callable[[Standard, SearchState], Claim]


def method(solve: Solve) -> Method:
    """`solve` plans and solves one block."""
    return Method(
        name="each block of the sum alone",
        detail=lambda form: f"{form.blocks.max() + 1} independent blocks",
        public_name=BRANCH_AND_BOUND,
        guarantee=Guarantee.SEARCH,
        role=Role.TRIES,
        open_ended=True,
        form=ConicProblem,
        accepts=_accepts,
        run=partial(_run, solve),
    )


def _accepts(form: ConicProblem, options: Options) -> Refusal | None:
    return needs(form.has_several_ratios and form.splits, "a sum that falls into blocks")


def _run(solve: Solve, form: ConicProblem, state: SearchState, options: Options) -> Claim | None:
    problem = form.simplified
    masks = [form.blocks == number for number in range(form.blocks.max() + 1)]
    parts = [_part(problem, mask) for mask in masks]
    lone_ratios = np.isin(form.blocks[problem.column], [i for i, part in enumerate(parts) if _is_one_ratio(part)])

    def assemble(points: list[Array]) -> None:
        point = np.ones(problem.region.width)
        for mask, part in zip(masks, points, strict=True):
            point[mask] = part[1:]
        point[problem.column[lone_ratios]] = problem.ratios(point)[lone_ratios]
        state.update_incumbent(point, float(problem.cost @ point))

    claim = solve_apart([_block(part, solve) for part in parts], assemble, state)
    if claim is None:
        return None
    return with_duals(form.standard, claim, state)


def _part(problem: Standard, columns: Array) -> Standard:
    """The problem on one block's masked columns."""
    ratios = columns[problem.column]
    part = replace(
        problem,
        kind=Kind.GENERAL if ratios.any() else Kind.CONVEX,
        region=problem.region.keep(*problem.region.split(columns)),
        num=arrays.take(problem.num, ratios),
        root=arrays.take(problem.root, ratios),
        den=problem.den.take(ratios),
        constraint_den=problem.constraint_den.take(arrays.touches(problem.constraint_den.forms, columns)),
        shift=problem.shift[ratios],
        column=problem.column[ratios],
        exact=problem.exact[ratios],
    )
    return part.on_columns(columns | (np.arange(len(columns)) == 0))


def _is_one_ratio(part: Standard) -> bool:
    return bool(part.count == 1 and part.is_sum and np.count_nonzero(part.cost) <= 1)


def _block(part: Standard, solve: Solve) -> Block:
    """A part that is just one ratio is put in that class."""
    if not _is_one_ratio(part):
        return Block(partial(solve, part), 1.0)
    single = replace(
        part,
        kind=Kind.SINGLE,
        region=part.region.bounded(part.column, 0.0, 0.0),
        cost=np.zeros(len(part.cost)),
        column=part.column[:0],
        exact=part.exact[:0],
    )
    return Block(partial(solve, single), float(part.cost.sum()))
