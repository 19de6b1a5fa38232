"""Differences of seeded awkward functions, against their slopes in closed form."""

# ruff: noqa: B023
import zlib

import numpy as np
import pytest

import designopt as do
from designopt.problems.derivatives.differences import precision


class Case:
    """sin(A x + b) + L x in random units, at a point that is generic or made of integers."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.p = n, p = rng.integers(1, 4, 2)
        self.a, self.linear = rng.normal(size=(2, p, n)) * (rng.random((2, p, n)) < 0.7)
        self.a[0, 0], self.b = 1.3, rng.normal(size=p)
        self.x = rng.normal(size=n) if rng.random() < 0.5 else rng.integers(-1, 3, n) * 1.0
        self.column, self.side = rng.integers(n), rng.choice([-1, 1])
        self.weights = rng.choice([-1, 1]) * (np.arange(p) == rng.integers(p))
        self.scales = 2.0 ** rng.choice([0, 0, -30, -13, 13, 30], n)

    def values(self, x):
        return np.sin(self.a @ x + self.b) + self.linear @ x

    def slopes(self, x):
        return np.cos(self.a @ x + self.b)[:, None] * self.a + self.linear

    def beyond(self, x, distance):
        return self.side * (x[self.column] - self.x[self.column]) - distance

    def error(self, values, slopes=None, *, approach=0, accurate=True):
        """Return the largest error at x, after Jacobians at some points on the way there."""
        units = np.where(np.abs(self.x) < 1e-9, 1.0, self.scales)
        unit = 10.0 ** self.rng.choice([0, -8, 8])
        function = do.finite_max(lambda u: unit * np.asarray(values(u / units), float))
        self.context = do.Context.unbounded(self.n)
        self.context.accurate = accurate
        away = np.where(np.arange(self.n) == self.column, -self.side, 1) * np.abs(self.x).clip(0.1)
        for share in [*np.geomspace(0.1, 1e-4, approach), 0]:
            found = function.pieces((self.x + share * away) * units, self.context).jacobian()
        return np.abs(found * units / unit - (slopes or self.slopes)(self.x)).max()


def cases(count=40):
    return [Case(seed) for seed in range(count)]


@pytest.mark.parametrize(("approach", "accurate"), [(0, True), (4, True), (3, False)])
def test_beside_a_jump_the_slope_comes_from_the_continuous_side(approach, accurate):
    for case in cases():
        distance = case.rng.choice([0, 10 ** case.rng.uniform(-14, -5)])
        jump = case.weights * 10 ** case.rng.uniform(-4, 2)
        error = case.error(
            lambda x: case.values(x) + jump * (case.beyond(x, distance) > 0),
            approach=approach,
            accurate=accurate,
        )
        assert error < (1e-6 if accurate else 1e-3)
        assert precision(case.context) < 1e-7


def test_a_jump_is_seen_when_the_step_is_already_at_its_shortest():
    context = do.Context.unbounded(1)
    function = do.finite_max(lambda x: abs(x - 1) + (x > 2))
    for x in (3.0, 1.0, 1.0, 2.0):
        slope = function.pieces(np.array([x]), context).jacobian()
    assert slope[0, 0] == pytest.approx(1, rel=1e-6)


def test_the_helical_valley_is_solved_from_its_start_on_the_cut_of_arctan2():
    """Fletcher and Powell's problem, whose residuals all vanish at (1, 0, 0)."""

    def residuals(x):
        turns = np.arctan2(x[1], x[0]) / (2 * np.pi)
        return [10 * (x[2] - 10 * turns), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]

    start, function = np.array([-1.0, 0, 0]), do.finite_max(residuals)
    slopes = function.pieces(start, do.Context.unbounded(3)).jacobian()
    assert slopes[0, 1] == pytest.approx(50 / np.pi)
    result = do.minimize(do.finite_max(residuals, absolute=True), start)
    assert result.fun < 1e-6 or not result.success


@pytest.mark.parametrize("approach", [0, 4])
def test_a_kink_closer_than_the_step_is_left_out(approach):
    for case in cases():
        distance = 10 ** case.rng.uniform(-9, -4)
        error = case.error(
            lambda x: case.values(x) + case.weights * max(case.beyond(x, distance), 0),
            approach=approach,
        )
        assert error < 1e-4


def test_on_a_kink_neither_side_is_preferred():
    function = do.finite_max(lambda x: -max(x[0], 0) * np.exp(x[0]))
    assert -0.9 < function.pieces(np.zeros(1), do.Context.unbounded(1)).jacobian()[0, 0] < -0.1


@pytest.mark.parametrize("power", [1, 2, 3])
def test_round_off_around_zero_hides_no_slope_of_another_piece(power):
    for case in cases():
        j = case.column
        case.x[j] = case.side * case.rng.choice([1e-10, 1e-13, 1e-17, 1e-33, 1e-100])
        error = case.error(
            lambda x: np.append(case.values(x), x[j] ** power),
            lambda x: np.r_[case.slopes(x), power * x[j] ** (power - 1) * np.eye(1, case.n, j)],
        )
        assert error < 1e-6


def test_a_small_piece_in_tiny_units_keeps_its_own_step():
    function = do.finite_max(lambda x: [x[0] ** 2 / (x[0] + 1e-12), 1e3 + 1e-3 * x[0], 1e9])
    slopes = function.pieces(np.array([1e-12]), do.Context.unbounded(1)).jacobian()
    assert slopes[0, 0] == pytest.approx(0.75, rel=1e-7)


def test_a_large_piece_does_not_lengthen_the_step_of_a_variable_that_it_lacks():
    function = do.finite_max(lambda x: [np.exp(x[0]), 1e12 + x[1]])
    slopes = function.pieces(np.ones(2), do.Context.unbounded(2)).jacobian()
    assert slopes[0, 0] == pytest.approx(np.e, rel=1e-8)


