"""Expressions and points as short text."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.tree import Expression, children, nodes
from dfp.program.arrays import Array

_LONGEST = 150
_MOST_NUMBERS, _MOST_TERMS = 6, 8
_FUNCTIONS = {"QuadForm": "quad_form", "Pnorm": "norm", "PnormApprox": "norm", "GeoMeanApprox": "geo_mean"}


def show(item: Expression | cp.Constraint | cp.Minimize | cp.Maximize) -> str:
    """The item as it would be typed, on one line, with large constants and long sums cut short."""
    if isinstance(item, (cp.Minimize, cp.Maximize)):
        return f"{type(item).__name__}({show(item.expr)})"
    if isinstance(item, (atoms.Inequality, atoms.Equality)):
        return f" {'<=' if isinstance(item, atoms.Inequality) else '=='} ".join(map(show, item.args))
    if isinstance(item, cp.Constraint):
        return f"{type(item).__name__}({', '.join(map(show, item.args))})"
    texts: dict[int, str] = {}
    for node in nodes([item]):
        text = _shorthand(node, texts) or _text(node, [texts[id(arg)] for arg in children(node)])
        texts[id(node)] = text if len(text) <= _LONGEST else f"{text[: _LONGEST - 60]} ... {text[-55:]}"
    return texts[id(item)]


def numbers(values: Array) -> str:
    values = np.asarray(values)
    if values.ndim == 0:
        return f"{values.item():.6g}"
    listed = ", ".join(f"{value:.4g}" for value in values.ravel()[:_MOST_NUMBERS])
    return f"[{listed}{', ...' if values.size > _MOST_NUMBERS else ''}]"


def assignments(variables: list[cp.Variable], values: Mapping[int, Any]) -> str:
    return ", ".join(f"{v.name()} = {numbers(values[v.id])}" for v in variables[:4] if v.id in values)


def describe(node: Expression) -> str:
    """The curvature in a word."""
    for word in ("constant", "affine", "convex", "concave"):
        if getattr(node, f"is_{word}")():
            return word
    return "neither convex nor concave"


def _shorthand(node: Expression, texts: dict[int, str]) -> str | None:
    """The function that the user called, where CVXPY builds it from other atoms."""
    if isinstance(node, atoms.Div) and isinstance(node.args[1], cp.Constant) and node.args[1].size == 1:
        top, by = node.args[0], float(np.real(node.args[1].value).item())
        if isinstance(top, cp.sum_largest) and by == top.k:
            return f"cvar({texts[id(top.args[0])]}, {1 - by / top.args[0].size:.6g})"
        if isinstance(top, atoms.Sum) and by == top.args[0].size / top.size:
            return f"mean({texts[id(top.args[0])]})"
        if isinstance(top, (atoms.Pnorm, atoms.QuadOverLin)) and isinstance(spread := top.args[0], atoms.Add):
            series = spread.args[0] if len(spread.args) == 2 else None
            if series is not None and texts[id(spread)] == f"{texts[id(series)]} - mean({texts[id(series)]})":
                return f"{'std' if isinstance(top, atoms.Pnorm) else 'var'}({texts[id(series)]})"
    inner = node.args[0] if isinstance(node, atoms.Neg) else node
    if (
        isinstance(inner, cp.maximum if inner is node else cp.minimum)
        and len(inner.args) == 2
        and texts[id(inner.args[1])] == "0"
    ):
        return f"{'pos' if inner is node else 'neg'}({texts[id(inner.args[0])]})"
    if isinstance(node, atoms.Neg) and isinstance(inner, cp.sum_largest) and isinstance(inner.args[0], atoms.Neg):
        return f"sum_smallest({texts[id(inner.args[0].args[0])]}, {inner.k:g})"
    if isinstance(node, cp.sum_largest):
        return f"sum_largest({texts[id(node.args[0])]}, {node.k:g})"
    return (
        f"norm({texts[id(node.args[0])]}, {float(node.p):g})" if isinstance(node, atoms.Pnorm) and node.p != 2 else None
    )


def _text(node: Expression, args: list[str]) -> str:
    if isinstance(node, cp.Constant):
        small = node.size <= _MOST_NUMBERS and node.ndim < 2 and not sp.issparse(node.value)
        return numbers(node.value) if small else f"<{'x'.join(map(str, node.shape))} array>"
    if not args:
        return " ".join(node.name().split())
    if isinstance(node, atoms.Wrap) and type(node).__name__ != "psd_wrap":
        return args[0]
    if isinstance(node, atoms.Add):
        args = args if len(args) <= _MOST_TERMS else [*args[: _MOST_TERMS - 2], "...", args[-1]]
        return " + ".join(args).replace("+ -", "- ")
    if isinstance(node, (atoms.MatMul, atoms.Div)):
        symbol = "/" if isinstance(node, atoms.Div) else "*" if isinstance(node, atoms.Multiply) else "@"
        return f"{_grouped(args[0], '+-')} {symbol} {_grouped(args[1], '+-*/@')}"
    if isinstance(node, atoms.Neg):
        return f"-{_grouped(args[0], '+-')}"
    if isinstance(node, (atoms.Promote, cp.broadcast_to)) or (isinstance(node, cp.reshape) and node.size == 1):
        return args[0]
    if isinstance(node, atoms.Indexing):
        return _grouped(args[0], "+-*/@") + node.copy([cp.Variable(node.args[0].shape, name="")]).name()
    if (p := atoms.exponent(node)) is not None:
        word = {0.5: "sqrt", 2: "square", -1: "inv_pos"}.get(p)
        return f"{word}({args[0]})" if word else f"power({args[0]}, {p:g})"
    if isinstance(node, atoms.QuadOverLin) and args[1] == "1":
        return f"sum_squares({args[0]})"
    name = type(node).__name__
    return f"{_FUNCTIONS.get(name, name.lower())}({', '.join(args)})"


def _grouped(text: str, operators: str) -> str:
    """In brackets, if one of the operators stands outside all others."""
    depth = 0
    for before, symbol, after in zip(" " + text, text, text[1:] + " ", strict=False):
        depth += (symbol in "([") - (symbol in ")]")
        if depth == 0 and symbol in operators and before == after == " ":
            return f"({text})"
    return text
