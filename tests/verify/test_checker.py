"""Each kind of certificate is accepted as it is, and rejected once it is corrupted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp

from dfp.program import arrays
from dfp.program.cones import Cone
from dfp.program.region import Duals, Region
from dfp.program.tolerances import DIRECT_SOLVE_TOL
from dfp.verify.box import cut_boxes, proved_box, tighten_box
from dfp.verify.definite import definite_solver, is_definite
from dfp.verify.multipliers import dual_bound, farkas_bound
from dfp.verify.points import holds, is_ray, vanish

NONE = np.zeros(0)


def region(rows=(), conic=(), cones=(), lower=0.0, upper=np.inf):
    """Over (1, x, y)."""
    return Region(
        rows=forms(rows),
        equal=np.zeros(len(rows), bool),
        conic=forms(conic),
        cones=cones,
        lower=np.array([1.0, lower, lower]),
        upper=np.array([1.0, upper, upper]),
        integer=np.zeros(3, bool),
    )


def forms(rows):
    return arrays.from_dense(np.array(rows, float).reshape(-1, 3))


def duals(rows=NONE, cones=NONE):
    return Duals(np.array(rows, float), np.array(cones, float), np.zeros(3))


# The most of 2 x + 2 y, with x + 2 y <= 4 and x <= 3, is 7. Both multipliers are 1.
POLYGON = region([[4, -1, -2], [3, -1, 0]])
COST = np.array([0.0, 2, 2])
VERTEX = np.array([1, 3, 0.5])


def test_a_bound():
    assert dual_bound(POLYGON, COST, duals([1, 1]), VERTEX).value == pytest.approx(7, rel=1e-13)


@pytest.mark.parametrize("corrupted", [[1, 0.999], [0.999, 1], [0, 0], [-1, 3], [np.nan, 1]], ids=str)
def test_corrupted_multipliers_give_no_bound(corrupted):
    assert dual_bound(POLYGON, COST, duals(corrupted), VERTEX).value == np.inf


def test_a_tiny_cost_is_not_forgiven_for_being_tiny():
    wide = region(upper=1e12)
    assert dual_bound(wide, np.array([0, 1e-12, 0]), duals(), np.array([1.0, 0, 0])).value >= 1


class ConeCase(NamedTuple):
    """A cone over (1, x, y), and the same set in plain terms."""

    conic: list
    cone: Cone
    contains: Callable

    def region(self):
        """Within a square, and with x + 0.3 y <= 2."""
        return region([[2, -1, -0.3]], self.conic, (self.cone,), lower=-3.0, upper=3.0)


CONES = {
    "disc": ConeCase([[1, 0, 0], [0, 1, 0], [0, 0, 1]], Cone("soc", 3), lambda x, y: x**2 + y**2 <= 1),
    "hyperbola": ConeCase([[0, 1, 0], [0, 0, 1], [1, 0, 0]], Cone("rotated", 3), lambda x, y: (x * y >= 1) & (x > 0)),
    "exponential": ConeCase([[0, 1, 0], [1, 0, 0], [0, 0, 1]], Cone("exp", 3), lambda x, y: np.exp(x) <= y),
    "power": ConeCase(
        [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
        Cone("power", 3, (0.3,)),
        lambda x, y: (x >= 0) & (np.abs(x) ** 0.3 >= np.abs(y)),
    ),
    "parabola": ConeCase([[1, 0, 0], [0, np.sqrt(2), 0], [0, 0, 1]], Cone("psd", 3), lambda x, y: y >= x**2),
}


def sample(case):
    """Points of the square, and which of them are feasible."""
    x, y = np.random.default_rng(0).uniform(-3, 3, (2, 4000))
    return np.column_stack([np.ones(len(x)), x, y]), case.contains(x, y) & (x + 0.3 * y <= 2)


@pytest.mark.parametrize("name", CONES)
def test_points_and_boxes(name):
    where = CONES[name].region()
    points, feasible = sample(CONES[name])
    assert [holds(where, point, DIRECT_SOLVE_TOL) for point in points[:1000]] == feasible[:1000].tolist()
    lower, upper = proved_box(where)
    assert (lower <= points[feasible]).all()
    assert (points[feasible] <= upper).all()


@pytest.mark.parametrize("name", CONES)
def test_no_multipliers_at_all_give_a_false_claim(name):
    where = CONES[name].region()
    points, feasible = sample(CONES[name])
    rng = np.random.default_rng(0)
    for _ in range(300):
        cost = rng.standard_normal(3)
        guess = duals(rng.standard_normal(1), rng.standard_normal(3))
        assert dual_bound(where, cost, guess, points[0]).value >= (points[feasible] @ cost).max()
        assert farkas_bound(where, guess).value >= 0


@pytest.mark.parametrize("entry", range(3))
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", CONES)
def test_numbers_that_are_not_finite_prove_nothing_false(name, bad, entry):
    where = CONES[name].region()
    points, feasible = sample(CONES[name])
    spoilt = np.ones(3)
    spoilt[entry] = bad
    with np.errstate(all="ignore"):
        bound = dual_bound(where, COST, duals([1], spoilt), points[0])
        assert bound.value >= (points[feasible] @ COST).max()
        assert farkas_bound(where, duals([1], spoilt)).value >= 0
        assert dual_bound(where, COST, duals([1], np.ones(3)), spoilt).value == np.inf
        assert not holds(where, spoilt, DIRECT_SOLVE_TOL)
        assert not vanish(forms([[1, 1, 1]]), spoilt).any()


def test_emptiness():
    empty = region([[-2, 1, -1], [1, -1, 1]])
    assert farkas_bound(empty, duals([1, 1])).value < 0
    for corrupted in ([1, 0.9], [0, 0], [-1, -1]):
        assert farkas_bound(empty, duals(corrupted)).value >= 0


def test_a_region_whose_points_are_far_away_is_not_empty():
    far = region([[-2, 1, -1], [1, -1, 1.00001]])  # it has points from y = 1e5 on
    assert farkas_bound(far, duals([1, 1])).value >= 0


def test_a_ray():
    strip = region([[1, -1, 1]])
    ray = np.array([0.0, 1, 1])
    assert is_ray(strip, COST, ray)
    assert not is_ray(strip, COST, np.array([0.0, 1, 1 - 1e-8]))
    assert not is_ray(strip, COST, np.array([1e-12, 1, 1]))
    assert not is_ray(strip, np.array([0.0, 1, -1]), ray)
    assert not is_ray(region([[1, -1, 1]], upper=1e30), COST, ray)


def test_a_point_and_a_zero_have_no_units():
    tiny = region([[4e-12, -1, -2]])
    assert holds(tiny, np.array([1, 4e-12, 0]), DIRECT_SOLVE_TOL)
    assert not holds(tiny, np.array([1, 5e-12, 0]), DIRECT_SOLVE_TOL)
    small_and_cancelled = forms([[1e-15, 0, 0], [0, 1e9, -1e9]])
    assert vanish(small_and_cancelled, np.array([1, 0.1 + 0.2, 0.3])).tolist() == [False, True]


def test_a_row_tightens_a_box():
    """With 3 <= 2 x + y <= 7 and y in [0, 2], x is in [0.5, 3.5]."""
    box = (np.array([1, -np.inf, 0]), np.array([1, np.inf, 2]))
    row = (forms([[0, 2, 1]]), np.array([3.0]), np.array([7.0]))
    lower, upper = tighten_box(*row, box)
    assert 0.5 - 1e-12 < lower[1] <= 0.5
    assert 3.5 <= upper[1] < 3.5 + 1e-12
    lower, upper = tighten_box(*row, box, integer=np.array([False, True, False]))
    assert lower.tolist() == [1, 1, 0]
    assert upper.tolist() == [1, 3, 2]


def test_a_cut_keeps_what_is_near_the_most():
    """Over [0, 10]^3, 2 x - 2 y is within 5 of its most only if x >= 7.5 and, for a whole y, y <= 2."""
    integer = np.array([False, True, False])
    lower, upper = cut_boxes(np.zeros(3), np.full(3, 10.0), np.array([2.0, -2, 0]), np.array(5.0), integer)
    assert lower == pytest.approx([7.5, 0, 0])
    assert upper.tolist() == [10, 2, 10]


@pytest.mark.parametrize(
    ("eigenvalue", "factor", "definite", "definite_on_the_rest"),
    [
        pytest.param(0, 0.999, True, True, id="below the least"),
        pytest.param(0, 1.001, False, True, id="above the least"),
        pytest.param(1, 1.001, False, False, id="above the second"),
    ],
)
def test_definiteness_of_a_shifted_path(eigenvalue, factor, definite, definite_on_the_rest):
    path = sp.diags_array([[-1.0] * 9, [2.0] * 10, [-1.0] * 9], offsets=[-1, 0, 1])
    values, vectors = np.linalg.eigh(path.toarray())
    shifted = path - factor * values[eigenvalue] * sp.eye_array(10)
    assert is_definite(shifted.toarray()) == definite
    assert (definite_solver(shifted, np.zeros((0, 10))) is not None) == definite
    assert (definite_solver(shifted, vectors.T[:1]) is not None) == definite_on_the_rest


def test_a_matrix_with_a_nan_is_not_definite():
    matrix = np.array([[2, np.nan], [np.nan, 2]])
    assert not is_definite(matrix)
    assert definite_solver(sp.csr_array(matrix), np.ones((1, 2))) is None
