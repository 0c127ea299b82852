"""Problems whose numbers no scaling of rows and columns brings together: matrices in watts, and far tails."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, near
from scipy import stats
from scipy.optimize import minimize_scalar

import dfp
from dfp.program import arrays
from dfp.program.cones import Cone, fold
from dfp.program.region import Duals, Region
from dfp.solvers.clarabel import Clarabel
from dfp.verify import certify
from dfp.verify.semidefinite import semidefinite_floor

NOISE = 1e-13


def fading(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def assert_certified(problem, expected):
    result = dfp.solve(problem)
    assert result.status == "optimal"
    assert result.certified
    assert result.value == near(expected, tiny=0)
    assert result.bound == near(expected, tiny=0)


def balanced_sinr(channels):
    """The best least SINR at unit power, which by duality is that of the uplink with balanced powers."""
    users, antennas = channels.shape
    channels = channels / np.sqrt(NOISE)
    powers = np.full(users, 1 / users)
    for _ in range(500):
        heard = np.eye(antennas) + (channels.conj().T * powers) @ channels
        shares = powers * np.diag(channels @ np.linalg.solve(heard, channels.conj().T)).real
        sinrs = shares / (1 - shares)
        powers = powers / np.sqrt(sinrs)
        powers /= powers.sum()
    return sinrs.min()


@pytest.mark.parametrize(
    ("users", "antennas", "gain"),
    [
        pytest.param(3, 4, 3e-6, id="weak channels"),
        pytest.param(3, 4, 1e-4, id="strong channels"),
        pytest.param(3, 2, 1e-5, id="more users than antennas"),
    ],
)
def test_max_min_sinr_over_hermitian_matrices(users, antennas, gain):
    channels = gain * fading(np.random.default_rng(0), users, antennas)
    beams = [cp.Variable((antennas, antennas), hermitian=True) for _ in range(users)]
    sinrs = []
    for user, channel in enumerate(channels):
        received = [cp.real(channel @ beam @ channel.conj()) for beam in beams]
        signal = received.pop(user)
        sinrs.append(signal / (sum(received) + NOISE))
    constraints = [beam >> 0 for beam in beams]
    constraints.append(cp.real(cp.trace(sum(beams))) <= 1)
    assert_certified(cp.Problem(cp.Maximize(cp.minimum(*sinrs)), constraints), balanced_sinr(channels))


def water_filled_efficiency(channel):
    floors = NOISE / np.linalg.svd(channel, compute_uv=False) ** 2

    def loss(power):
        level = ((power + floors.cumsum()) / np.arange(1, len(floors) + 1)).min()
        return -np.log(np.maximum(level / floors, 1)).sum() / (power + 0.2)

    return -min(loss(1), minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-12}).fun)


@pytest.mark.parametrize(
    "channel",
    [
        pytest.param(1e-3 * fading(np.random.default_rng(1), 4, 4), id="70 dB"),
        pytest.param(3e-4 * fading(np.random.default_rng(2), 5, 3), id="more receivers than senders"),
        pytest.param(1e-6 * np.array([[8 + 12j, 5 - 3j], [-7 + 2j, 6 + 9j]]), id="real parts that CVXPY would drop"),
    ],
)
def test_log_det_over_a_power(channel):
    receivers, senders = channel.shape
    covariance = cp.Variable((senders, senders), hermitian=True)
    power = cp.real(cp.trace(covariance))
    rate = cp.log_det(np.eye(receivers) + channel @ covariance @ channel.conj().T / NOISE)
    problem = cp.Problem(cp.Maximize(rate / (power + 0.2)), [covariance >> 0, power <= 1])
    assert_certified(problem, water_filled_efficiency(channel))


@pytest.mark.parametrize("gain", [1e-6, 1e-4, 1e-2], ids="gain {}".format)
@pytest.mark.parametrize("of_one_direction", [False, True], ids=["tr_inv", "matrix_frac"])
def test_a_cramer_rao_bound_over_the_power_left(gain, of_one_direction):
    """At its best the bound is k / power, so the ratio is least at half the power. For one direction the rank is 1."""
    rng = np.random.default_rng(3)
    sensing = gain * np.array([[0.1], [1], [5]]) * rng.standard_normal((3, 4))
    covariance = cp.Variable((4, 4), PSD=True)
    information = sensing @ covariance @ sensing.T / NOISE
    if of_one_direction:
        direction = rng.standard_normal(3)
        bound = cp.matrix_frac(direction, information)
        at_unit_power = NOISE * np.sum((np.linalg.pinv(sensing) @ direction) ** 2)
    else:
        bound = cp.tr_inv(information)
        at_unit_power = NOISE * np.sum(1 / np.linalg.svd(sensing, compute_uv=False)) ** 2
    power = cp.trace(covariance)
    assert_certified(cp.Problem(cp.Minimize(bound / (1 - power)), [power <= 0.9]), 4 * at_unit_power)


def test_a_trace_with_a_semidefinite_matrix_has_its_sign_with_no_solve(monkeypatch):
    solves = []
    propose = Clarabel.propose
    monkeypatch.setattr(Clarabel, "propose", lambda *args: solves.append(1) or propose(*args))
    clutter = np.array([[1, 1j], [-1j, 1]])
    matrix = cp.Variable((2, 2), hermitian=True)
    power = cp.real(cp.trace(matrix))
    problem = cp.Problem(cp.Maximize(power / (cp.real(cp.trace(clutter @ matrix)) + 2)), [matrix >> 0, power <= 1])
    dfp.explain(problem)
    assert not solves
    assert_optimal(problem, 0.5)


@pytest.mark.parametrize(
    ("weights", "shift", "floor"),
    [
        pytest.param([[1, 1], [1, 1]], 0, 2, id="singular"),
        pytest.param([[1, 0], [0, 0]], 0, 2, id="a row of zeros"),
        pytest.param([[1, 1], [1, 3]], 1, 6, id="above the identity"),
        pytest.param([[1, 1], [1, 1 - 1e-10]], 0, -np.inf, id="barely indefinite"),
        pytest.param([[1, 0], [0, -1e-30]], 0, -np.inf, id="negative in small units"),
        pytest.param([[1, 1e-30], [1e-30, 0]], 0, -np.inf, id="an entry beside a zero diagonal"),
    ],
)
def test_the_floor_of_a_trace(weights, shift, floor):
    """That of trace(B X) + 2 where X - shift I is semidefinite."""
    conic = arrays.from_dense(np.column_stack([-shift * fold(np.eye(2)), np.eye(3)]))
    free = np.full(3, np.inf)
    space = Region.polyhedron(arrays.empty(4), np.zeros(0, bool), np.append(1, -free), np.append(1, free))
    form = np.append(2, fold(np.array(weights, float)))
    assert semidefinite_floor(space.add_cones(conic, (Cone("psd", 3),)), form) == near(floor)


def scattered_moves(states):
    return np.random.default_rng(4).dirichlet(np.full(states, 0.05), size=(3, states))


def queue_moves(states):
    """Poisson arrivals to a queue that serves up to 0, 10 or 20 in a period."""
    moves = np.zeros((3, states, states))
    for action, state in np.ndindex(3, states):
        left = max(state - 10 * action, 0)
        moves[action, state, left:] = stats.poisson.pmf(np.arange(states - left), 18)
        moves[action, state, -1] += stats.poisson.sf(states - left - 1, 18)
    return moves


def best_reward_per_cost(moves, rewards, costs):
    """By policy iteration, with the last state's relative value at zero."""
    states = np.arange(moves.shape[1])
    policy = np.zeros(len(states), int)
    for _ in range(50):
        system = np.eye(len(states)) - moves[policy, states]
        system[:, -1] = costs[policy, states]
        *values, gain = np.linalg.solve(system, rewards[policy, states])
        policy = np.argmax(rewards - gain * costs + moves @ np.append(values, 0), axis=0)
    return gain


