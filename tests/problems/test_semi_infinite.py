import numpy as np
import pytest
import scipy.signal
from numpy.polynomial import chebyshev
from scipy.optimize import Bounds, linprog

import designopt as do
from benchmarks.problems.semi_infinite import PROBLEMS


def approximation(basis, target, index_set, *, analytic=False):
    jacobian = (lambda x, y: basis(y)) if analytic else None
    return do.semi_infinite_max(
        lambda x, y: basis(y) @ x - target(y), index_set, jacobian, absolute=True
    )


def best_on_grid(matrix, data):
    """A lower bound on the best approximation, by HiGHS in an orthonormal basis."""
    matrix = np.linalg.qr(matrix)[0] * np.sqrt(len(data))
    residual = data - matrix @ (matrix.T @ data) / len(data)
    unit = np.abs(residual).max()
    rows = np.c_[np.r_[matrix, -matrix], -np.ones(2 * len(data))]
    cost = np.eye(rows.shape[1])[-1]
    return unit * linprog(cost, rows, np.r_[residual, -residual] / unit, bounds=(None, None)).fun


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_published_problems(problem):
    families = [
        do.semi_infinite_max(phi, do.Interval(*box[0]) if len(box) == 1 else do.Box(*box.T))
        for phi, box in problem.families
    ]
    bounds = None if problem.bounds is None else Bounds(*problem.bounds.T)
    if problem.objective is None:
        result = do.minimize(do.maximum(*families), problem.x0, bounds=bounds)
    else:
        result = do.minimize(problem.objective, problem.x0, bounds=bounds, constraints=families)
    assert result.success
    assert result.fun == pytest.approx(problem.best, rel=1e-6, abs=1e-8)
    assert result.violation <= 1e-9


@pytest.mark.parametrize("analytic", [False, True])
@pytest.mark.parametrize("degree", [1, 4, 12, 20])
def test_chebyshevs_theorem_in_monomials(degree, analytic):
    error = approximation(
        lambda t: np.vander(t, degree), lambda t: t**degree, do.Interval(-1, 1), analytic=analytic
    )
    result = do.minimize(error, np.zeros(degree))
    assert result.success
    assert result.fun == pytest.approx(2.0 ** (1 - degree), rel=1e-7)
    extrema = -np.cos(np.pi * np.arange(degree + 1) / degree)
    assert sorted(piece.point for piece in result.active) == pytest.approx(extrema, abs=1e-4)


@pytest.mark.parametrize(("target", "low", "degree"), [(np.abs, -1, 20), (np.sqrt, 0, 11)])
def test_ill_conditioned_monomials_with_a_singular_target(target, low, degree):
    result = do.minimize(
        approximation(lambda t: np.vander(t, degree + 1), target, do.Interval(low, 1)),
        np.zeros(degree + 1),
    )
    u = np.cos(np.linspace(0, np.pi, 6001))
    bound = best_on_grid(chebyshev.chebvander(u, degree), target(u if low else (u + 1) / 2))
    assert result.success
    assert bound * (1 - 1e-6) <= result.fun <= bound * (1 + 1e-4)


def test_a_basis_beyond_double_precision_is_no_success():
    error = approximation(lambda t: np.vander(t, 25), np.sqrt, do.Interval(0, 1), analytic=True)
    result = do.minimize(error, np.zeros(25))
    assert result.status is do.Status.STALLED


@pytest.mark.parametrize(("order", "stop"), [(16, 0.15), (30, 0.2), (80, 0.12)])
def test_filters_match_the_remez_exchange(order, stop):
    def basis(f):
        return np.cos(2 * np.pi * np.outer(f, np.arange(order + 1)))

    error = approximation(
        basis, lambda f: f <= 0.1, do.Interval(0, 0.1) | do.Interval(stop, 0.5), analytic=True
    )
    result = do.minimize(error, np.zeros(order + 1))
    taps = scipy.signal.remez(2 * order + 1, [0, 0.1, stop, 0.5], [1, 0], grid_density=512)
    f = np.r_[np.linspace(0, 0.1, 20_001), np.linspace(stop, 0.5, 40_001)]
    theirs = np.abs(basis(f) @ np.r_[taps[order], 2 * taps[order + 1 :]] - (f <= 0.1)).max()
    ours = np.abs(basis(f) @ result.x - (f <= 0.1)).max()
    assert result.success
    assert theirs * (1 - 1e-3) <= ours <= min(theirs, result.fun * (1 + 1e-7))


