"""One small problem of each form, with its optimum in closed form."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Case(NamedTuple):
    objective: cp.Maximize
    x: cp.Variable
    best: float
    options: dict


def one_ratio():
    x = cp.Variable(2, bounds=[1, 4], name="x")
    return Case(cp.Maximize(cp.sqrt(x[0]) / (x[0] + 2 * x[1])), x, np.sqrt(2) / 4, {})


def max_min():
    x = cp.Variable(2, bounds=[1, 4], name="x")
    return Case(cp.Maximize(cp.minimum(x[0] / (1 + x[1]), x[1] / (1 + x[0]))), x, 4 / 5, {})


def sum_of_ratios():
    x = cp.Variable(2, bounds=[1, 4], name="x")
    return Case(cp.Maximize(x[0] / (1 + x[1]) + x[1] / (2 + x[0])), x, 13 / 6, {})


def nested():
    x = cp.Variable(3, bounds=[1, 2], name="x")
    return Case(cp.Maximize(x[0] / (1 + x[1] / x[2])), x, 4 / 3, {})


def quadratic():
    x = cp.Variable(2, name="x")
    return Case(cp.Maximize(cp.quad_form(x, np.array([[1.0, 2], [2, 1]])) / cp.sum_squares(x)), x, 3, {})


def nonconvex():
    x = cp.Variable(2, bounds=[1, 4], name="x")
    return Case(cp.Maximize(cp.exp(x[0]) / cp.sqrt(x[0] + x[1])), x, np.exp(4) / np.sqrt(5), {"nonconvex": True})


FORMS = [one_ratio, max_min, sum_of_ratios, nested, quadratic, nonconvex]