@pytest.mark.parametrize(
    ("make_moves", "states"),
    [
        pytest.param(scattered_moves, 120, id="scattered"),
        pytest.param(queue_moves, 200, id="Poisson tails"),
        pytest.param(queue_moves, 205, id="states rarer than the solver's tolerance"),
    ],
)
def test_reward_per_cost_with_tiny_probabilities(make_moves, states):
    moves = make_moves(states)
    rng = np.random.default_rng(5)
    rewards = rng.uniform(0, 10, (3, states))
    costs = rng.uniform(1, 5, (3, states))
    visits = cp.Variable((3, states), nonneg=True)
    arrivals = sum(moves[action].T @ visits[action] for action in range(3))
    ratio = cp.sum(cp.multiply(rewards, visits)) / cp.sum(cp.multiply(costs, visits))
    problem = cp.Problem(cp.Maximize(ratio), [cp.sum(visits, axis=0) == arrivals, cp.sum(visits) == 1])
    assert_certified(problem, best_reward_per_cost(moves, rewards, costs))


@pytest.mark.parametrize("multiple", [1e8, 1e12, 1e15], ids="{:g}".format)
def test_a_multiple_of_balances_that_sum_to_zero_proves_no_emptiness(multiple):
    balances = np.column_stack([np.zeros(20), np.eye(20) - scattered_moves(20)[0].T])
    rows = arrays.from_dense(np.vstack([balances, np.append(-1, np.ones(20))]))
    region = Region.polyhedron(rows, np.ones(21, bool), np.eye(21)[0], np.append(1, np.full(20, np.inf)))
    duals = Duals(np.append(np.full(20, multiple), 1), np.zeros(0), np.zeros(21))
    assert certify.emptiness(region, duals) is None


@pytest.mark.parametrize("option", [{"accept_unknown": True}, {"use_quad_obj": False}], ids=str)
def test_the_options_that_cvxpy_takes_for_clarabel(option):
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm(x) / cp.sum(x)), [cp.sum(x) == 2])
    assert_optimal(problem, 3**-0.5, solver="CLARABEL", **option)
