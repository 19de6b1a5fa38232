"""Runs in which x grows by many decades: what is round-off there, and what is meant."""

import numpy as np
import pytest

import designopt as do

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


def test_a_narrow_peak_far_from_the_start_is_no_round_off():
    result = do.minimize(lambda x: np.log(1 + (100 * (x[0] / 2.4e9 - 1)) ** 2) + 1, [1.0])
    assert (result.success, result.fun) == (True, pytest.approx(1))


def test_cancellation_along_an_asymptote_is_not_blamed_on_the_jacobian():
    gap = do.finite_max(lambda x: x + np.sqrt(1 + x * x), lambda x: [1 + x / np.sqrt(1 + x * x)])
    assert not do.check_jacobian(gap, [-3e7])
    result = do.minimize(gap, [0.0])
    assert "derivative" not in result.message
    assert result.fun < 1e-7
