"""Madsen's method, against closed forms and published values."""

from itertools import pairwise

import numpy as np
import pytest

import designopt as do
from designopt import testing

TRUST = do.TrustRegion()


def test_it_keeps_the_contract():
    testing.check_algorithm(TRUST)


def test_madsens_example():
    result = do.minimize(
        do.finite_max(lambda x: [x @ x + x[0] * x[1], np.sin(x[0]), np.cos(x[1])], absolute=True),
        [3, 1],
        algorithm=TRUST,
    )
    assert result.success
    assert result.fun == pytest.approx(0.6164324356, rel=1e-8)


def test_convergence_at_a_vertex_is_quadratic():
    function = do.finite_max(
        lambda x: [x @ x - 2, x[0] - x[1] ** 3],
        lambda x: [2 * x, [1, -3 * x[1] ** 2]],
        absolute=True,
    )
    result = do.minimize(function, [3, 2], algorithm=TRUST)
    values = [each.fun for each in result.history if 1e-13 < each.fun < 0.1]
    assert result.success and len(values) > 1
    assert all(after < 10 * before**2 for before, after in pairwise(values))


def test_no_step_leaves_the_box():
    result = do.minimize(
        lambda x: [x[0], -x[0] - 100], [1], algorithm=do.TrustRegion(radius=1e-3), max_iterations=1
    )
    assert 0 < 1 - result.x[0] < 0.1


def test_a_semi_infinite_problem():
    error = do.semi_infinite_max(
        lambda x, t: np.polyval(x, t) - t**4, do.Interval(-1, 1), absolute=True
    )
    result = do.minimize(error, np.zeros(4), algorithm=TRUST)
    assert result.success
    assert result.fun == pytest.approx(1 / 8, rel=1e-8)


def test_a_linear_program_that_runs_out_of_time_is_no_stall():
    result = do.minimize(
        do.finite_max(lambda x: [x[0], -x[0]], lambda x: [[1], [-1]]),
        [1],
        algorithm=TRUST,
        max_time=1e-9,
    )
    assert result.status is do.Status.MAX_TIME


def test_a_bad_radius():
    with pytest.raises(ValueError, match="radius"):
        do.TrustRegion(radius=0)
