"""`Pshenichnyi` takes the paper's steps: eq. 2, 3, 5 and 37, and Theorem 3.1."""

from itertools import pairwise

import clarabel
import numpy as np
import pytest
import scipy.sparse

import designopt as do
from designopt.theory import observed_rate

each_solver = pytest.mark.parametrize("solver", [do.ActiveSet(), do.SimplexDual()], ids=repr)


def cone_direction(values, gradients, gammas):
    """Eq. 5 as a cone program in (h, t, s): values + gradients h + gammas s <= t, |h|^2 <= 2 s."""
    p, n = gradients.shape
    rows = np.zeros((p + n + 2, n + 2))
    rows[:p] = np.column_stack((gradients, -np.ones(p), gammas))
    rows[p : p + 2, -1] = -1.0
    rows[p + 2 :, :n] = -np.eye(n)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix((n + 2, n + 2)),
        np.eye(n + 2)[n],
        scipy.sparse.csc_matrix(rows),
        np.concatenate((-values, [0.5, -0.5], np.zeros(n))),
        [clarabel.NonnegativeConeT(p), clarabel.SecondOrderConeT(n + 2)],
        settings,
    ).solve()
    return np.array(solution.x[:n]), solution.obj_val - values.max()


def first_step(objective, start, bounds=None, **settings):
    """Return h and theta at `start`, as a run sees them."""
    algorithm = do.Pshenichnyi(step_rule=do.FixedStep(), **settings)
    result = do.minimize(objective, start, algorithm=algorithm, bounds=bounds, max_iterations=1)
    return result.history[1].x - start, -result.history[1].optimality


def affine(values, gradients):
    return do.finite_max(lambda x: values + gradients @ x, lambda x: gradients)


@each_solver
@pytest.mark.parametrize(("p", "n"), [(2, 1), (3, 5), (12, 4), (600, 8)])
@pytest.mark.parametrize("seed", range(4))
def test_one_gamma_per_piece_agrees_with_a_cone_program(solver, p, n, seed):
    rng = np.random.default_rng(seed)
    values, gradients = 0.3 * rng.normal(size=p), rng.normal(size=(p, n)) + 1
    gammas = 10 ** rng.uniform(-2, 2, p)
    step, theta = first_step(
        affine(values, gradients), np.zeros(n), gamma=gammas, direction_solver=solver
    )
    expected, least = cone_direction(values, gradients, gammas)
    assert theta == pytest.approx(least, abs=1e-7)
    assert (values + gradients @ step + gammas * (step @ step) / 2).max() - values.max() == (
        pytest.approx(theta, abs=1e-11)
    )
    np.testing.assert_allclose(step, expected, atol=1e-3)


@each_solver
def test_gammas_are_not_averaged(solver):
    # -h + h^2 / 2 meets -1/2 - h + 5 h^2 / 2 at h = 1/2, between their own minima.
    pieces = affine(np.array([0, -0.5]), -np.ones((2, 1)))
    step, theta = first_step(pieces, np.zeros(1), gamma=[1, 5], direction_solver=solver)
    assert (step[0], theta) == pytest.approx((0.5, -0.375), abs=1e-10)


def test_gammas_hold_with_bounds():
    pieces = affine(np.array([0, -0.5]), -np.ones((2, 1)))
    step, theta = first_step(pieces, np.zeros(1), bounds=[(None, 0.25)], gamma=[1, 5])
    assert (step[0], theta) == pytest.approx((0.25, -0.25 + 0.25**2 / 2), abs=1e-10)


def test_a_semi_infinite_member_has_one_gamma():
    family = do.semi_infinite_max(lambda x, y: -x[0] - (y - 0.3) ** 2, do.Interval(0, 1))
    both = do.maximum(family, lambda x: -0.5 - x[0])
    assert first_step(both, np.zeros(1), gamma=[1, 5])[0] == pytest.approx([0.5], abs=1e-6)


@pytest.mark.parametrize("gamma", [1.0, [1.0, 1.0]])
@pytest.mark.parametrize(("delta", "step"), [(0.4, -1.0), (0.5, -0.25), (np.inf, -0.25)])
def test_delta_leaves_out_the_lower_pieces(gamma, delta, step):
    pieces = affine(np.array([0, -0.5]), np.array([[1.0], [-1.0]]))
    assert first_step(pieces, np.zeros(1), gamma=gamma, delta=delta)[0] == pytest.approx([step])


