"""Runs in which x grows by many decades: what is round-off there, and what is meant."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog

import designopt as do
from tests.solving.convex import Piece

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
