"""Runs in which x grows by many decades: what is round-off there, and what is meant."""

import attrs
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import designopt as do
from tests.solving.convex import Piece
from tests.solving.random_problems import linear, solved

FAINT = np.cos(3 * np.pi / 2)  # -1.8e-16


@pytest.mark.parametrize("analytic", [False, True])
@pytest.mark.parametrize("limit", [np.inf, 1e15])
def test_a_fall_along_a_round_off_coefficient_is_no_verdict(analytic, limit):
    row = np.array([1, FAINT])
    function = do.finite_max(lambda x: row @ x, (lambda x: [row]) if analytic else None)
    result = do.minimize(function, [0, 1], bounds=[(0, None), (0, limit)])
    assert result.fun == pytest.approx(0, abs=1e-12)
    assert result.success or "x[1], with a slope of 1.8e-16" in result.message


@pytest.mark.parametrize("fall", [np.log, np.sqrt, lambda t: 1e-6 * t])
def test_a_slow_fall_that_is_meant_is_unbounded(fall):
    result = do.minimize(lambda x: x[0] - fall(x[1]), [1, 1], bounds=[(0, None), (1, None)])
    assert result.status is do.Status.UNBOUNDED


def test_a_distant_optimum_is_a_success():
    result = do.minimize(lambda x: x[0] - x[1], [1, 1], bounds=[(0, None), (0, 1e15)])
    assert (result.success, result.fun) == (True, pytest.approx(-1e15))


def test_a_variable_in_huge_units_is_no_drift():
    errors = do.finite_max(lambda x: [x[0] / 1e15 - 1], lambda x: [[1e-15]], absolute=True)
    result = do.minimize(errors, [0.0])
    assert (result.success, result.x[0]) == (True, pytest.approx(1e15))


def test_cancellation_along_an_asymptote_is_not_blamed_on_the_jacobian():
    gap = do.finite_max(lambda x: x + np.sqrt(1 + x * x), lambda x: [1 + x / np.sqrt(1 + x * x)])
    assert not do.check_jacobian(gap, [-3e7])
    result = do.minimize(gap, [0.0])
    assert "derivative" not in result.message
    assert result.fun < 1e-7


def test_round_off_in_huge_coefficients_hides_the_optimum():
    """In Chebyshev's basis the same fit is a well-conditioned linear programme."""
    t = np.linspace(0, 1, 100)
    basis, target = np.vander(t, 16), np.sin(20 * t)
    rows = np.polynomial.chebyshev.chebvander(2 * t - 1, 15)
    best = linprog(
        np.eye(17)[-1], np.c_[np.r_[rows, -rows], -np.ones(200)], np.r_[target, -target],
        bounds=(None, None),
    ).fun  # fmt: skip
    errors = do.finite_max(lambda x: basis @ x - target, lambda x: basis, absolute=True)
    result = do.minimize(errors, np.zeros(16))
    assert not result.success or result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("start", [0.25, 0.75, 1.25, 1.5])
def test_a_drift_along_an_asymptote_is_no_success(start):
    """The infimum is 1. Slopes of round-off size lead below it, to 1e15."""
    up, down = np.cos(np.array([5, 13]) * np.pi / 2)
    unit, none = np.diag([1.0, 0, 1, 1, 1, 0])[:, :5], np.zeros(5)
    tilted = np.array([[-0.1, 0, 0.7, -0.6, 0.9], none])
    pieces = [
        Piece(np.array([0, up, 1, 0, 0]), 0, unit, np.array([2, -2, -1, -1, 0, 1]), True),
        Piece(np.array([0, down, 1, 0, 0]), 0, tilted, np.array([-1, 1]), True),
        Piece(np.array([0, down, 1, 0, 0]), 0, unit, np.array([-2, 2, 3, 3, -1, 1]), True),
    ]
    function = do.finite_max(
        lambda x: [each.value(x) for each in pieces],
        lambda x: [each.gradient(x) for each in pieces],
    )
    rows = LinearConstraint([[6, 0, 0, 3, 3], [1, 1, 2, -2, 2]], [-1, -np.inf], [2, 2])
    result = do.minimize(function, none + start, constraints=rows)
    assert not result.success or result.fun == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("analytic", [False, True])
