"""A weighted sum of logarithms less another, as logarithms of ratios.

With gains w and one loss k that is at least their sum, it is k log(geometric mean / b): one ratio. If b is a quadratic,
its root makes room for twice the gains. Otherwise each loss is paired with a gain, or stands alone as log(1 / b).
"""

import cvxpy as cp
import numpy as np

from dfp.analysis import atoms
from dfp.analysis.linear import expand
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.rewrites.roots import root
from dfp.analysis.tree import Expression, flat, nodes, varies
from dfp.program.arrays import Array
from dfp.program.tolerances import DIRECT_SOLVE_TOL

Logs = list[tuple[Array, Expression]]  # positive weights, and the arguments as vectors


def logs_as_ratios(whole: Expression, push: int, rewriter: Rewriter) -> Expression | None:
    """The same scalar, with no logarithm that the push, +1 or -1, would make bend the wrong way."""
    if whole.size != 1 or not push:
        return None
    total, sides, rest = expand(whole, np.full(1, float(push))), ([], []), []  # type: ignore[var-annotated]
    for weights, term in total.terms:
        if not isinstance(term, cp.log) or any(map(atoms.is_quotient, nodes([term], varies))):
            rest.append(weights @ flat(term))
            continue
        inside = term.args[0] + 1 if isinstance(term, cp.log1p) else term.args[0]
        for side, mask in zip(sides, (weights > 0, weights < 0), strict=True):
            side += (
                [(np.abs(weights[mask]), flat(inside) if mask.all() else flat(inside)[np.flatnonzero(mask)])]
                if mask.any()
                else []
            )
    gains, losses = sides
    if not losses or not (gains or any(map(atoms.is_quotient, nodes(rest, varies)))):
        return None
    rewriter.uses_parameters |= total.uses_parameters
    for _, inside in losses:
        rewriter.keep_positive(inside)
    terms = (None if rest else _one_ratio(gains, losses, rewriter)) or _paired(gains, losses)
    return push * sum([*terms, *rest], cp.Constant(total.constant))


def _one_ratio(gains: Logs, losses: Logs, rewriter: Rewriter) -> list[Expression] | None:
    if len(losses) != 1 or losses[0][1].size != 1:
        return None
    weights, (k,), bottom = np.concatenate([w for w, _ in gains]), losses[0][0], losses[0][1][0]
    if not bottom.is_affine() and weights.sum() > k and (norm := root(bottom, 2.0, rewriter)) is not None:
        k, bottom = 2 * k, norm
    if (spare := k - weights.sum()) < -DIRECT_SOLVE_TOL * k:
        return None
    tops, shares = (
        cp.hstack([*(inside for _, inside in gains), 1.0]),
        np.append(weights, spare * (spare > DIRECT_SOLVE_TOL * k)) / k,
    )
    used = np.flatnonzero(shares)
    mean = tops[used[0]] if len(used) == 1 else cp.geo_mean(tops[used], shares[used], approx=False)
    return [float(k) * cp.log(mean / bottom)]


def _paired(gains: Logs, losses: Logs) -> list[Expression]:
    terms, gains = [], list(gains)
    for weights, bottom in losses:
        fitting = [i for i, (w, _) in enumerate(gains) if w.shape == weights.shape and w.any()]
        if fitting:
            i = min(fitting, key=lambda i: np.abs(gains[i][0] - weights).sum())
            shared = np.minimum(gains[i][0], weights)
            terms.append(shared @ cp.log(gains[i][1] / bottom))
            gains[i], weights = (gains[i][0] - shared, gains[i][1]), weights - shared
        if weights.any():
            terms.append(weights @ cp.log(np.ones(bottom.shape) / bottom))
    return terms + [w @ cp.log(inside) for w, inside in gains if w.any()]