def test_a_long_step_is_not_misled_by_an_inflection():
    context, function = do.Context.unbounded(2), do.finite_max(lambda x: x[0] + x[1] * x[0] ** 3)
    for weight in (0.0, 0.0, 1.0):
        slopes = function.pieces(np.array([0, weight]), context).jacobian()
    assert slopes[0, 0] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("power", [4, 6])
def test_a_flat_minimum_is_not_noise(power):
    context, function = do.Context.unbounded(1), do.finite_max(lambda x: 1 + x**power)
    for _ in range(2):
        assert abs(function.pieces(np.zeros(1), context).jacobian()[0, 0]) < 1e-8


def test_coefficients_that_are_round_off():
    for case in cases():
        for matrix in (case.a, case.linear):
            matrix[:, case.column] *= np.cos(np.pi / 2)
        assert case.error(case.values) < 1e-6


def noisy(x, level):
    return level * np.random.default_rng(zlib.crc32(x.tobytes())).normal()


ROUGH = {
    "single precision": lambda f, x: np.float32(f(x)),
    "x in single precision": lambda f, x: f(np.float32(x).astype(float)),
    "printed": lambda f, x: f(x).round(6),
    "cancellation": lambda f, x: (f(x) + 1e8) - 1e8,
    "noise": lambda f, x: f(x) + noisy(x, 1e-7),
}


@pytest.mark.parametrize("approach", [0, 3])
@pytest.mark.parametrize("kind", ROUGH)
def test_rough_values_get_long_steps_and_say_so(kind, approach):
    good = 0
    for case in cases():
        case.x += case.rng.random(case.n)
        error = case.error(lambda x: ROUGH[kind](case.values, x), approach=approach)
        good += error < 2e-3 and error < 1e3 * precision(case.context)
    assert good >= 38  # now and then a few rough values lie on a parabola


def test_faint_noise_does_not_drive_the_steps_down():
    errors = [
        case.error(lambda x: case.values(x) + noisy(x, 1e-10), approach=12) for case in cases()
    ]
    assert np.quantile(errors, 0.9) < 2e-5


def test_a_singularity_at_a_bound_is_not_noise():
    context, function = do.Context(np.zeros(1), np.full(1, 2.0)), do.finite_max(np.log)
    for x in (1.0, 1e-30):
        slope = function.pieces(np.array([x]), context).jacobian()
    assert slope[0, 0] == pytest.approx(1e30, rel=1e-6)


def test_no_precision_is_claimed_where_no_step_resolves_the_function():
    context = do.Context(np.zeros(1), np.full(1, 2.0))
    for x in (1.0, 1e-100):
        do.finite_max(np.log).pieces(np.array([x]), context).jacobian()
    assert precision(context) > 1e-2


def test_columns_beyond_the_budget_are_not_sent_to_workers():
    calls = []

    def values(x):
        calls.append(x)
        return (x - 1) ** 2

    result = do.minimize(values, np.zeros(9), max_evaluations=8, workers=lambda f, a: [*map(f, a)])
    assert (result.status, result.nfev, len(calls)) == (do.Status.MAX_EVALUATIONS, 8, 8)


def slopes_after(function, *points):
    """Return the Jacobian at the last of the points, and the calls that it took."""
    context = do.Context.unbounded(1)
    context.accurate = True
    for x in points:
        pieces = do.finite_max(function).pieces(np.array([x]), context)
        before = context.nfev
        jacobian = pieces.jacobian()
    return jacobian.ravel(), context.nfev - before


def test_noise_is_taken_to_fall_with_the_values():
    slope = slopes_after(lambda x: np.exp(-x).astype(np.float32), 1.3, 5.1, 20.3)[0]
    assert slope == pytest.approx(-np.exp(-20.3), rel=1e-3, abs=0)


def test_a_step_that_overshoots_is_bisected():
    slope, calls = slopes_after(lambda x: 1 + 1e-3 * x + (1e6 * x) ** 6, 0.0)
    assert slope == pytest.approx(1e-3, rel=1e-2)
    assert calls < 15


def test_a_small_curved_piece_does_not_drown_the_slope_of_a_large_one():
    slopes = slopes_after(lambda x: np.r_[1e9 + x, (x - 1) ** 2 + 1e-3 * (x - 1)], 1.0)[0]
    assert slopes == pytest.approx([1, 1e-3], rel=1e-2)


def test_a_variable_without_curvature_may_be_far_larger_than_its_value():
    assert slopes_after(lambda x: 1 + x / 1e12, 1.0)[0] == pytest.approx(1e-12, rel=1e-6, abs=0)


def test_a_step_that_changes_nothing_jumps_to_an_ordinary_length():
    slope, calls = slopes_after(lambda x: 1 + x, 1e-32)
    assert slope == pytest.approx(1)
    assert calls < 15


def test_where_every_step_is_undefined_the_slope_is_not_zero():
    assert np.isnan(slopes_after(lambda x: np.where(x == 1, 2.0, np.nan), 1.0)[0])


def test_the_objective_and_a_constraint_ask_for_mostly_the_same_points():
    seen = set(), set()

    def objective(x):
        seen[0].add(x.tobytes())
        return x[0] + 2 * x[1] + 2 * x[2]

    def constraint(x):
        seen[1].add(x.tobytes())
        return x @ x - 1

    result = do.minimize(objective, [0.3, 0.2, 0.5], constraints=do.finite_max(constraint))
    assert result.fun == pytest.approx(-3, rel=1e-8)
    assert len(seen[0] & seen[1]) > 0.55 * max(map(len, seen))
