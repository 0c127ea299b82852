"""Points where no denominator is zero, which are the only ones that count."""

from dataclasses import replace

import numpy as np

from dfp.backends.solution import Solution, Termination
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import CONVEX
from dfp.program.region import Region
from dfp.program.standard import Standard
from dfp.search.run import INFEASIBLE, Outcome, Run

ZERO = 1e-9  # a scaled denominator below this cannot be told from zero


def vanishing(p: Standard) -> tuple[Matrix, Array]:
    """The denominators that may be zero, and whose they are. The form of a convex one cannot tell."""
    masks = [(group, (group.floor <= 0) & (group.curvature != CONVEX)) for group in (p.den, p.limit_den)]
    forms = arrays.stack([arrays.take(group.forms, mask) for group, mask in masks], p.region.width)
    return forms, np.concatenate([group.index[mask] for group, mask in masks])


def raise_smallest(region: Region, forms: Matrix, run: Run) -> Solution:
    """Maximise the smallest of some forms, up to 1."""
    count, width = forms.shape[0], region.width + 1
    wide = region.add_columns(np.array([-np.inf]), np.ones(1))
    rows = arrays.widen(forms, width) - arrays.select(np.full(count, width - 1), width)
    found = run.pool.solve(wide.add_rows(rows), np.eye(1, width, width - 1)[0], accuracy=1e-10)
    return replace(found, point=found.point[: width - 1])


def find_point(p: Standard, run: Run) -> Outcome:
    """A point well inside the domain, or the reason why there is none."""
    forms, index = vanishing(p)
    found = raise_smallest(p.region if run.pool.takes_integers(p.region) else p.region.relaxed(), forms, run)
    if not len(found.point):
        return INFEASIBLE
    if found.value <= ZERO:
        return Outcome(Termination.ZERO_DENOMINATOR, bound=-np.inf, culprit=index[np.argmin(forms @ found.point)])
    return Outcome(Termination.SOLVED, found.point)


def unbounded(p: Standard, run: Run, note: str = "", culprit: int = -1) -> Outcome:
    """An improving ray or a pole proves nothing until some point is feasible."""
    found = find_point(p, run)
    if found.end is not Termination.SOLVED:
        return found
    return Outcome(Termination.UNBOUNDED, found.point, np.inf, note=note, culprit=culprit)
