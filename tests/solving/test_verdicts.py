import itertools
import logging
import pickle

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import designopt as do

BALLS = do.finite_max(lambda x: [x @ x, (x - 1) @ (x - 1)])  # least 0.5 in two variables
SKEW = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0] * np.geomspace(1, 1e-5, 8)

HARD = {
    "optimal start": (lambda x: (x - 1) @ (x - 1) + 3, [1, 1], 3),
    "optimal start at zero": (do.finite_max(lambda x: x @ x, lambda x: 2 * x), [0, 0], 0),
    "zero optimum": (rosen, [-1.2, 1], 0),
    "quartic": (lambda x: (x**4).sum(), [1, 2], 0),
    "cancellation": (lambda x: x[0] ** 2 - 2 * x[0] + 1, [3], 0),
    "start at a maximum": (np.cos, [0], -1),
    "start beside a maximum": (np.sin, [20.42], -1),
    "start on a ridge": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], 0),
    "Brown's badly scaled": (
        lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2,
        [1, 1],
        0,
    ),
    "steep start": (lambda x: np.exp(x[0] ** 2) + (x[1] - 1) ** 2, [10, 5], 1),
    "stale curvature": (lambda x: np.cosh(x[0]) + 1e-3 * (x[1] - 1) ** 2, [100, 5], 1),
    "tiny start": (lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + 1, [1e-12, 1e-10], 1),
    "distant start": (BALLS, [1e8, -1e8], 0.5),
    "ill-conditioned": (lambda x: 1e8 * np.sum(((x - 1) @ SKEW) ** 2) + 1, np.zeros(8), 1),
    "redundant variables": (lambda x: 2 * np.cosh(x[0] + x[1]), [1, 0.3, 5], 2),
    "duplicates": (lambda x: np.tile([x @ x, (x - 1) @ (x - 1)], 9), [3, -2], 0.5),
    "undefined beyond a step": (lambda x: x[0] - 0.1 * np.log(x[0]), [0.5], 0.1 + 0.1 * np.log(10)),
    "infinite beyond a step": (lambda x: (x[0] - 1) ** 2 if x[0] > 0.9 else np.inf, [30], 0),
    "a kink": (lambda x: np.abs(x - 1).sum() + 1, np.zeros(4), 1),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_problems_are_solved(name):
    objective, x0, best = HARD[name]
    result = do.minimize(objective, x0)
    assert result.success
    assert result.fun == pytest.approx(best, rel=1e-7, abs=1e-14)


@pytest.mark.parametrize("offset", [1e4, -1e8])
def test_an_offset_does_not_loosen_the_tolerance(offset):
    result = do.minimize(lambda x: rosen(x) + offset, [-12, 10])
    assert result.success
    assert rosen(result.x) < 1e-6


def test_a_repeated_eigenvalue_at_the_optimum():
    """The largest eigenvalue of a traceless matrix, plus 1, is least where the matrix vanishes."""
    basis = np.array([[[1.0, 0], [0, -1]], [[0, 1], [1, 0]]])

    def top(x):
        return np.linalg.eigh(np.tensordot(x - [1, 2], basis, 1))

    function = do.finite_max(
        lambda x: top(x)[0][1] + 1, lambda x: basis @ top(x)[1][:, 1] @ top(x)[1][:, 1]
    )
    result = do.minimize(function, [4, -1])
    assert result.success
    assert result.fun == pytest.approx(1, rel=1e-7)


def test_a_metric_that_is_too_large_earns_no_success():
    algorithm = do.Pshenichnyi(gamma=1e14)
    assert not do.minimize(BALLS, [3, -2], algorithm=algorithm, max_iterations=50).success


@pytest.mark.parametrize(
    ("objective", "bounds"),
    [
        (lambda x: [x[0] + x[1], x[0] - x[1]], None),
        (lambda x: -x @ x, None),
        (lambda x: -np.exp(x[0]), None),
        (lambda x: x[1] ** 2 - np.log(x[0]), None),
        (lambda x: np.log(x[0]), [(0, 2), (0, 2)]),
    ],
)
def test_unbounded(objective, bounds):
    assert do.minimize(objective, [1, 1], bounds=bounds).status is do.Status.UNBOUNDED


@pytest.mark.parametrize(("objective", "limit"), [(lambda x: -np.exp(x), 200), (np.negative, 1e18)])
def test_a_distant_bound_is_not_unbounded(objective, limit):
    result = do.minimize(objective, [1], bounds=[(0, limit)])
    assert result.success
    assert result.x == pytest.approx([limit])


