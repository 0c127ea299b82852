"""The multipliers at a point of an expression graph, by least squares on its optimality conditions."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from dfp.program.arrays import Array
from dfp.program.graph import Graph
from dfp.program.tolerances import FEASIBILITY_TOL, TINY
from dfp.search.local_problem import Coordinates, dense_forms

_ACTIVE_SLACK = 1e-5  # beside its terms; a row with less binds
_KKT_RESIDUAL = 1e-3  # beside the gradient's terms; with more, the point is not stationary
_SUM_WEIGHT = 100.0  # of the equation that the pieces' multipliers add up to 1


class Multipliers(NamedTuple):
    """Of the objective's pieces and then the rows, and of the variables' bounds."""

    forms: Array
    bounds: Array


class Stationarity:
    """The optimality conditions of one graph."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._forms = dense_forms(graph)
        self._coordinates = Coordinates(graph)
        self._pieces = len(graph.pieces)
        self._equal = np.pad(graph.equal, (self._pieces, 0))

    def multipliers(self, x: Array) -> Multipliers | None:
        """None unless x is stationary."""
        graph = self._graph
        coordinates = self._coordinates
        if self._forms is None:
            return None
        with np.errstate(all="ignore"):
            columns, args = graph.values(x[:, None])
            slack = self._forms.T @ columns[:, 0]
            terms = np.abs(self._forms.T) @ np.abs(columns[:, 0])
            slopes = graph.gradients(self._forms, args)
        if not np.isfinite(slopes).all():
            return None
        slack[: self._pieces] -= slack[: self._pieces].min()
        active = np.flatnonzero(self._equal | (slack <= _ACTIVE_SLACK * terms))

        resolution = FEASIBILITY_TOL * coordinates.scale
        room = np.where(coordinates.rooted, FEASIBILITY_TOL * (resolution + np.abs(x)), resolution)
        at_lower = x - graph.lower <= room
        free = ~at_lower & (graph.upper - x > room) & ~graph.integer
        distances = np.abs(x - coordinates.origin)
        system = slopes[free][:, active] * np.maximum(distances, resolution)[free, None]
        unit = np.abs(system[:, active < self._pieces]).max(initial=0.0) + FEASIBILITY_TOL * terms[0] + TINY
        if not np.isfinite(slack).all() or not np.isfinite(system / unit).all():
            return None
        weights = self._least_squares(system / unit, active)

        # What a move against the remaining gradient would gain.
        gradient = slopes @ weights
        inwards = np.where(at_lower, gradient, -gradient) * (graph.upper > graph.lower)
        lengths = np.minimum(coordinates.scale, coordinates.doubling_lengths)
        gains = np.where(free, np.abs(gradient) * distances, inwards * lengths)
        if gains[~graph.integer].max(initial=0.0) <= _KKT_RESIDUAL * (unit + terms[0]):
            return Multipliers(weights, np.where(free, 0.0, gradient))
        return None

    def _least_squares(self, system: Array, active: Array) -> Array:
        """Multipliers of the active forms that bring the gradient on the free variables nearest to zero."""
        system = np.vstack([system, _SUM_WEIGHT * (active < self._pieces)])
        target = np.zeros(len(system))
        target[-1] = _SUM_WEIGHT
        lengths = np.abs(system).max(axis=0) + TINY
        least = np.where(self._equal[active], -np.inf, 0.0)
        fit = scipy.optimize.lsq_linear(system / lengths, target, (least, np.inf), "bvls")
        weights = np.zeros(len(self._equal))
        weights[active] = fit.x / lengths
        return weights / (weights[: self._pieces].sum() + TINY)
