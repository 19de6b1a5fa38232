"""designopt as a method of scipy.optimize.minimize."""

import functools
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    rosen,
    rosen_der,
)
from scipy.sparse.linalg import aslinearoperator

import designopt as do

minimize = functools.partial(scipy.optimize.minimize, method=do.scipy_method)
START = [-1.2, 1.0]


def distance(x, centre):
    return (x - centre) @ (x - centre) + 1


def slope(x, centre):
    return 2 * (x - centre)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (distance, None),
        (distance, "3-point"),
        (distance, slope),
        (lambda x, centre: (distance(x, centre), slope(x, centre)), True),
    ],
)
def test_args_and_every_form_of_jac(fun, jac):
    found = minimize(fun, [0, 0], args=(np.array([3, -2]),), jac=jac)
    assert isinstance(found, OptimizeResult)
    assert found.success and found.status == 0
    assert_allclose(found.x, [3, -2], atol=1e-6)
    assert (found.njev > 0) == (jac in (slope, True))


def test_a_vector_and_a_max_function_are_minimax_problems():
    assert minimize(lambda x: [x[0] ** 2, (x[0] - 2) ** 2], [7]).fun == pytest.approx(1, rel=1e-8)
    line = do.semi_infinite_max(
        lambda x, t: x[0] + x[1] * t - t**2, do.Interval(0, 1), absolute=True
    )
    found = minimize(line, [0, 0])
    assert found.fun == pytest.approx(0.125, rel=1e-8)
    assert sorted(each.point for each in found.result.active) == pytest.approx(
        [0, 0.5, 1], abs=1e-6
    )


@pytest.mark.parametrize("bounds", [[(1, None), (None, -2)], Bounds([1, -np.inf], [np.inf, -2])])
def test_bounds(bounds):
    assert_allclose(minimize(lambda x: x @ x, [5, 5], bounds=bounds).x, [1, -2])


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x: x.sum() - 2},
        [{"type": "eq", "fun": lambda x, c: x.sum() - c, "jac": lambda x, c: [1, 1], "args": (2,)}],
        LinearConstraint([1, 1], 2),
        LinearConstraint(scipy.sparse.csr_array([[1, 1]]), 2, 2),
        NonlinearConstraint(np.prod, 1, np.inf),
        (NonlinearConstraint(np.prod, 1, 1), LinearConstraint(np.eye(2), 0)),
        do.finite_max(lambda x: 1 - x),
    ],
)
def test_every_form_of_constraint(constraints):
    found = minimize(lambda x: x @ x, [3, 2], constraints=constraints)
    assert found.success and found.maxcv <= 1e-9
    assert_allclose(found.x, [1, 1], atol=1e-5)


def test_an_infeasible_problem_is_no_success():
    found = minimize(np.sum, [3], constraints={"type": "ineq", "fun": lambda x: -2 - x @ x})
    assert not found.success and found.status == do.Status.INFEASIBLE.value
    assert found.maxcv == pytest.approx(2)


def test_tol_and_options_reach_the_solver():
    def fun(x):
        return distance(x, 1)

    slow = do.Pshenichnyi(gamma=20)
    found = minimize(fun, START, tol=1e-3, options={"algorithm": slow})
    direct = do.minimize(fun, START, tol=1e-3, algorithm=slow)
    assert (found.nit, found.nfev, found.fun) == (direct.nit, direct.nfev, direct.fun)
    assert found.nit < minimize(fun, START, options={"algorithm": slow}).nit


def test_maxiter_and_disp(capsys):
    found = minimize(rosen, START, options={"maxiter": 3})
    assert (found.nit, found.status) == (3, do.Status.MAX_ITERATIONS.value)
    assert not capsys.readouterr().out
    found = minimize(rosen, START, options={"maxiter": 3, "disp": True})
    assert capsys.readouterr().out == f"{found.result}\n"


def test_a_callback_gets_its_own_copy_of_x():
    seen = []

    def callback(xk):
        seen.append(xk.copy())
        xk[:] = np.nan

    found = minimize(rosen, START, jac=rosen_der, callback=callback)
    assert found.success and len(seen) == found.nit
    assert_array_equal(seen[-1], found.x)


