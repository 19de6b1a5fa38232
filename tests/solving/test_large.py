"""Problems large enough for the working set, against closed forms and HiGHS."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, linprog

import designopt as do


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("solver", [do.ActiveSet(), do.SimplexDual()])
def test_a_constrained_linear_fit(form, solver):
    rng = np.random.default_rng(0)
    matrix, rows = rng.normal(size=(2000, 12)), rng.normal(size=(900, 12))
    data, jacobian = matrix @ rng.normal(size=12) + rng.uniform(-1, 1, 2000), form(matrix)
    others = do.finite_max(lambda x: rows[450:] @ x - 4)
    result = do.minimize(
        do.finite_max(lambda x: matrix @ x - data, lambda x: jacobian, absolute=True),
        np.full(12, 5), bounds=Bounds(-1, 1), algorithm=do.VariableMetric(direction_solver=solver),
        constraints=[LinearConstraint(rows[:450], ub=4), others],
    )  # fmt: skip
    epigraph = np.r_[np.c_[np.r_[matrix, -matrix], -np.ones(4000)], np.c_[rows, np.zeros(900)]]
    right, bounds = np.r_[data, -data, np.full(900, 4)], [(-1, 1)] * 12 + [(0, None)]
    assert result.success
    assert result.fun == pytest.approx(
        linprog(np.eye(13)[-1], epigraph, right, bounds=bounds).fun, rel=1e-8
    )


@pytest.mark.parametrize("algorithm", [do.VariableMetric(), do.Pshenichnyi(gamma=2)])
def test_a_ball_around_a_simplex_and_many_inner_points(algorithm):
    inner = np.random.default_rng(0).dirichlet(np.full(40, 0.05), 20_000) * 0.99
    centres = np.r_[inner, np.eye(40)]
    function = do.finite_max(
        lambda x: ((x - centres) ** 2).sum(axis=1), lambda x: 2 * (x - centres)
    )
    result = do.minimize(function, np.arange(40), algorithm=algorithm)
    assert result.success
    assert result.fun == pytest.approx(1 - 1 / 40, rel=1e-8)
    assert {piece.point for piece in result.active} == set(range(20_000, 20_040))