def test_a_long_filter_with_a_wide_transition_band():
    def basis(f):
        return np.cos(2 * np.pi * np.outer(f, np.arange(41)))

    error = approximation(basis, lambda f: f <= 0.1, do.Interval(0, 0.1) | do.Interval(0.25, 0.5))
    result = do.minimize(error, np.zeros(41))
    f = np.sort([piece.point for piece in result.active])
    ripple = basis(f) @ result.x - (f <= 0.1)
    # By de la Vallee Poussin's theorem, n + 1 alternations of equal height prove it best.
    assert result.success
    assert len(f) == 42
    assert (ripple[1:] * ripple[:-1] < 0).all()
    assert np.abs(ripple).min() >= result.fun * (1 - 1e-3)


@pytest.mark.parametrize("shape", [lambda u: 1 / (1 + u**2), lambda u: np.exp(-(u**2))])
def test_a_narrow_peak_that_moves(shape):
    def phi(x, y):
        return (x[0] - 1) ** 2 + x[0] ** 2 * shape((y - 0.6171 - 0.02 * x[0]) / 1e-4)

    result = do.minimize(do.semi_infinite_max(phi, do.Interval(0, 1)), [2])
    assert result.success
    assert result.fun == pytest.approx(0.5, rel=1e-7)
    assert result.active[0].point == pytest.approx(0.6271, abs=1e-5)


@pytest.mark.parametrize(
    ("phi", "index_set", "peak"),
    [
        (lambda y: 1 / np.hypot(1 - y**2, 2e-4 * y), do.Interval(1e-4, 1e5, log=True), 5000.000025),
        (lambda y: 1 - np.abs(y - 0.123456), do.Interval(0, 1), 1),
        (lambda y: np.sin(2000 * y) - (y - np.pi / 4000 * 401) ** 2, do.Interval(0, 1), 1),
        (lambda y: y * np.exp(1 - y), do.Interval(0, 1e6), 1),
        (lambda y: np.where(y < 0.3, y, 0), do.Interval(0, 1), 0.3),
        (lambda y: y, do.Interval(0, 1) | do.Interval(2, 3, log=True) | do.Points([-4, 2.5]), 3),
        (lambda y: y, do.Interval(0, 1) | do.Points([7]), 7),
        (lambda y: 1 - np.abs(y - [0.3, 0.6]).sum(axis=1), do.Box([0, 0], [1, 1]), 1),
        (lambda y: y.sum(axis=1), do.Box([0, 2, 0], [1, 2, 1]) | do.Points([[0, 0, 1]]), 4),
        (lambda y: y[:, 0] * (1 - y[:, 0]), do.Box([0], [1]), 0.25),
        (
            lambda y: np.cos(7 * (y - 0.4)).sum(axis=1) - ((y - 0.4) ** 2).sum(axis=1),
            do.Box([-1] * 5, [1] * 5),
            5,
        ),
        (
            lambda y: y @ np.cos(np.arange(20)),
            do.Box([-1] * 20, [1] * 20),
            np.abs(np.cos(np.arange(20))).sum(),
        ),
        (
            lambda y: 1 - 100 * (y[:, 1] - y[:, 0] ** 2) ** 2 - (0.7 - y[:, 0]) ** 2,
            do.Box([-2, -2], [2, 2]),
            1,
        ),
    ],
)
def test_the_worst_case_is_found(phi, index_set, peak):
    assert do.semi_infinite_max(lambda x, y: phi(y), index_set)([0]) == pytest.approx(
        peak, rel=1e-8
    )


def test_y_stays_inside_the_set_and_reaches_its_ends():
    seen = []

    def phi(x, y):
        seen.extend(y)
        return np.log(y) - x[0]

    index_set = do.Interval(0.1, 0.3, log=True) | do.Interval(0.7, 1.1)
    do.minimize(do.semi_infinite_max(phi, index_set, absolute=True), [0])
    seen = np.array(seen)
    assert ((seen >= 0.1) & (seen <= 0.3) | (seen >= 0.7) & (seen <= 1.1)).all()
    assert {0.1, 0.3, 0.7, 1.1} <= set(seen)


def test_points_are_a_fixed_grid():
    error = approximation(lambda t: np.vander(t, 2), np.square, do.Points([0, 0.25, 1]))
    assert do.minimize(error, [0, 0]).fun == pytest.approx(3 / 32)