def test_a_callback_can_take_the_intermediate_result_and_stop():
    def callback(*, intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        if intermediate_result.nit == 4:
            raise StopIteration

    found = minimize(rosen, START, callback=callback)
    assert (found.nit, found.success, found.status) == (4, False, do.Status.STOPPED.value)


def test_what_is_not_used_gives_a_warning_at_the_call():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: ftol") as caught:
        minimize(rosen, START, options={"ftol": 1e-9})
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="hess"):
        minimize(rosen, START, hess=scipy.optimize.rosen_hess)
    with warnings.catch_warnings(action="error"):
        minimize(rosen, START, tol=1e-6, options={"maxiter": 5, "max_time": None})


@pytest.mark.parametrize(
    ("fun", "arguments", "error", "message"),
    [
        (rosen, {"options": {"maxiter": -1}}, ValueError, "maxiter must be at least 0, got -1"),
        (rosen, {"callback": 3}, TypeError, "callback must be a callable, got 3"),
        (3, {}, TypeError, "fun must be a callable, got 3"),
        (do.finite_max(rosen), {"jac": rosen_der}, TypeError, "without args and jac, got jac"),
    ],
)
def test_bad_input(fun, arguments, error, message):
    with pytest.raises(error, match=message):
        minimize(fun, START, **arguments)


def test_as_the_local_solver_of_basinhopping():
    found = scipy.optimize.basinhopping(
        lambda x: 1 + x[0] ** 2 / 10 - np.cos(3 * x[0]) / 2,
        [4.0],
        niter=30,
        stepsize=2,
        minimizer_kwargs={"method": do.scipy_method},
        rng=0,
    )
    assert found.fun == pytest.approx(0.5, rel=1e-8)


def disk(x):
    return 1 - x @ x


FORMS = {
    "one pair": {"bounds": [(0, 0.5)]},
    "arrays of one number": {"bounds": [(np.zeros(1), np.full(1, 0.5)), (0, 1)]},
    "NaN for no bound": {"bounds": [(np.nan, 0.5), (0, np.nan)]},
    "array args": {
        "constraints": {"type": "ineq", "fun": lambda x, a, b: a - x @ [1, b], "args": np.ones(2)}
    },
    "no values": {"constraints": {"type": "eq", "fun": lambda x: np.zeros(0)}},
    "a kept equality": {"constraints": NonlinearConstraint(disk, 0, 0, keep_feasible=True)},
    "a size-1 result": {"fun": lambda x: np.array([distance(x, np.array([1, 2]))])},
    "a tol of 0": {"tol": 0},
}


@pytest.mark.parametrize("form", FORMS)
def test_what_slsqp_takes_gives_slsqps_answer(form):
    given = {"fun": lambda x: distance(x, np.array([1, 2])), "x0": [0.1, 0.2], **FORMS[form]}
    with warnings.catch_warnings(action="ignore"):
        expected = scipy.optimize.minimize(**given, method="SLSQP", options={"ftol": 1e-12})
    with warnings.catch_warnings(action="error"):
        found = minimize(**given)
    assert found.success
    assert_allclose(found.x, expected.x, atol=1e-5)


def test_a_constraints_jacobian_may_be_an_operator():
    limit = NonlinearConstraint(disk, 0, np.inf, lambda x: aslinearoperator(-2 * x[None]))
    assert minimize(np.sum, [0.1, 0.2], constraints=limit).fun == pytest.approx(-(2**0.5))


def test_keep_feasible_beside_a_nonlinear_equality_warns():
    both = NonlinearConstraint(lambda x: [disk(x), x[0]], 0, [0, 9], keep_feasible=True)
    with pytest.warns(OptimizeWarning, match=r"keep_feasible is ignored in constraints\[0\]"):
        assert minimize(np.sum, [0.5, -0.5], constraints=both).fun == pytest.approx(-1)


@pytest.mark.parametrize("name", ["maxfev", "maxfun"])
def test_the_limits_and_the_iterates_under_scipys_names(name):
    found = minimize(rosen, START, options={name: 30, "maxiter": np.inf, "return_all": True})
    assert (found.status, found.nfev) == (do.Status.MAX_EVALUATIONS.value, 30)
    assert len(found.allvecs) == found.nit + 1
    assert_array_equal(found.allvecs[0], START)


def test_trust_constrs_callback_stops_by_returning_true():
    found = minimize(rosen, START, callback=lambda xk, state: state.nit == 3)
    assert (found.nit, found.status) == (3, do.Status.STOPPED.value)


def test_none_is_no_limit():
    bounds, inside = Bounds([None, 0], [0.6, None]), NonlinearConstraint(disk, 0, None)
    found = minimize(lambda x: -x.sum(), [0.1, 0.2], bounds=bounds, constraints=inside)
    assert_allclose(found.x, [0.6, 0.8], atol=1e-7)
