"""The largest eigenvalue of a sparse pair (N, D) under a few equations, by Lanczos steps on (q D - N)^-1 D.

The shift q is kept above the eigenvalue, where q D - N is definite, so each factorisation is also a proved bound. It
comes down as the estimate improves, which separates eigenvalues that lie close together.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dfp.program.quadratic_ratio import QuadraticRatio
from dfp.program.tolerances import GUIDE_ACCURACY, TINY
from dfp.search.state import Claim, SearchState
from dfp.verify.definite import definite_solver
from dfp.verify.solution import Termination

_PATIENCE = 40


def sparse_eigenvalue(program: QuadraticRatio, state: SearchState) -> Claim | None:
    """None unless the denominator is definite and the gap closes."""
    n, d = sp.csr_array(program.numerator), sp.csr_array(program.denominator)
    equations = scipy.linalg.orth(program.equations.T).T if len(program.equations) else program.equations
    if definite_solver(d, equations[:0]) is None:
        return None
    z = np.random.default_rng(0).standard_normal(n.shape[0])
    z -= (equations @ z) @ equations
    step = float(abs(n).sum(axis=1).max() / d.diagonal().max()) + TINY
    for turn in range(_PATIENCE):
        state.pool.require_time()
        state.update_incumbent(z, float(z @ (n @ z) / (z @ (d @ z))))
        step = max(step, 0.5 * state.tolerance)
        if (solve := definite_solver((shift := state.value + step) * d - n, equations)) is None:
            step *= 8
            continue
        state.update_bound(shift)
        state.record_iteration(last=state.bound <= state.cutoff)
        inverse = sp.linalg.LinearOperator(n.shape, lambda b, solve=solve: -solve(b), dtype=float)
        accuracy = GUIDE_ACCURACY if state.bound <= state.cutoff or turn else 0.01
        z = sp.linalg.eigsh(n, 1, d, sigma=shift, OPinv=inverse, v0=z, tol=accuracy)[1][:, 0]
        state.update_incumbent(z, value := float(z @ (n @ z) / (z @ (d @ z))))
        if state.bound <= state.cutoff:
            return state.outcome(Termination.SOLVED)
        step = accuracy * (shift - value)
    return None
