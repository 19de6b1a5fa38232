"""Many variables and sparse Jacobians, against closed forms and HiGHS."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq, linprog

import designopt as do
from designopt.problems.sparse import choice
from tests.solving.random_problems import KINDS, case

N = 300
ALGORITHMS = [None, do.TrustRegion()]


def band(n, *diagonals, first=0, rows=None):
    places = range(first, first + len(diagonals))
    return sp.diags_array(list(diagonals), offsets=places, shape=(rows or n, n), format="csr")


def broyden(x):
    return (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1


def broyden_jacobian(x):
    return band(x.size, -np.ones(x.size - 1), 3 - 4 * x, np.full(x.size - 1, -2.0), first=-1)


def tower(n, **options):
    """The stresses of a column of given volume. At the optimum they are all equal."""
    loads = 1 - np.arange(n) / n
    options.setdefault("jacobian", lambda x: band(n, -2 * loads / x**3))
    volume = LinearConstraint(sp.csr_array(np.full((1, n), 1 / n)), ub=1)
    problem = {"bounds": Bounds(1e-3, np.inf), "constraints": volume}
    return do.finite_max(lambda x: loads / x**2, **options), problem, np.sqrt(loads).mean() ** 2


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_fully_stressed_design(algorithm):
    function, problem, best = tower(N)
    result = do.minimize(function, np.ones(N), algorithm=algorithm, **problem)
    assert result.success
    assert result.fun == pytest.approx(best, rel=1e-8)
    assert sum(each.multiplier for each in result.active if not each.constraint) == pytest.approx(1)
    assert do.verify(function, result.x, **problem).success
    assert not do.verify(function, result.x * np.r_[1 - 1e-6, np.ones(N - 1)], **problem).success
    again = do.minimize(function, pickle.loads(pickle.dumps(result)), **problem)
    assert again.success


def test_memory_follows_the_nonzeros():
    n = 12_000
    function = do.finite_max(broyden, broyden_jacobian, absolute=True)
    tracemalloc.start()
    result = do.minimize(function, -np.ones(n), bounds=Bounds(-2, 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and result.fun < 1e-12
    assert peak < 8 * n * n / 20


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_least_peak_force_with_the_states_as_variables(algorithm):
    m = N // 3
    eye, shift, h = sp.eye_array(m), sp.eye_array(m, k=-1), 4 / m
    dynamics = sp.block_array([[eye - shift, -h * eye, None], [h * shift, eye - shift, -h * eye]])
    rows = sp.vstack([dynamics, sp.eye_array(N, format="csr")[[m - 1, 2 * m - 1]]], "csr")
    goal, force = np.r_[np.zeros(2 * m), 1, 0], sp.eye_array(m, N, k=2 * m, format="csr")
    result = do.minimize(
        do.finite_max(lambda x: force @ x, lambda x: force, absolute=True), np.zeros(N),
        constraints=LinearConstraint(rows, goal, goal), algorithm=algorithm,
    )  # fmt: skip
    peer = linprog(
        np.eye(N + 1)[-1], sp.hstack([sp.vstack([force, -force]), -np.ones((2 * m, 1))]),
        np.zeros(2 * m), sp.hstack([rows, np.zeros((2 * m + 2, 1))]), goal, bounds=(None, None),
    )  # fmt: skip
    assert result.success and result.violation < 1e-12
    assert result.fun == pytest.approx(peer.fun, rel=1e-8)


def test_pieces_that_do_not_bind_yet_shape_the_step():
    """Points tied to anchors on a line, and to each other. Most links are idle at the start."""
    m = N // 2
    anchors = np.r_[0.3 * np.arange(m), np.zeros(m)]
    start = np.random.default_rng(0).normal(size=N) * 1e-3
    rows = sp.vstack([sp.eye_array(N), sp.block_diag([band(m, -3.0, 3.0, rows=m - 1)] * 2)], "csr")
    pairs = sp.block_diag([sp.hstack([sp.eye_array(k)] * 2) for k in (m, m - 1)], "csr")
    shift = np.r_[anchors + start, np.zeros(N - 2)]
    function = do.finite_max(
        lambda x: pairs @ (rows @ x - shift) ** 2,
        lambda x: pairs @ band(2 * N - 2, 2 * (rows @ x - shift)) @ rows,
    )
    result = do.minimize(function, np.zeros(N), max_iterations=60)
    # The chain lies straight between its end anchors, with every link as taut as their ties.
    span = np.hypot(*(shift[[m - 1, N - 1]] - shift[[0, m]]))
    assert result.success
    assert result.fun == pytest.approx((span / (2 + (m - 1) / 3)) ** 2, rel=1e-8)


def test_a_sum_on_a_fine_grid_with_a_dense_gradient():
    """The shortest path between two heights, from a start with cliffs at both ends."""
    n = 1200

    def slopes(x):
        return np.diff(np.r_[0, x, 1]) * (n + 1)

    function = do.finite_max(
        lambda x: np.hypot(1, slopes(x)).mean(),
        lambda x: -np.diff(slopes(x) / np.hypot(1, slopes(x))),
    )
    result = do.minimize(function, np.full(n, 2.0), max_iterations=150)
    assert result.success
    assert result.fun == pytest.approx(2**0.5, rel=1e-8)


def test_a_dense_hessian():
    weights = np.linspace(1, 3, N)
    function = do.finite_max(
        lambda x: weights @ x**2 + (x.sum() - 1) ** 2,
        lambda x: sp.csr_array([2 * weights * x + 2 * (x.sum() - 1)]),
    )
    result = do.minimize(function, np.ones(N), max_iterations=20)
    assert result.success
    assert result.fun == pytest.approx(1 / (1 + (1 / weights).sum()), rel=1e-8)


def circles(x):
    return x[::2] ** 2 + x[1::2] ** 2


PAIRS = sp.kron(sp.eye_array(N // 2), np.ones((1, 2)), format="csr")


@pytest.mark.parametrize(
    "options", [{"jac": lambda x: PAIRS * (2 * x)}, {"finite_diff_jac_sparsity": PAIRS}]
)
@pytest.mark.parametrize("keep_feasible", [False, True])
def test_curved_constraints(options, keep_feasible):
    rows = PAIRS * np.tile([3.0, 4.0], N // 2)
    result = do.minimize(
        do.finite_max(lambda x: rows @ x, lambda x: rows), np.ones(N), keep_feasible=keep_feasible,
        constraints=NonlinearConstraint(circles, -np.inf, 1, **options),
    )  # fmt: skip
    assert result.success
    assert result.fun == pytest.approx(-5, rel=1e-8)


def test_one_conflict_among_many_constraints():
    inside = NonlinearConstraint(circles, -np.inf, 1, jac=lambda x: PAIRS * (2 * x))
    far = LinearConstraint(PAIRS[[7]], lb=4)
    function = do.finite_max(lambda x: x, lambda x: sp.eye_array(N))
    result = do.minimize(function, np.ones(N), constraints=[inside, far])
    assert result.status is do.Status.INFEASIBLE
    assert result.violation == pytest.approx(7)


def test_an_endless_fall():
    rows = band(N, 1.0, -2.0, rows=N - 1)
    result = do.minimize(do.finite_max(lambda x: rows @ x, lambda x: rows), np.ones(N))
    assert result.status is do.Status.UNBOUNDED


def test_one_faint_negative_curvature_among_many():
    bends = np.r_[np.linspace(1, 100, 200), -0.01, np.ones(N - 201)]
    function = do.finite_max(
        lambda x: 1 + bends @ x**2 + (x**4).sum(),
        lambda x: sp.csr_array([2 * bends * x + 4 * x**3]),
    )
    assert do.verify(function, np.zeros(N)).better is not None
    result = do.minimize(function, np.zeros(N))
    assert result.success
    assert result.fun == pytest.approx(1 - 0.01**2 / 4, rel=1e-8)


def test_faint_slopes_in_many_variables_add_up():
    n = 5000
    slopes = np.r_[1, np.random.default_rng(1).choice([-1e-6, 1e-6], n - 1) / n]
    function = do.finite_max(lambda x: slopes @ x, lambda x: slopes)
    assert not do.verify(function, np.ones(n), bounds=[(1, 2)] + [(0, 2)] * (n - 1)).success


def test_redundant_constraints_hold_no_slope_by_the_errors_of_their_gradients():
    def both(x):
        return np.r_[circles(x) - 1, np.exp(1 - np.sqrt(circles(x))) - 1]

    rings = do.finite_max(both, jac_sparsity=sp.vstack([PAIRS, PAIRS]))
    function = do.finite_max(lambda x: x.mean(), lambda x: np.full(N, 1 / N))
    angles = np.linspace(0.1, 0.6, N // 2)
    x = np.c_[np.cos(angles), np.sin(angles)].ravel()
    assert not do.verify(function, x, constraints=rings).success


def sizes_at(function, x0):
    found = []

    class Watching(do.TrustRegion):
        def start(self, model):
            found.append(model.sizes)
            return super().start(model)

    do.minimize(function, x0, algorithm=Watching(), max_iterations=0)
    return found[0]


def test_a_profile_is_no_smaller_where_it_crosses_zero():
    profile = np.linspace(-1, 1, N + 1) + 1e-5
    sizes = sizes_at(do.finite_max(lambda x: x, lambda x: sp.eye_array(N + 1)), profile)
    assert sizes.min() > 0.01


def test_the_terms_of_a_sum_have_the_size_of_one_term():
    function = do.finite_max(lambda x: (x - 1) @ (x - 1), lambda x: sp.csr_array([2 * (x - 1)]))
    assert sizes_at(function, np.zeros(N)).max() < 2


def test_a_projection_leaves_no_misses_that_add_up_along_a_chain():
    start = 1e4 - 1e-9 * np.arange(N)
    order = LinearConstraint(band(N, -1.0, 1.0, rows=N - 1), lb=0)
    function = do.finite_max(lambda x: x, lambda x: sp.eye_array(N))
    assert np.ptp(do.minimize(function, start, constraints=order, max_iterations=0).x) < 5e-8


def test_a_hanging_chain():
    links, m = band(N // 2 + 1, -1.0, 1.0, first=-1)[:, :-1], N // 2
    end, places = np.eye(m + 1)[-1], np.arange(1, m + 1) / (m + 1)
    length = 1.5 / (m + 1)

    def spans(x):
        return (links @ x[:m] + end) / length, links @ x[m:] / length

    rigid = NonlinearConstraint(
        lambda x: np.hypot(*spans(x)) ** 2, 1, 1,
        jac=lambda x: sp.hstack([band(m + 1, 2 * each / length) @ links for each in spans(x)]),
    )  # fmt: skip
    weights = np.r_[np.zeros(m), np.ones(m) / m]
    result = do.minimize(
        do.finite_max(lambda x: weights @ x, lambda x: weights),
        np.r_[places, places * (places - 1)], constraints=rigid, max_iterations=200,
    )  # fmt: skip
    # Each link's slope is the weight below it over the constant horizontal force.
    below = np.arange(m + 1) - m / 2
    force = brentq(lambda f: (length * f / np.hypot(f, below)).sum() - 1, 1, 1e4)
    assert result.success
    heights = np.cumsum(length * below / np.hypot(force, below))[:-1]
    assert result.fun == pytest.approx(heights.mean(), rel=1e-8)


def test_a_composite_function_with_sparse_matrices():
    blocks = [sp.eye_array(2, N, k=k) for k in range(N - 1)]
    function = do.composite_max(
        lambda z: (z**2).sum(axis=1), blocks, lambda z: 2 * z, offsets=np.ones((N - 1, 2))
    )
    total = LinearConstraint(sp.csr_array(np.ones((1, N))), lb=N)
    result = do.minimize(function, np.linspace(1, 3, N), constraints=total)
    assert result.success
    assert result.fun == pytest.approx(8, rel=1e-8)


def test_kept_rows_hold_while_the_hessian_is_measured():
    gaps = band(N, -1.0, 1.0, rows=N - 1)
    target = np.linspace(1, 0, N)

    def misfit(x):
        assert (gaps @ x >= 0).all()
        return (x - target) ** 2

    result = do.minimize(
        do.finite_max(misfit, lambda x: band(N, 2 * (x - target))), np.linspace(0, 1, N),
        constraints=LinearConstraint(gaps, lb=0, keep_feasible=True),
    )  # fmt: skip
    assert result.success
    assert result.fun == pytest.approx(0.25, rel=1e-8)


def test_a_wrong_entry_is_named():
    function, problem, best = tower(N)
    loads = 1 - np.arange(N) / N
    x = np.sqrt(loads / best)
    wrong = do.finite_max(
        function.values, lambda x: function.jacobian(x) * np.where(np.arange(N) == 123, 1.1, 1)
    )
    assert do.verify(function, x, **problem).success
    assert "row 123, column 123" in do.verify(wrong, x, **problem).message


@pytest.mark.parametrize("complex_step", [False, True])
def test_a_pattern_takes_few_calls(complex_step):
    pattern = broyden_jacobian(np.ones(N)) != 0
    function = do.finite_max(
        broyden, absolute=True, jac_sparsity=pattern, complex_step=complex_step
    )
    result = do.minimize(function, -np.ones(N))
    assert result.success and result.fun < 1e-12
    assert result.nfev < N


def test_grouped_differences_respect_bounds_and_units():
    units = np.tile([1e-9, 1.0, 1e4], 4)
    x, lower, upper = units * 2, units * np.tile([2, 1, 2, 1], 3), units * np.tile([3, 2, 2, 9], 3)

    def values(point):
        assert ((lower <= point) & (point <= upper)).all()
        return np.sin(point / units)

    pieces = do.finite_max(values, jac_sparsity=np.eye(12)).pieces(x, do.Context(lower, upper))
    slopes = pieces.jacobian().diagonal() * units
    assert slopes == pytest.approx(np.cos(2) * (lower < upper), abs=1e-7)


def test_a_pattern_that_lacks_entries_is_never_a_success():
    with pytest.raises(ValueError, match=r"jac_sparsity.*row 0"):
        do.minimize(do.finite_max(lambda x: x * x.sum(), jac_sparsity=[[0, 0], [1, 1]]), [1, 2])
    with pytest.raises(ValueError, match=r"jac_sparsity.*shape \(2, 2\)"):
        do.minimize(do.finite_max(np.square, jac_sparsity=np.eye(3)), [1, 2])
    _, problem, _ = tower(N)
    loads, extra = 1 - np.arange(N) / N, np.arange(N) == 5
    function = do.finite_max(lambda x: loads / x**2 + extra * x[99], jac_sparsity=sp.eye_array(N))
    result = do.minimize(function, np.ones(N), max_iterations=100, **problem)
    assert not result.success
    assert "row 5, column 99" in result.message


def test_a_right_pattern_is_not_blamed_for_a_slope_too_small_to_difference():
    result = do.minimize(do.finite_max(np.square, jac_sparsity=sp.eye_array(N)), np.arange(N) + 1)
    assert result.success and result.fun < 1e-20


def test_other_parts_keep_the_dense_path():
    seen = []

    class Watching(do.BFGS):
        def update(self, factor, secant):
            seen.append(type(secant.direction.gradients))
            return super().update(factor, secant)

    n = choice.LEAST_VARIABLES
    function = do.finite_max(lambda x: (x - 1) @ (x - 1) + 1, lambda x: sp.csr_array([2 * (x - 1)]))
    result = do.minimize(function, np.zeros(n), algorithm=do.VariableMetric(metric=Watching()))
    assert result.success and result.fun == pytest.approx(1)
    assert set(seen) == {np.ndarray}


def test_a_nonlinear_equality_whose_curvature_is_negative():
    """Products are held, so the Lagrangian is convex only along the constraints."""
    costs = np.linspace(1, 2, N)
    held = NonlinearConstraint(
        lambda x: x[::2] * x[1::2], 1, 1, jac=lambda x: PAIRS * x.reshape(-1, 2)[:, ::-1].ravel()
    )
    function = do.finite_max(lambda x: costs @ x, lambda x: costs)
    result = do.minimize(function, np.full(N, 3.0), constraints=held, max_iterations=15)
    assert result.success
    assert result.fun == pytest.approx(2 * np.sqrt(costs[::2] * costs[1::2]).sum(), rel=1e-8)


@pytest.mark.parametrize(
    "seed", [seed for seed in range(20) if KINDS[seed % 10] != "semi-infinite"]
)
def test_small_typed_problems_get_the_right_verdict_on_the_sparse_path(seed, monkeypatch):
    monkeypatch.setattr(choice, "LEAST_VARIABLES", 1)
    monkeypatch.setattr(choice, "is_worth_it", lambda *_, **__: True)
    assert case(seed)[2] == "right"


def test_second_differences_are_not_taken_for_each_other():
    noisy = np.sin(6 * np.linspace(0, 1, N)) + 0.1 * np.random.default_rng(1).normal(size=N)
    rows = sp.vstack([sp.eye_array(N), band(N, 30.0, -60.0, 30.0, rows=N - 2)], "csr")
    data, level = np.r_[noisy, np.zeros(N - 2)], -np.ones((2 * N - 2, 1))
    peer = linprog(
        np.eye(N + 1)[-1], sp.block_array([[rows, level], [-rows, level]]), np.r_[data, -data],
        bounds=(None, None),
    )  # fmt: skip
    function = do.finite_max(lambda x: rows @ x - data, lambda x: rows, absolute=True)
    assert do.verify(function, peer.x[:-1]).success


def test_a_monotone_fit_far_from_zero():
    n = 1000
    data = 1e5 + np.linspace(0, 3, n) + np.random.default_rng(0).normal(size=n)
    result = do.minimize(
        do.finite_max(lambda x: x - data, lambda x: sp.eye_array(n), absolute=True),
        np.zeros(n),
        constraints=LinearConstraint(band(n, -1.0, 1.0, rows=n - 1), lb=0),
    )
    assert result.success
    assert result.fun == pytest.approx((np.maximum.accumulate(data) - data).max() / 2, rel=1e-8)
