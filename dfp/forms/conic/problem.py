"""A problem in standard form, with the features that its methods go by. It may be a part of the user's."""

from functools import cached_property

import numpy as np

from dfp.forms.conic.hidden_cones import with_hidden_cones
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.standard import Kind, Standard
from dfp.solvers.pool import Pool
from dfp.verify.claim import Claim
from dfp.verify.solution import EMPTY_BOX

MOST_LINKED_RATIOS = 50  # that the search over denominators takes


class ConicProblem:
    """Each feature is worked out when a method first asks for it."""

    def __init__(self, standard: Standard, pool: Pool) -> None:
        self.standard = standard
        self.pool = pool
        self.kind = standard.kind
        self.has_integers = standard.region.has_integers

    @property
    def needs_branching(self) -> bool:
        """Whether there are integers that the solver cannot take."""
        return self.has_integers and not self.pool.takes_integers(self.standard.region)

    @cached_property
    def simplified(self) -> Standard:
        """On the same columns, with the ratios of a sum that are cones in disguise written as such."""
        if self.kind is Kind.GENERAL and self.pool.takes_cones():
            return with_hidden_cones(self.standard)
        return self.standard

    @property
    def has_several_ratios(self) -> bool:
        """Whether it is neither one ratio nor max-min, nor convex in disguise."""
        return self.simplified.kind is Kind.GENERAL

    @cached_property
    def blocks(self) -> Array:
        """A number for each column, shared by those that something links. The constant has -1."""
        return _blocks(self.simplified)

    @property
    def splits(self) -> bool:
        """Whether it falls into several blocks, each of which the search over denominators can take."""
        ratios_by_block = np.bincount(self.blocks[self.simplified.column])
        return bool(self.blocks.max() > 0 and ratios_by_block.max() <= MOST_LINKED_RATIOS)

    def presolve_claim(self) -> Claim | None:
        region = self.standard.region
        return Claim.infeasible(EMPTY_BOX) if (region.lower > region.upper).any() else None


def _blocks(problem: Standard) -> Array:
    """The columns that are under no ratio share one number."""
    region = problem.region
    first_cone = len(region.equal)
    first_ratio = first_cone + len(region.cones)
    first_constraint = first_ratio + problem.count
    ratios = first_ratio + np.arange(problem.count)
    constraints = first_constraint + np.arange(len(problem.constraint_den.index))
    # Each matrix of forms, with the number of the thing that each of its rows belongs to.
    links = [
        (region.rows, np.arange(first_cone)),
        (region.conic, first_cone + region.cone_of_row),
        (problem.num, ratios),
        (problem.den.forms, ratios),
        (arrays.select(problem.column, region.width), ratios),
        (problem.constraint_den.forms, constraints),
    ]
    owners = np.concatenate([owner[arrays.row_of_entry(forms)] for forms, owner in links])
    columns = np.concatenate([forms.indices for forms, _ in links])
    labels = arrays.linked(owners, columns, first_constraint + len(constraints), region.width)[1]
    labels = np.where(np.isin(labels, labels[problem.column]), labels, -1)
    return np.append(-1, np.unique(labels[1:], return_inverse=True)[1])
