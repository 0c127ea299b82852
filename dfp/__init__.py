"""Disciplined fractional programming for CVXPY: write `numerator / denominator`, and call `dfp.solve`."""

from dfp import plot
from dfp._errors import DenominatorError, DFPError
from dfp._explain import explain, is_dfp
from dfp._parametric import parametric
from dfp._reformulate import reformulate
from dfp._result import Result, Status
from dfp._solve import solve
from dfp._sweep import solve_many
from dfp._version import __version__ as __version__

__all__ = [
    "DFPError",
    "DenominatorError",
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
