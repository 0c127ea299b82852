"""When a relaxation is unbounded: which ratio is to blame, and is the problem itself unbounded?"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from dfp.algorithms.charnes_cooper import charnes_cooper
from dfp.backends.solution import Termination
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import CONVEX
from dfp.program.standard import Kind, Standard
from dfp.search.run import Run


def find_unbounded_ratio(p: Standard, run: Run) -> tuple[int, bool]:
    """The user's index of a ratio with no limit, or -1; and whether it can grow while the rest of a sum holds."""
    unbounded_ratio = -1
    for i in range(p.count):
        one = np.arange(p.count) == i
        for sign in (1, -1) if p.exact[i] else (1,):
            num = sign * arrays.take(p.num, one)
            alone = replace(p, kind=Kind.SINGLE, region=p.region.relaxed(), num=num, den=p.den.take(one))
            with suppress(SolverError):
                if charnes_cooper(alone, run.aside()).end is not Termination.UNBOUNDED:
                    continue
                unbounded_ratio = int(p.den.index[i])
                if run.point is not None and p.is_sum:
                    region = p.region.fibre(run.point).add_rows(_holding_ground(p, run.point, one))
                    if charnes_cooper(alone.over(region), run.aside()).end is Termination.UNBOUNDED:
                        return unbounded_ratio, True
    return unbounded_ratio, False


def _holding_ground(p: Standard, point: Array, free: Array) -> Matrix:
    """Rows that keep every term of a sum, but the free ratio, above some finite level."""
    ratios = p.ratios(point)
    levels = np.where(p.den.curvature == CONVEX, 0.0, ratios - 1e3 * (1 + np.abs(ratios)))
    rest = np.where(p.ratio_columns, 0.0, p.cost)
    rest[0] -= rest @ point - 1e3 * (1 + abs(rest @ point))
    return arrays.stack([arrays.take(p.level_rows(levels), ~free), arrays.from_vector(rest)], len(point))
