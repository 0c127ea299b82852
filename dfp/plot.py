"""Pictures of a solve. They need matplotlib, which comes with the extra `plot`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dfp._errors import DFPError
from dfp._result import Result
from dfp.api.parametric import Parametric

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "parametric"]


def convergence(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The best value and the proved bound, by iteration."""
    ax = _axes(ax)
    steps = [entry.iteration for entry in result.history]
    value, bound = (_finite([getattr(entry, name) for entry in result.history]) for name in ("value", "bound"))
    marker = "o" if len(steps) <= 40 else None
    ax.plot(steps, bound, drawstyle="steps-post", marker=marker, color="C1", label="bound")
    ax.plot(steps, value, drawstyle="steps-post", marker=marker, markersize=4, color="C0", label="best value")
    ax.fill_between(steps, value, bound, step="post", color="C1", alpha=0.12, linewidth=0)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="iteration", ylabel="objective", title=f"{result.algorithm}: {result.status}")
    ax.legend()
    return ax


def parametric(F: Parametric, result: Result | None = None, ax: "Axes | None" = None) -> "Axes":
    """F(q) around its root. With a result of Dinkelbach's method, also each step and its tangent."""
    ax = _axes(ax)
    root = F.inverse(0.0)
    levels = [] if result is None else [entry.level for entry in result.history if entry.level is not None]
    marks = [q for q in (root, *levels) if np.isfinite(q)] or [0.0]
    margin = 0.25 * (np.ptp(marks) if np.ptp(marks) > 1e-3 * abs(marks[0]) else 2 * abs(marks[0])) or 1.0
    grid = np.union1d(np.linspace(min(marks) - margin, max(marks) + margin, 61), marks)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(grid, _finite([_defined(F, q) for q in grid]), color="C0", label="F(q)")
    if levels:
        heights = _finite([_defined(F, q) for q in levels])
        # Each tangent meets the axis at the next level.
        path = [point for q, height in zip(levels, heights, strict=True) for point in ((q, 0.0), (q, height))]
        ax.plot(*zip(*path, (root, 0.0), strict=True), "--", color="C1", linewidth=1)
        ax.plot(levels, heights, "o", color="C1", label="Dinkelbach's steps")
    if np.isfinite(root):
        ax.plot([root], [0.0], "*", color="C3", markersize=12, label=f"optimum {root:.6g}")
    ax.set(xlabel="q", ylabel="optimum of N - q D")
    ax.legend()
    return ax


def _defined(F: Parametric, q: float) -> float:
    try:
        return float(F(q))
    except DFPError:
        return np.nan


def _finite(values: Any) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("dfp.plot needs matplotlib: install it, or the extra `dfp-cvxpy[plot]`.") from error
    return plt.subplots()[1]
