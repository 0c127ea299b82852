"""The largest eigenvalue of a sparse pair (N, D) under a few equations, by Lanczos steps on (q D - N)^-1 D.

The shift q is kept above the eigenvalue, where q D - N is definite, so each factorisation is also a proved bound. It
comes down as the estimate improves, which separates eigenvalues that lie close together.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dfp._budget import check_time
from dfp.program.arrays import Array
from dfp.program.quadratic_ratio import QuadraticRatio
from dfp.program.tolerances import GUIDE_ACCURACY, TINY
from dfp.search.state import SearchState
from dfp.verify.claim import Claim
from dfp.verify.definite import definite_solver
from dfp.verify.pencils import Factorised, sparse_bound

_MOST_SHIFTS = 40
_SHIFT_GROWTH = 8  # of its distance from the estimate, while it is not yet above the eigenvalue
_FIRST_ACCURACY = 0.01


def solve_sparse(program: QuadraticRatio, state: SearchState) -> Claim | None:
    """None unless the denominator is definite and the gap closes."""
    n = sp.csr_array(program.numerator)
    d = sp.csr_array(program.denominator)
    equations = program.equations
    if len(equations):
        equations = scipy.linalg.orth(equations.T).T
    if definite_solver(d, equations[:0]) is None:
        return None

    def offer(z: Array) -> float:
        value = float(z @ (n @ z) / (z @ (d @ z)))
        state.update_incumbent(z, value)
        return value

    z = np.random.default_rng(0).standard_normal(n.shape[0])
    z -= (equations @ z) @ equations
    offer(z)
    distance = float(abs(n).sum(axis=1).max() / d.diagonal().max()) + TINY
    for turn in range(_MOST_SHIFTS):
        check_time()
        distance = max(distance, 0.5 * state.tolerance)
        factorised = sparse_bound(state.value + distance, n, d, equations)
        if factorised is None:
            distance *= _SHIFT_GROWTH
            continue
        state.update_bound(factorised.bound)
        state.record_iteration(last=state.is_proved)
        accuracy = GUIDE_ACCURACY if turn or state.is_proved else _FIRST_ACCURACY
        z = _lanczos(n, d, factorised, z, accuracy)
        distance = accuracy * (factorised.bound.value - offer(z))
        if state.is_proved:
            return state.claim()
    return None


def _lanczos(n: sp.csr_array, d: sp.csr_array, factorised: Factorised, start: Array, accuracy: float) -> Array:
    inverse = sp.linalg.LinearOperator(n.shape, lambda b: -factorised.solve(b), dtype=float)
    return sp.linalg.eigsh(n, 1, d, sigma=factorised.bound.value, OPinv=inverse, v0=start, tol=accuracy)[1][:, 0]
