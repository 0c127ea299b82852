"""A first try by SCS at a problem with a large, dense semidefinite cone.

For a matrix of order n, each step of Clarabel factors a dense block of order n^2 / 2, in time n^6. A step of
SCS finds the matrix's eigenvalues, in time n^3. It needs hundreds of steps on a round problem, and never gets there
on an ill-conditioned one. So it gets a share of the work that Clarabel would take, and no second chance.
"""

import time
from typing import Any

import numpy as np
import scs

from dfp._budget import Stop
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.tolerances import SOLVER_NOISE
from dfp.solvers.common import LEAST_SECONDS, NOT_FINITE, Effort, is_finite
from dfp.solvers.layout import Layout
from dfp.verify.solution import Proposal, Termination

_ACCURACY = {"eps_abs": SOLVER_NOISE, "eps_rel": SOLVER_NOISE}
_SHARE = 0.5
_FEWEST_STEPS = 500

# Work, in microseconds. Clarabel's is for a whole solve, and SCS's for one step.
_CLARABEL_FACTOR = 0.03
_CLARABEL_POWER = 2.5  # of a cone's rows; below 3, as a larger block is factored more efficiently
_SCS_PER_CONE_ROW = 0.25
_SCS_PER_ENTRY = 0.006


class FirstOrder:
    """A `Backend` that proposes only what SCS has solved to full accuracy."""

    name = "SCS"
    exact = False
    efforts = (Effort(0),)

    def __init__(self) -> None:
        self.has_failed = False

    def suits(self, region: Region) -> bool:
        """Whether it could finish within its share of the work."""
        if self.has_failed or not len(region.cone_rows.psd) or "geometric" in region.cone_rows.kinds:
            return False
        return _affordable_steps(region) >= _FEWEST_STEPS

    def propose(self, region: Region, cost: Array, deadline: float, effort: int) -> Proposal:
        """Maximise the cost."""
        if not is_finite(region, cost):
            return NOT_FINITE
        layout = Layout(region)
        slopes, constants = layout.matrices()
        cones, order = _cones(layout)
        settings = {**_ACCURACY, "max_iters": _affordable_steps(region), "verbose": False}
        if np.isfinite(deadline):
            settings["time_limit_secs"] = max(deadline - time.perf_counter(), LEAST_SECONDS)
        raw = scs.solve({"A": slopes[order].sorted_indices(), "b": constants[order], "c": -cost[1:]}, cones, **settings)
        if raw["info"]["status_val"] == scs.SIGINT:  # it catches Ctrl-C itself
            raise Stop("Ctrl-C")
        if raw["info"]["status_val"] != scs.SOLVED:
            self.has_failed = True
            return Proposal(None, "")
        multipliers = np.empty(len(order))
        multipliers[order] = raw["y"]
        return Proposal(Termination.SOLVED, "", np.append(1.0, raw["x"]), layout.duals(multipliers))


def _affordable_steps(region: Region) -> int:
    # Clarabel splits a sparse matrix into small ones, so only the entries in use count.
    is_used = arrays.lengths(region.conic) > 0
    sizes = np.array([is_used[block].sum() for block in region.cone_rows.psd_blocks], float)
    whole_solve = _CLARABEL_FACTOR * (sizes**_CLARABEL_POWER).sum()
    entries = len(region.rows.data) + len(region.conic.data)
    one_step = _SCS_PER_CONE_ROW * len(is_used) + _SCS_PER_ENTRY * entries
    return int(_SHARE * whole_solve / one_step)


def _cones(layout: Layout) -> tuple[dict[str, Any], Array]:
    """SCS's list of the cones, and the layout's rows in its order: by kind, and each matrix's triangle by rows."""
    index = layout.cone_rows
    linear = layout.equalities + layout.inequalities
    blocks = [np.arange(linear)]
    for kind in ("soc", "psd", "exp", "power"):
        for i in np.flatnonzero(index.kinds == kind):
            places = np.arange(index.sizes[i])
            if kind == "psd":
                rows, columns = np.triu_indices(index.cones[i].order)
                places = columns * (columns + 1) // 2 + rows
            blocks.append(linear + index.starts[i] + places)
    cones = {
        "z": layout.equalities,
        "l": layout.inequalities,
        "q": [cone.size for cone in index.cones if cone.kind == "soc"],
        "s": [cone.order for cone in index.cones if cone.kind == "psd"],
        "ep": len(index.exp),
        "p": [cone.exponents[0] for cone in index.cones if cone.kind == "power"],
    }
    return cones, np.concatenate(blocks)
