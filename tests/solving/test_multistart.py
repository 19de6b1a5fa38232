"""Drawing starts, ranking runs, and losing nothing to an exception."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint

import designopt as do

# The stationary points of `wells`: the deep minimum, the hump, the shallow minimum.
DEEP, HUMP, SHALLOW = np.sort(np.roots([4, 0, -4, 0.5]).real)


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + x[0] / 2


def camel(x):
    """The six-hump camel function of Dixon and Szego, whose least value is -1.0316285."""
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def origins(x0=None, **options):
    """The starts, in order: the objective is constant, so no run outranks another."""
    result = do.multistart(lambda x: 1.0, x0, max_iterations=0, **options)
    return np.array([run.history[0].x for run in result.runs])


def test_finds_the_minimum_that_one_start_misses():
    bounds, x0 = [(-3, 3), (-2, 2)], [1.7, -0.8]
    assert do.minimize(camel, x0, bounds=bounds).fun > -0.3
    result = do.multistart(camel, x0, bounds=bounds)
    assert result.success
    assert result.fun == pytest.approx(-1.0316285, abs=1e-7)
    assert len(result.runs) == 16


def test_reports_how_often_the_best_was_found():
    result = do.multistart(wells, starts=[[1.1], [-1.1], [0.9], [-0.9], [1.2]])
    assert [run.x[0] for run in result.runs] == pytest.approx([DEEP] * 2 + [SHALLOW] * 3, abs=1e-4)
    assert "Of 5 runs, 5 converged, 2 to this worst case" in " ".join(str(result).split())


def test_each_run_is_that_of_minimize_with_the_same_options():
    options = {"algorithm": do.Pshenichnyi(gamma=8.0), "tol": 1e-4, "bounds": [(-0.8, 2)]}
    result = do.multistart(wells, starts=[[-0.5], [1.5]], **options)
    for run, start in zip(result.runs, [-0.5, 1.5], strict=True):
        alone = do.minimize(wells, [start], **options)
        assert (run.x[0], run.nfev) == (alone.x[0], alone.nfev)


def test_constraints_from_a_generator_bind_every_run():
    floor = (LinearConstraint([[1]], 1.5, np.inf) for _ in range(1))
    result = do.multistart(wells, starts=[[2], [3]], constraints=floor)
    assert [run.x[0] for run in result.runs] == pytest.approx([1.5, 1.5])


@pytest.mark.parametrize("bounds", [[(0, 8), (-1e-6, 0)], Bounds([0, -1e-6], [8, 0])])
def test_starts_fill_finite_bounds_evenly(bounds):
    unit = origins(bounds=bounds, starts=8) / [8, -1e-6]
    assert np.sort(np.floor(8 * unit), axis=0).T.tolist() == [list(range(8))] * 2


def test_free_variables_are_drawn_in_the_units_of_x0():
    starts = origins([1e6, 0, 1e-6], bounds=[(None, None), (None, None), (0, None)], starts=65)
    assert starts[0].tolist() == [1e6, 0, 1e-6]
    unit = (starts - [-1e6, -1, 0]) / [4e6, 2, 3e-6]
    assert ((unit.min(axis=0) >= 0) & (unit.min(axis=0) < 1 / 64)).all()
    assert ((unit.max(axis=0) <= 1) & (unit.max(axis=0) > 63 / 64)).all()


def test_radius_limits_the_draw():
    starts = origins([5, 5], radius=[1, 0], bounds=[(0, 5.5), (0, 10)])
    assert 4 <= starts[:, 0].min() < 4.2
    assert 5.3 < starts[:, 0].max() <= 5.5
    assert (starts[:, 1] == 5).all()


def test_a_seed_fixes_the_starts_and_more_starts_extend_them():
    few = origins([1, 2], starts=3, seed=4)
    assert (origins([1, 2], starts=9, seed=4)[:3] == few).all()
    assert (origins([1, 2], starts=3, seed=5)[1:] != few[1:]).all()
    assert origins([1, 2], starts=3, seed=np.random.default_rng(1)).shape == (3, 2)


@pytest.mark.parametrize("form", [list, np.array, iter, pd.DataFrame])
def test_given_starts_follow_x0(form):
    assert origins([0, 1], starts=form([[2, 3], [4, 5]])).tolist() == [[0, 1], [2, 3], [4, 5]]


def test_feasible_runs_outrank_lower_infeasible_and_undefined_ones():
    def limits(x):
        """In conflict to the right of 0, where the objective is lower, and undefined beyond 5."""
        if x[0] <= 0:
            return [x[0] + 0.5, -2 - x[0]]
        return [x[0] - 0.8, 1.2 - x[0]] if x[0] < 5 else [np.nan, np.nan]

    result = do.multistart(
        lambda x: -x[0] if x[0] < 5 else np.nan,
        starts=[[9], [1], [-1]],
        bounds=[(-2, 9)],
        constraints=do.finite_max(limits),
    )
    statuses = [run.status for run in result.runs]
    assert statuses == [do.Status.CONVERGED, do.Status.INFEASIBLE, do.Status.UNDEFINED]
    assert result.runs[1].fun < result.fun


def test_without_a_feasible_run_the_least_violation_wins():
    never = do.finite_max(lambda x: wells(x) + 1)
    result = do.multistart(lambda x: -x[0] / 1e3, starts=[[1], [-1]], constraints=never)
    assert result.status is do.Status.INFEASIBLE
    assert result.violation == pytest.approx(wells([DEEP]) + 1)
    assert "none converged" in result.message


def test_a_lower_run_that_did_not_converge_is_pointed_out():
    def stop_on_the_left(iterate):
        if iterate.x[0] < 0:
            raise StopIteration

    result = do.multistart(wells, starts=[[-1.2], [1]], callback=stop_on_the_left)
    assert result.success
    assert result.runs[1].fun < result.fun
    assert "runs[1] reached" in result.message
    assert "STOPPED" in result.message


def test_promising_runs_continue():
    first = do.multistart(camel, bounds=[(-3, 3), (-2, 2)], max_iterations=3)
    final = do.multistart(camel, starts=pickle.loads(pickle.dumps(first)).runs[:2])
    assert final.fun == pytest.approx(-1.0316285, abs=1e-7)
    assert [len(run.history) > 4 for run in final.runs] == [True, True]
    assert do.minimize(camel, first).success


def test_workers_change_nothing():
    def summary(workers):
        runs = do.multistart(lambda x: camel(x), [1, 1], starts=6, workers=workers).runs
        return [(run.x.tolist(), run.nfev, run.message) for run in runs]

    with ThreadPoolExecutor(2) as threads:
        assert summary(None) == summary(2) == summary(threads) == summary(threads.map)


def test_a_single_start_uses_the_workers_for_its_columns():
    sizes = []

    def counting(function, items):
        sizes.append(len(items))
        return map(function, items)

    assert do.multistart(camel, [0.1, -0.7], starts=1, workers=counting).success
    assert len(sizes) > 1


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("workers", [None, lambda function, items: map(function, items)])
def test_an_exception_carries_the_runs_so_far(kind, workers):
    def fragile(x):
        if 40 < x[0] < 50:
            raise kind("out of range")
        return wells(x)

    with pytest.raises(kind, match="out of range") as caught:
        do.multistart(fragile, starts=[[1], [-1], [50], [2]], workers=workers)
    result = caught.value.result
    assert result.x[0] == pytest.approx(DEEP, abs=1e-4)
    assert [run.status.name for run in result.runs] == ["CONVERGED", "CONVERGED", "INTERRUPTED"]


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({}, ValueError, "x0 must be given"),
        ({"bounds": [(0, None)]}, ValueError, "x0 must be given"),
        ({"bounds": [(0, 1)], "radius": 1}, ValueError, "x0 must be given with radius"),
        ({"x0": [np.nan]}, ValueError, "x0 must be finite"),
        ({"x0": [1], "starts": 0}, ValueError, "starts must be at least 1, got 0"),
        ({"x0": [1], "starts": 2.5}, TypeError, "starts must be a whole number, got 2.5"),
        ({"starts": None}, TypeError, "starts must be a number or a sequence"),
        ({"starts": []}, ValueError, "starts must hold at least one"),
        ({"starts": [[1], [1, 2]]}, ValueError, r"starts\[1\] must have 1 variables.*got 2"),
        ({"starts": [[1], [np.inf]]}, ValueError, r"starts\[1\] must be finite"),
        ({"starts": [[1]], "radius": 1}, ValueError, "radius must be None"),
        ({"x0": [1], "radius": -1}, ValueError, "radius must be one number >= 0.*got -1"),
        ({"x0": [1], "radius": [1, 2]}, ValueError, "radius must be one number"),
        ({"x0": [1], "seed": "a"}, TypeError, "seed must be a whole number"),
        ({"x0": [1], "maxiter": 3}, TypeError, "options must be among.*got 'maxiter'"),
        ({"x0": [1], "tol": 2}, ValueError, "tol must be in"),
    ],
)
def test_malformed_input_is_named(arguments, kind, message):
    with pytest.raises(kind, match=message):
        do.multistart(wells, **arguments)


def test_a_number_of_starts_that_cannot_be_held_is_refused():
    with pytest.raises(ValueError, match="starts must be at most"):
        do.multistart(camel, [1, 1], starts=10**9)