def test_a_piecewise_constant_model_is_flat():
    result = do.minimize(lambda x: np.floor(x) ** 2 + 1, [3.3, 2.2])
    assert result.status is do.Status.FLAT
    assert "piecewise constant" in result.message


@pytest.mark.parametrize(
    "objective", [lambda x: np.nan, lambda x: [0, np.inf], do.finite_max(np.sum, lambda x: np.nan)]
)
def test_an_undefined_start(objective):
    assert do.minimize(objective, [1]).status is do.Status.UNDEFINED


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: -rows,
        lambda rows: rows * [1, 0],
        lambda rows: rows + np.array([0.3, 0]),
        lambda rows: 0 * rows,
        lambda rows: rows[:, ::-1],
    ],
)
def test_a_wrong_jacobian_is_named_and_no_success(spoil):
    centre = np.array([1, 2])
    function = do.finite_max(
        lambda x: [x @ x, (x - centre) @ (x - centre)],
        lambda x: spoil(2 * np.array([x, x - centre])),
    )
    result = do.minimize(function, [3, -2])
    assert result.status is do.Status.STALLED
    assert "Jacobian" in result.message


def test_a_wrong_jacobian_of_a_constraint_is_not_called_infeasible():
    limit = do.finite_max(lambda x: 1 - x[0], lambda x: [1, 0], name="floor")
    result = do.minimize(lambda x: x @ x, [0, 1], constraints=limit)
    assert result.status is do.Status.STALLED
    assert "Jacobian of floor" in result.message


def test_an_infinite_slope_at_a_bound_is_not_a_wrong_jacobian():
    function = do.finite_max(lambda x: np.sqrt(x) + 1, lambda x: 0.5 / np.sqrt(x))
    result = do.minimize(function, [1], bounds=[(0, 2)])
    assert result.fun == pytest.approx(1)
    assert "Jacobian" not in result.message


@pytest.mark.parametrize("noise", [1e-12, 1e-9, 1e-6, 1e-3])
@pytest.mark.parametrize("seed", range(4))
def test_noise_ends_honestly(noise, seed):
    rng = np.random.default_rng(seed)
    result = do.minimize(
        lambda x: np.array([x @ x, (x - 1) @ (x - 1)]) + noise * rng.normal(size=2), [3, -2]
    )
    assert result.status in (do.Status.CONVERGED, do.Status.STALLED)
    assert BALLS(result.x) - 0.5 < (2e-6 if result.success else 100 * noise + 1e-7)
    if noise == 1e-3:
        assert "noise" in result.message


def test_the_iteration_budget():
    result = do.minimize(rosen, [-1.2, 1], max_iterations=3)
    assert (result.status, result.nit, result.success) == (do.Status.MAX_ITERATIONS, 3, False)
    assert [each.iteration for each in result.history] == [0, 1, 2, 3]
    assert result.fun == rosen(result.x) == min(each.fun for each in result.history)
    assert result.active


def test_the_time_budget():
    result = do.minimize(rosen, [-1.2, 1], max_time=1e-9)
    assert result.status is do.Status.MAX_TIME
    assert result.fun == rosen(result.x)


def test_a_callback_can_stop():
    seen = []

    def callback(iterate):
        seen.append(iterate)
        if iterate.iteration == 4:
            raise StopIteration

    result = do.minimize(rosen, [-1.2, 1], callback=callback)
    assert result.status is do.Status.STOPPED
    assert [each.iteration for each in seen] == [1, 2, 3, 4]
    assert result.fun == seen[-1].fun == rosen(seen[-1].x)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError, StopIteration])
@pytest.mark.parametrize("calls", [0, 1, 3, 60])
def test_an_exception_carries_the_best_point(error, calls):
    seen = []

    def values(x):
        if len(seen) == calls:
            raise error
        seen.append(rosen(x))
        return seen[-1]

    with pytest.raises(error) as caught:
        do.minimize(values, [-1.2, 1])
    result = caught.value.result
    assert result.status is do.Status.INTERRUPTED
    if calls:
        assert result.fun == rosen(result.x) <= seen[0] / (5 if calls == 60 else 1)
    assert do.minimize(rosen, result).success


def test_a_continued_run_keeps_its_metric():
    function = do.finite_max(rosen, rosen_der)
    whole = do.minimize(function, np.zeros(6))
    first = pickle.loads(pickle.dumps(do.minimize(function, np.zeros(6), max_iterations=20)))
    second = do.minimize(function, first)
    assert second.success
    assert second.history[25].x == pytest.approx(whole.history[25].x, rel=1e-6)
    assert second.nfev == whole.nfev + 1
    assert first.nit == 20


