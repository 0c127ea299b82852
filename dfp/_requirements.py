"""Refuse a CVXPY that is too old, by the version of the files that were imported.

The installer's own check does not do. The package `cvxpy-base` holds the same files, and can overwrite them with older
ones while the record of `cvxpy` stays as it was.
"""

import re

import cvxpy

_OLDEST_CVXPY = (1, 9)

if tuple(map(int, re.findall(r"\d+", cvxpy.__version__)[:2])) < _OLDEST_CVXPY:
    raise ImportError(
        f"dfp needs CVXPY {'.'.join(map(str, _OLDEST_CVXPY))} or later, but the one imported is {cvxpy.__version__}. "
        "The package cvxpy-base may have overwritten it. Run: pip install --upgrade --force-reinstall cvxpy"
    )