@pytest.mark.parametrize(
    ("low", "high", "degree", "start"),
    [
        (400e-9, 700e-9, 3, 0),
        (400e-9, 700e-9, 5, 1),
        (0, 1e-8, 2, 0),
        (0, 1e-6, 3, 1),
        (0, 1e-6, 5, 1),
        (0, 1e6, 5, 0),
        (1e9, 2e9, 5, 0),
    ],
)
def test_a_polynomial_is_fitted_in_si_units(low, high, degree, start, analytic):
    result, best = fitted_polynomial(low, high, degree, start, analytic)
    assert (result.success, result.fun) == (True, pytest.approx(best, rel=1e-5))


@pytest.mark.parametrize(("low", "high", "degree"), [(0, 1e-8, 5), (1e9, 2e9, 3), (1e9, 2e9, 5)])
def test_coefficients_dozens_of_decades_from_the_start_get_no_false_verdict(low, high, degree):
    result, best = fitted_polynomial(low, high, degree, 1, True)
    assert result.status is do.Status.STALLED or result.fun == pytest.approx(best, rel=1e-5)


def fitted_polynomial(low, high, degree, start, analytic):
    """Fit exp, and return the least error too, from the linear programme on [-1, 1]."""
    t, unit = np.linspace(low, high, 41), np.linspace(-1, 1, 41)
    rows, target = np.vander(unit, degree + 1), np.exp(unit)
    best = linprog(
        np.eye(degree + 2)[-1], np.c_[np.r_[rows, -rows], -np.ones(82)], np.r_[target, -target],
        bounds=(None, None),
    ).fun  # fmt: skip
    jacobian = (lambda x: np.vander(t, degree + 1)) if analytic else None
    errors = do.finite_max(lambda x: np.polyval(x, t) - target, jacobian, absolute=True)
    return do.minimize(errors, np.full(degree + 1, start)), best


@pytest.mark.parametrize("radius", [1e9, 1.5e11])
def test_a_constraint_that_is_not_felt_near_the_start_is_not_infeasible(radius):
    orbit = NonlinearConstraint(lambda x: x @ x, radius**2, radius**2)
    result = do.minimize(sum, [1, 1], constraints=orbit)
    assert (result.success, result.fun) == (True, pytest.approx(-np.sqrt(2) * radius))


def test_a_plateau_that_ends_many_decades_nearer_to_zero():
    """An inductor and a capacitor for 1 GHz and 50 ohms, from 1 H and 1 F."""

    def mismatch(x):
        return (1e-9 / (2 * np.pi * np.sqrt(x[0] * x[1])) - 1) ** 2 + (x[0] / x[1] / 2500 - 1) ** 2

    assert not do.verify(mismatch, [250, 0.1], bounds=[(0, None)] * 2).success
    result = do.minimize(mismatch, [1, 1], bounds=[(0, None)] * 2)
    assert not result.success or result.fun == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("curved", [False, True])
def test_an_endless_fall_does_not_hide_a_conflict(curved):
    # One row is at most 1.83, and its negative at most -2.83.
    problem, start, variant = linear(np.random.default_rng(500992))
    result = solved(problem, start, attrs.evolve(variant, curved=curved))
    assert result.status is do.Status.INFEASIBLE and result.violation == pytest.approx(0.5)


def test_a_round_off_coefficient_in_a_constraint_gives_no_endless_fall():
    rows = [[1, -np.cos(1.5 * np.pi)], [1, 0.5], [0.5, 0.5]]
    result = do.minimize(
        do.finite_max(lambda x: [2 * x[0], 3 * x[0]], lambda x: [[2, 0], [3, 0]]),
        [0, 0],
        constraints=LinearConstraint(rows, lb=[-2 * np.cos(1.5 * np.pi), 0.5, 1]),
    )
    assert result.status is not do.Status.UNBOUNDED
    assert result.fun == pytest.approx(0, abs=1e-9)
