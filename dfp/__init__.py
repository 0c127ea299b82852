"""Disciplined fractional programming for CVXPY: write `numerator / denominator`, and call `dfp.solve`."""

from dfp import _requirements, plot  # noqa: F401  # the check comes first, as the rest fails on an old CVXPY
from dfp._errors import DenominatorError, DFPError
from dfp._result import Iteration, Ratio, Result, Status
from dfp._version import __version__ as __version__
from dfp.api.explain import explain, is_dfp
from dfp.api.parametric import parametric
from dfp.api.reformulate import reformulate
from dfp.api.solve import solve
from dfp.api.solve_many import solve_many

__all__ = [
    "DFPError",
    "DenominatorError",
    "Iteration",
    "Ratio",
    "Result",
    "Status",
    "explain",
    "is_dfp",
    "parametric",
    "plot",
    "reformulate",
    "solve",
    "solve_many",
]
