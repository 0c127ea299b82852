"""What a variable's attributes say of each of its entries."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dfp.analysis.constants import value_of
from dfp.program.arrays import Array


class Declared(NamedTuple):
    """Lower and upper bounds, and which entries are whole."""

    lower: Array
    upper: Array
    integer: Array

    def nearest(self, values: Array) -> Array:
        """The nearest real values that keep them."""
        values = np.clip(values, self.lower, self.upper)
        whole = np.clip(np.round(values), np.ceil(self.lower), np.floor(self.upper))
        return np.where(self.integer, whole, values)


def declared(variable: cp.Variable) -> Declared:
    """In the variable's own shape."""
    lower = np.full(variable.shape, -np.inf)
    upper = np.full(variable.shape, np.inf)
    for end, given in zip((lower, upper), variable.bounds or (), strict=False):
        if given is not None:
            end[...] = value_of(cp.Expression.cast_to_const(given))
    if variable.attributes["nonneg"] or variable.attributes["pos"]:
        lower = np.maximum(lower, 0.0)
    if variable.attributes["nonpos"] or variable.attributes["neg"]:
        upper = np.minimum(upper, 0.0)
    boolean = _marked(variable, "boolean")
    lower = np.where(boolean, np.maximum(lower, 0.0), lower)
    upper = np.where(boolean, np.minimum(upper, 1.0), upper)
    integer = boolean | _marked(variable, "integer")
    return Declared(lower, upper, integer)


def _marked(variable: cp.Variable, attribute: str) -> Array:
    """A mask of the entries that have an attribute, which CVXPY holds as True, False or their indices."""
    marked = np.zeros(variable.shape or (1,), bool)
    if variable.attributes[attribute] is True:
        marked[...] = True
    elif variable.attributes[attribute]:
        marked[tuple(getattr(variable, f"{attribute}_idx"))] = True
    return marked.reshape(variable.shape)
