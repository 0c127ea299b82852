"""A path's fall from its running maximum, which cannot be negative, although DCP does not see that."""

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.rewrites.contract import Drawdown, Rewrite
from dfp.analysis.signs import Signs
from dfp.analysis.tree import Expression, same, varies


def drawdown(node: Expression, signs: Signs) -> Rewrite | None:
    """cummax(x) - x -> pos(cummax(x) - x),   x - cummax(x) -> its negative"""
    if len(node.args) != 2 or node.ndim != 1 or node.size < 2:
        return None
    for added, negation in (node.args, node.args[::-1]):
        if not isinstance(negation, atoms.Neg):
            continue
        subtracted = negation.args[0]
        if _is_peak_of(added, subtracted):
            fall = cp.pos(added - subtracted)
            return Rewrite(fall, drawdown=Drawdown(fall, _steps(subtracted)))
        if _is_peak_of(subtracted, added):
            fall = cp.pos(subtracted - added)
            return Rewrite(-fall, drawdown=Drawdown(fall, _steps(added)))
    return None


def _is_peak_of(peak: Expression, path: Expression) -> bool:
    return isinstance(peak, cp.cummax) and path.is_affine() and same(peak.args[0], path)


def _steps(path: Expression) -> Expression:
    """The differences of a vector, without the running sum that it may be."""
    if isinstance(path, cp.cumsum):
        return path.args[0][1:]
    varying = list(filter(varies, path.args))
    if not isinstance(path, atoms.Add) or len(varying) != 1 or varying[0].shape != path.shape:
        return cp.diff(path)
    steps = _steps(varying[0])
    for arg in path.args:
        if not varies(arg) and arg.shape == path.shape:  # a constant that is broadcast has no differences
            steps = steps + cp.diff(arg)
    return steps
