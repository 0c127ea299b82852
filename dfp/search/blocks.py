"""A sum of parts that share no variable and no constraint: each is solved alone, and their bounds add up."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dfp.program.arrays import Array
from dfp.search.state import SEARCH_SHARE, SearchState, Tolerance
from dfp.verify import bounds
from dfp.verify.claim import Claim
from dfp.verify.solution import Termination

# The gap of a first pass, relative and absolute.
_LOOSE_RELATIVE_GAP = 0.1
_LOOSE_ABSOLUTE_GAP = 0.01

_ENDS_THE_WHOLE = (Termination.INFEASIBLE, Termination.ZERO_DENOMINATOR, Termination.WRONG_SIGN)


class Block(NamedTuple):
    """One part of a sum."""

    solve: Callable[[SearchState], Claim]
    weight: float  # what one unit of its objective is worth in the whole


def solve_apart(
    blocks: Sequence[Block], assemble: Callable[[list[Array]], None], state: SearchState, constant: float = 0.0
) -> Claim | None:
    """`assemble` makes an incumbent of the blocks' points. None if a block has no plain optimum.

    With no incumbent yet, a first pass to a loose gap gives every block a point, and shows how large the gap may be.
    """
    claims: dict[int, Claim] = {}
    passes = [True, False] if state.point is None else [False]
    for loose in passes:
        for number, block in enumerate(blocks):
            share = state.tolerance / (len(blocks) * block.weight)
            if number in claims and claims[number].bound.value - claims[number].value <= SEARCH_SHARE * share:
                continue
            claim = claims[number] = block.solve(state.for_subproblem(_loose if loose else _fixed(share)))
            if claim.end in _ENDS_THE_WHOLE:
                return claim
            if claim.end is not Termination.SOLVED or claim.point is None:
                return None
            if len(claims) == len(blocks):
                _add_up(blocks, list(claims.values()), assemble, state, constant)
                if state.is_proved:
                    return state.claim()
    return state.claim()


def _add_up(
    blocks: Sequence[Block],
    claims: list[Claim],
    assemble: Callable[[list[Array]], None],
    state: SearchState,
    constant: float,
) -> None:
    assemble([np.asarray(claim.point) for claim in claims])
    weights = [block.weight for block in blocks]
    state.update_bound(bounds.weighted_sum([claim.bound for claim in claims], weights, constant))
    state.record_iteration(last=state.is_proved)


def _loose(value: float) -> float:
    return _LOOSE_RELATIVE_GAP * abs(value) + _LOOSE_ABSOLUTE_GAP


def _fixed(gap: float) -> Tolerance:
    return lambda _: gap
