"""Each kind of certificate is accepted as it is, and rejected once it is corrupted."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import seeds

from dfp.program import arrays
from dfp.program.cones import Cone
from dfp.program.region import Duals, Region
from dfp.program.tolerances import DIRECT_SOLVE_TOL
from dfp.verify.box import proved_box
from dfp.verify.definite import definite_solver, is_definite
from dfp.verify.multipliers import dual_bound, farkas_bound
from dfp.verify.points import holds, is_ray, vanish

NONE = np.zeros(0)


def region(rows=(), conic=(), cones=(), lower=0.0, upper=np.inf):
    """Over (1, x, y)."""
    rows, conic = (arrays.from_dense(np.array(part, float).reshape(-1, 3)) for part in (rows, conic))
    ends = np.array([1.0, lower, lower]), np.array([1.0, upper, upper])
    return Region(rows, np.zeros(rows.shape[0], bool), conic, cones, *ends, np.zeros(3, bool))


def duals(rows=NONE, cones=NONE):
    return Duals(np.array(rows, float), np.array(cones, float), np.zeros(3))


POLYGON, COST, VERTEX = region([[4, -1, -2], [3, -1, 0]]), np.array([0.0, 2, 2]), np.array([1, 3, 0.5])


def test_a_bound():
    assert dual_bound(POLYGON, COST, duals([1, 1]), VERTEX).value == pytest.approx(7, rel=1e-13)
    for corrupted in ([1, 0.999], [0.999, 1], [0, 0], [-1, 3], [np.nan, 1]):
        assert dual_bound(POLYGON, COST, duals(corrupted), VERTEX).value == np.inf


def test_a_tiny_cost_is_not_forgiven_for_being_tiny():
    wide = region(upper=1e12)
    assert dual_bound(wide, np.array([0, 1e-12, 0]), duals(), np.array([1.0, 0, 0])).value >= 1


CONES = {
    "soc": (np.eye(3), Cone("soc", 3), lambda x, y: x**2 + y**2 <= 1),
    "rotated": ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], Cone("rotated", 3), lambda x, y: (x * y >= 1) & (x > 0)),
    "exp": ([[0, 1, 0], [1, 0, 0], [0, 0, 1]], Cone("exp", 3), lambda x, y: np.exp(x) <= y),
    "power": (
        [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
        Cone("power", 3, (0.3,)),
        lambda x, y: (x >= 0) & (np.abs(x) ** 0.3 >= np.abs(y)),
    ),
    "psd": ([[1, 0, 0], [0, np.sqrt(2), 0], [0, 0, 1]], Cone("psd", 3), lambda x, y: y >= x**2),
}


@seeds(10)
@pytest.mark.parametrize("kind", CONES)
def test_no_multipliers_at_all_give_a_false_claim(kind, seed):
    conic, cone, inside = CONES[kind]
    rng, where = np.random.default_rng(seed), region([[2, -1, -0.3]], conic, (cone,), -3.0, 3.0)
    x, y = rng.uniform(-3, 3, (2, 4000))
    good = inside(x, y) & (x + 0.3 * y <= 2)
    points = np.column_stack([np.ones(4000), x, y])
    assert [holds(where, point, DIRECT_SOLVE_TOL) for point in points[:100]] == good[:100].tolist()
    lower, upper = proved_box(where)
    assert (lower <= points[good]).all() and (points[good] <= upper).all()
    for _ in range(30):
        cost, guess = rng.standard_normal(3), duals(rng.standard_normal(1), rng.standard_normal(3))
        assert dual_bound(where, cost, guess, points[0]).value >= (points[good] @ cost).max()
        assert farkas_bound(where, guess).value >= 0


def test_emptiness():
    empty, far = region([[-2, 1, -1], [1, -1, 1]]), region([[-2, 1, -1], [1, -1, 1.00001]])
    assert farkas_bound(empty, duals([1, 1])).value < 0
    assert farkas_bound(far, duals([1, 1])).value >= 0  # it has points from y = 1e5 on
    assert all(farkas_bound(empty, duals(corrupted)).value >= 0 for corrupted in ([1, 0.9], [0, 0], [-1, -1]))


def test_a_ray():
    strip, ray = region([[1, -1, 1]]), np.array([0.0, 1, 1])
    assert is_ray(strip, COST, ray)
    assert not is_ray(strip, COST, np.array([0.0, 1, 1 - 1e-8]))
    assert not is_ray(strip, COST, np.array([1e-12, 1, 1]))
    assert not is_ray(strip, np.array([0.0, 1, -1]), ray)
    assert not is_ray(region([[1, -1, 1]], upper=1e30), COST, ray)


def test_a_point_and_a_zero_have_no_units():
    tiny = region([[4e-12, -1, -2]])
    assert holds(tiny, np.array([1, 4e-12, 0]), DIRECT_SOLVE_TOL) and not holds(
        tiny, np.array([1, 5e-12, 0]), DIRECT_SOLVE_TOL
    )
    forms = arrays.from_dense(np.array([[1e-15, 0, 0], [0, 1e9, -1e9]]))
    assert vanish(forms, np.array([1, 0.1 + 0.2, 0.3])).tolist() == [False, True]


def test_definiteness():
    path = sp.diags_array([[-1.0] * 9, [2.0] * 10, [-1.0] * 9], offsets=[-1, 0, 1])
    values, vectors = np.linalg.eigh(path.toarray())
    for level, definite, on_the_rest in (
        (0.999 * values[0], True, True),
        (1.001 * values[0], False, True),
        (1.001 * values[1], False, False),
    ):
        shifted = path - level * sp.eye_array(10)
        assert is_definite(shifted.toarray()) == (definite_solver(shifted, np.zeros((0, 10))) is not None) == definite
        assert (definite_solver(shifted, vectors.T[:1]) is not None) == on_the_rest