@pytest.mark.parametrize(("p", "delta"), [(10, 0.35), (2000, 0.06)])
def test_delta_agrees_with_a_cone_program_on_the_pieces_kept(p, delta):
    rng = np.random.default_rng(p)
    values, gradients = -(np.linspace(0, 1, p) ** 0.5), rng.normal(size=(p, 4)) + 1
    kept = values >= -delta
    _, least = cone_direction(values[kept], gradients[kept], np.full(kept.sum(), 0.5))
    theta = first_step(affine(values, gradients), np.zeros(4), gamma=0.5, delta=delta)[1]
    assert theta == pytest.approx(least, abs=1e-7)
    assert theta < cone_direction(values, gradients, np.full(p, 0.5))[1] - 1e-3


# The minimum is 0 at the origin, with multipliers 1/2. Along the kink the curvatures are 2 and 8.
SLOPES, BENDS = np.array([[1.0, 0, 0], [-1, 0, 0]]), np.array([[2.0, 1, 10], [4, 3, 6]])
KINK = do.finite_max(lambda x: SLOPES @ x + BENDS @ x**2 / 2, lambda x: SLOPES + BENDS * x)


@each_solver
def test_armijo_iterates_are_those_of_algorithm_2_1(solver):
    gammas, rule = np.array([1.0, 3.0]), do.Armijo(alpha=0.6, beta=0.7)
    algorithm = do.Pshenichnyi(gamma=gammas, step_rule=rule, direction_solver=solver)
    history = do.minimize(KINK, [1, 2, 1], algorithm=algorithm, max_iterations=6).history
    assert len(history) == 7
    for before, after in pairwise(history):
        x, length = before.x, 1.0
        step, theta = cone_direction(KINK.values(x), KINK.jacobian(x), gammas)
        while KINK(x + length * step) - KINK(x) > 0.6 * length * theta:
            length *= 0.7
        assert after.step == pytest.approx(length)
        np.testing.assert_allclose(after.x, x + length * step, atol=1e-4)


@pytest.mark.parametrize("length", [0.1, 0.2])
def test_theorem_3_1_a_short_fixed_step_converges_linearly(length):
    algorithm = do.Pshenichnyi(gamma=2.0, delta=0.5, step_rule=do.FixedStep(length=length))
    result = do.minimize(KINK, [0.1, 0.1, 0.1], algorithm=algorithm)
    assert result.success
    # Each step leaves 1 - length across the kink, and 1 - length * curvature / gamma along it.
    distances = [np.linalg.norm(each.x) for each in result.history[:60]]
    rate = observed_rate(distances, optimum=0)
    assert (rate.kind, rate.ratio) == ("linear", pytest.approx(1 - length, abs=2e-3))


def test_theorem_3_1_a_vertex_is_reached_quadratically():
    slopes, bends = np.array([[1.0, 0], [-1, 1], [-1, -2]]), np.array([[2.0, 1], [1, 3], [4, 2]])
    vertex = do.finite_max(lambda x: slopes @ x + bends @ x**2 / 2, lambda x: slopes + bends * x)
    algorithm = do.Pshenichnyi(step_rule=do.FixedStep())
    result = do.minimize(vertex, [0.2, 0.2], algorithm=algorithm)
    distances = np.array([np.linalg.norm(each.x) for each in result.history])
    distances = distances[distances > 1e-14]
    assert result.success
    assert distances.size >= 4
    assert (distances[1:] <= 2 * distances[:-1] ** 2).all()


@pytest.mark.parametrize(
    ("name", "value"), [("gamma", 0), ("gamma", [1, -1]), ("gamma", np.nan), ("delta", 0)]
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be .* got"):
        do.Pshenichnyi(**{name: value})


def test_the_number_of_gammas_is_checked():
    with pytest.raises(ValueError, match=r"gamma must be .* 2 pieces, got 3"):
        do.minimize(KINK, [1, 1, 1], algorithm=do.Pshenichnyi(gamma=[1, 2, 3]))