def test_a_continued_run_keeps_its_grid():
    def phi(x, y):
        return (x[0] - 1) ** 2 + y / 10 + x[0] ** 2 * np.exp(-(((y - 0.3137) / 1e-4) ** 2))

    function = do.semi_infinite_max(phi, do.Interval(0, 1))
    first = pickle.loads(pickle.dumps(do.minimize(function, [2])))
    assert first.fun == pytest.approx(0.53137, rel=1e-7)
    assert do.minimize(function, first).nit <= first.nit + 1


def test_a_result_can_start_a_changed_problem():
    first = do.minimize(do.semi_infinite_max(lambda x, t: (x[0] - t) ** 2, do.Interval(0, 1)), [3])
    box = do.semi_infinite_max(lambda x, y: (x[0] - y.sum(axis=1)) ** 2, do.Box([0, 0], [2, 2]))
    assert do.minimize(box, first, algorithm=do.Pshenichnyi()).x == pytest.approx([2])


def test_silent_by_default_and_a_table_through_logging(capsys, caplog):
    with caplog.at_level(logging.INFO, "designopt"):
        result = do.minimize(BALLS, [3, -2])
    assert capsys.readouterr() == ("", "")
    assert "worst case" in caplog.messages[0]
    assert len(caplog.messages) == result.nit + 2


@pytest.mark.parametrize("offset", [1e3, 1e5, 1e6])
def test_small_variables_on_a_large_offset(offset):
    result = do.minimize(lambda x: rosen(x - offset), np.array([-1.2, 1]) + offset)
    assert result.success
    assert result.fun < 1e-9


@pytest.mark.parametrize("unit", [1e-9, 1e-11, 1e-12])
def test_a_zero_start_in_tiny_units(unit):
    result = do.minimize(lambda x: -np.exp(-((x[0] / unit - 1) ** 2) - (x[1] - 1) ** 2), [0, 0])
    assert result.success
    assert result.fun == pytest.approx(-1, rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_degenerate_zero_optimum_by_differences(seed):
    centre, x0 = np.random.default_rng(seed).normal(size=(2, 3))
    result = do.minimize(lambda x: ((x - centre) ** 4).sum(), 3 * x0)
    assert result.success
    assert result.fun < 1e-16


def test_a_variable_with_no_effect_is_pointed_out():
    result = do.minimize(lambda x: (x[1] - 1) ** 2, [0, 0])
    assert "No effect of x[0]" in result.message


def test_a_rounded_variable_is_moved_by_whole_steps_and_pointed_out():
    result = do.minimize(lambda x: (np.round(x[0]) - 3) ** 2 + (x[1] - 1) ** 2, [0, 0])
    assert result.fun < 1 + 1e-8
    assert "No effect of x[0]" in result.message


def test_a_complex_step_through_abs_is_no_success():
    function = do.finite_max(lambda x: np.abs(x[0] - 1) ** 2 + x[1] ** 2 + 1, complex_step=True)
    result = do.minimize(function, [5, 1])
    assert result.status is do.Status.STALLED
    assert "column 0" in result.message


def test_the_time_budget_is_checked_between_difference_columns(monkeypatch):
    clock = [0.0]

    def slow(x):
        clock[0] += 1
        return x @ x

    monkeypatch.setattr("time.time", lambda: clock[0])
    result = do.minimize(slow, np.ones(100), max_time=5)
    assert result.status is do.Status.MAX_TIME
    assert result.nfev == clock[0] == 6


@pytest.mark.parametrize("solver", [do.SimplexDual(), do.ActiveSet()])
def test_max_time_ends_a_quadratic_program(solver, monkeypatch):
    """The clock ticks at each reading, and the first program needs far more pivots than ticks."""
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(240, 60)), 0.01 * rng.normal(size=240)
    calls = []
    errors = do.finite_max(lambda x: calls.append(x) or matrix @ x - target, lambda x: matrix)
    ticks = itertools.count()
    monkeypatch.setattr("time.time", lambda: 3.0 * next(ticks))
    algorithm = do.VariableMetric(direction_solver=solver)
    result = do.minimize(errors, np.ones(60), algorithm=algorithm, max_time=5)
    assert (result.status, result.nit, len(calls)) == (do.Status.MAX_TIME, 0, 1)
    assert next(ticks) < 10
