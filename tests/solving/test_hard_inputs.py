"""Physical units from zeros, a maximum inside the function, and domains with an edge."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog, rosen

import designopt as do
from designopt.problems.derivatives.differences import assume_noise, differences


def least_maximum(matrix, target, equal=None, below=None):
    """Solve min max(matrix @ x - target) by HiGHS."""
    size = matrix.shape[1]
    rows, right = np.c_[matrix, -np.ones(len(matrix))], target
    if below:
        rows, right = np.r_[rows, np.c_[below[0], 0 * below[1]]], np.r_[target, below[1]]
    equalities = (np.c_[equal[0], 0 * equal[1]], equal[1]) if equal else (None, None)
    return linprog(np.eye(size + 1)[-1], rows, right, *equalities, bounds=(None, None))


@pytest.mark.parametrize("as_functions", [False, True])
def test_a_zero_may_be_in_any_units(as_functions):
    verdicts = {0: do.Status.CONVERGED, 2: do.Status.INFEASIBLE, 3: do.Status.UNBOUNDED}
    stalls = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        size = rng.integers(2, 5)
        matrix, equal, below = (rng.integers(-2, 3, (k, size)) for k in (9, size - 1, 3))
        target, right, most = (rng.integers(-1, 3, len(each)) for each in (matrix, equal, below))
        units = rng.choice([1, 1e-12, 1e3, 1e9], size)
        limits = [LinearConstraint(equal / units, right, right)]
        limits.append(LinearConstraint(below / units, ub=most))
        if as_functions:
            limits = [
                {"type": kind, "fun": lambda x, each=each: each.ub - each.A @ x}
                for kind, each in zip(("eq", "ineq"), limits, strict=True)
            ]
        errors = do.finite_max(lambda x, a=matrix / units, b=target: a @ x - b)
        result = do.minimize(errors, np.zeros(size), constraints=limits)
        best = least_maximum(matrix, target, (equal, right), (below, most))
        stalls += result.status is do.Status.STALLED
        assert result.status in (verdicts[best.status], do.Status.STALLED), seed
        assert not result.success or result.fun == pytest.approx(best.fun, abs=1e-6), seed
    assert stalls <= 2


def tied_fit(seed):
    """Return max |A x - b| as one function, with several errors tied at x = 0, and its minimum."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 5)
    matrix, target = rng.integers(-3, 4, (size + 2, size)), rng.integers(-5, 6, size + 2)
    target[: rng.integers(2, size + 2)] = 5
    best = least_maximum(np.r_[matrix, -matrix], np.r_[target, -target]).fun
    return lambda x: np.abs(matrix @ x - target).max(), np.zeros(size), best


def test_differences_across_a_kink_verify_nothing():
    for seed in range(50):
        worst, start, best = tied_fit(seed)
        assert best == pytest.approx(5) or not do.verify(worst, start).success, seed


@pytest.mark.parametrize("seed", range(4))
def test_a_maximum_inside_the_function_is_left_behind(seed):
    worst, start, best = tied_fit(seed)
    result = do.minimize(worst, start)
    assert result.fun == pytest.approx(best, rel=1e-6 if result.success else 0.02)


@pytest.mark.parametrize("seed", range(12))
def test_not_even_round_off_leaves_a_kept_constraint(seed):
    rng = np.random.default_rng(seed)
    matrix, limit = np.r_[rng.integers(1, 4, (2, 3)), -np.eye(3)], np.r_[3, 5, 0, 0, 0]
    costs, least = rng.integers(-2, 3, 3), []

    def cost(x):
        least.append((limit - matrix @ x).min())
        return costs @ x + 0.1 * ((limit - matrix @ x) ** 1.5).sum()

    kept = LinearConstraint(matrix, ub=limit, keep_feasible=True)
    assert do.minimize(cost, rng.choice([0, 1, 3], 3), constraints=kept).success
    assert min(least) >= 0


def test_queues_are_not_loaded_beyond_their_capacity():
    capacity = np.array([3, 4, 5])
    kept = LinearConstraint(np.eye(3), 0, capacity, keep_feasible=True)
    total = LinearConstraint([1, 1, 1], 11, 11)
    result = do.minimize(lambda x: 1 / (capacity - x), [0, 0, 0], constraints=[kept, total])
    assert result.success
    assert result.fun == pytest.approx(3, rel=1e-7)


@pytest.mark.parametrize("offset", [0, 1])
def test_peanos_surface_falls_only_along_a_parabola(offset):
    def surface(x):
        return offset + (x[1] - x[0] ** 2) * (x[1] - 2 * x[0] ** 2)

    result = do.minimize(surface, [0, 0], bounds=[(-1, 1)] * 2)
    assert result.fun == pytest.approx(offset - 1 / 8)


def test_the_only_point_is_optimal():
    result = do.minimize(rosen, [0, 0], bounds=[(1, 1), (2, 2)])
    assert (result.success, result.fun) == (True, 100)


def test_detail_beside_a_large_offset_is_not_called_noise():
    points = np.array([[0, 0], [4, 0], [0, 3], [1, 1]]) + np.array([5e5, 4e6])
    result = do.minimize(lambda x: np.linalg.norm(points - x, axis=1), [1, 1])
    assert result.fun == pytest.approx(2.5, rel=1e-7)
    assert "noise" not in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_by_the_normal_equations_is_zero_to_within_their_round_off(seed):
    rng = np.random.default_rng(seed)
    matrix, best = rng.integers(-90, 90, (6, 5)), np.array([1, 2, -1, 3, -4])
    gram, target = matrix.T @ matrix, matrix @ best
    result = do.minimize(
        lambda x: x @ gram @ x - 2 * target @ matrix @ x + target @ target, [1] * 5
    )
    assert result.success
    assert result.x == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("exact", [False, True])
def test_round_off_far_along_an_asymptote_is_no_optimum(exact):
    slope = (lambda x: x / np.hypot(1, x) + 1) if exact else None
    result = do.minimize(do.finite_max(lambda x: np.hypot(1, x) + x + 0.5, slope), [0])
    assert result.fun == pytest.approx(0.5, rel=1e-5)


def test_differences_hear_a_variable_at_round_off_under_noise():
    context, x = do.Context.unbounded(2), np.array([1e-16, 1.0])

    def function(x):
        return np.array([10 + (x[0] - 1) ** 2 + x[1]])

    differences(function, x, function(x), context)
    assume_noise(context, 1e-10)
    context.memory["differences"].central[0] = 1e-18
    assert differences(function, x, function(x), context)[0] == pytest.approx([-2, 1], rel=1e-3)