def test_a_box_of_five_dimensions():
    error = do.semi_infinite_max(
        lambda x, y: x[0] + y @ x[1:] - (y**2).sum(axis=1), do.Box([0] * 5, [1] * 5), absolute=True
    )
    result = do.minimize(error, np.zeros(6))
    assert result.success
    assert result.fun == pytest.approx(5 / 8, rel=1e-7)


@pytest.mark.parametrize(
    "derivative", [{"jacobian": lambda z, t: np.vander(t, 2)}, {}, {"complex_step": True}]
)
def test_a_constant_matrix(derivative):
    error = do.semi_infinite_max(
        lambda z, t: z[0] * t + z[1] - t**2, do.Interval(0, 1), absolute=True,
        matrix=[[1, 1, 0], [0, 1, 1]], **derivative,
    )  # fmt: skip
    result = do.minimize(error, np.zeros(3))
    assert result.success
    assert result.fun == pytest.approx(1 / 8, rel=1e-8)


@pytest.mark.parametrize("analytic", [False, True])
def test_a_complex_matrix_that_depends_on_y(analytic):
    """The Caratheodory-Fejer problem: the least peak of 1 + z + ... is the golden ratio."""

    class Peak(do.SemiInfiniteMax):
        index_set = do.Interval(0, np.pi)

        def matrix(self, omega):
            return np.exp(1j * np.outer(omega, np.arange(2, 22)))[:, None, :]

        def values(self, z, omega):
            return np.abs(1 + np.exp(1j * omega) + z[:, 0])

        def jacobian(self, z, omega):
            return np.exp(1j * np.angle(1 + np.exp(1j * omega) + z[:, 0])) if analytic else None

    golden = (1 + np.sqrt(5)) / 2
    assert golden <= do.minimize(Peak(), np.zeros(20), tol=1e-6).fun <= golden + 1e-4


def test_degenerate_optima():
    circle = do.semi_infinite_max(
        lambda x, t: (x[0] - np.cos(t)) ** 2 + (x[1] - np.sin(t)) ** 2, do.Interval(0, 2 * np.pi)
    )
    exact = approximation(lambda t: np.vander(t, 5), lambda t: t**3 - t, do.Interval(-1, 1))
    ripples = approximation(
        lambda t: chebyshev.chebvander(t, 20),
        lambda t: np.cos(40 * np.arccos(t)),
        do.Interval(-1, 1),
    )
    for function, x0, best in [
        (circle, [1, 2], 1),
        (exact, np.ones(5), 0),
        (ripples, np.full(21, 0.1), 1),
    ]:
        result = do.minimize(function, x0)
        assert result.success
        assert result.fun == pytest.approx(best, rel=1e-8, abs=1e-13)


def test_a_budget_still_reports_the_true_worst_case():
    def phi(x, y):
        return (x[0] - 1) ** 2 + y / 10 + 5 * np.exp(-(((y - 0.3137) / 1e-4) ** 2))

    result = do.minimize(do.semi_infinite_max(phi, do.Interval(0, 1)), [3], max_iterations=1)
    assert result.fun == pytest.approx((result.x[0] - 1) ** 2 + 5.03137, rel=1e-8)


def test_an_undefined_index_point_is_named():
    result = do.minimize(
        do.semi_infinite_max(lambda x, t: x[0] * np.sin(t) / t, do.Interval(0, 1)), [1]
    )
    assert result.status is do.Status.UNDEFINED
    assert "y = 0.0" in result.message


@pytest.mark.parametrize("dimension", [15, 32])
def test_the_farthest_corner_of_a_large_box(dimension):
    centre = np.random.default_rng(0).uniform(-0.3, 0.3, dimension)
    box = do.Box([-1] * dimension, [1] * dimension)
    distance = do.semi_infinite_max(lambda x, y: ((y - centre) ** 2).sum(axis=1), box)
    assert distance([0]) == pytest.approx(((1 + np.abs(centre)) ** 2).sum(), rel=1e-12)


@pytest.mark.parametrize("dimension", [2, 3, 5])
def test_a_peak_on_an_oblique_crease(dimension):
    normal = np.random.default_rng(0).normal(size=dimension)
    ridge = do.semi_infinite_max(
        lambda x, y: 1 - np.abs((y - 0.3) @ normal) - ((y - 0.3) ** 2).sum(axis=1),
        do.Box([-1] * dimension, [1] * dimension),
    )
    assert ridge([0]) == pytest.approx(1, rel=1e-8)
