"""What the backends refuse, how they rewrite cones, and what the catalogue says of each solver."""

import itertools
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

import dfp
from dfp.program import arrays
from dfp.program.cones import Cone
from dfp.program.region import Region
from dfp.solvers import catalogue
from dfp.solvers.active_set import ActiveSet
from dfp.solvers.clarabel import Clarabel
from dfp.solvers.cvxpy_solver import CvxpySolver
from dfp.solvers.highs import Highs
from dfp.solvers.row_generation import most_violated
from dfp.solvers.standard_cones import WithoutGeometric
from dfp.verify.multipliers import dual_bound
from dfp.verify.solution import Termination

BACKENDS = {
    "HiGHS": lambda: Highs({}),
    "Clarabel": lambda: Clarabel({}),
    "DAQP": lambda: ActiveSet(Highs({})),
    "SCS": lambda: CvxpySolver("SCS", {}),
}


def triangle(slope=-1.0, upper=np.inf):
    """x + y <= 1 with x, y >= 0, unless y is given another coefficient or bound."""
    return Region.polyhedron(
        rows=arrays.from_vector(np.array([1.0, -1.0, slope])),
        equal=np.zeros(1, bool),
        lower=np.array([1.0, 0, 0]),
        upper=np.array([1.0, np.inf, upper]),
    )


@pytest.mark.parametrize(
    ("region", "cost"),
    [
        pytest.param(triangle(), [0, 1, np.nan], id="NaN cost"),
        pytest.param(triangle(), [0, 1, np.inf], id="infinite gain"),
        pytest.param(triangle(), [0, 1, -np.inf], id="infinite loss"),
        pytest.param(triangle(slope=np.nan), [0, 1, 2], id="NaN coefficient"),
        pytest.param(triangle(slope=-np.inf), [0, 1, 2], id="infinite coefficient"),
        pytest.param(triangle(upper=np.nan), [0, 1, 2], id="NaN bound"),
    ],
)
@pytest.mark.parametrize("name", BACKENDS)
def test_data_that_are_not_finite_are_refused(name, region, cost):
    backend = BACKENDS[name]()
    refused = backend.propose(region, np.array(cost, float), np.inf, 0)
    assert refused.end is None
    assert refused.point is None
    next_one = backend.propose(triangle(), np.array([0.0, 1, 2]), np.inf, 0)
    assert next_one.point == pytest.approx([1, 0, 1], abs=1e-6)


def test_a_bad_value_for_a_setting_of_clarabel():
    x = cp.Variable()
    with pytest.raises(ValueError, match="direct_solve_method"):
        dfp.solve(cp.Maximize(cp.sqrt(x) / (x + 4)), solver="CLARABEL", solver_options={"direct_solve_method": "none"})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_geometric_cone_as_exponential_ones(sign):
    """A Cobb-Douglas utility under a budget of 10: each good gets its exponent's share of the money."""
    exponents = np.array([0.2, 0.3, 0.5])
    prices = np.array([1.0, 2, 4])
    goods = 10 * exponents / prices
    utility = np.prod(goods**exponents)

    # The columns are 1, the goods and w. A norm that is slack stands before the geometric cone.
    budget = Region.polyhedron(
        rows=arrays.from_vector(np.array([10, *-prices, 0])),
        equal=np.zeros(1, bool),
        lower=np.array([1.0, 0, 0, 0, -20]),
        upper=np.array([1.0, 20, 20, 20, 20]),
    )
    conic = np.vstack([[100, 0, 0, 0, 0], [0, 1, 0, 0, 0], np.eye(5)[1:]])
    cones = (Cone("soc", 2), Cone("geometric", 4, tuple(exponents)))
    region = replace(budget, conic=arrays.from_dense(conic), cones=cones)
    cost = np.array([0.0, 0, 0, 0, sign])

    simpler = WithoutGeometric(region, cost)
    assert "geometric" not in simpler.region.cone_rows.kinds
    proposal = simpler.restore(Clarabel({}).propose(simpler.region, simpler.cost, np.inf, 0))
    assert proposal.end is Termination.SOLVED
    assert proposal.point == pytest.approx([1, *goods, sign * utility], rel=1e-3)
    assert proposal.duals.rows == pytest.approx([utility / 10], rel=1e-5)
    assert dual_bound(region, cost, proposal.duals, proposal.point).value == pytest.approx(utility, rel=1e-6)


def test_the_most_violated_rows_come_first():
    slack = np.array([-1.0, 2, -5, -3, -9, 0])
    active = np.array([False, False, False, False, True, False])
    assert most_violated(slack, active, 2).tolist() == [2, 3]
    assert most_violated(slack, active, 10).tolist() == [2, 3, 0]


class OwnSolver(SCS):
    def name(self):
        return "OWN"


def compiles(solver, features):
    """Whether CVXPY compiles a tiny problem with these features for the solver."""
    x = cp.Variable(3, integer="integer" in features)
    cones = {
        "soc": cp.SOC(x[0], x[1:]),
        "psd": cp.diag(x) >> 0,
        "exp": cp.ExpCone(x[0], x[1], x[2]),
        "power": cp.PowCone3D(x[0], x[1], x[2], 0.3),
        "geometric": cp.PowConeND(x[:2], x[2], cp.Constant([0.3, 0.7])),
    }
    objective = cp.sum_squares(x) if "quadratic" in features else cp.sum(x)
    constraints = [x >= 0] + [cones[feature] for feature in features if feature in cones]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(objective), constraints).get_problem_data(solver)
    except cp.SolverError:
        return False
    return True


@pytest.mark.parametrize("solver", [*catalogue.installed(), OwnSolver()], ids=catalogue.name_of)
def test_the_catalogue_agrees_with_what_cvxpy_compiles(solver):
    features = ["integer", "quadratic", "soc", "psd", "exp", "power", "geometric"]
    for count in range(4):
        for wanted in itertools.combinations(features, count):
            assert catalogue.supports(solver, wanted) == compiles(solver, wanted), wanted
