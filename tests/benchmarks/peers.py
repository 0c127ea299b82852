"""Global solvers on a sum of linear ratios, each given the strongest formulation that we know.

Every ratio r and denominator d gets a variable with exact bounds, and r * d <= n ties them. The bounds are
worked out beforehand and not timed. For binary variables, SCIP also gets the exact linear form.
"""

import numpy as np
import pyscipopt
from scipy.optimize import linprog

GAP = 1e-6


def exact_bounds(family, upper=None):
    """The lowest and highest of each denominator and each ratio, over the continuous polytope."""
    A = family.A
    b = family.b
    if upper is not None:
        A = np.vstack([A, np.eye(family.n)])
        b = np.concatenate([b, np.full(family.n, upper)])
    cone = np.column_stack([A, -b])
    d, r = np.zeros((2, family.k, 2))
    for i in range(family.k):
        top = np.append(family.C[i], family.c0[i])
        bottom = np.append(family.D[i], family.d0[i])
        for end, sign in enumerate((1, -1)):
            d[i, end] = sign * linprog(sign * family.D[i], A, b).fun + family.d0[i]
            r[i, end] = sign * linprog(sign * top, cone, 0 * b, [bottom], [1]).fun
    return d, r


def _scip(time_limit):
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": GAP, "limits/time": time_limit})
    return model


def _dot(coefficients, x):
    return pyscipopt.quicksum(float(a) * v for a, v in zip(coefficients, x, strict=True))


def _finish(model, objective):
    model.setObjective(objective, "maximize")
    model.optimize()
    return model.getPrimalbound(), model.getDualbound()


def scip(family, bounds, time_limit, vtype="C"):
    """The best value and the bound."""
    model = _scip(time_limit)
    x = [model.addVar(vtype=vtype) for _ in range(family.n)]
    d, r = ([model.addVar(lb=low, ub=high) for low, high in ends] for ends in bounds)
    for row, limit in zip(family.A, family.b, strict=True):
        model.addCons(_dot(row, x) <= limit)
    for i in range(family.k):
        model.addCons(d[i] == _dot(family.D[i], x) + family.d0[i])
        model.addCons(r[i] * d[i] <= _dot(family.C[i], x) + family.c0[i])
    return _finish(model, pyscipopt.quicksum(r))


def scip_linearised(family, bounds, time_limit):
    """With t = 1 / d and y = t x, exact for binary x."""
    model = _scip(time_limit)
    objective = 0
    x = [model.addVar(vtype="B") for _ in range(family.n)]
    for row, limit in zip(family.A, family.b, strict=True):
        model.addCons(_dot(row, x) <= limit)
    for i, (lowest, highest) in enumerate(bounds[0]):
        t = model.addVar(lb=1 / highest, ub=1 / lowest)
        y = [model.addVar() for _ in x]
        for weight, product, chosen in zip(family.D[i], y, x, strict=True):
            model.addCons(product <= chosen / (lowest + weight))
            model.addCons(product >= chosen / highest)
            model.addCons(product <= t - (1 - chosen) / highest)
            model.addCons(product >= t - (1 - chosen) / lowest)
        model.addCons(_dot(family.D[i], y) + family.d0[i] * t == 1)
        for row, limit in zip(family.A, family.b, strict=True):
            model.addCons(_dot(row, y) <= limit * t)
        objective += _dot(family.C[i], y) + family.c0[i] * t
    return _finish(model, objective)


def gurobi_environment():
    """None if Gurobi is not installed or has no licence."""
    try:
        import gurobipy
    except ImportError:
        return None
    try:
        return gurobipy.Env(params={"OutputFlag": 0, "MIPGap": GAP, "Threads": 1})
    except gurobipy.GurobiError:
        return None


def gurobi(environment, family, bounds, time_limit):
    """None if the model is too large for the licence."""
    import gurobipy

    with gurobipy.Model(env=environment) as model:
        model.Params.TimeLimit = time_limit
        x = model.addMVar(family.n)
        d, r = (model.addMVar(family.k, lb=ends[:, 0], ub=ends[:, 1]) for ends in bounds)
        model.addConstr(family.A @ x <= family.b)
        model.addConstr(d == family.D @ x + family.d0)
        model.addConstr(r * d <= family.C @ x + family.c0)
        model.setObjective(r.sum(), gurobipy.GRB.MAXIMIZE)
        try:
            model.optimize()
        except gurobipy.GurobiError:
            return None
        return model.ObjVal, model.ObjBound
