"""Which rewrites there are, and in which order a node is offered to them."""

from typing import Any

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.rewrites import homogeneous, monotone, products, rewrites, roots
from dfp.analysis.rewrites.rewriter import Rule

Rules = tuple[tuple[Any, Rule], ...]
# For every problem.
RULES: Rules = (
    (atoms.QuadForm, rewrites.form_as_squares),
    (cp.real, monotone.real_part_of_real),
    ((atoms.Pnorm, atoms.QuadOverLin), rewrites.tall_as_form),
    ((atoms.Pnorm, cp.norm1, cp.norm_inf), homogeneous.norm_over_denominator),
    (atoms.Power, rewrites.root_of_quadratic),
    (atoms.MatMul, rewrites.product_with_reciprocal),
    (atoms.Div, rewrites.reciprocal_of_quotient),
    (atoms.Div, rewrites.gains_over_losses),
    (atoms.Add, rewrites.drawdown),
    (atoms.Add, rewrites.difference_of_logs),
    (atoms.Indexing, rewrites.entry_of_function),
    (cp.min, rewrites.minimum_of_function),
)
# These can take a solve to prove a sign, so they wait until a problem has been refused without them.
WIDER_RULES: Rules = (
    (atoms.Power, roots.root_of_powers),
    (
        (atoms.Power, cp.abs, atoms.Huber, atoms.Pnorm, cp.norm1, cp.norm_inf, atoms.QuadOverLin),
        monotone.argument_with_sign,
    ),
    ((atoms.Multiply, atoms.Div), products.cancel_factors),
    (atoms.MatMul, homogeneous.perspective),
    (atoms.Div, homogeneous.common_denominator),
    (atoms.Div, roots.ratio_of_powers),
    ((cp.minimum, cp.maximum, cp.min, cp.max), monotone.extreme_of_functions),
)
# A product by itself is a square of a concave function. Among other terms it is a ratio.
PRODUCT_RULES: tuple[Rules, ...] = (
    ((atoms.Multiply, products.concave_product),),
    ((atoms.Multiply, products.product_as_ratio),),
)
